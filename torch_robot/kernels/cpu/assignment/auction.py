"""Bertsekas's forward and reverse auction, for nearly optimal potentials of a capped assignment.

Invariant: f[i] + g[j] <= cost[i, j] within a few tolerances, with equality on matched pairs, and no
potential exceeds its side's ceiling: the cap for rows, zero for columns. A point is settled when
it is matched or its potential is at the ceiling, which means that it is rejected. The result
only starts an exact method, so nothing here needs to be exact.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64, uint32, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty, limits_of
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.graph import Lists
from torch_robot.kernels.cpu.support.jit import inline, routine, step
from torch_robot.kernels.cpu.support.scans import collect, scan, transpose
from torch_robot.kernels.cpu.support.simd import LANES

FIRST = 1 / 400  # The first tolerance, as a share of the cap. It suits clouds that overlap.
WIDEST = 1 / 16  # While the bidding drags on, the tolerance widens up to this.
FACTOR = 5  # The tolerance falls by this factor from one phase to the next.
_FINEST = 1e-5


class Bidders(NamedTuple):
    """One side of the auction."""

    matrix: Array  # One row of costs for each bidder; no rows if the lists are complete.
    lists: Lists  # The best partners at the time of the last scan.
    bound: Array  # No unlisted partner offers less than this; -inf asks for a scan.
    seen: Array  # The other side's potentials when the bounds were last loosened.
    potential: Array
    match: Array
    ceiling: float
    reach: float  # Pairs that cost this much are not listed.


@routine
def _new_bidders(matrix: Array, lists: Lists, ceiling: float, reach: float) -> Bidders:
    size = len(lists.start)
    bound, potential = empty(size, matrix.dtype), empty(size, matrix.dtype)
    match = empty(size, np.int32)
    for i in range(size):
        bound[i] = -np.inf if len(matrix) else np.inf
        potential[i], match[i] = ceiling, -1
    return Bidders(matrix, lists, bound, np.zeros(size), potential, match, ceiling, reach)


@routine
def with_ceiling(own: Bidders, ceiling: float) -> Bidders:
    return Bidders(
        own.matrix, own.lists, own.bound, own.seen, own.potential, own.match, ceiling, own.reach
    )


@routine
def _blank_lists(matrix: Array) -> Lists:
    size = len(matrix)
    start, stop = empty(size, np.int64), empty(size, np.int64)
    for i in range(size):
        start[i] = stop[i] = i * LANES
    return Lists(start, stop, empty(size * LANES, np.int32), empty(size * LANES, matrix.dtype))


@routine
def dense_bidders(matrix: Array, spare: Array, cap: float) -> tuple[Bidders, Bidders]:
    """Make the bidders of a square matrix. `spare` has its shape, and will hold its transpose."""
    rows = _new_bidders(matrix, _blank_lists(matrix), cap, cap)
    return rows, _new_bidders(spare, _blank_lists(spare), float64(0), cap)


@routine
def listed_bidders(by_row: Lists, by_column: Lists, cap: float) -> tuple[Bidders, Bidders]:
    """Make the bidders of a problem whose pairs under the cap are all listed."""
    no_matrix = empty((0, 0), by_row.cost.dtype)
    rows = _new_bidders(no_matrix, by_row, cap, cap)
    return rows, _new_bidders(no_matrix, by_column, float64(0), cap)


@inline
def _relist(own: Bidders, other: Bidders, i: int) -> None:
    lists, costs = own.lists, own.matrix[i]
    best, block, bound = scan(costs, other.potential)
    lanes = simd.lanes_at_most(best, simd.splat(bound, best))
    slot = lists.start[i]
    lists.stop[i] = collect(costs, block, lanes, own.reach, lists.partner, lists.cost, slot)
    own.bound[i] = bound


@step
def list_all(own: Bidders, other: Bidders) -> None:
    for i in range(len(own.match)):
        _relist(own, other, i)


@inline
def _best_two(lists: Lists, potential: Array, i: int) -> tuple[float, float, int]:
    best = second = np.inf
    choice = uint64(0)
    for e in range(uint64(lists.start[i]), uint64(lists.stop[i])):
        value = float64(lists.cost[e] - potential[uint32(lists.partner[e])])
        second = min(second, max(best, value))
        choice = e if value < best else choice
        best = min(best, value)
    return best, second, choice


@inline
def _bid(own: Bidders, other: Bidders, i: int, tolerance: float, budget: Array) -> int:
    """Settle bidder i, and return the bidder that it displaces, or -1."""
    best, second, choice = _best_two(own.lists, other.potential, i)
    # Bidding from a slightly stale list is cheaper than a scan.
    if own.bound[i] + 2 * tolerance < min(best, own.ceiling):
        _relist(own, other, i)
        charge(budget, len(other.match) // 4)
        best, second, choice = _best_two(own.lists, other.potential, i)
    if own.match[i] >= 0:
        if own.potential[i] <= min(best, own.ceiling) + tolerance:
            return -1
        other.match[own.match[i]] = -1
        own.match[i] = -1
    if best >= own.ceiling - tolerance:
        own.potential[i] = own.ceiling
        return -1
    j = own.lists.partner[choice]
    own.potential[i] = min(max(best, min(second, own.bound[i])) + tolerance, own.ceiling)
    other.potential[j] = own.lists.cost[choice] - own.potential[i]
    displaced = other.match[j]
    own.match[i], other.match[j] = j, i
    if displaced >= 0:
        own.match[displaced] = -1
    return displaced


@step
def _settle(
    own: Bidders, other: Bidders, queue: Array, tolerance: float, widest: float, budget: Array
) -> float:
    """Let `queue` bid, then those it displaces, until none is left. Returns the last tolerance."""
    count, bids = len(queue), 0
    while count:
        bids += count
        if bids > 3 * len(own.match):
            bids, tolerance = 0, min(tolerance * FACTOR, widest)
        waiting = 0
        for k in range(count):
            if not spend(budget):
                return tolerance
            queue[waiting] = _bid(own, other, queue[k], tolerance, budget)
            waiting += queue[waiting] >= 0
        count = waiting
    return tolerance


@step
def _loosen_bounds(own: Bidders, other: Bidders) -> None:
    """Allow for the unlisted offers that fell as the other side's potentials rose."""
    rise = 0.0
    for j in range(len(other.potential)):
        rise = max(rise, other.potential[j] - own.seen[j])
        own.seen[j] = other.potential[j]
    for i in range(len(own.bound)):
        own.bound[i] -= rise


