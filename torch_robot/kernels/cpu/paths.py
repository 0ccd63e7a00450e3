"""Exact capped assignment by shortest augmenting paths over whole rows, a vector at a time.

It needs no scale, so ties, offsets, negative costs and costs of any sizes are all alike to it. It
is quickest where paths are short, and gives up where they are long, as between shifted clouds.

Invariant: f[i] + g[j] <= min(cost[i, j], cap), with equality on matched pairs. A search measures
from the last column reached, so a row of huge costs takes no digits from the others.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64

from torch_robot.kernels.cpu import simd
from torch_robot.kernels.cpu.budget import spend
from torch_robot.kernels.cpu.detail import is_sharp
from torch_robot.kernels.cpu.jit import Array, inline, kernel, routine, step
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

# Up to this many points no path is long enough for an auction to win.
_ALWAYS = 192
# The rows visited may number this many for each point at the start, and that many more at the end,
# where the longest paths come.
_PATIENCE, _PATIENCE_AT_END = 2, 40


class State(NamedTuple):
    """Arrays over the columns are padded to whole vectors."""

    f: Array
    g: Array  # Minus infinity for padding, and during a search for the columns reached.
    distance: Array
    via: Array  # The row from which each column is nearest.
    free: Array  # One bit for each column without a row.
    owner: Array
    match: Array
    reached: Array  # The columns of a search in order,
    step: Array  # how much farther each was than the last,
    price: Array  # and its g.
    size: Array  # Of the numbers whose rounding each row has borne.


@routine
def new_state(columns: int) -> State:
    """For at most as many rows."""
    blocks = -(-columns // LANES)
    wide, index = np.empty((6, blocks * LANES)), np.empty((4, columns), np.int64)
    f, g, distance, steps, price, size = wide[0], wide[1], wide[2], wide[3], wide[4], wide[5]
    via, free = np.empty(blocks * LANES, np.float32), index[3][:blocks]
    return State(f, g, distance, via, free, index[0], index[1], index[2], steps, price, size)


@inline
def _capped(costs: Array, start: int, cap: float, like: Array) -> simd.Vector:
    whole = start + LANES <= len(costs)
    cost = simd.load(costs, start) if whole else simd.load_tail(costs, start, np.inf)
    return simd.minimum(simd.convert(cost, like), simd.splat(cap, like))


@inline
def _relax(costs: Array, cap: float, i: int, passed: float, state: State) -> float:
    """Offer the columns the way through row i, after moving on by `passed`. Returns the least."""
    g, distance, via = state.g, state.distance, state.via
    least, f = simd.splat(np.inf, g), simd.splat(state.f[i], g)
    for start in range(0, len(g), LANES):
        new = _capped(costs, start, cap, g) - f - simd.load(g, start)
        old = simd.load(distance, start) - simd.splat(passed, g)
        row = simd.where_less(new, old, simd.splat(i, via), simd.load(via, start))
        simd.store(via, start, row)
        new = simd.minimum(new, old)
        simd.store(distance, start, new)
        least = simd.minimum(new, least)
    return simd.lowest(least)


@inline
def nearest(state: State, least: float) -> int:
    """A column at the `least` distance. Among ties a free one, which ends the search."""
    column, free_column = 0, -1
    for block in range(len(state.free) - 1, -1, -1):
        distance = simd.load(state.distance, block * LANES)
        lanes = simd.lanes_at_most(distance, simd.splat(least, distance))
        free = lanes & state.free[block]
        column = simd.choose(lanes, block * LANES + simd.first_lane(lanes), column)
        free_column = simd.choose(free, block * LANES + simd.first_lane(free), free_column)
    return free_column if free_column >= 0 else column


@inline
def take(state: State, column: int) -> None:
    state.free[column // LANES] &= ~(1 << column % LANES)


@inline
def least_of(costs: Array, cap: float, state: State) -> float:
    """A row's least capped cost. All of them are left in `state.distance`."""
    lowest = simd.splat(np.inf, state.g)
    for start in range(0, len(state.g), LANES):
        cost = _capped(costs, start, cap, state.g)
        simd.store(state.distance, start, cost)
        lowest = simd.minimum(cost, lowest)
    return simd.lowest(lowest)


