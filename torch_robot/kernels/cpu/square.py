"""Exact capped assignment on a square matrix, by the shortest paths of `paths`."""

import numpy as np
from numba import boolean, float64

from torch_robot.kernels.cpu import simd
from torch_robot.kernels.cpu.arrays import empty
from torch_robot.kernels.cpu.detail import is_sharp
from torch_robot.kernels.cpu.jit import Array, inline, kernel, routine, step
from torch_robot.kernels.cpu.paths import (
    PATIENCE,
    SHORT_ROW,
    State,
    assign,
    free_all,
    least_of,
    nearest,
    new_state,
    take,
)
from torch_robot.kernels.cpu.plan import (
    LOST,
    PENDING,
    SHARP,
    WORKING_CAP,
    Plan,
    move,
    open_plan,
    reject,
)
from torch_robot.kernels.cpu.simd import LANES
from torch_robot.kernels.cpu.warm_start import EXTRA_ROWS, guess_prices

# A guess pays from this side on, if more than this share of the rows find their best column taken.
_GUESS_SIDE, _CROWDED = 56, 0.7
# The first try on short rows gives up sooner, since a guess costs them so little.
_SHORT_PATIENCE = 1.5


@inline
def _lower_columns(least: float, state: State) -> float:
    """Bring g down to the row in `state.distance`, less its `least`. Returns the highest g."""
    g, highest = state.g, simd.splat(0, state.g)
    for start in range(0, len(g), LANES):
        reduced = simd.load(state.distance, start) - simd.splat(least, g)
        reduced = simd.minimum(reduced, simd.load(g, start))
        simd.store(g, start, reduced)
        highest = simd.maximum(reduced, highest)
    return simd.highest(highest)


@step
def _reduce(matrix: Array, cap: float, guessed: bool, state: State) -> tuple[int, float]:
    """Take off each row's least cost, then each column's, and match rows whose best is free.

    If `guessed`, costs count less g. Returns the count of rows left, or -1 if one has no finite
    least cost, and the sum of all potentials, which is a lower bound.
    """
    n, g, prices = len(matrix), state.g, state.open_g
    for j in range(len(g)):
        prices[j], g[j] = ((g[j] if guessed else 0.0), np.inf) if j < n else (-np.inf, 0.0)
    free_all(state)
    left, highest = n, np.inf
    for i in range(n):
        least = state.f[i] = least_of(matrix[i], cap, state)
        if not abs(least) < np.inf:
            return -1, -np.inf
        if highest > 0:  # With many ties, a few rows bring all columns down to zero.
            highest = _lower_columns(least, state)
        j = nearest(state, least)
        if state.owner[j] < 0:
            state.owner[j], state.match[i], left = i, j, left - 1
            take(state, j)
    offset = bound = 0.0
    for j in range(len(g)):
        g[j] = g[j] + prices[j] if j < n else -np.inf
        offset = max(offset, g[j])
    for i in range(n):
        state.size[i], bound = max(abs(state.f[i]), offset), bound + (state.f[i] + g[i])
    return left, bound


@routine
def _solve(matrix: Array, cap: float, may_guess: bool, state: State, budget: Array) -> bool:
    """Try without a guess, unless rows crowd, and then with one. False if paths are still long."""
    n, short = len(matrix), len(matrix) <= SHORT_ROW
    left, bound = _reduce(matrix, cap, boolean(False), state)
    if left < 0 or n < _GUESS_SIDE or not may_guess:
        return assign(matrix, cap, left, np.inf if short else PATIENCE, state, budget)
    if left <= _CROWDED * n:
        if assign(matrix, cap, left, _SHORT_PATIENCE if short else PATIENCE, state, budget):
            return True
        _reduce(matrix, cap, boolean(False), state)
    scratch = empty((EXTRA_ROWS + n, len(state.g)), np.float32)
    left, raised = _reduce(matrix, cap, guess_prices(matrix, cap, state.f, state.g, scratch), state)
    if not raised > bound:
        left = _reduce(matrix, cap, boolean(False), state)[0]
    return assign(matrix, cap, left, np.inf if short else 10 * PATIENCE, state, budget)


@step
def _record(matrix: Array, cap: float, state: State, plan: Plan) -> None:
    n, size = plan.rows, 0.0
    for i in range(n):
        j, cost = state.match[i], float64(matrix[i, state.match[i]])
        if cost < cap:
            move(plan, i, j, plan.units[0], cost)
        else:
            reject(plan, i, plan.units[0])
            reject(plan, n + j, plan.units[0])
        plan.potential[i], plan.potential[n + i] = state.f[i], state.g[i]
        state.size[i] = max(state.size[i], abs(state.f[i]))
        size = max(size, state.size[i] + abs(state.g[i]))
    plan.summary[LOST] /= plan.total
    plan.summary[WORKING_CAP], plan.summary[PENDING] = 2 * size, 0
    plan.summary[SHARP] = is_sharp(matrix, cap, state.match, state.size)


@kernel
def solve_dense(
    costs: Array,
    may_guess: bool,
    units: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> bool:
    """Solve a batch (B, n, n) of costs of any sign. True if some problems are left pending."""
    n, left = costs.shape[1], False
    state = new_state(n)
    for k in range(len(costs)):
        cap = summary[k, WORKING_CAP]
        if _solve(costs[k], cap, may_guess, state, budget[k]):
            _record(costs[k], cap, state, open_plan(pairs[k], real[k], summary[k], units[k], n))
        else:
            left = True
    return left
