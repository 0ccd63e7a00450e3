"""For each point, the few partners with the least `cost - potential` that it has been offered."""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.jit import inline, kernel
from torch_robot.kernels.cpu.support.simd import LANES


class Best(NamedTuple):
    """Each point's best partners, in rising order of value. Unfilled places have the partner -1."""

    partner: Array  # (N, K)
    cost: Array
    value: Array
    worst: Array  # (N,): the last value, which a new partner has to beat.


def blank_best(size: int, count: int, limit: float | Array) -> Best:
    """Allocate room for `count` partners a point.

    Their values must be under `limit`, which is one number or one for each point.
    """
    shape, worst = (size, count), np.full(size, limit, np.float64)
    return Best(
        np.full(shape, -1, np.int32), np.zeros(shape), worst[:, None].repeat(count, 1), worst
    )


def ranked(
    partner: Array, cost: Array, value: Array, limit: float, count: int | None = None
) -> Best:
    """The best `count` of each point's candidates (N, K), as far as they are under `limit`."""
    order = value.argsort(1, kind="stable")[:, :count]
    partner, cost, value = (np.take_along_axis(field, order, 1) for field in (partner, cost, value))
    partner, value = np.where(value < limit, partner, -1).astype(np.int32), np.fmin(value, limit)
    return Best(partner, np.where(partner < 0, 0.0, cost).astype(float), value, value[:, -1])


@inline
def offer(best: Best, i: int, partner: int, cost: float, value: float) -> None:
    if not value < best.worst[i]:
        return
    slot = last = best.value.shape[1] - 1
    while slot and best.value[i, slot - 1] > value:
        best.partner[i, slot] = best.partner[i, slot - 1]
        best.cost[i, slot] = best.cost[i, slot - 1]
        best.value[i, slot] = best.value[i, slot - 1]
        slot -= 1
    best.partner[i, slot], best.cost[i, slot], best.value[i, slot] = partner, cost, value
    best.worst[i] = best.value[i, last]


@kernel
def scan_rows(
    tile: Array, top: int, left: int, g: Array, rows: Best, start: int, stop: int
) -> None:
    """Offer each of the rows `start:stop` of a `tile` of costs all the tile's columns.

    The tile's corner is at (top, left).
    """
    width = tile.shape[1]
    potential, blocks = g[left : left + width], -(-width // LANES)
    for r in range(start, stop):
        costs, i = tile[r], top + r
        for turn in range(blocks):
            j = (turn + i) % blocks * LANES  # Rows start apart, so that ties go different ways.
            cost = simd.convert(simd.fetch(costs, j, np.inf), g)
            value = cost - simd.fetch(potential, j, 0)
            lanes = simd.lanes_below(value, simd.splat(rows.worst[i], g))
            while lanes:
                k = j + simd.first_lane(lanes)
                lanes &= lanes - 1
                offer(rows, i, left + k, costs[k], costs[k] - potential[k])


@kernel
def scan_columns(
    tile: Array, top: int, left: int, f: Array, columns: Best, start: int, stop: int
) -> None:
    """Offer each column of the tile all the tile's rows.

    `start:stop` counts whole vectors of columns.
    """
    height, worst = len(tile), columns.worst[left : left + tile.shape[1]]
    for r in range(height):
        costs, potential = tile[r], simd.splat(f[top + r], f)
        for j in range(start * LANES, stop * LANES, LANES):
            value = simd.convert(simd.fetch(costs, j, np.inf), f) - potential
            lanes = simd.lanes_below(value, simd.fetch(worst, j, 0))
            while lanes:
                k = j + simd.first_lane(lanes)
                lanes &= lanes - 1
                offer(columns, left + k, top + r, costs[k], costs[k] - f[top + r])
