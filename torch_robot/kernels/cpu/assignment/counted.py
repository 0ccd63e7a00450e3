"""Exact assignment of a given mass, for two clouds of one size with uniform weights.

The cap is the dual variable of the mass. An auction moves it between its phases, until about the
right number of points are matched. `sparse_paths` makes that matching optimal, and `recount` brings
it to the right size.

A problem that these steps do not suit is left pending, for the network simplex.
"""

import numpy as np
from numba import boolean, float64, int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import auction, fraction
from torch_robot.kernels.cpu.assignment.auction import Bidders
from torch_robot.kernels.cpu.assignment.capped import matched_pairs, take_over
from torch_robot.kernels.cpu.assignment.recount import count_pairs, recount
from torch_robot.kernels.cpu.assignment.sparse_paths import Side, complete
from torch_robot.kernels.cpu.support import heap, record, scans
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, exhausted
from torch_robot.kernels.cpu.support.graph import Lists, group, with_room
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

_MOST_PHASES = 40
_MOST_REVERSALS = 3  # Ties make the count jump, so the cap is lowered at most this often.
_GROWTH = 4  # A step of the cap is at most this many times the last.
_TOLERANCE_OF_STEP = 1 / 20
_WINDOW = 0.3  # The auction may match too many points by this multiple of the root of their number.


@inline
def _logit(count: float, n: int) -> float:
    """Map a count of pairs to a scale on which it is about linear in the cap."""
    return np.log((count + 0.5) / (n - count + 0.5))


