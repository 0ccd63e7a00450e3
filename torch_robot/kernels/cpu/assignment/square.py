"""Exact capped assignment on a square matrix, by the shortest paths of `dense_paths`."""

import numpy as np
from numba import boolean, float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import dense_paths
from torch_robot.kernels.cpu.assignment.warm_start import EXTRA_ROWS, guess_prices, passes_of_guess
from torch_robot.kernels.cpu.support import record, simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, exhausted
from torch_robot.kernels.cpu.support.detail import is_sharp
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

_GUESS_SIDE = 56  # Guessing the potentials can pay from this size on.
_CROWDED = 0.7  # It pays if more than this share of the rows find their best column taken.
# The first try on short rows gives up sooner, since a guess costs them so little.
_SHORT_PATIENCE = 1.5


@inline
def _lower_columns(least: float, state: dense_paths.State) -> float:
    """Lower g to the row in `state.distance` less its `least` value. Returns the highest g."""
    g, highest = state.g, simd.splat(0, state.g)
    for start in range(0, len(g), LANES):
        reduced = simd.load(state.distance, start) - simd.splat(least, g)
        reduced = simd.minimum(reduced, simd.load(g, start))
        simd.store(g, start, reduced)
        highest = simd.maximum(reduced, highest)
    return simd.highest(highest)


@step
def _reduce(
    matrix: Array, cap: float, guessed: bool, state: dense_paths.State
) -> tuple[int, float]:
    """Take off each row's least cost, then each column's, and match rows whose best is free.

    If `guessed`, costs count less g. Returns the count of rows left, or -1 if one has no finite
    least cost, and the sum of all potentials, which is a lower bound.
    """
    n, g, prices = len(matrix), state.g, state.open_g
    for j in range(len(g)):
        if j < n:
            prices[j] = g[j] if guessed else 0.0
            g[j] = np.inf
        else:
            prices[j], g[j] = -np.inf, 0.0
    dense_paths.free_all(state)
    left, highest = n, np.inf
    for i in range(n):
        least = state.f[i] = dense_paths.least_of(matrix[i], cap, state)
        if not abs(least) < np.inf:
            return -1, -np.inf
        if highest > 0:  # With many ties, a few rows bring all columns down to zero.
            highest = _lower_columns(least, state)
        left -= dense_paths.take_best(i, least, state)
    offset = bound = 0.0
    for j in range(len(g)):
        g[j] = g[j] + prices[j] if j < n else -np.inf
        offset = max(offset, g[j])
    for i in range(n):
        state.size[i], bound = max(abs(state.f[i]), offset), bound + (state.f[i] + g[i])
    return left, bound


@routine
def _solve(
    matrix: Array, cap: float, may_guess: bool, state: dense_paths.State, budget: Array
) -> bool:
    """Solve without guessed potentials, unless the rows crowd, and if that is slow then with them.

    False if the paths are still long.
    """
    n, short = len(matrix), len(matrix) <= dense_paths.SHORT_ROW
    left, bound = _reduce(matrix, cap, boolean(False), state)
    if left < 0 or n < _GUESS_SIDE or not may_guess:
        return dense_paths.assign(
            matrix, cap, left, np.inf if short else dense_paths.PATIENCE, state, budget
        )
    if left <= _CROWDED * n:
        if dense_paths.assign(
            matrix, cap, left, _SHORT_PATIENCE if short else dense_paths.PATIENCE, state, budget
        ):
            return True
        _reduce(matrix, cap, boolean(False), state)
    charge(budget, passes_of_guess(n) * matrix.size // 4)
    if exhausted(budget):
        return False
    scratch = empty((EXTRA_ROWS + n, len(state.g)), np.float32)
    left, raised = _reduce(matrix, cap, guess_prices(matrix, cap, state.f, state.g, scratch), state)
    if not raised > bound:
        left = _reduce(matrix, cap, boolean(False), state)[0]
    return dense_paths.assign(
        matrix, cap, left, np.inf if short else 10 * dense_paths.PATIENCE, state, budget
    )


@step
def _record(matrix: Array, cap: float, state: dense_paths.State, plan: record.Plan) -> None:
    n, size = plan.rows, 0.0
    for i in range(n):
        j, cost = state.match[i], float64(matrix[i, state.match[i]])
        if cost < cap:
            record.move(plan, i, j, plan.quanta[0], cost)
        else:
            record.reject(plan, i, plan.quanta[0])
            record.reject(plan, n + j, plan.quanta[0])
        plan.potential[i], plan.potential[n + i] = state.f[i], state.g[i]
        state.size[i] = max(state.size[i], abs(state.f[i]))
        size = max(size, state.size[i] + abs(state.g[i]))
    plan.summary[record.LOST] /= plan.total
    plan.summary[record.WORKING_CAP], plan.summary[record.PENDING] = 2 * size, 0
    plan.summary[record.SHARP] = is_sharp(matrix, cap, state.match, state.size)


@kernel
def solve_dense(
    costs: Array,
    may_guess: bool,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> bool:
    """Solve the pending ones of `costs` (B, n, n) of any sign. True if some are pending still."""
    state, left = dense_paths.new_state(costs.shape[1]), False
    for k in range(len(costs)):
        if not summary[k, record.PENDING]:
            continue
        matrix, cap = record.own_matrix(costs[k], summary[k]), summary[k, record.WORKING_CAP]
        if len(matrix) != len(state.match):
            state = dense_paths.new_state(len(matrix))
        if _solve(matrix, cap, may_guess, state, budget[k]):
            plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], len(matrix))
            _record(matrix, cap, state, plan)
        else:
            left = True
    return left
