"""Finding the points of a cloud that are equal."""

import numpy as np
from numba import int64, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel, step

_MIX = 0x9E3779B97F4A7C15


@inline
def _equal(left: Array, right: Array) -> bool:
    d = 0
    while d < len(left) and left[d] == right[d]:
        d += 1
    return d == len(left)


@step
def _label(words: Array, table: Array, bits: int, label: Array) -> None:
    count = 0
    for slot in range(len(table)):
        table[slot] = -1
    for i in range(len(words)):
        code = uint64(0)
        for word in words[i]:
            code = ((code >> uint64(29)) ^ code ^ uint64(word)) * uint64(_MIX)
        slot = int64(code >> uint64(64 - bits))
        while table[slot] >= 0 and not _equal(words[i], words[table[slot]]):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], label[i], count = i, count, count + 1
        label[i] = label[table[slot]]


@kernel
def label_equal(words: Array, label: Array) -> None:
    """Number the distinct rows of each of `words` (B, N, W) in their order of appearance."""
    bits = int64(4)
    while 1 << bits < 2 * words.shape[1]:
        bits += 1
    table = empty(1 << bits, np.int32)
    for k in range(len(words)):
        _label(words[k], table, bits, label[k])
