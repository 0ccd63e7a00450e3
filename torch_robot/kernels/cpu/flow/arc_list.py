"""Keeping a short list of pairs: adding to it, handing its plan down, and reading that off.

The last row and column of a list are not points. Rejected mass goes to that column at the cap, and
comes from that row for free, and what is left of the two goes from one to the other.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.flow.push_relabel import ROUNDING, Network
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import kernel, routine, step


class Flows(NamedTuple):
    """The pairs that carry mass."""

    row: Array
    column: Array
    quanta: Array


@kernel
def row_minima(net: Network, g: Array, f: Array) -> None:
    """Write each row's least listed `cost - g` to `f`."""
    for i in range(len(f)):
        f[i] = np.inf
        for e in range(net.first[i], net.first[i + 1]):
            f[i] = min(f[i], net.cost[e] - g[net.column[e]])


@kernel
def reduced_costs(net: Network, g: Array) -> Array:
    """Each pair's `cost - g` above the least in its row, or zero if that is mere rounding."""
    reduced = empty(len(net.cost), np.float64)
    for i in range(len(net.first) - 1):
        least = np.inf
        for e in range(net.first[i], net.first[i + 1]):
            least = min(least, net.cost[e] - g[net.column[e]])
        for e in range(net.first[i], net.first[i + 1]):
            cost, potential = net.cost[e], g[net.column[e]]
            above = cost - potential - least
            reduced[e] = above if above > ROUNDING * (abs(cost) + abs(potential)) else 0.0
    return reduced


@kernel
def column_minima(net: Network, f: Array, g: Array) -> None:
    """Lower each column's `g` to its least listed `cost - f`."""
    for i in range(len(f)):
        for e in range(net.first[i], net.first[i + 1]):
            g[net.column[e]] = min(g[net.column[e]], net.cost[e] - f[i])


@kernel
def extended(
    net: Network, m: int, row: Array, column: Array, cost: Array, quanta: Array
) -> Network:
    """Return `net` with those of the given pairs that it lacks. `quanta` are their flows, or empty.

    A pair that comes again, rounded another way, keeps the lower cost, or searches would never end.
    """
    n = len(net.first) - 1
    bounds = np.zeros(n + 2, np.int64)
    for e in range(len(row)):
        bounds[row[e] + 2] += 1
    for i in range(n):
        bounds[i + 2] += bounds[i + 1]
    by_row = empty(len(row), np.int32)
    for e in range(len(row)):
        by_row[bounds[row[e] + 1]] = e
        bounds[row[e] + 1] += 1
    room, count, place = len(net.column) + len(row), 0, np.full(m, -1, np.int64)
    first, columns = np.zeros(n + 1, np.int64), empty(room, np.int32)
    costs, flows = empty(room, np.float64), empty(room, np.int64)
    for i in range(n):
        for e in range(net.first[i], net.first[i + 1]):
            place[net.column[e]] = count
            columns[count], costs[count], flows[count] = net.column[e], net.cost[e], net.flow[e]
            count += 1
        for k in range(bounds[i], bounds[i + 1]):
            e, j = by_row[k], column[by_row[k]]
            if place[j] < first[i]:
                place[j], columns[count], costs[count], flows[count] = count, j, cost[e], 0
                count += 1
            costs[place[j]] = min(costs[place[j]], cost[e])
            flows[place[j]] += quanta[e] if len(quanta) else 0
        first[i + 1] = count
    return Network(first, columns[:count], costs[:count], flows[:count])


