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

_FIRST = 1 / 400  # The first tolerance, as a share of the cap. It suits clouds that overlap.
_WIDEST = 1 / 16  # It widens up to this while the bidding drags on.
_FINEST = 1e-5
_FACTOR = 5


class Bidders(NamedTuple):
    """One side of the auction."""

    matrix: Array  # One row of costs for each bidder; no rows if the lists are complete.
    lists: Lists  # The best partners at the time of the last scan.
    bound: Array  # No unlisted partner offers less than this; -inf asks for a scan.
    seen: Array  # The other side's potentials when the bounds were last loosened.
    potential: Array
    match: Array
    ceiling: float


@routine
def new_bidders(matrix: Array, lists: Lists, ceiling: float) -> Bidders:
    size = len(lists.start)
    bound, potential = empty(size, matrix.dtype), empty(size, matrix.dtype)
    match = empty(size, np.int32)
    for i in range(size):
        bound[i] = -np.inf if len(matrix) else np.inf
        potential[i], match[i] = ceiling, -1
    return Bidders(matrix, lists, bound, np.zeros(size), potential, match, ceiling)


@routine
def _blank_lists(matrix: Array) -> Lists:
    size = len(matrix)
    start, stop = empty(size, np.int64), empty(size, np.int64)
    for i in range(size):
        start[i] = stop[i] = i * LANES
    return Lists(start, stop, empty(size * LANES, np.int32), empty(size * LANES, matrix.dtype))


@inline
def _relist(own: Bidders, other: Bidders, i: int) -> None:
    lists, costs = own.lists, own.matrix[i]
    best, block, bound = scan(costs, other.potential)
    lanes = simd.lanes_at_most(best, simd.splat(bound, best))
    cap = own.ceiling + other.ceiling
    lists.stop[i] = collect(costs, block, lanes, cap, lists.partner, lists.cost, lists.start[i])
    own.bound[i] = bound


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
        if own.potential[i] <= best + tolerance:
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
            bids, tolerance = 0, min(tolerance * _FACTOR, widest)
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
def run_auction(rows: Bidders, columns: Bidders, transposed: bool, budget: Array) -> None:
    """Settle both sides at falling tolerances. `transposed`: the columns' costs are ready."""
    n, cap = len(rows.match), rows.ceiling
    limits = limits_of(rows.potential)
    if not 1e8 * limits.tiny < cap < limits.max / 1e8:  # Bids would stall or overflow.
        return
    queue = empty(n, np.int32)
    tolerance, widest = _FIRST * cap, _WIDEST * cap
    while True:
        for i in range(n):
            queue[i] = i
        _loosen_bounds(rows, columns)
        tolerance = _settle(rows, columns, queue, tolerance, widest, budget)
        count = 0
        for j in range(n):
            queue[count] = j
            count += columns.match[j] < 0 and columns.potential[j] < 0
        if count:
            if not transposed:
                transpose(rows.matrix, columns.matrix, int64(0), n)
                transposed = True
            _loosen_bounds(columns, rows)
            _settle(columns, rows, queue[:count], tolerance, tolerance, budget)
        if tolerance < max(0.3 / n, _FINEST) * cap:
            return
        tolerance = widest = tolerance / _FACTOR


@routine
def dense_auction(
    matrix: Array, spare: Array, transposed: bool, cap: float, budget: Array
) -> tuple[Bidders, Bidders]:
    """Rows and columns after an auction on a square matrix.

    `spare` has its shape. It is scratch, unless it is the `transposed` matrix already.
    """
    rows = new_bidders(matrix, _blank_lists(matrix), cap)
    columns = new_bidders(spare, _blank_lists(spare), float64(0))
    run_auction(rows, columns, transposed, budget)
    return rows, columns
