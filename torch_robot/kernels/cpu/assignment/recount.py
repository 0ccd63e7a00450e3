"""Changing the number of pairs in an optimal assignment, by moving the cap.

The invariant is that of `sparse_paths`, and every unmatched point is at its ceiling. Raising the
cap makes a path from a free row to a free column tight, which gives one more pair. Lowering it does
the same for a path from a matched column to a matched row, which then both become free.

One search grows a tree from every point at which such a path can start, and serves one path in each
tree. It has to stop when a tree comes to a second end, which would otherwise pass its ceiling.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment.sparse_paths import Side
from torch_robot.kernels.cpu.support import heap
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.graph import Lists
from torch_robot.kernels.cpu.support.jit import inline, routine, step


class _Forest(NamedTuple):
    distance: Array  # The distance to each column.
    via: Array  # The row from which each column is reached, or -1 if a tree starts at it.
    tree: Array  # The number of each column's tree.
    served: Array  # Whether each tree has had its path.
    ends: Array  # The last column of each path.
    keys: Array
    items: Array  # Column j is item j, and freeing its row is item n + j.


@step
def count_pairs(match: Array) -> int:
    count = 0
    for i in range(len(match)):
        count += match[i] >= 0
    return count


@step
def _visit(
    lists: Lists, g: Array, i: int, f: float, so_far: float, tree: int, forest: _Forest, size: int
) -> int:
    """Relax the listed columns through row i. Returns the new size of the heap."""
    for e in range(uint64(lists.start[i]), uint64(lists.stop[i])):
        j = uint32(lists.partner[e])
        through = so_far + max(lists.cost[e] - f - g[j], 0.0)
        if through < forest.distance[j]:
            forest.distance[j], forest.via[j], forest.tree[j] = through, i, tree
            size = heap.push(forest.keys, forest.items, size, through, int64(j))
    return size


@inline
def _plant(lists: Lists, rows: Side, columns: Side, adding: bool, forest: _Forest) -> int:
    """Start the trees, and return the size of the heap."""
    size, g = int64(0), columns.potential
    for j in range(len(g)):
        forest.distance[j] = np.inf if adding else -g[j]
        forest.via[j], forest.tree[j], forest.served[j] = -1, j, False
    for k in range(len(g)):
        if adding and rows.match[k] < 0:
            size = _visit(lists, g, k, rows.potential[k], 0.0, k, forest, size)
        if not adding and columns.match[k] >= 0:
            size = heap.push(forest.keys, forest.items, size, -g[k], k)
    return size


@inline
def _search(
    lists: Lists, rows: Side, columns: Side, cap: float, change: int, forest: _Forest
) -> tuple[int, float]:
    """Find at most `abs(change)` paths. Returns their count, and the length of the longest."""
    n, keys, items = len(rows.match), forest.keys, forest.items
    size = _plant(lists, rows, columns, change > 0, forest)
    found, length, limit = 0, 0.0, np.inf
    while size and found < abs(change) and keys[0] <= limit:
        so_far, item = keys[0], int64(items[0])
        size = heap.pop(keys, items, size)
        j = item - n if item >= n else item
        if item < n and so_far > forest.distance[j]:
            continue
        i, tree = int64(columns.match[j]), int64(forest.tree[j])
        if item < n and i >= 0:
            f = rows.potential[i]
            size = _visit(lists, columns.potential, i, f, so_far, tree, forest, size)
            if change < 0:
                size = heap.push(keys, items, size, so_far + max(cap - f, 0.0), n + j)
        elif forest.served[tree]:
            limit = so_far
        else:
            forest.served[tree], forest.ends[found] = True, j
            found, length = found + 1, so_far
    return found, length


@inline
def _reprice(rows: Side, columns: Side, length: float, rise: float, forest: _Forest) -> None:
    """Make the paths up to `length` tight, as the cap goes up by `rise`."""
    for j in range(len(columns.match)):
        gain = max(rise, 0.0) - min(forest.distance[j], length)
        columns.potential[j] = min(columns.potential[j] - gain, 0.0)
        if columns.match[j] >= 0:
            rows.potential[columns.match[j]] += gain
    for i in range(len(rows.match)):
        if rows.match[i] < 0:
            rows.potential[i] += rise


@inline
def _flip(rows: Side, columns: Side, j: int, cap: float, forest: _Forest) -> None:
    """Exchange the pairs along the path that ends at column j."""
    freed = columns.match[j]
    if freed >= 0:
        rows.match[freed], rows.potential[freed] = -1, cap
    while j >= 0:
        i = columns.match[j] = forest.via[j]
        if i < 0:
            return
        rows.match[i], j = j, int64(rows.match[i])


@routine
def recount(
    lists: Lists, rows: Side, columns: Side, cap: float, wanted: int, budget: Array
) -> float:
    """Bring the matching to `wanted` pairs. Returns the new cap, or infinity if it cannot."""
    n, room = len(rows.match), len(lists.cost) + 2 * len(rows.match) + 1
    index = empty((4, n), np.int32)
    keys, items = empty(room, np.float64), empty(room, np.int32)
    forest = _Forest(empty(n, np.float64), index[0], index[1], index[2], index[3], keys, items)
    change = wanted - count_pairs(rows.match)
    while change:
        found, length = _search(lists, rows, columns, cap, change, forest)
        charge(budget, 20 * n + len(lists.cost))
        if not (found and spend(budget)):
            return np.inf
        direction = 1 if change > 0 else -1
        cap, change = cap + direction * length, change - direction * found
        _reprice(rows, columns, length, direction * length, forest)
        for k in range(found):
            _flip(rows, columns, int64(forest.ends[k]), cap, forest)
    return cap
