"""Exact capped matching by shortest augmenting paths, one program for each problem.

Each row takes at least one step, and few more while most columns are free. So this suits matrices
with far fewer rows than columns.

Invariant: f[i] + g[j] <= cost[i, j], with equality on matched pairs, f <= cap and g <= 0;
unmatched columns have g = 0 and rejected rows f = cap. All state is held in vectors indexed by
column, so a program reads rows of the matrix and writes only its results. It is in double
precision, because a few huge costs would round the others away.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu import launch


@triton.jit
def _at(values: tl.tensor, lanes: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(lanes == index, values, 0))


@triton.jit
def _row(matrix: tl.tensor, row: tl.tensor, lanes: tl.tensor, m: tl.int32) -> tl.tensor:
    costs = tl.load(matrix + (row * m + lanes), mask=lanes < m, other=float("inf"))
    return tl.where(costs > float("-inf"), costs, float("inf"))


@triton.jit
def _least(values: tl.tensor, lanes: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The least value and its first place. All threads agree on both, even beside a NaN."""
    least = tl.min(values)
    return least, tl.min(tl.where(values == least, lanes, lanes.shape[0]))


@triton.jit(do_not_specialize=["n", "m"])
def shortest_paths_kernel(
    costs: tl.tensor,
    caps: tl.tensor,
    partners: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    problem, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    matrix, cap = costs + problem * n * m, tl.load(caps + problem)
    g = tl.zeros([BLOCK], tl.float64)
    owner = tl.full([BLOCK], -1, tl.int32)  # The row matched to each column.
    for root in range(n):
        # Dijkstra's search, to a free column or to the row that is cheapest to reject.
        distance = _row(matrix, root, lanes, m) - g
        before = tl.full([BLOCK], -1, tl.int32)
        unseen = lanes < m
        length, end = cap, -1
        nearest, column = _least(distance, lanes)
        while nearest < length:
            row = _at(owner, lanes, column)
            if row < 0:
                length, end = nearest, column
            else:
                unseen = unseen & (lanes != column)
                reduced = _row(matrix, row, lanes, m) - g
                # The offset is short of the row's potential f[row].
                offset = nearest - _at(reduced, lanes, column)
                end = tl.where(offset + cap < length, column, end)
                length = tl.minimum(offset + cap, length)
                shorter = unseen & (offset + reduced < distance)
                distance = tl.where(shorter, offset + reduced, distance)
                before = tl.where(shorter, column, before)
                nearest, column = _least(tl.where(unseen, distance, float("inf")), lanes)
        g -= tl.where((lanes < m) & ~unseen, tl.maximum(length - distance, 0), 0)
        # Each column on the path passes to the row that reached it.
        while end >= 0:
            previous = _at(before, lanes, end)
            heir = tl.where(previous < 0, root, _at(owner, lanes, previous))
            owner = tl.where(lanes == end, heir, owner)
            end = previous
    tl.store(partners + problem * n + owner, lanes, mask=owner >= 0)


def match_rows(costs: Tensor, caps: Tensor) -> Tensor:
    """The column (B, N) of each row or -1, for doubles (B, N, M) and (B,).

    The kernel is compiled once for each power of two that M rounds up to.
    """
    batch, n, m = costs.shape
    block = max(triton.next_power_of_2(m), 64)
    partners = costs.new_full((batch, n), -1, dtype=torch.int64)
    # Within one warp a reduction needs no shared memory, so small problems get just one. With more
    # than eight, a thread would have too few registers.
    options = {"BLOCK": block, **launch.options(warps=min(max(block // 256, 1), 8))}
    tensors = costs.contiguous(), caps.contiguous(), partners
    launch.launch(shortest_paths_kernel, (batch,), *tensors, n, m, **options)
    return partners
