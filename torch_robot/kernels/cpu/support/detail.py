"""Telling whether a plan's costs have detail that its solve was too coarse to see.

A plan depends on the costs only through crossings, c[i, j] + c[k, l] - c[i, l] - c[k, j]. The
kernels resolve them to a fixed share of the working cap, which a few huge costs or a large offset
can raise above all the rest. A few crossings along the diagonal are sampled.
"""

import numpy as np
from numba import float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.arrays import limits_of
from torch_robot.kernels.cpu.support.jit import inline, kernel, step
from torch_robot.kernels.cpu.support.record import (
    CAP,
    NEXT_CHEAPEST,
    SHARP,
    WORKING_CAP,
    own_matrix,
)

# Detail under this share of the working cap is within a thousand times the kernels' tolerance.
TOO_FINE = 2.0**-35
# Computed costs blur the plan if most crossings are within this many of their rounding errors.
_BLURRED = 1024
_SAMPLES = 32


@inline
def _crossing(matrix: Array, t: int, cap: float) -> tuple[float, float]:
    """The size of the sampled crossing `t`, and of its largest cost.

    The size is zero if two of its points are the same.
    """
    n, m = matrix.shape
    i, j, k, h = t % n, t % m, (t + 1) % n, (t + 1) % m
    a, b = min(float64(matrix[i, j]), cap), min(float64(matrix[i, h]), cap)
    c, d = min(float64(matrix[k, j]), cap), min(float64(matrix[k, h]), cap)
    if (a == b and c == d) or (a == c and b == d):
        return 0.0, 0.0
    return abs((a - b) - (c - d)), max(max(abs(a), abs(b)), max(abs(c), abs(d)))


@step
def is_sharp(matrix: Array, cap: float, match: Array, sizes: Array) -> bool:
    """Whether an assignment's solve has resolved its costs.

    The rounding in each row is in proportion to that row's entry in `sizes`.
    """
    n, cheap = len(match), 0
    for i in range(n):
        cost = abs(float64(matrix[i, match[i]]))
        # One cheap pair may be chance, unless a huge negative cost has swamped its row.
        if 0 < cost < TOO_FINE * sizes[i]:
            cheap += 1
            for j in range(n):
                cheap += TOO_FINE * matrix[i, j] < -cost
    for t in range(0, n, -(-n // _SAMPLES)):
        size, largest = _crossing(matrix, t, cap)
        if (
            2 * limits_of(matrix).eps * largest
            < size
            < TOO_FINE * max(sizes[t], sizes[(t + 1) % n])
        ):
            return False
    return cheap < 2


@step
def _finest(matrix: Array, summary: Array, rounded: bool) -> float:
    """The smallest detail that was seen, or zero if it is lost in the rounding of the costs."""
    cap, rounding = summary[CAP], limits_of(matrix).eps
    finest, blurred = cap, 0
    longest = max(matrix.shape[0], matrix.shape[1])
    for t in range(0, longest, -(-longest // _SAMPLES)):
        size, largest = _crossing(matrix, t, cap)
        if size > 2 * rounding * largest:
            finest = min(finest, size)
        if 0 < largest < cap:
            blurred += 1 if size < _BLURRED * rounding * largest else -1
    if rounded and blurred > 0:
        return 0.0
    # The sample can miss a tight cluster, which shows as cheap pairs in the plan. There must be two
    # such pairs.
    return min(finest, summary[NEXT_CHEAPEST])


@kernel
def find_unseen(costs: Array, summary: Array, given: bool, rounded: bool, out: Array) -> bool:
    """Write each problem's finest detail to `out` (B,) if it went unseen, and else infinity.

    True if any did. The costs (B, n, m) are `given` if they are the user's own numbers, and
    `rounded` if it is worth asking whether more digits would tell them apart.
    """
    found = False
    for k in range(len(costs)):
        finest = _finest(own_matrix(costs[k], summary[k]), summary[k], rounded)
        sharp = given and summary[k, SHARP] != 0
        unseen = not sharp and finest < TOO_FINE * summary[k, WORKING_CAP]
        out[k] = finest if unseen else np.inf
        found |= out[k] < np.inf
    return found
