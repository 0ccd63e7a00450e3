"""Crossover: the network simplex, started from a nearly optimal plan on listed pairs.

Push-relabel takes about as long for a small change to a list as for a large one, and the simplex
does not. Each tree of the plan's forest hangs from the root by one of its rows, on an arc without
flow. No arc leaves the root, so no mass ever passes it, and the first tree is strongly feasible.
"""

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import simplex
from torch_robot.kernels.cpu.flow.arc_list import Flows, pairs_by_point
from torch_robot.kernels.cpu.flow.push_relabel import Network
from torch_robot.kernels.cpu.flow.simplex import Tree
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.graph import ROUNDING, new_edges, put
from torch_robot.kernels.cpu.support.jit import kernel, routine


@routine
def _spanning_tree(flows: Flows, cost: Array, n: int, m: int) -> Tree:
    """Build the simplex's tree from `flows`, which have no cycle, by a depth-first search."""
    no_mass, root = np.zeros(n + m, np.int64), n + m
    tree = simplex.reject_all(no_mass[:n], no_mass[n:], np.float64(0))
    (first, pairs), stack, last = pairs_by_point(flows, n, m), empty(n + m, np.int64), root
    for top in range(n):
        stack[0], depth = top, int64(tree.parent[top] == root)
        while depth:
            depth -= 1
            node = stack[depth]
            simplex.link(tree, last, node)
            last = node
            for e in pairs[first[node] : first[node + 1]]:
                other = n + flows.column[e] if node < n else int64(flows.row[e])
                if flows.quanta[e] and other != tree.parent[node]:
                    tree.parent[other], tree.flow[other] = node, flows.quanta[e]
                    tree.cost[other] = cost[e]
                    stack[depth], depth = other, depth + 1
    simplex.link(tree, last, root)
    while last != root:
        tree.size[tree.parent[last]] += tree.size[last] if tree.parent[last] != root else 0
        last = int64(tree.before[last])
    simplex.recompute_heights(tree)
    return tree


@kernel
def optimise(
    net: Network, flows: Flows, cost: Array, g: Array, tolerance: float, budget: Array
) -> float:
    """Make the flows of `net` optimal, starting from the forest of `flows` that have `cost`.

    The potentials are written to `g`. Returns the tolerance, which may have been raised to the
    rounding of the potentials. If the budget runs out, the flows are still a plan.
    """
    n, m, count = len(net.first) - 1, len(g), len(net.column)
    tree, arcs = _spanning_tree(flows, cost, n, m), new_edges(count, net.cost)
    for i in range(n):
        for e in range(net.first[i], net.first[i + 1]):
            put(arcs, e, i, net.column[e], net.cost[e])
    for height in tree.height:
        tolerance = max(tolerance, ROUNDING * abs(height))
    simplex.mix_in(arcs, int64(0), count, n)
    simplex.optimise(tree, arcs, count, tolerance, budget)
    for j in range(m):
        g[j] = -tree.height[n + j]
    for i in range(n):
        for e in range(net.first[i], net.first[i + 1]):
            j = n + net.column[e]
            if tree.parent[i] == j:
                net.flow[e] = tree.flow[i]
            elif tree.parent[j] == i:
                net.flow[e] = tree.flow[j]
            else:
                net.flow[e] = 0
    return tolerance
