"""Push-relabel with cost scaling (Goldberg and Tarjan), for nearly optimal flows on listed pairs.

Every row's mass is always placed, and columns may hold too much or too little. Invariant: a pair
that carries mass is within a tolerance of its row's best `cost - g`. A column with too much lowers
its g until one of its rows would rather go elsewhere, and passes mass on to there. When no column
has too much, the flows are a plan within that tolerance of the optimum on the list.

Only g falls, so any stored `cost - g` stays a lower bound. Heaps keep such stale keys, and refresh
one only when it comes to the top. That makes points with very many pairs as cheap as any.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import heap
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step

# A row with more pairs than this keeps them in a heap.
_LONG = 96
# Steps in g must survive rounding, so the tolerance is at least this share of the numbers at hand.
ROUNDING = 2.0**-49
# A column lowers its g until a row would leave, but by at most this many tolerances at once.
_LEAP = 1000
# After this many scans for each point, all potentials are relabelled at once.
_SCANS_PER_POINT = 30
_WORK_PER_PAIR = 20  # The work of such a global relabelling, for each pair.
_STEP = 5  # The tolerance falls by about this factor from phase to phase.
# The tolerance rises instead if the first phase takes more global relabellings than this.
_PATIENCE = 6


class Network(NamedTuple):
    """The pairs of row i are `first[i]:first[i + 1]`. The flows must be a plan."""

    first: Array
    column: Array
    cost: Array
    flow: Array


class _Heaps(NamedTuple):
    """A heap of pairs for each point, from `first[point]` on."""

    first: Array
    size: Array
    keys: Array
    pairs: Array


class _State(NamedTuple):
    net: Network
    g: Array
    row: Array  # The row of each pair.
    offers: _Heaps  # For long rows: all their pairs, by `cost - g`.
    holders: _Heaps  # For columns: the pairs with mass, by the -g at which their row would leave.
    listed_row: Array  # The rows of each column's pairs, starting at `holders.first`.
    listed_cost: Array  # The costs of those pairs.
    excess: Array
    queue: Array  # A ring of the columns with too much.


@routine
def _set_up(net: Network, g: Array) -> _State:
    n, m, count = len(net.first) - 1, len(g), len(net.column)
    first, size = np.zeros(m + 1, np.int64), np.zeros(m, np.int64)
    for e in range(count):
        first[net.column[e] + 1] += 1
    for j in range(m):
        first[j + 1] += first[j]
    row, listed_row = empty(count, np.int32), empty(count, np.int32)
    listed_cost = empty(count, np.float64)
    for i in range(n):
        for e in range(net.first[i], net.first[i + 1]):
            j = net.column[e]
            row[e], listed_row[first[j] + size[j]], listed_cost[first[j] + size[j]] = (
                i,
                i,
                net.cost[e],
            )
            size[j] += 1
    offers = _Heaps(
        net.first, np.zeros(n, np.int64), empty(count, np.float64), empty(count, np.int32)
    )
    holders = _Heaps(first, size, empty(count, np.float64), empty(count, np.int32))
    excess, queue = np.zeros(m, np.int64), empty(m + 1, np.int32)
    return _State(net, g, row, offers, holders, listed_row, listed_cost, excess, queue)


@inline
def _add(heaps: _Heaps, point: int, key: float, pair: int) -> None:
    start = heaps.first[point]
    heaps.size[point] = heap.push(
        heaps.keys[start:], heaps.pairs[start:], heaps.size[point], key, pair
    )


@inline
def _runner_up(keys: Array, size: int) -> float:
    if size < 2:
        return np.inf
    return keys[1] if size == 2 else min(keys[1], keys[2])


@inline
def _scan(net: Network, g: Array, i: int, skip: int) -> tuple[float, float, int]:
    """The two least `cost - g` of row i without the pair `skip`, and the pair with the least."""
    best = second = np.inf
    choice = uint64(0)
    for e in range(uint64(net.first[i]), uint64(net.first[i + 1])):
        value = np.inf if e == uint64(skip) else net.cost[e] - g[uint32(net.column[e])]
        second = min(second, max(best, value))
        choice = e if value < best else choice
        best = min(best, value)
    return best, second, int64(choice)


@step
def _best_of_long_row(state: _State, i: int, skip: int) -> tuple[float, float, int]:
    net, start, size = state.net, state.offers.first[i], state.offers.size[i]
    keys, pairs = state.offers.keys[start:], state.offers.pairs[start:]
    while True:
        e = pairs[0]
        value = net.cost[e] - state.g[net.column[e]]
        if e == skip:
            size = heap.pop(keys, pairs, size)
        elif value > _runner_up(keys, size):
            heap.replace(keys, pairs, size, value, e)
        else:
            break
    second = _runner_up(keys, size)
    if size < state.offers.size[i]:
        heap.push(keys, pairs, size, net.cost[skip] - state.g[net.column[skip]], skip)
    return value, second, int64(e)


@step
def _begin(state: _State, tolerance: float) -> int:
    """Move mass to each row's best pair, to meet the invariant. Returns the queue's length."""
    net, g = state.net, state.g
    for j in range(len(g)):
        state.holders.size[j] = 0
    for i in range(len(net.first) - 1):
        start, stop = net.first[i], net.first[i + 1]
        best, second, choice = _scan(net, g, i, int64(-1))
        state.offers.size[i] = 0
        for e in range(start, stop):
            j = net.column[e]
            value = net.cost[e] - g[j]
            if stop - start > _LONG:
                _add(state.offers, i, value, e)
            if net.flow[e] and value > best + max(tolerance, ROUNDING * abs(best)):
                state.excess[j] -= net.flow[e]
                state.excess[net.column[choice]] += net.flow[e]
                net.flow[choice] += net.flow[e]
                net.flow[e] = 0
        for e in range(start, stop):
            if net.flow[e]:
                limit = (second if e == choice else best) + tolerance - net.cost[e]
                _add(state.holders, net.column[e], limit, e)
    count = 0
    for j in range(len(g)):
        state.queue[count] = j
        count += state.excess[j] > 0
    return count


@inline
def _discharge(state: _State, j: int, tolerance: float, tail: int) -> tuple[int, int]:
    """Pass on the excess of column j. Returns the queue's new tail, and the count of scans."""
    net, g, excess, start = state.net, state.g, state.excess, state.holders.first[j]
    keys = state.holders.keys[start:]
    pairs = state.holders.pairs[start:]
    size = state.holders.size[j]
    scans = 0
    while excess[j] > 0:
        e, scans = int64(pairs[0]), scans + 1
        i = state.row[e]
        if state.offers.size[i]:
            best, second, other = _best_of_long_row(state, i, e)
        else:
            best, second, other = _scan(net, g, i, e)
        margin = max(tolerance, ROUNDING * (abs(best) + abs(net.cost[e])))
        limit, rival = best + margin - net.cost[e], _runner_up(keys, size)
        if limit - margin / 2 > rival or best == np.inf:
            heap.replace(keys, pairs, size, limit, e)
            continue
        amount, target = min(excess[j], net.flow[e]), net.column[other]
        net.flow[e] -= amount
        excess[j] -= amount
        if net.flow[e]:
            heap.replace(keys, pairs, size, limit, e)
        else:
            size = heap.pop(keys, pairs, size)
        g[j] = min(g[j], -min(keys[0], limit + _LEAP * margin))
        if not net.flow[other]:
            second = min(second, net.cost[e] - g[j])
            _add(state.holders, target, second + margin - net.cost[other], other)
        net.flow[other] += amount
        excess[target] += amount
        if 0 < excess[target] <= amount:
            state.queue[tail] = target
            tail = tail + 1 if tail + 1 < len(state.queue) else 0
    state.holders.size[j] = size
    return tail, scans


