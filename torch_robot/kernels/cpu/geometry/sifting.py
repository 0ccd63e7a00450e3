"""Offering partners from a tile of lower bounds, which spare most pairs their true cost."""

from typing import NamedTuple

import numpy as np
from numba import float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, offer
from torch_robot.kernels.cpu.geometry.distances import distance
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import limits_of
from torch_robot.kernels.cpu.support.jit import kernel, reduction
from torch_robot.kernels.cpu.support.powers import power, power_of_lanes
from torch_robot.kernels.cpu.support.simd import LANES


class Survivors(NamedTuple):
    """For each row of a tile, the columns that its bounds do not rule out."""

    length: Array
    column: Array  # (rows, columns), like `cost`. A row's first `length` entries are in use.
    cost: Array


@kernel
def sift(
    squares: Array, unit: float, p: float, terms: Array, found: Survivors, start: int, stop: int
) -> None:
    """List the pairs of rows `start:stop` that may be good enough for their row or their column.

    `squares` are at most the squared distances, in multiples of `unit`. `terms` (2, 2, length) has
    for the rows and then for the columns the potential, and the value that a partner has to beat.
    """
    g, of_columns = terms[1, 0], terms[1, 1]
    zero, scale = simd.splat(0, g), simd.splat(unit * unit * (1 - 2.0**-30), g)
    for i in range(start, stop):
        f, of_row, count = simd.splat(terms[0, 0, i], g), simd.splat(terms[0, 1, i], g), 0
        for left in range(0, squares.shape[1], LANES):
            room = simd.maximum(of_row + simd.load(g, left), f + simd.load(of_columns, left))
            bound = simd.convert(simd.fetch(squares[i], left, np.inf), g) * scale
            if p == 1:  # This saves a square root.
                lanes = simd.lanes_below(bound, room * simd.absolute(room))
            else:
                lanes = simd.lanes_below(power_of_lanes(simd.maximum(bound, zero), p / 2), room)
            while lanes:
                j, lanes = left + simd.first_lane(lanes), lanes & (lanes - 1)
                if j < squares.shape[1]:
                    found.column[i, count], count = j, count + 1
        found.length[i] = count


@reduction
def _square(u: Array, v: Array) -> float:
    """The squared distance in the points' own type, which is quicker but can be out of range."""
    total = u.dtype.type(0)
    for d in range(len(u)):
        total += (u[d] - v[d]) * (u[d] - v[d])
    return total


@kernel
def measure(x: Array, y: Array, p: float, found: Survivors, start: int, stop: int) -> None:
    """Fill in the Euclidean costs of rows `start:stop`. The points are those of the tile."""
    limits = limits_of(x)
    for i in range(start, stop):
        for e in range(found.length[i]):
            partner = y[found.column[i, e]]
            square = _square(x[i], partner)
            in_range = limits.tiny / limits.eps < square < limits.max
            length = np.sqrt(float64(square)) if in_range else distance(x[i], partner, 2)
            found.cost[i, e] = power(length, p)


@kernel
def offer_all(
    found: Survivors, top: int, left: int, f: Array, g: Array, rows: Best, columns: Best
) -> None:
    """Offer the pairs of a tile with its corner at (top, left) to both sides."""
    for r in range(len(found.length)):
        for e in range(found.length[r]):
            i, j, cost = top + r, left + found.column[r, e], float64(found.cost[r, e])
            offer(rows, i, j, cost, cost - g[j])
            offer(columns, j, i, cost, cost - f[i])
