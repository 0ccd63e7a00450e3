"""Exact capped transport with any weights: the network simplex with column generation.

The pool starts with each row's nearest columns. Once it is solved, a dense matrix is priced in
full, and violated pairs join until there is none.

A given mass takes one more row, which gives the columns for free all that is not to be moved. The
real rows then serve the rest, and send what they have left to the root. The cap is one that no
optimal plan reaches, so a column takes mass from the root only if it has no other way to get it.
"""

import numpy as np
from numba import boolean, int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment.auction import dense_bidders, run_auction
from torch_robot.kernels.cpu.flow import free_row
from torch_robot.kernels.cpu.flow.simplex import Tree, mix_in, optimise, reject_all
from torch_robot.kernels.cpu.support import record, scans
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import WORK, charge, exhausted
from torch_robot.kernels.cpu.support.graph import ROUNDING, Edges, new_edges, put, with_room
from torch_robot.kernels.cpu.support.jit import kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

# The bits of the result of `solve_dense`. One asks for another call, and one asks that the
# potentials be guessed before it.
AGAIN, NEEDS_GUESS = 1, 2
_CROWDED = 0.6
# Most problems are nearly solved after a few rounds. A later round has stalled if many rows are
# violated, and hardly fewer than before. Its work is then counted several times, so that another
# method takes over sooner.
_USUAL_ROUNDS = 4
_MANY_ROWS = 1 / 8
_HARDLY_FEWER = 0.75
_PENALTY = 2


@routine
def _start(plan: record.Plan, cap: float, room: int) -> tuple[Tree, Edges, int]:
    """Make the tree that rejects everything, and a pool with its arcs and those of a free row.

    Returns the count of those arcs too. The pool has `room` for more.
    """
    n, demand = plan.rows, plan.quanta[plan.rows :]
    rows = n + (plan.summary[record.MOVED] > 0)
    root, supply = rows + len(demand), empty(rows, np.int64)
    count = root + (rows - n) * len(demand)
    arcs = new_edges(count + room, plan.mass)
    for i in range(rows):
        supply[i] = plan.quanta[i] if i < n else -record.quanta_to_move(plan)
        put(arcs, i, i, root, cap)
    for j in range(len(demand)):
        put(arcs, rows + j, root, rows + j, 0.0)
        if rows > n:
            supply[n] += demand[j]
            put(arcs, root + j, n, rows + j, 0.0)
    tree = reject_all(supply, demand, cap)
    if rows > n:  # At a price of just the cap, pairs that cost nothing could move too much.
        arcs.cost[n] = tree.cost[n] = tree.height[n] = 2 * cap
    return tree, arcs, count


@step
def _read_potentials(tree: Tree, plan: record.Plan) -> None:
    for i in range(plan.rows):
        plan.potential[i] = tree.height[i]
    for j in range(len(plan.quanta) - plan.rows):
        plan.potential[plan.rows + j] = -tree.height[tree.rows + j]


@step
def _record(tree: Tree, plan: record.Plan, cap: float) -> bool:
    n, root = plan.rows, len(tree.parent) - 1
    for node in range(root):
        parent, flow = int64(tree.parent[node]), tree.flow[node]
        i, j = min(node, parent), max(node, parent) - tree.rows
        if parent == root and node < n:
            record.reject(plan, node, flow)
        elif parent == root and node >= tree.rows:
            point = n + node - tree.rows
            record.reject(plan, point, flow)
            if tree.rows > n and not record.is_dust(plan, flow, plan.quanta[point]):
                plan.summary[record.SLACK] = np.inf
        elif i < n:
            record.move(plan, i, j, flow, tree.cost[node])
        elif parent != root:
            record.reject(plan, n + j, flow)
    _read_potentials(tree, plan)
    return record.close_plan(plan, cap)


@routine
def _resample(quanta: Array, total: float, size: int) -> Array:
    """Draw `size` points of equal mass whose distribution follows `quanta`."""
    chosen = empty(size, np.int64)
    point, reached = 0, quanta[0]
    for k in range(size):
        while reached < (k + 0.5) / size * total:
            point += 1
            reached += quanta[point]
        chosen[k] = point
    return chosen


