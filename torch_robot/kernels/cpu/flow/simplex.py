"""Network simplex on a pool of pairs, with one node through which mass is rejected.

Nodes are the n rows, then the m columns, then the root. Arcs run from a row to a column at their
cost, from a row to the root at the cap, and from the root to a column for free. So the arc between
a node and its parent in the tree points up if the node is a row, and down if it is a column.

Invariant: the tree carries all the mass, its arcs have `cost == height[tail] - height[head]`,
and every arc without flow points up (the tree is strongly feasible, so pivots cannot cycle).
Masses are integers, so flows are exact. The potentials are f = height[:n] and g = -height[n:].
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64, uint32, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, spend
from torch_robot.kernels.cpu.support.graph import Edges, put
from torch_robot.kernels.cpu.support.jit import inline, routine, step

_UNLIMITED = np.iinfo(np.int64).max


class Tree(NamedTuple):
    rows: int
    parent: Array
    size: Array  # The number of nodes in each subtree.
    after: Array  # The nodes in preorder, as a doubly linked ring.
    before: Array
    flow: Array  # The flow on the arc to the parent.
    cost: Array
    height: Array
    moved: Array  # Scratch space for the subtree that a pivot moves, in preorder.
    place: Array  # Each node's position in that subtree.


@routine
def reject_all(supply: Array, demand: Array, cap: float) -> Tree:
    """The tree in which every node hangs from the root."""
    n, root = len(supply), len(supply) + len(demand)
    index, real = empty((6, root + 1), np.uint32), empty((2, root + 1), np.float64)
    flow = empty(root + 1, np.int64)
    tree = Tree(
        n, index[0], index[1], index[2], index[3], flow, real[0], real[1], index[4], index[5]
    )
    for node in range(root + 1):
        tree.parent[node], tree.size[node] = root, 1
        link(tree, node, (node + 1) % (root + 1))
        tree.cost[node] = tree.height[node] = cap if node < n else 0.0
        if node < root:
            flow[node] = supply[node] if node < n else demand[node - n]
    tree.size[root] = root + 1
    return tree


@inline
def link(tree: Tree, first: int, second: int) -> None:
    tree.after[first], tree.before[second] = second, first


@inline
def _bottleneck(tree: Tree, tail: int, head: int) -> tuple[int, int, int, bool]:
    """Walk the cycle that the arc from `tail` to `head` closes.

    Returns the cycle's apex, the flow that can go round, the node whose arc then empties, and
    whether it lies above `tail`. Of equal arcs the last from the apex leaves, which keeps the
    tree strongly feasible.
    """
    down = up = _UNLIMITED
    above_tail, above_head = tail, head
    while tail != head:
        if tree.size[tail] < tree.size[head]:
            room = tree.flow[tail] if tail < tree.rows else _UNLIMITED
            above_tail = tail if room < down else above_tail
            down, tail = min(down, room), tree.parent[tail]
        else:
            room = tree.flow[head] if head >= tree.rows else _UNLIMITED
            above_head = head if room <= up else above_head
            up, head = min(up, room), tree.parent[head]
    return tail, min(down, up), above_tail if down < up else above_head, down < up


@inline
def _send(tree: Tree, node: int, apex: int, amount: int) -> None:
    """Send `amount` up from `node` to `apex`; a negative amount goes down."""
    while node != apex:
        tree.flow[node] += amount if node < tree.rows else -amount
        node = tree.parent[node]


@inline
def _resize(tree: Tree, node: int, apex: int, change: int) -> int:
    """Add `change` to the sizes of the subtrees from `node` up to `apex`.

    Returns the length of that path.
    """
    length = 0
    while node != apex:
        tree.size[node] += change
        node, length = tree.parent[node], length + 1
    return length


@inline
def _lift_out(tree: Tree, top: int, shift: float) -> None:
    """Take the subtree of `top` out of the preorder ring, and shift its heights."""
    node = top
    for k in range(int64(tree.size[top])):
        tree.moved[k], tree.place[node] = node, k
        tree.height[node] += shift
        node = tree.after[node]
    link(tree, tree.before[top], node)


@inline
def _hang(tree: Tree, top: int, node: int, parent: int, flow: int, cost: float) -> None:
    """Hang the subtree lifted out at `top` from `parent` by `node`, reversing the path between."""
    total = int64(tree.size[top])
    last, rest = parent, tree.after[parent]
    done_from = done_to = int64(tree.place[node]) + tree.size[node]
    while True:
        # What is new of this node's old subtree lies on both sides of the part already hung.
        start = int64(tree.place[node])
        stop = start + tree.size[node]
        link(tree, last, node)
        last = tree.moved[done_from - 1]
        if done_to < stop:
            link(tree, last, tree.moved[done_to])
            last = tree.moved[stop - 1]
        tree.size[node] = total - (done_to - done_from)
        done_from, done_to = start, stop
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        above = tree.parent[node]
        tree.parent[node] = parent
        if node == top:
            break
        parent, node = node, above
    link(tree, last, rest)


@step
def _pivot(tree: Tree, tail: int, head: int, cost: float) -> int:
    """Bring the arc from `tail` to `head` into the tree. Returns the work that this took."""
    apex, amount, top, above_tail = _bottleneck(tree, tail, head)
    if amount:
        _send(tree, tail, apex, -amount)
        _send(tree, head, apex, amount)
    reduced = cost - tree.height[tail] + tree.height[head]
    inside, outside = (tail, head) if above_tail else (head, tail)
    size = int64(tree.size[top])
    length = _resize(tree, tree.parent[top], apex, -size) + _resize(tree, outside, apex, size)
    _lift_out(tree, top, reduced if above_tail else -reduced)
    _hang(tree, top, inside, outside, amount, cost)
    return 3 * size + 12 * length


@step
def recompute_heights(tree: Tree) -> None:
    """Drop the rounding error that pivots have added up."""
    root = len(tree.parent) - 1
    node = tree.after[root]
    while node != root:
        rise = tree.cost[node] if node < tree.rows else -tree.cost[node]
        tree.height[node] = tree.height[tree.parent[node]] + rise
        node = tree.after[node]


@step
def mix_in(arcs: Edges, start: int, stop: int, n: int) -> None:
    """Turn pairs into arcs and shuffle them, so that each block priced is a fair sample."""
    state = uint64(stop)
    for e in range(start, stop):
        state = state * uint64(6364136223846793005) + uint64(1442695040888963407)
        other = int64((state >> uint64(32)) * uint64(e + 1) >> uint64(32))
        tail, head, cost = arcs.row[e], arcs.column[e] + n, arcs.cost[e]
        put(arcs, e, arcs.row[other], arcs.column[other], arcs.cost[other])
        put(arcs, other, tail, head, cost)


@step
def optimise(tree: Tree, arcs: Edges, count: int, tolerance: float, budget: Array) -> None:
    """Pivot until none of the first `count` arcs, given by their nodes, is violated."""
    block = max(int(0.4 * np.sqrt(count)), 64)
    start = clean = pivots = 0
    while clean < count:
        stop = min(start + block, count)
        worst, choice = -tolerance, uint64(count)
        for e in range(uint64(start), uint64(stop)):
            reduced = arcs.cost[e] - tree.height[uint32(arcs.row[e])]
            reduced += tree.height[uint32(arcs.column[e])]
            choice = e if reduced < worst else choice
            worst = min(worst, reduced)
        clean += stop - start
        start = stop % count
        if worst < -tolerance:
            if not spend(budget):
                return
            tail, head = uint32(arcs.row[choice]), uint32(arcs.column[choice])
            charge(budget, 2 * clean + _pivot(tree, tail, head, float64(arcs.cost[choice])))
            clean, pivots = 0, pivots + 1
            if pivots % len(tree.parent) == 0:
                recompute_heights(tree)
