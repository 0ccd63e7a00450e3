"""Exponentials, logarithms and sums of doubles, in arrays that are padded to whole vectors."""

import math

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import reduction, routine, step
from torch_robot.kernels.cpu.support.simd import LANES

LOG2_E = math.log2(math.e)


@routine
def filled(size: int, value: float) -> Array:
    values = empty(size + -size % LANES, np.float64)
    for j in range(len(values)):
        values[j] = value
    return values


@step
def copy(values: Array, out: Array) -> None:
    for j in range(len(values)):
        out[j] = values[j]


@step
def highest(values: Array) -> float:
    peaks = simd.splat(-np.inf, values)
    for j in range(0, len(values), LANES):
        peaks = simd.maximum(simd.load(values, j), peaks)
    return simd.highest(peaks)


@step
def exponentiate(values: Array, shift: float) -> float:
    """Replace `values` by exp(values - shift), and return their sum.

    Results under 2 ** -100 become zero.
    """
    sums, scale = simd.splat(0, values), simd.splat(LOG2_E, values)
    for j in range(0, len(values), LANES):
        terms = simd.exp2((simd.load(values, j) - simd.splat(shift, values)) * scale)
        simd.store(values, j, terms)
        sums = sums + terms
    return simd.total(sums)


@step
def take_logs(values: Array) -> None:
    """Replace positive `values` by their logarithms."""
    one = simd.splat(1, values)
    for j in range(0, len(values), LANES):
        mantissa, exponent = simd.split_exponent(simd.load(values, j))
        # log(m) = 2 * (s + s ** 3 / 3 + ...), where s = (m - 1) / (m + 1) is at most 1/5.
        s, series = (mantissa - one) / (mantissa + one), simd.splat(0, values)
        for k in range(21, 0, -2):
            series = series * (s * s) + simd.splat(2 / k, values)
        simd.store(values, j, exponent * simd.splat(math.log(2), values) + series * s)


@reduction
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total
