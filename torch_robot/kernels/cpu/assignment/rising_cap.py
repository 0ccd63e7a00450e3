"""Exact assignment of a given mass on a square matrix, by the Hungarian method with a rising cap.

Every free row is the root of a tree of tight pairs. As the cap rises, so do the potentials of all
rows in the trees, while those of their columns fall. A matched column that becomes tight joins a
tree with its row. A free one gives one more pair, and only that tree is dissolved. The matching is
optimal for its size all along, so the method simply stops at the size that is wanted.

It needs no scale and no start, which makes it the quickest way for small problems.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import fraction
from torch_robot.kernels.cpu.assignment.candidates import capped
from torch_robot.kernels.cpu.support import record, simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.scans import transpose
from torch_robot.kernels.cpu.support.simd import LANES

_PATIENCE = 20  # The method gives up once this many columns have become tight for each pair.
_SHORT_ROW = 80  # It never gives up on so few points, since no auction would be quicker.


class _Forest(NamedTuple):
    """The trees of the search. Arrays of floats are padded to whole vectors."""

    lag: Array  # The cap less a row's potential. It is infinite for a row outside the trees.
    f: Array  # The potentials of the rows outside the trees.
    g: Array  # Minus infinity for a column in a tree.
    offer: Array  # For each column, a lower bound on the least `cost + lag`.
    via: Array  # The row that made that offer. It may since have left its tree.
    match: Array
    owner: Array
    parent: Array  # The row from which a column joined its tree.
    root: Array  # The root of each row's tree.
    following: Array  # The next row in the same tree, or -1.
    both: fraction.Assignments


@routine
def _new_forest(n: int) -> _Forest:
    padded = -(-n // LANES) * LANES
    real, index, via = (
        empty((4, padded), np.float64),
        empty((5, n), np.int64),
        empty(padded, np.float32),
    )
    both = fraction.new_assignments(n)
    match, owner, parent, root, following = index[0], index[1], index[2], index[3], index[4]
    return _Forest(
        real[0], real[1], real[2], real[3], via, match, owner, parent, root, following, both
    )


@inline
def _visit(costs: Array, i: int, forest: _Forest) -> None:
    """Make the offers of row i, which has joined a tree."""
    offer, via = forest.offer, forest.via
    for start in range(0, len(offer), LANES):
        new = capped(costs, start, np.inf, offer) + simd.splat(forest.lag[i], offer)
        old = simd.load(offer, start)
        simd.store(via, start, simd.where_less(new, old, simd.splat(i, via), simd.load(via, start)))
        simd.store(offer, start, simd.minimum(new, old))


@inline
def _least(values: Array, offsets: Array, sign: float) -> tuple[float, int]:
    """The least of `values + sign * offsets`, and its index."""
    least, block = simd.splat(np.inf, offsets), simd.splat(0, offsets)
    for start in range(0, len(offsets), LANES):
        value = capped(values, start, np.inf, offsets)
        value = value + simd.splat(sign, offsets) * simd.load(offsets, start)
        block = simd.where_less(value, least, simd.splat(start, offsets), block)
        least = simd.minimum(value, least)
    lowest = simd.lowest(least)
    lane = simd.first_lane(simd.lanes_at_most(least, simd.splat(lowest, offsets)))
    return lowest, int64(simd.lane(block, lane)) + lane


@inline
def _augment(matrix: Array, j: int, cap: float, forest: _Forest) -> None:
    """Match the free column j along its path, and dissolve that tree."""
    member = forest.root[forest.parent[j]]
    while j >= 0:
        i = forest.owner[j] = forest.parent[j]
        forest.match[i], j = j, forest.match[i]
    while member >= 0:
        forest.f[member], forest.lag[member] = cap - forest.lag[member], np.inf
        forest.g[forest.match[member]] = matrix[member, forest.match[member]] - forest.f[member]
        member = forest.following[member]


@inline
def _join(matrix: Array, j: int, cap: float, forest: _Forest) -> None:
    """Add the matched column j and its row to the tree of the column's parent."""
    i, root = forest.owner[j], forest.root[forest.parent[j]]
    forest.lag[i], forest.g[j], forest.root[i] = cap - forest.f[i], -np.inf, root
    forest.following[i], forest.following[root] = forest.following[root], i
    _visit(matrix[i], i, forest)


@step
def _note(matrix: Array, which: int, forest: _Forest) -> None:
    for i in range(len(matrix)):
        j = forest.both.match[which, i] = forest.match[i]
        forest.both.cost[which, i] = matrix[i, max(j, 0)]


@inline
def _plant(matrix: Array, forest: _Forest) -> None:
    n = len(matrix)
    for k in range(len(forest.g)):
        forest.lag[k], forest.g[k] = (0.0, 0.0) if k < n else (np.inf, -np.inf)
        forest.offer[k], forest.via[k] = np.inf, 0
    for i in range(n):
        forest.match[i] = forest.owner[i] = forest.following[i] = -1
        forest.root[i] = i
        _visit(matrix[i], i, forest)


@step
def _solve(
    matrix: Array,
    columns: Array,
    forest: _Forest,
    plan: record.Plan,
    budget: Array,
) -> None:
    """Solve one problem, where `columns` is the transposed matrix.

    The plan stays pending if the method gives up.
    """
    _plant(matrix, forest)
    n, wanted = len(matrix), fraction.pairs_wanted(plan)
    left, events, cap, size = wanted, 0, -np.inf, 0.0
    while left:
        tight_at, j = _least(forest.offer, forest.g, -1.0)
        events += 1
        if not tight_at < np.inf or (n > _SHORT_ROW and events > n + _PATIENCE * (wanted - left)):
            return
        i = forest.parent[j] = int64(forest.via[j])
        if float64(matrix[i, j]) + forest.lag[i] != forest.offer[j]:
            forest.offer[j], forest.via[j] = _least(columns[j], forest.lag, 1.0)
            continue
        cap, size = max(cap, tight_at), max(size, abs(tight_at))
        if forest.owner[j] >= 0:
            _join(matrix, j, cap, forest)
            continue
        if not spend(budget):
            return
        left -= 1
        if not left:
            _note(matrix, int64(fraction.FEWER), forest)
        _augment(matrix, j, cap, forest)
    charge(budget, events * n // 2)
    _note(matrix, int64(fraction.ENOUGH), forest)
    for i in range(n):
        plan.potential[i] = forest.f[i] if forest.lag[i] == np.inf else cap - forest.lag[i]
    for j in range(n):
        i = forest.owner[j]
        plan.potential[n + j] = matrix[i, j] - plan.potential[i] if i >= 0 else 0.0
    fraction.record_blend(forest.both, 2 * size, plan)


@kernel
def solve_dense(
    costs: Array,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> None:
    """Solve the pending ones of `costs` (B, n, n) of any sign, or leave them pending."""
    forest, spare = (
        _new_forest(costs.shape[1]),
        empty((costs.shape[1], costs.shape[1]), costs.dtype),
    )
    for k in range(len(costs)):
        if summary[k, record.PENDING]:
            matrix = record.own_matrix(costs[k], summary[k])
            columns = record.own_matrix(spare, summary[k])
            if len(matrix) != len(forest.match):
                forest = _new_forest(len(matrix))
            transpose(matrix, columns, int64(0), len(matrix))
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            _solve(matrix, columns, forest, plan, budget[k])
