"""A guess at an assignment's column potentials, from a few steps of annealed Sinkhorn.

Where many rows want the same few columns, as between shifted clouds, shortest paths are long and
spend their time on the broad shape of the potentials. This finds that shape in a few passes.
Squaring the weights exp(-cost / temperature) halves the temperature, so one pass alone takes
exponentials. Nothing rests on the guess being good.
"""

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment.candidates import capped
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.jit import inline, step
from torch_robot.kernels.cpu.support.simd import LANES

_FIRST_TEMPERATURE = 0.5  # As a share of the mean slack. Two passes are made at each temperature.
_MORE_TEMPERATURES = 2  # There are log2(n) temperatures and this many more.
# These keep every product of weights and factors a normal number in single precision.
_LEAST_WEIGHT, _LARGEST_FACTOR = 1e-12, 1e3
# The rows of the scratch array that come before the weights.
_FACTORS, _SUMS, _ROW_FACTORS, _APPLIED, EXTRA_ROWS = range(5)


@inline
def _slack(costs: Array, start: int, cap: float, f: float, g: Array) -> simd.Vector:
    """Load one vector of a row's capped costs less f and g. It is infinite for padding."""
    return capped(costs, start, cap, g) - simd.splat(f, g) - simd.load(g, start)


@inline
def _mean_slack(matrix: Array, cap: float, f: Array, g: Array) -> float:
    """The mean slack over a sample of the rows, without the forbidden pairs."""
    zero, far = simd.splat(0, g), simd.splat(np.inf, g)
    total, count = zero, 0
    for i in range(0, len(matrix), 7):
        for start in range(0, len(g), LANES):
            slack = _slack(matrix[i], start, cap, f[i], g)
            total = total + simd.where_less(slack, far, slack, zero)
            count += simd.count_lanes(simd.lanes_below(slack, far))
    return simd.total(total) / count


@step
def _balance(scratch: Array, cool: bool) -> None:
    """Scale the weights by the last factors, square them if `cool` is set, and find new factors."""
    factors, sums, floor = scratch[_FACTORS], scratch[_SUMS], simd.splat(_LEAST_WEIGHT, scratch)
    for i in range(len(scratch) - EXTRA_ROWS):
        row, total = scratch[EXTRA_ROWS + i], simd.splat(0, scratch)
        factor = simd.splat(scratch[_ROW_FACTORS, i], row)
        for start in range(0, len(row), LANES):
            weights = simd.maximum(
                simd.load(row, start) * simd.load(factors, start) * factor, floor
            )
            weights = weights * weights if cool else weights
            simd.store(row, start, weights)
            total = total + weights
        scratch[_ROW_FACTORS, i] = np.float32(1) / simd.total(total)
        factor = simd.splat(scratch[_ROW_FACTORS, i], row)
        for start in range(0, len(row), LANES):
            simd.store(sums, start, simd.load(sums, start) + simd.load(row, start) * factor)
    for j in range(len(scratch) - EXTRA_ROWS):
        wanted = np.float32(min(max(1 / sums[j], 1 / _LARGEST_FACTOR), _LARGEST_FACTOR))
        factors[j], sums[j] = wanted * np.sqrt(wanted), 0  # Overshooting converges sooner.
        scratch[_APPLIED, j] *= factors[j]


@inline
def passes_of_guess(n: int) -> int:
    return 2 * (int(np.log2(n)) + _MORE_TEMPERATURES)


@step
def guess_prices(matrix: Array, cap: float, f: Array, g: Array, scratch: Array) -> bool:
    """Improve on the feasible potentials f and g, and leave the result in g, at zero or above.

    `scratch` is float32, with `EXTRA_ROWS` more rows than the matrix, each as long as g. False,
    with g unchanged, if the costs give no temperature.
    """
    n, temperature = len(matrix), _FIRST_TEMPERATURE * _mean_slack(matrix, cap, f, g)
    if not 1e-300 < temperature < 1e300:
        return False
    rate = simd.splat(-1 / (temperature * np.log(2.0)), g)
    for i in range(n):
        for start in range(0, len(g), LANES):
            exponent = simd.convert(_slack(matrix[i], start, cap, f[i], g) * rate, scratch)
            simd.store(scratch[EXTRA_ROWS + i], start, simd.exp2(exponent))
    for j in range(len(g)):
        scratch[_FACTORS, j] = scratch[_ROW_FACTORS, j] = scratch[_APPLIED, j] = j < n
        scratch[_SUMS, j] = 0
    least = np.inf
    for turn in range(passes_of_guess(n)):
        _balance(scratch, turn > 0 and turn % 2 == 0)
        if turn % 2:
            least = np.inf
            for j in range(n):
                g[j], scratch[_APPLIED, j] = g[j] + temperature * np.log(scratch[_APPLIED, j]), 1
                least = min(least, g[j])
            temperature /= 2
    for j in range(n):
        g[j] -= least
    return True