@inline
def free_all(state: State) -> None:
    for block in range(len(state.free)):
        state.free[block] = 0
    for j in range(len(state.owner)):
        state.owner[j] = state.match[j] = -1
        state.free[j // LANES] |= 1 << j % LANES


@step
def _reduce(matrix: Array, cap: float, state: State) -> int:
    """Take off each row's least cost, then each column's, and match rows whose best is free.

    Returns the count of rows left, or -1 if one has no finite least cost.
    """
    n, g, distance = len(matrix), state.g, state.distance
    for j in range(len(g)):
        g[j] = np.inf
    free_all(state)
    left = n
    for i in range(n):
        least = state.f[i] = least_of(matrix[i], cap, state)
        if not abs(least) < np.inf:
            return -1
        for start in range(0, len(g), LANES):
            reduced = simd.load(distance, start) - simd.splat(least, g)
            simd.store(g, start, simd.minimum(reduced, simd.load(g, start)))
        j = nearest(state, least)
        if j < n and state.owner[j] < 0:
            state.owner[j], state.match[i], left = i, j, left - 1
            take(state, j)
    offset = 0.0
    for j in range(len(g)):
        g[j] = g[j] if j < n else -np.inf
        offset = max(offset, g[j])
    for i in range(n):
        state.size[i] = max(abs(state.f[i]), offset)
    return left


@inline
def _augment(matrix: Array, cap: float, root: int, state: State) -> int:
    """Match the row `root`. Returns the count of rows visited, or -1 if no path is finite."""
    for j in range(len(state.distance)):
        state.distance[j] = np.inf
    i, passed, count = root, 0.0, 0
    while i >= 0:
        passed = _relax(matrix[i], cap, i, passed, state)
        if not abs(passed) < np.inf:
            return -1
        j = nearest(state, passed)
        state.reached[count], state.step[count], state.price[count] = j, passed, state.g[j]
        state.g[j], state.distance[j] = -np.inf, np.inf
        i, count = int64(state.owner[j]), count + 1
    gain = 0.0
    for k in range(count - 1, -1, -1):
        state.g[state.reached[k]] = state.price[k] - gain
        gain += state.step[k]
        state.f[state.owner[state.reached[k - 1]] if k else root] += gain
    j = state.reached[count - 1]
    take(state, j)
    while j >= 0:
        i = state.owner[j] = int64(state.via[j])
        state.match[i], j = j, state.match[i]
    return count


@step
def assign(matrix: Array, cap: float, roots: int, state: State, budget: Array) -> bool:
    """Match the `roots` rows whose match is -1. False if it gives up."""
    n, done, visited = len(matrix), 0, 0
    for root in range(n if roots > 0 else 0):
        if state.match[root] == -1:
            count = _augment(matrix, cap, root, state) if spend(budget) else -1
            done, visited = done + 1, visited + count
            progress = (done / roots) * (done / roots)
            allowed = n * (_PATIENCE + _PATIENCE_AT_END * progress * progress)
            if count < 0 or (n > _ALWAYS and visited > allowed and done < roots):
                return False
    return roots >= 0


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
    costs: Array, units: Array, pairs: Array, real: Array, summary: Array, budget: Array
) -> bool:
    """Solve a batch (B, n, n) of costs of any sign. True if some problems are left pending."""
    n, left = costs.shape[1], False
    state = new_state(n)
    for k in range(len(costs)):
        cap = summary[k, WORKING_CAP]
        if assign(costs[k], cap, _reduce(costs[k], cap, state), state, budget[k]):
            _record(costs[k], cap, state, open_plan(pairs[k], real[k], summary[k], units[k], n))
        else:
            left = True
    return left
