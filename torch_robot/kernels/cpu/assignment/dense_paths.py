"""Jonker-Volgenant shortest augmenting paths on a matrix, by whole rows or by candidate lists.

They need no scale, so ties, offsets, negative costs and costs of any sizes are all alike to them.
They are quickest where paths are short, and give up where they are long.

Invariant: f[i] + g[j] <= min(cost[i, j], cap), with equality on matched pairs. A search measures
from the last row that it visited whole, so a row of huge costs takes no digits from the others.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment.candidates import Candidates, capped, new_candidates, relist
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.jit import inline, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

# Up to this many columns a list saves nothing, and no path is long enough for an auction to win.
SHORT_ROW = 192
PATIENCE = 3.0  # Passes over whole rows that are allowed for each point at the start.
_GROWTH = 13  # By the last row, where paths are longest, this many times more passes are allowed.
# Visiting a row from its list takes as long as a pass over this many columns.
_LISTED_VISIT = 100
# A list is trusted at distances up to this many times the size of its row's numbers.
_IN_SCALE = 16
# `State.tally` has two entries: the passes over whole rows so far, and the further passes that
# making lists may take. That allowance grows by what lists save, and a little with each pass that
# is made without them.
_PASSES, _CREDIT = 0, 1
_TRICKLE = 1 / 32


class State(NamedTuple):
    """The state of the searches. Arrays over the columns are padded to whole vectors."""

    f: Array
    g: Array  # Minus infinity for padding.
    open_g: Array  # Like g, but minus infinity for the columns that the search has reached.
    # For a column that is reached, this is the distance at which its row's list runs out.
    distance: Array
    least: Array  # The least distance in each vector. Short rows do without.
    via: Array  # The row from which each column is nearest.
    free: Array  # One bit for each column without a row.
    owner: Array
    match: Array
    reached: Array  # The columns that the search has reached, in order.
    step: Array  # How much farther each of those was than the one before.
    size: Array  # For each row, the size of the largest numbers whose rounding it has suffered.
    lists: Candidates
    tally: Array


@routine
def new_state(columns: int) -> State:
    """Allocate the state for this many `columns`, and at most as many rows."""
    blocks = -(-columns // LANES)
    wide, index = empty((7, blocks * LANES), np.float64), empty((4, columns), np.int64)
    least = wide[4][: -(-blocks // LANES) * LANES]
    for block in range(len(least)):
        least[block] = np.inf
    via, lists = empty(blocks * LANES, np.float32), new_candidates(blocks * LANES)
    free, owner, match, reached = index[0][:blocks], index[1], index[2], index[3]
    f, g, open_g, distance, steps, size = wide[0], wide[1], wide[2], wide[3], wide[5], wide[6]
    tally = empty(2, np.float64)
    return State(
        f, g, open_g, distance, least, via, free, owner, match, reached, steps, size, lists, tally
    )


@inline
def _note(distances: simd.Vector, start: int, least: simd.Vector, state: State) -> simd.Vector:
    """Keep one vector of distances, and return the running minimum `least` with them in it."""
    simd.store(state.distance, start, distances)
    if len(state.g) > SHORT_ROW:
        state.least[uint64(start // LANES)] = simd.lowest(distances)
    return simd.minimum(distances, least)


@inline
def _visit_whole(costs: Array, cap: float, i: int, f: float, passed: float, state: State) -> float:
    """Relax all columns through row i, after the search has advanced by `passed`.

    Returns the least distance.
    """
    g, via, least = state.open_g, state.via, simd.splat(np.inf, state.g)
    for start in range(0, len(g), LANES):
        new = capped(costs, start, cap, g) - simd.splat(f, g) - simd.load(g, start)
        old = simd.load(state.distance, start) - simd.splat(passed, g)
        row = simd.where_less(new, old, simd.splat(i, via), simd.load(via, start))
        simd.store(via, start, row)
        least = _note(simd.minimum(old, new), start, least, state)
    state.tally[_PASSES] += 1
    return simd.lowest(least)


@inline
def _visit_listed(i: int, entry: int, passed: float, state: State) -> float:
    """Relax only the listed columns through row i, without advancing.

    `entry` is the column that the row is matched to.
    """
    lists, distance, least, f = state.lists, state.distance, state.least, state.f[i]
    distance[entry] = passed + (lists.bound[i] - f)
    least[entry // LANES] = simd.lowest(simd.load(distance, entry // LANES * LANES))
    for e in range(lists.length[i]):
        j = uint64(lists.column[i, e])
        new, block = passed + (lists.cost[i, e] - f - state.open_g[j]), j // uint64(LANES)
        state.via[j] = simd.choose(new < distance[j], i, int64(state.via[j]))
        distance[j], least[block] = min(distance[j], new), min(least[block], new)
    lowest = simd.splat(np.inf, least)
    for start in range(0, len(least), LANES):
        lowest = simd.minimum(simd.load(least, start), lowest)
    state.tally[_PASSES] += _LISTED_VISIT / len(distance)
    state.tally[_CREDIT] += 1
    return simd.lowest(lowest)


@inline
def _nearest(state: State, least: float) -> int:
    """Find a column at the `least` distance.

    Among ties it takes a free one, which ends the search.
    """
    column, free_column, level = -1, -1, simd.splat(least, state.least)
    if len(state.g) <= SHORT_ROW:
        for block in range(len(state.free) - 1, -1, -1):
            lanes = simd.lanes_at_most(simd.load(state.distance, block * LANES), level)
            free = lanes & state.free[block]
            column = simd.choose(lanes, block * LANES + simd.first_lane(lanes), column)
            free_column = simd.choose(free, block * LANES + simd.first_lane(free), free_column)
        return free_column if free_column >= 0 else column
    for start in range(0, len(state.least), LANES):
        blocks = simd.lanes_at_most(simd.load(state.least, start), level)
        while blocks:
            block, blocks = start + simd.first_lane(blocks), blocks & (blocks - 1)
            lanes = simd.lanes_at_most(simd.load(state.distance, block * LANES), level)
            if lanes & state.free[block]:
                return block * LANES + simd.first_lane(lanes & state.free[block])
            column = block * LANES + simd.first_lane(lanes) if column < 0 else column
    return column


@inline
def _take(state: State, column: int) -> None:
    state.free[column // LANES] &= ~(1 << column % LANES)


@inline
def least_of(costs: Array, cap: float, state: State) -> float:
    """The least of a row's capped costs less `state.open_g`.

    All of those differences are left in `state.distance`.
    """
    g, least = state.open_g, simd.splat(np.inf, state.g)
    for start in range(0, len(g), LANES):
        value = capped(costs, start, cap, g) - simd.load(g, start)
        simd.store(state.distance, start, value)
        least = simd.minimum(value, least)
    return simd.lowest(least)


@inline
def take_best(i: int, least: float, state: State) -> bool:
    """After `least_of`, match row i to the first free column at the `least` distance, if any."""
    level = simd.splat(least, state.g)
    for block in range(len(state.free)):
        lanes = simd.lanes_at_most(simd.load(state.distance, block * LANES), level)
        if lanes & state.free[block]:
            j = block * LANES + simd.first_lane(lanes & state.free[block])
            state.owner[j], state.match[i] = i, j
            _take(state, j)
            return True
    return False


@inline
def free_all(state: State) -> None:
    for block in range(len(state.free)):
        state.free[block] = 0
    for j in range(len(state.owner)):
        state.owner[j] = state.match[j] = -1
        state.free[j // LANES] |= 1 << j % LANES


@inline
def _has_list(costs: Array, cap: float, i: int, passed: float, state: State) -> bool:
    """Whether row i can be visited from its list, which is made anew if that should pay."""
    if len(costs) <= SHORT_ROW or passed > _IN_SCALE * max(state.size[i], abs(state.f[i])):
        return False
    if state.lists.bound[i] <= state.f[i] and state.tally[_CREDIT] > 0:
        relist(costs, cap, state.g, i, state.lists)
        state.tally[_PASSES] += 1
        state.tally[_CREDIT] -= 1
    state.tally[_CREDIT] += _TRICKLE
    return state.lists.bound[i] > state.f[i]


@inline
def _search(matrix: Array, cap: float, root: int, state: State) -> int:
    """Reach columns up to a free one. Returns their count, or -1 if no path is finite."""
    for j in range(len(state.distance)):
        state.distance[j] = np.inf
    i, j, f, count, listed = root, -1, state.f[root], 0, False
    passed = since = 0.0
    while True:
        if listed:
            least = _visit_listed(i, j, passed, state)
        else:
            least, passed = _visit_whole(matrix[i], cap, i, f, passed, state), 0.0
        if not abs(least) < np.inf:
            return -1
        j, since, passed = _nearest(state, least), since + (least - passed), least
        i, state.distance[j] = int64(state.owner[j]), np.inf
        if state.open_g[j] == -np.inf:  # A list ran out, at the distance of its bound.
            f, listed, state.lists.bound[i] = state.lists.bound[i], False, -np.inf
            state.tally[_CREDIT] -= 1
            continue
        state.reached[count], state.step[count], state.open_g[j] = j, since, -np.inf
        count, since = count + 1, 0.0
        if i < 0:
            return count
        f, listed = state.f[i], _has_list(matrix[i], cap, i, passed, state)


@inline
def _augment(root: int, count: int, state: State) -> None:
    """Match `root` along the path that its search found, and bring the potentials up to date."""
    gain = 0.0
    for k in range(count - 1, -1, -1):
        j = state.reached[k]
        state.open_g[j] = state.g[j] = state.g[j] - gain
        gain += state.step[k]
        state.f[state.owner[state.reached[k - 1]] if k else root] += gain
    j = state.reached[count - 1]
    _take(state, j)
    while j >= 0:
        i = state.owner[j] = int64(state.via[j])
        state.match[i], j = j, state.match[i]


@step
def assign(
    matrix: Array, cap: float, roots: int, patience: float, state: State, budget: Array
) -> bool:
    """Match the `roots` rows whose match is -1. False if it gives up."""
    n, done = len(matrix), 0
    for j in range(len(state.g)):
        state.open_g[j], state.lists.bound[j] = state.g[j], -np.inf
    state.tally[_PASSES], state.tally[_CREDIT] = 0, n / 8
    for root in range(n if roots > 0 else 0):
        if state.match[root] == -1:
            before = state.tally[_PASSES]
            count = _search(matrix, cap, root, state) if spend(budget) else -1
            charge(budget, int((state.tally[_PASSES] - before) * len(state.g) / 2))
            if count < 0:
                return False
            _augment(root, count, state)
            done += 1
            progress = (done / roots) * (done / roots)
            allowed = n * patience * (1 + _GROWTH * progress * progress)
            if state.tally[_PASSES] > allowed and done < roots:
                return False
    return roots >= 0