@routine
def _guess_potentials(matrix: Array, plan: record.Plan, cap: float, budget: Array) -> None:
    """Set g from an auction between equal-mass samples of both sides."""
    n, m = matrix.shape
    size = (2 * min(n, m) + 2) // 3
    rows = _resample(plan.quanta[:n], plan.total, size)
    columns = _resample(plan.quanta[n:], plan.total, size)
    sample = empty((2, size, size), matrix.dtype)
    for i in range(size):
        for j in range(size):
            sample[0, i, j] = matrix[rows[i], columns[j]]
    bidding_rows, bidding_columns = dense_bidders(sample[0], sample[1], cap)
    run_auction(bidding_rows, bidding_columns, boolean(False), budget)
    f, g = bidding_rows.potential, plan.potential[n:]
    for j in range(m):
        g[j] = 0.0
    for i in range(size):
        costs = matrix[rows[i]]
        for j in range(m):
            g[j] = min(g[j], costs[j] - f[i])


@kernel
def guess_potentials(
    costs: Array, quanta: Array, pairs: Array, real: Array, summary: Array, budget: Array
) -> None:
    """Guess the potentials of the pending problems.

    This is a kernel of its own, so that most calls need not compile it.
    """
    for k in range(len(summary)):
        if summary[k, record.PENDING]:
            matrix = record.own_matrix(costs[k], summary[k])
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            cap = scans.useful_cap(matrix, summary[k, record.WORKING_CAP])
            _guess_potentials(matrix, plan, cap, budget[k])


@step
def _are_crowded(arcs: Edges, start: int, stop: int, marks: Array) -> bool:
    """Whether the listed pairs lead to few of the columns, as they do between shifted clouds."""
    for j in range(len(marks)):
        marks[j] = 0
    for e in range(start, stop):
        marks[arcs.column[e]] = 1
    reached = 0.0
    for j in range(len(marks)):
        reached += marks[j]
    return reached < _CROWDED * min(len(marks), (stop - start) / 4)


@routine
def _solve_dense(matrix: Array, plan: record.Plan, guessed: bool, budget: Array) -> int:
    n, m = matrix.shape
    cap = scans.useful_cap(matrix, plan.summary[record.WORKING_CAP])
    tree, arcs, count = _start(plan, cap, n * LANES)
    f, g, seen = plan.potential[:n], plan.potential[n:], scans.new_clearance(n, m, cap)
    rounds, violated, may_ask = 0, n, not guessed and m > 4 * LANES and tree.rows == n
    while not exhausted(budget):
        if rounds or not guessed:
            _read_potentials(tree, plan)
        for i in range(0 if rounds else n):
            f[i] = np.inf
        arcs, known = with_room(arcs, count, n * LANES + m), count
        many, work = max(_MANY_ROWS * n, _HARDLY_FEWER * violated), budget[WORK]
        count, violated = scans.add_violated(matrix, f, g, cap, seen, arcs, count)
        if not violated and (rounds or not guessed):
            break
        rounds += 1
        charge(budget, scans.work_of_pricing(matrix, violated))
        if may_ask and rounds == 1 and _are_crowded(arcs, known, count, g):
            return NEEDS_GUESS
        if rounds > 1 and 4 * violated > n:
            count = scans.add_violated_columns(matrix, f, g, cap, arcs, count)
        mix_in(arcs, known, count, tree.rows)
        optimise(tree, arcs, count, ROUNDING / 2 * cap, budget)
        if rounds > _USUAL_ROUNDS and violated > many and not exhausted(budget):
            charge(budget, _PENALTY * (budget[WORK] - work))
    return AGAIN if _record(tree, plan, cap) else 0


@kernel
def solve_dense(
    costs: Array,
    guessed: bool,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> int:
    """Solve the pending problems of a batch (B, n, m). Returns what those still pending need.

    A round lists a few pairs for each row, so this is quickest with n >= m. If `guessed`, the first
    lists follow the columns' potentials in the plans.
    """
    needs = 0
    for k in range(len(summary)):
        if summary[k, record.PENDING]:
            matrix = record.own_matrix(costs[k], summary[k])
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            needs |= _solve_dense(matrix, plan, guessed, budget[k])
    return needs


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
    tree, arcs, count = _start(plan, cap, len(row))
    for e in range(len(row)):
        put(arcs, count + e, row[e], column[e], cost[e])
    mix_in(arcs, count, count + len(row), tree.rows)
    count, wanted = count + len(row), record.quanta_to_move(plan)
    if tree.rows == n:
        optimise(tree, arcs, count, ROUNDING / 2 * cap, budget)
    elif not free_row.solve(tree, arcs, count, cap, wanted, budget):
        return False
    return _record(tree, plan, cap)