@routine
def phase(
    rows: Bidders,
    columns: Bidders,
    tolerance: float,
    widest: float,
    transposed: bool,
    budget: Array,
) -> tuple[float, bool]:
    """Settle both sides. Returns the last tolerance, and whether the columns' costs are ready."""
    n, count = len(rows.match), 0
    queue = empty(n, np.int32)
    for i in range(n):
        queue[i] = i
    _loosen_bounds(rows, columns)
    tolerance = _settle(rows, columns, queue, tolerance, widest, budget)
    for j in range(n):
        queue[count] = j
        count += columns.match[j] < 0 and columns.potential[j] < 0
    if count:
        if not transposed:
            transpose(rows.matrix, columns.matrix, int64(0), n)
        _loosen_bounds(columns, rows)
        _settle(columns, rows, queue[:count], tolerance, tolerance, budget)
    return tolerance, transposed or count > 0


@inline
def is_in_range(rows: Bidders, cap: float) -> bool:
    """Whether bids under this cap would neither stall nor overflow."""
    limits = limits_of(rows.potential)
    return 1e8 * limits.tiny < cap < limits.max / 1e8


@inline
def finest(cap: float, n: int) -> float:
    """The tolerance under which the auction runs its last phase."""
    return max(0.3 / n, _FINEST) * cap


@routine
def run_auction(rows: Bidders, columns: Bidders, transposed: bool, budget: Array) -> None:
    """Settle both sides at falling tolerances.

    `transposed` says that the columns' costs are ready.
    """
    cap = rows.ceiling
    tolerance, widest = FIRST * cap, WIDEST * cap
    while is_in_range(rows, cap):
        tolerance, transposed = phase(rows, columns, tolerance, widest, transposed, budget)
        if tolerance < finest(cap, len(rows.match)):
            return
        tolerance = widest = tolerance / FACTOR
