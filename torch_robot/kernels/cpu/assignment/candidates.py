"""For each row of a matrix, a list of its best few columns, which stands in for the whole row.

Invariant: no unlisted column has `min(cost, cap) - g` under the row's bound. That holds for as long
as no potential g rises.
"""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

_LANES_LISTED = 10  # A list holds the columns that beat the best column of all but this many lanes.
_ROOM = 16  # A list holds at most this many columns.


class Candidates(NamedTuple):
    column: Array
    cost: Array  # The capped costs.
    length: Array
    bound: Array  # Minus infinity for a row without a list.
    scratch: Array


@routine
def new_candidates(size: int) -> Candidates:
    """Allocate lists for up to `size` rows and columns. `size` is a whole number of vectors."""
    column, cost = empty((size, _ROOM), np.uint32), empty((size, _ROOM), np.float64)
    return Candidates(
        column, cost, empty(size, np.uint32), empty(size, np.float64), empty(size, np.float64)
    )


@inline
def capped(costs: Array, start: int, cap: float, like: Array) -> simd.Vector:
    """Load one vector of a row's capped costs, in the type of `like`. The cap pads the row."""
    cost = simd.fetch(costs, start, np.inf)
    return simd.minimum(simd.convert(cost, like), simd.splat(cap, like))


@step
def relist(costs: Array, cap: float, g: Array, i: int, lists: Candidates) -> None:
    """Make the list of row i, whose `costs` these are. `g` is minus infinity for padding."""
    values, least = lists.scratch, simd.splat(np.inf, g)
    for start in range(0, len(g), LANES):
        value = capped(costs, start, cap, g) - simd.load(g, start)
        simd.store(values, start, value)
        least = simd.minimum(value, least)
    low = 0
    for lane in range(LANES):
        better = simd.lanes_below(least, simd.splat(simd.lane(least, lane), g))
        low |= (simd.count_lanes(better) <= _LANES_LISTED) << lane
    bound = -np.inf
    while low:
        bound, low = max(bound, simd.lane(least, simd.first_lane(low))), low & (low - 1)
    count, limit = 0, simd.splat(bound, g)
    for start in range(0, len(g), LANES):
        lanes = simd.lanes_below(simd.load(values, start), limit)
        while lanes:
            j, lanes = start + simd.first_lane(lanes), lanes & (lanes - 1)
            if count == _ROOM:
                bound = min(bound, values[j])
            else:
                lists.column[i, count], lists.cost[i, count] = j, min(costs[j], cap)
                count += 1
    lists.length[i], lists.bound[i] = count, bound