@step
def _global_relabel(
    state: _State,
    tolerance: float,
    waiting: int,
    distance: Array,
    f: Array,
    keys: Array,
    items: Array,
) -> None:
    """Lower each g by its distance to a column with room, so that excess runs straight there.

    Alone, the last of the excess would wander until it had lowered a whole region, one tolerance at
    a time. This is Dijkstra's search, over the columns and then the rows, until all `waiting` are
    reached.
    """
    net, g, m, size, radius = state.net, state.g, len(state.g), int64(0), 0.0
    for i in range(len(f)):
        distance[m + i], f[i] = np.inf, _scan(net, g, i, int64(-1))[0]
    for j in range(m):
        distance[j] = 0.0 if state.excess[j] < 0 else np.inf
        if state.excess[j] < 0:
            size = heap.push(keys, items, size, 0.0, j)
    while size and waiting:
        node, radius = items[0], keys[0]
        size = heap.pop(keys, items, size)
        if radius > distance[node]:
            continue
        if node < m:
            waiting -= state.excess[node] > 0
            for e in range(
                uint64(state.holders.first[node]), uint64(state.holders.first[node + 1])
            ):
                i = uint32(state.listed_row[e])
                through = radius + max(state.listed_cost[e] - g[node] - f[i], 0.0)
                if through < distance[m + i]:
                    distance[m + i] = through
                    size = heap.push(keys, items, size, through, m + i)
        else:
            i = node - m
            for e in range(uint64(net.first[i]), uint64(net.first[i + 1])):
                if net.flow[e]:
                    j = uint32(net.column[e])
                    through = radius + max(f[i] + tolerance - (net.cost[e] - g[j]), 0.0)
                    if through < distance[j]:
                        distance[j] = through
                        size = heap.push(keys, items, size, through, j)
    for j in range(m):
        g[j] -= min(distance[j], radius)


@kernel
def balance(net: Network, g: Array, tolerance: float, last_tolerance: float, budget: Array) -> None:
    """Make the flows an optimal plan within `last_tolerance`, in phases from `tolerance` down."""
    state, n, m = _set_up(net, g), len(net.first) - 1, len(g)
    room = 2 * len(net.column) + m
    distance, f = empty(m + n, np.float64), empty(n, np.float64)
    keys, items = empty(room, np.float64), empty(room, np.int32)
    may_rise, work_of_scan = True, 100 + 6 * min(len(net.column) // n, _LONG)
    while True:
        head, tail, work, relabels = 0, _begin(state, tolerance), 0, 0
        while head != tail:
            if not spend(budget):
                return
            if work > _SCANS_PER_POINT * (n + m):
                _global_relabel(state, tolerance, (tail - head) % (m + 1), distance, f, keys, items)
                charge(budget, _WORK_PER_PAIR * len(net.column))
                work, relabels = 0, relabels + 1
                # A first phase that drags on began too fine. A larger tolerance keeps the
                # invariant.
                tolerance *= _STEP if may_rise and relabels > _PATIENCE else 1
            tail, scans = _discharge(state, state.queue[head], tolerance, tail)
            head, work = (head + 1 if head < m else 0), work + scans
            charge(budget, scans * work_of_scan)
        if tolerance <= last_tolerance:
            return
        phases = np.ceil(np.log(tolerance / last_tolerance) / np.log(_STEP) - 0.2)
        tolerance, may_rise = (
            (
                tolerance * (last_tolerance / tolerance) ** (1 / phases)
                if phases > 1
                else last_tolerance
            ),
            False,
        )
