"""Successive shortest paths on listed pairs, from any potentials to an optimal partial assignment.

Invariant: f[i] + g[j] <= cost[i, j] on listed pairs, with equality on matched ones, and no
potential exceeds its side's ceiling: the cap for rows, zero for columns. The matching is optimal
once every unmatched point is at its ceiling. One search brings one more point there or matches
it, and never goes farther than the cap.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import heap
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.graph import ROUNDING, Lists
from torch_robot.kernels.cpu.support.jit import inline, routine, step


class Side(NamedTuple):
    potential: Array
    match: Array
    ceiling: float


class _Search(NamedTuple):
    # The distance to each point of the other side. It is infinite between searches.
    distance: Array
    via: Array  # The point of our side from which it is reached.
    reached: Array
    keys: Array
    items: Array


@step
def _tighten(lists: Lists, rows: Side, columns: Side, tolerance: float) -> None:
    """Establish the invariant from the columns' potentials, undoing matches that are not tight."""
    for i in range(len(rows.match)):
        best, matched = rows.ceiling, np.inf
        for e in range(lists.start[i], lists.stop[i]):
            value = lists.cost[e] - columns.potential[lists.partner[e]]
            best = min(best, value)
            if lists.partner[e] == rows.match[i]:
                matched = value
        rows.potential[i] = best
        if rows.match[i] >= 0 and matched > best + tolerance:
            columns.match[rows.match[i]] = -1
            rows.match[i] = -1


@inline
def _shortest_path(
    lists: Lists, own: Side, other: Side, root: int, search: _Search
) -> tuple[float, int, int]:
    """Dijkstra's search from `root` to a free partner, or to a point that is best rejected.

    Returns the length, the last partner on the path (-1 if `root` itself is rejected) and the
    count of partners reached.
    """
    distance, keys, items = search.distance, search.keys, search.items
    length, end = np.inf, -1
    size = count = int64(0)
    i, entry, so_far = root, -1, 0.0
    while True:
        offset = so_far - own.potential[i]
        if offset + own.ceiling < length:
            length, end = offset + own.ceiling, entry
        for e in range(uint64(lists.start[i]), uint64(lists.stop[i])):
            j = uint32(lists.partner[e])
            through = max(offset + (lists.cost[e] - other.potential[j]), so_far)
            if through < min(length, distance[j]):
                search.reached[count] = j
                count += distance[j] == np.inf
                distance[j], search.via[j] = through, i
                if other.match[j] < 0:
                    length, end = through, int64(j)
                else:
                    size = heap.push(keys, items, size, through, j)
        while size and keys[0] > distance[items[0]]:
            size = heap.pop(keys, items, size)
        if size == 0 or keys[0] >= length:
            return max(length, 0.0), end, count
        entry, so_far = items[0], keys[0]
        size = heap.pop(keys, items, size)
        i = other.match[entry]


@step
def _augment_all(lists: Lists, own: Side, other: Side, search: _Search, budget: Array) -> None:
    for root in range(len(own.match)):
        if own.match[root] >= 0 or own.potential[root] >= own.ceiling:
            continue
        if not spend(budget):
            return
        length, j, count = _shortest_path(lists, own, other, root, search)
        own.potential[root] += length
        charge(budget, count * (40 + 2 * len(lists.cost) // len(own.match)))
        for k in range(count):
            reached = search.reached[k]
            gain = length - search.distance[reached]
            search.distance[reached] = np.inf
            if gain > 0:
                other.potential[reached] -= gain
                own.potential[other.match[reached]] += gain
        rejected = root if j < 0 else other.match[j]
        if rejected >= 0:
            own.match[rejected], own.potential[rejected] = -1, own.ceiling
        while j >= 0:
            i = search.via[j]
            other.match[j] = i
            own.match[i], j = j, own.match[i]


@routine
def complete(by_row: Lists, by_column: Lists, rows: Side, columns: Side, budget: Array) -> None:
    """Make a matching optimal, starting from the columns' potentials."""
    _tighten(by_row, rows, columns, ROUNDING / 2 * rows.ceiling)
    n, pairs = len(rows.match), len(by_row.cost)
    search = _Search(
        empty(n, np.float64),
        empty(n, np.int32),
        empty(n + 1, np.int32),
        empty(pairs + 1, np.float64),
        empty(pairs + 1, np.int32),
    )
    for j in range(n):
        search.distance[j] = np.inf
    _augment_all(by_row, rows, columns, search, budget)
    _augment_all(by_column, columns, rows, search, budget)
