"""Sparse sets of (row, column, cost) pairs."""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, routine

# A pair counts as violated when its reduced cost is below -ROUNDING * cap.
ROUNDING = 2.0**-45


class Edges(NamedTuple):
    """Pairs in no particular order. The arrays may be longer than the count of pairs."""

    row: Array
    column: Array
    cost: Array


class Lists(NamedTuple):
    """For each point i of one side, its partners and their costs in `start[i]:stop[i]`."""

    start: Array
    stop: Array
    partner: Array
    cost: Array


@routine
def new_edges(capacity: int, like: Array) -> Edges:
    return Edges(empty(capacity, np.int32), empty(capacity, np.int32), empty(capacity, like.dtype))


@routine
def with_room(edges: Edges, count: int, room: int) -> Edges:
    """Copy the first `count` of `edges` into arrays that have `room` for more."""
    if count + room <= len(edges.row):
        return edges
    grown = new_edges(2 * count + room, edges.cost)
    for e in range(count):
        put(grown, e, edges.row[e], edges.column[e], edges.cost[e])
    return grown


@inline
def put(edges: Edges, slot: int, row: int, column: int, cost: float) -> None:
    edges.row[slot], edges.column[slot], edges.cost[slot] = row, column, cost


@routine
def group(owner: Array, partner: Array, cost: Array, count: int, size: int) -> Lists:
    """The first `count` pairs, listed by their `owner` among `size` points."""
    lists = Lists(
        empty(size, np.int64),
        np.zeros(size, np.int64),
        empty(count, np.int32),
        empty(count, cost.dtype),
    )
    for e in range(count):
        lists.stop[owner[e]] += 1
    total = 0
    for i in range(size):
        lists.start[i] = total
        total += lists.stop[i]
        lists.stop[i] = lists.start[i]
    for e in range(count):
        slot = lists.stop[owner[e]]
        lists.partner[slot], lists.cost[slot] = partner[e], cost[e]
        lists.stop[owner[e]] = slot + 1
    return lists
