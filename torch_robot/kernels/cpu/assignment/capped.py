"""Exact capped assignment, for two clouds of one size with uniform weights.

An auction finds nearly optimal potentials, and shortest paths finish on the few pairs that those
favour. A dense matrix is then priced in full, and violated pairs join until there is none.
"""

import numpy as np
from numba import boolean, float64, int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import auction
from torch_robot.kernels.cpu.assignment.sparse_paths import Side, complete
from torch_robot.kernels.cpu.support import record, scans
from torch_robot.kernels.cpu.support.budget import charge, exhausted
from torch_robot.kernels.cpu.support.graph import Edges, Lists, group, new_edges, put, with_room
from torch_robot.kernels.cpu.support.jit import kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES


@routine
def take_over(
    rows: auction.Bidders, columns: auction.Bidders, cap: float, plan: record.Plan
) -> tuple[Side, Side]:
    """Take over an auction's result in double precision, with potentials in the plan's arrays."""
    f, g = plan.potential[: plan.rows], plan.potential[plan.rows :]
    for k in range(plan.rows):
        f[k], g[k] = np.inf, min(columns.potential[k], 0.0)
    return Side(f, rows.match, cap), Side(g, columns.match, columns.ceiling)


@routine
def matched_pairs(matrix: Array, match: Array) -> tuple[Edges, int]:
    """The pairs of a matching and their count, with room for a round of pricing."""
    edges, count = new_edges(len(match) * (LANES + 1), matrix), int64(0)
    for i in range(len(match)):
        if match[i] >= 0:
            put(edges, count, i, match[i], matrix[i, match[i]])
            count += 1
    return edges, count


@step
def _record(by_row: Lists, rows: Side, columns: Side, plan: record.Plan) -> bool:
    for i in range(plan.rows):
        if columns.match[i] < 0:
            record.reject(plan, plan.rows + i, plan.quanta[0])
        if rows.match[i] < 0:
            record.reject(plan, i, plan.quanta[0])
        for e in range(by_row.start[i], by_row.stop[i]):
            if by_row.partner[e] == rows.match[i]:
                record.move(plan, i, int64(rows.match[i]), plan.quanta[0], float64(by_row.cost[e]))
                break
    return record.close_plan(plan, rows.ceiling)


@routine
def _solve_dense(
    matrix: Array, spare: Array, transposed: bool, plan: record.Plan, budget: Array
) -> bool:
    n, cap = plan.rows, scans.useful_cap(matrix, plan.summary[record.WORKING_CAP])
    bidding_rows, bidding_columns = auction.dense_bidders(matrix, spare, cap)
    auction.run_auction(bidding_rows, bidding_columns, transposed, budget)
    rows, columns = take_over(bidding_rows, bidding_columns, cap, plan)
    (edges, count), seen = matched_pairs(matrix, rows.match), scans.new_clearance(n, n, cap)
    count, _ = scans.add_violated(
        matrix, rows.potential, columns.potential, cap, seen, edges, count
    )
    while True:
        by_row = group(edges.row, edges.column, edges.cost, count, n)
        by_column = group(edges.column, edges.row, edges.cost, count, n)
        complete(by_row, by_column, rows, columns, budget)
        edges = with_room(edges, count, n * (LANES + 1))
        count, violated = scans.add_violated(
            matrix, rows.potential, columns.potential, cap, seen, edges, count
        )
        charge(budget, scans.work_of_pricing(matrix, violated) + 10 * count)
        if not violated or exhausted(budget):
            return _record(by_row, rows, columns, plan)
        if 4 * violated > n:
            count = scans.add_violated_columns(
                matrix, rows.potential, columns.potential, cap, edges, count
            )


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
) -> bool:
    """Solve the pending problems of a batch (B, n, n). True if some are pending still."""
    again = False
    for k in range(len(summary)):
        if summary[k, record.PENDING]:
            matrix, own_spare = (
                record.own_matrix(costs[k], summary[k]),
                record.own_matrix(spare, summary[k]),
            )
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            again |= _solve_dense(matrix, own_spare, transposed, plan, budget[k])
    return again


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
) -> bool:
    """Solve one problem from a list of all its pairs under the cap.

    True if it must be solved again.
    """
    plan, cap = record.open_plan(pairs, real, summary, quanta, n), summary[record.WORKING_CAP]
    by_row, by_column = group(row, column, cost, len(row), n), group(column, row, cost, len(row), n)
    bidding_rows, bidding_columns = auction.listed_bidders(by_row, by_column, cap)
    auction.run_auction(bidding_rows, bidding_columns, boolean(True), budget)
    rows, columns = take_over(bidding_rows, bidding_columns, cap, plan)
    complete(by_row, by_column, rows, columns, budget)
    return _record(by_row, rows, columns, plan)
