"""The kernel matrix of one problem, and one pass over it that serves both halves of an iteration.

The matrix holds exp(offsets[j] - beta * cost[i, j] - tops[i]). When it is built, the potential of
the columns is absorbed into `offsets`, every row gets a largest entry of one, and no column with
mass gets a far smaller one. So it serves until the potential has moved by some tens of
temperatures. A sum that entries lost to underflow could have changed is noticed by its size, and is
not used.
"""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn import vectors
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

# Entries under 2 ** -100 count as zero, so a sum is trusted only if it is at least this share of
# its largest factor.
TRUSTED = 2.0**-50
_TINY = 1e-30
_LOWEST_PEAK = 12  # All columns are raised if the largest entry of one is under exp(-this).


class Gibbs(NamedTuple):
    """The kernel matrix and its vectors, which are padded to whole lanes.

    The first four fields have the type of the costs.
    """

    matrix: Array  # (N, M)
    factors: Array  # (M,): what the columns are multiplied by in a pass.
    sums: Array  # (M,): the sums of the columns, once the rows have been scaled.
    peaks: Array  # (M,): scratch space for building the matrix.
    tops: Array  # (N,)
    offsets: Array  # (M,)


@routine
def blank(costs: Array) -> Gibbs:
    (n, m), dtype = costs.shape, costs.dtype
    width = m + -m % LANES
    factors, sums, peaks = empty(width, dtype), empty(width, dtype), empty(width, dtype)
    tops, offsets = vectors.filled(n, 0.0), vectors.filled(m, 0.0)
    return Gibbs(empty((n, width), dtype), factors, sums, peaks, tops, offsets)


@step
def _fill(gibbs: Gibbs, costs: Array, cap: float, beta: float, a: Array, lift: Array) -> None:
    """Fill the matrix with its columns raised by `lift`, and set their `peaks` from before that."""
    matrix, own, _, peaks, tops, _ = gibbs
    rate, limit = simd.splat(beta, own), simd.splat(cap, own)
    zero, scale = simd.splat(0, own), simd.splat(vectors.LOG2_E, own)
    for i in range(len(costs)):
        line, out, best = costs[i], matrix[i], simd.splat(-np.inf, own)
        for j in range(0, len(own), LANES):
            exponent = simd.load(own, j) - rate * simd.minimum(simd.fetch(line, j, 0), limit)
            simd.store(out, j, exponent)
            best = simd.maximum(exponent, best)
        tops[i] = simd.highest(best)
        top = simd.splat(tops[i], own)
        for j in range(0, len(own), LANES):
            exponent = simd.load(out, j) - top
            if a[i] > 0:
                simd.store(peaks, j, simd.maximum(exponent, simd.load(peaks, j)))
            simd.store(out, j, simd.exp2(simd.minimum(exponent + simd.load(lift, j), zero) * scale))


@step
def build(gibbs: Gibbs, costs: Array, cap: float, beta: float, a: Array, logs: Array) -> None:
    """Build the matrix for the columns' exponents `logs` and the rows' weights `a`.

    An exponent is -inf for a column without mass.
    """
    _, own, lift, peaks, _, offsets = gibbs
    for j in range(len(own)):
        own[j], lift[j], peaks[j] = logs[j], 0, -np.inf
    for is_first in (True, False):
        _fill(gibbs, costs, cap, beta, a, lift)
        is_low = False
        for j in range(len(own)):
            has_mass = peaks[j] > -np.inf
            offsets[j] = np.float64(own[j]) + lift[j] if has_mass else 0.0
            lift[j] = -peaks[j] if has_mass else 0
            is_low |= lift[j] > _LOWEST_PEAK
        if not (is_first and is_low):
            return


@inline
def _scaling(weight: float, total: float, power: float) -> float:
    if power == 1:
        return weight / max(total, _TINY)
    return weight * np.exp(-power * np.log(max(total, _TINY)))


@step
def sweep(gibbs: Gibbs, weights: Array, power: float, totals: Array) -> float:
    """Sum each row into `totals`, scale it by weight / total ** power, and sum the columns.

    Returns the largest scaling. Two rows go together, so that they share their loads and stores.
    """
    matrix, factors, sums = gibbs.matrix, gibbs.factors, gibbs.sums
    n, width, largest = len(matrix), len(factors), 0.0
    for j in range(width):
        sums[j] = 0
    for i in range(0, n, 2):
        k = min(i + 1, n - 1)
        first, second = matrix[i], matrix[k]
        of_first = of_second = simd.splat(0, sums)
        for j in range(0, width, LANES):
            factor = simd.load(factors, j)
            of_first = of_first + simd.load(first, j) * factor
            of_second = of_second + simd.load(second, j) * factor
        totals[i], totals[k] = simd.total(of_first), simd.total(of_second)
        upper = _scaling(weights[i], totals[i], power)
        lower = _scaling(weights[k], totals[k], power) if k > i else 0.0
        largest = max(largest, upper, lower)
        of_first, of_second = simd.splat(upper, sums), simd.splat(lower, sums)
        for j in range(0, width, LANES):
            added = simd.load(sums, j) + simd.load(first, j) * of_first
            simd.store(sums, j, added + simd.load(second, j) * of_second)
    return largest


@step
def column_in_logs(costs: Array, cap: float, beta: float, j: int, logs: Array) -> float:
    """log sum_i exp(logs[i] - beta * cost[i, j]), for a column that the matrix cannot give."""
    top, total = -np.inf, 0.0
    for i in range(len(costs)):
        top = max(top, logs[i] - beta * min(costs[i, j], cap))
    for i in range(len(costs)):
        exponent = logs[i] - beta * min(costs[i, j], cap) - top
        total += np.exp(exponent) if exponent > -40 else 0.0
    return top + np.log(total)
