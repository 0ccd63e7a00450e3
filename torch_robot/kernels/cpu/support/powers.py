"""Powers of distances. The usual exponents avoid `pow`, which takes ten times as long."""

import math
from typing import Any

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.jit import inline


@inline
def power(base: float, p: float) -> float:
    if p == 1:
        return base
    if p == 2:
        return base * base
    if p == 3:
        return base * base * base
    if p == 0.5:
        return np.sqrt(base)
    if p == 1.5:
        return base * np.sqrt(base)
    if p == 0.25:
        return np.sqrt(np.sqrt(base))
    return base**p


@inline
def power_of_lanes(base: Any, p: float) -> Any:
    """Raise a vector of non-negative doubles to the power `p`.

    For an unusual `p` the result is a little too low.
    """
    if p == 1:
        return base
    if p == 2:
        return base * base
    if p == 0.5:
        return simd.sqrt(base)
    if p == 0.25:
        return simd.sqrt(simd.sqrt(base))
    if p == 1.5:
        return base * simd.sqrt(base)
    (mantissa, exponent), one = simd.split_exponent(base), simd.splat(1, base)
    # log(m) = 2 * (s + s ** 3 / 3 + ...), where s = (m - 1) / (m + 1) is at most 1/5.
    s, series = (mantissa - one) / (mantissa + one), simd.splat(0, base)
    for k in range(21, 0, -2):
        series = series * s * s + simd.splat(2 / math.log(2) / k, base)
    scaled = (exponent + series * s) * simd.splat(p, base)
    margin = (simd.absolute(scaled) + simd.splat(p + 1, base)) * simd.splat(2.0**-50, base)
    result = simd.exp2(simd.minimum(scaled - margin, simd.splat(1000, base)))
    return simd.where_less(base, simd.splat(1e-300, base), simd.splat(0, base), result)


@inline
def raise_to(costs: Array, p: float) -> None:
    """Raise `costs` to the power `p` in place. The commonest exponents have vectorised loops."""
    if p == 2:
        for j in range(len(costs)):
            costs[j] *= costs[j]
    elif p == 0.5:
        for j in range(len(costs)):
            costs[j] = np.sqrt(costs[j])
    elif p != 1:
        for j in range(len(costs)):
            costs[j] = power(np.float64(costs[j]), p)
