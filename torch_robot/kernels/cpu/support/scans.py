"""Vectorised passes over a dense matrix of non-negative costs."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty, limits_of
from torch_robot.kernels.cpu.support.graph import ROUNDING, Edges, put
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

# Pricing also takes pairs this close (in caps) to a row's best. Between shifted clouds such near
# ties are common, and taking them at once saves most rounds.
_NEAR_TIE = 0.004


@inline
def scan(costs: Array, potential: Array) -> tuple[simd.Vector, simd.Vector, float]:
    """Find the low values of `costs - potential` in one pass without branches.

    Entry j falls in lane j % LANES. Returns each lane's least value, the index at which the
    block holding it starts, and a bound that no other entry is below. About seven lanes lie
    under the bound, and these are exactly the least entries of all.
    """
    best = second = simd.splat(np.inf, potential)
    block = simd.splat(0, potential)
    for start in range(0, len(costs), LANES):
        if start + LANES <= len(costs):
            cost, offset = simd.load(costs, start), simd.load(potential, start)
        else:
            cost, offset = simd.load_tail(costs, start, np.inf), simd.load_tail(potential, start, 0)
        value = simd.convert(cost, potential) - offset
        second = simd.minimum(second, simd.maximum(best, value))
        block = simd.where_less(value, best, simd.splat(start, potential), block)
        best = simd.minimum(value, best)
    return best, block, simd.lowest(second)


@inline
def collect(
    costs: Array, block: simd.Vector, lanes: int, cap: float, partner: Array, cost: Array, slot: int
) -> int:
    """Write the winners of the chosen `lanes` of a scan from `slot` on; return the next slot."""
    while lanes:
        lane = simd.first_lane(lanes)
        lanes &= lanes - 1
        j = int(simd.lane(block, lane)) + lane
        if j < len(costs):
            partner[slot], cost[slot] = j, costs[j]
            slot += costs[j] < cap
    return slot


class Clearance(NamedTuple):
    """What lets pricing skip a row: a `floor` under `cost - g` on the row's unlisted pairs."""

    floor: Array
    g: Array
    reach: float  # Pairs that cost this much can never be of use, and are left out.


@routine
def new_clearance(n: int, m: int, reach: float) -> Clearance:
    seen = Clearance(empty(n, np.float64), empty(m, np.float64), reach)
    for i in range(n):
        seen.floor[i] = -np.inf
    for j in range(m):
        seen.g[j] = 0.0
    return seen


@inline
def _violates(matrix: Array, i: int, j: int, f: Array, g: Array, cap: float) -> bool:
    # Ties differ by the rounding of their costs, and resolving that noise would take long.
    cost = matrix[i, j] * (1.0 + 2.0 * limits_of(matrix).eps)
    return matrix[i, j] < cap and cost - g[j] < f[i] - ROUNDING * cap


@step
def add_violated(
    matrix: Array, f: Array, g: Array, cap: float, seen: Clearance, edges: Edges, count: int
) -> tuple[int, int]:
    """Append the best pairs of each row that has one with `f + g > cost`.

    `edges` needs room for `LANES` pairs a row. Returns the new count of pairs, and of such rows.
    """
    rise, violated = 0.0, 0
    for j in range(len(g)):
        rise = max(rise, g[j] - seen.g[j])
        seen.g[j] = g[j]
    for i in range(len(f)):
        seen.floor[i] -= rise
        if seen.floor[i] >= f[i]:
            continue
        best, block, bound = scan(matrix[i], g)
        least = simd.lowest(best)
        if least < f[i] - ROUNDING * cap:
            lanes = simd.lanes_at_most(best, simd.splat(max(bound, least + _NEAR_TIE * cap), best))
            stop = collect(matrix[i], block, lanes, seen.reach, edges.column, edges.cost, count)
            found = False
            for e in range(count, stop):
                edges.row[e] = i
                found |= _violates(matrix, i, int64(edges.column[e]), f, g, cap)
            if found:
                seen.floor[i], count, violated = bound, stop, violated + 1
    return count, violated


@inline
def work_of_pricing(matrix: Array, violated: int) -> int:
    """The work of a round that found this many rows `violated`, and may have searched columns."""
    return matrix.size if 4 * violated > len(matrix) else matrix.size // 4


@routine
def add_violated_columns(
    matrix: Array, f: Array, g: Array, cap: float, edges: Edges, count: int
) -> int:
    """Append the most violated pair of each column that has one, and return the new count.

    Rows that are alike, as duplicates are, all list the same few columns. This reaches the rest.
    """
    least, row = empty(len(g), np.float64), empty(len(g), np.int64)
    for j in range(len(g)):
        least[j], row[j] = np.inf, 0
    for i in range(len(f)):
        costs, potential = matrix[i], f[i]
        for j in range(len(g)):
            value = costs[j] - potential
            row[j] = i if value < least[j] else row[j]
            least[j] = value if value < least[j] else least[j]
    for j in range(len(g)):
        if _violates(matrix, row[j], j, f, g, cap):
            put(edges, count, row[j], j, matrix[row[j], j])
            count += 1
    return count


@step
def useful_cap(matrix: Array, cap: float) -> float:
    """The lower of `cap` and twice the highest cost. At the latter no mass is rejected either."""
    highest_cost = 0.0
    for i in range(len(matrix)):
        highest = simd.splat(0, matrix)
        for start in range(0, matrix.shape[1], LANES):
            highest = simd.maximum(simd.load_tail(matrix[i], start, 0), highest)
        highest_cost = max(highest_cost, 2.0 * simd.highest(highest))
        if highest_cost >= cap:
            return cap
    return highest_cost if highest_cost > 0 else min(cap, 1.0)


@step
def transpose(matrix: Array, out: Array, start: int, stop: int) -> None:
    """Write the columns `start:stop` of `matrix` to the rows of `out`."""
    n = len(matrix)
    for top in range(0, n - 7, 8):
        for j in range(uint64(start), uint64(stop)):
            for i in range(8):
                out[j, uint64(top + i)] = matrix[uint64(top + i), j]
    for i in range(n - n % 8, n):
        for j in range(start, stop):
            out[j, i] = matrix[i, j]


@kernel
def transpose_batch(matrices: Array, out: Array, start: int, stop: int) -> None:
    for k in range(len(matrices)):
        transpose(matrices[k], out[k], start, stop)