@kernel
def hand_down(
    flows: Flows, row_first: Array, supply: Array, column_first: Array, demand: Array
) -> Flows:
    """Split the flows between groups into flows between their members, which are filled in turn.

    Group k has the members from `first[k]` on. A plan without cycles stays so.
    """
    room, count = len(flows.row) + len(supply) + len(demand), 0
    row = empty(room, np.int32)
    column = empty(room, np.int32)
    quanta = empty(room, np.int64)
    next_row = row_first.copy()
    next_column = column_first.copy()
    given = supply.copy()
    taken = demand.copy()
    for e in range(len(flows.row)):
        left, source, sink = flows.quanta[e], flows.row[e], flows.column[e]
        while left:
            i, j = next_row[source], next_column[sink]
            amount = min(left, min(given[i], taken[j]))
            row[count], column[count], quanta[count] = i, j, amount
            count, left = count + 1, left - amount
            given[i] -= amount
            taken[j] -= amount
            next_row[source] += given[i] == 0
            next_column[sink] += taken[j] == 0
    return Flows(row[:count], column[:count], quanta[:count])


@routine
def pairs_by_point(flows: Flows, n: int, m: int) -> tuple[Array, Array]:
    """Index the flows by point: those at point k are `pairs[first[k]:first[k + 1]]`.

    Returns `first` and `pairs`.
    """
    first, pairs = np.zeros(n + m + 2, np.int64), empty(2 * len(flows.row), np.int32)
    for e in range(len(flows.row)):
        first[flows.row[e] + 2] += 1
        first[n + flows.column[e] + 2] += 1
    for point in range(n + m):
        first[point + 2] += first[point + 1]
    for e in range(len(flows.row)):
        for point in (int64(flows.row[e]), n + flows.column[e]):
            pairs[first[point + 1]] = e
            first[point + 1] += 1
    return first, pairs


@step
def _cancel(cycle: Array, quanta: Array, cost: Array) -> int:
    """Send mass round a `cycle` of pairs, the cheaper way, until one is empty. Returns which."""
    change = 0.0
    for k in range(len(cycle)):
        change += cost[cycle[k]] if k % 2 else -cost[cycle[k]]
    parity = int64(change > 0)
    emptied = parity
    for k in range(parity, len(cycle), 2):
        emptied = k if quanta[cycle[k]] < quanta[cycle[emptied]] else emptied
    amount = quanta[cycle[emptied]]
    for k in range(len(cycle)):
        quanta[cycle[k]] += -amount if k % 2 == parity else amount
    return emptied


@kernel
def cancel_cycles(flows: Flows, cost: Array, n: int, m: int) -> None:
    """Cancel every cycle among the pairs that have mass, without raising the cost.

    A depth-first search cancels each cycle that it closes, and backs up to the emptied pair. A
    point whose search has ended hangs by one pair alone, so it is on no cycle.
    """
    first, pairs = pairs_by_point(flows, n, m)
    unseen, ended = -1, -2
    depth_of, cursor = np.full(n + m, unseen, np.int64), first[: n + m].copy()
    # The search came to `path[d]` by the pair `via[d]`.
    path, via = empty(n + m + 1, np.int64), empty(n + m + 1, np.int64)
    for root in range(n + m):
        depth = 0 if depth_of[root] == unseen else -1
        path[0], via[0], depth_of[root] = root, -1, 0 if depth == 0 else ended
        while depth >= 0:
            point = path[depth]
            if cursor[point] == first[point + 1]:
                depth_of[point], depth = ended, depth - 1
                continue
            e = pairs[cursor[point]]
            other = n + flows.column[e] if point < n else int64(flows.row[e])
            if e == via[depth] or not flows.quanta[e] or depth_of[other] == ended:
                cursor[point] += 1
            elif depth_of[other] == unseen:
                depth += 1
                path[depth], via[depth], depth_of[other] = other, e, depth
            else:
                top, via[depth + 1] = depth_of[other], e
                _cancel(via[top + 1 : depth + 2], flows.quanta, cost)
                keep = top
                while keep < depth and flows.quanta[via[keep + 1]]:
                    keep += 1
                for d in range(keep + 1, depth + 1):
                    depth_of[path[d]] = unseen
                    cursor[path[d]] = first[path[d]]
                depth = keep