@routine
def _first_cap(lists: Lists, wanted: int) -> tuple[float, float]:
    """The cap under which just `wanted` rows have a partner, and its slope in `_logit`."""
    n = len(lists.start)
    keys, items, size = empty(n + 1, np.float64), empty(n + 1, np.int32), int64(0)
    for i in range(n):
        least = np.inf
        for e in range(lists.start[i], lists.stop[i]):
            least = min(least, lists.cost[e])
        size = heap.push(keys, items, size, least, i)
    cap = halfway = 0.0
    for count in range(1, wanted + 1):
        cap, size = keys[0], heap.pop(keys, items, size)
        halfway = cap if 2 * count <= wanted else halfway
    rise = max(cap - halfway, auction.FIRST * cap)
    return cap, rise / (_logit(float64(wanted), n) - _logit(float64(wanted // 2), n))


@routine
def _find_cap(
    rows: Bidders, columns: Bidders, transposed: bool, wanted: int, budget: Array
) -> float:
    """Bid until `wanted` points or a few more are matched. Returns the cap, or else infinity.

    The cap moves by the secant method, and never beyond the rows' own ceiling.
    """
    n, (cap, slope) = len(rows.match), _first_cap(rows.lists, wanted)
    window = _WINDOW * np.sqrt(n)
    aim = _logit(min(wanted + window / 2, float64(n)), n)
    tolerance, widest = auction.FIRST * cap, auction.WIDEST * cap
    moved, before, reversals = 0.0, 0.0, 0
    for _ in range(_MOST_PHASES):
        if not auction.is_in_range(rows, cap) or exhausted(budget):
            break
        bidders = auction.with_ceiling(rows, cap)
        tolerance, transposed = auction.phase(
            bidders, columns, tolerance, widest, transposed, budget
        )
        count = count_pairs(rows.match)
        reached, most = _logit(float64(count), n), np.inf
        if abs(moved) > 2 * tolerance:
            slope = abs(moved) / max(abs(reached - before), 1e-9)
        if moved:
            most = max(abs(moved) * (_GROWTH if (aim - reached) * moved > 0 else 0.7), tolerance)
        moved, before = min(abs(aim - reached) * slope, most), reached
        if count < wanted:
            if cap >= rows.ceiling:
                break
            moved = min(max(moved, tolerance), rows.ceiling - cap)
        elif count > wanted + window and reversals < _MOST_REVERSALS:
            moved, reversals = -min(moved, cap / 2), reversals + 1
        elif tolerance < 3 * auction.finest(cap, n):
            return cap
        else:
            moved = 0.0
        cap += moved
        least = auction.finest(cap, n) / auction.FACTOR
        tolerance = max(max(tolerance / auction.FACTOR, _TOLERANCE_OF_STEP * abs(moved)), least)
        widest = max(tolerance, abs(moved) / 4)
    return np.inf


@step
def _note(by_row: Lists, match: Array, which: int, both: fraction.Assignments) -> None:
    for i in range(len(match)):
        both.match[which, i] = match[i]
        for e in range(by_row.start[i], by_row.stop[i]):
            if by_row.partner[e] == match[i]:
                both.cost[which, i] = by_row.cost[e]


@routine
def _optimise(
    by_row: Lists,
    by_column: Lists,
    rows: Side,
    columns: Side,
    wanted: int,
    both: fraction.Assignments,
    budget: Array,
) -> Side:
    """Write the best assignments of `wanted` listed pairs, and of one less, to `both`.

    Returns the rows with the cap at which both are optimal, which is infinite on failure.
    """
    complete(by_row, by_column, rows, columns, budget)
    cap = rows.ceiling
    for which in range(2):
        if cap < np.inf:
            cap = recount(by_row, rows, columns, cap, wanted - 1 + which, budget)
        _note(by_row, rows.match, which, both)
    return Side(rows.potential, rows.match, cap)


@routine
def _solve_dense(
    matrix: Array, spare: Array, transposed: bool, plan: record.Plan, budget: Array
) -> None:
    n, wanted = plan.rows, fraction.pairs_wanted(plan)
    bidding_rows, bidding_columns = auction.dense_bidders(matrix, spare, float64(np.inf))
    auction.list_all(bidding_rows, bidding_columns)
    highest = _find_cap(bidding_rows, bidding_columns, transposed, wanted, budget)
    if highest == np.inf:
        return
    rows, columns = take_over(bidding_rows, bidding_columns, highest, plan)
    f, g, both = rows.potential, columns.potential, fraction.new_assignments(n)
    (edges, count), seen = matched_pairs(matrix, rows.match), scans.new_clearance(n, n, np.inf)
    count, _ = scans.add_violated(matrix, f, g, highest, seen, edges, count)
    while True:
        by_row = group(edges.row, edges.column, edges.cost, count, n)
        by_column = group(edges.column, edges.row, edges.cost, count, n)
        rows = _optimise(by_row, by_column, rows, columns, wanted, both, budget)
        highest, edges = max(highest, rows.ceiling), with_room(edges, count, n * (LANES + 1))
        if exhausted(budget) or not 0 < rows.ceiling < np.inf:
            return
        count, violated = scans.add_violated(matrix, f, g, rows.ceiling, seen, edges, count)
        charge(budget, scans.work_of_pricing(matrix, violated) + 10 * count)
        if not violated:
            fraction.record_blend(both, highest, plan)
            return
        if 4 * violated > n:
            count = scans.add_violated_columns(matrix, f, g, rows.ceiling, edges, count)


@kernel
def solve_dense(
    costs: Array,
    spare: Array,
    transposed: bool,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> None:
    """Solve the pending problems of a batch (B, n, n), with the scratch matrix `spare`."""
    for k in range(len(summary)):
        if summary[k, record.PENDING]:
            matrix = record.own_matrix(costs[k], summary[k])
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            _solve_dense(matrix, record.own_matrix(spare, summary[k]), transposed, plan, budget[k])


@kernel
def solve_sparse(
    row: Array,
    column: Array,
    cost: Array,
    n: int,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> None:
    """Solve one problem from all its pairs under the working cap, if those are enough."""
    plan, reach = record.open_plan(pairs, real, summary, quanta, n), summary[record.WORKING_CAP]
    by_row, by_column = group(row, column, cost, len(row), n), group(column, row, cost, len(row), n)
    bidding_rows, bidding_columns = auction.listed_bidders(by_row, by_column, reach)
    wanted, both = fraction.pairs_wanted(plan), fraction.new_assignments(n)
    cap = _find_cap(bidding_rows, bidding_columns, boolean(True), wanted, budget)
    if cap < np.inf:
        rows, columns = take_over(bidding_rows, bidding_columns, cap, plan)
        rows = _optimise(by_row, by_column, rows, columns, wanted, both, budget)
        if rows.ceiling <= reach:
            fraction.record_blend(both, max(cap, rows.ceiling), plan)
