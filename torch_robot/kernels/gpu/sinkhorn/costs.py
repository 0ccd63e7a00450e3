"""The cost matrices of a batch, stored once by rows and once by columns: (B, 2, N * M).

A thread then reads neighbouring numbers to those of the next thread, whichever side it sums for.
Pairs with a massless point get a cost of zero. Any other pair gets NaN if one of its points is not
finite, so that the loop finds bad input without a pass of its own.
"""

import triton
import triton.language as tl

from torch_robot.kernels.gpu.cost_blocks import filled, power


@triton.jit
def load_weights(
    weights: tl.tensor, step: tl.int32, k: tl.tensor, i: tl.tensor, n: tl.int32
) -> tl.tensor:
    """Load the weights of the points `i` of problem `k`. They are zero past the end.

    The problems' weights lie `step` apart. A negative step stands for equal weights.
    """
    given = tl.load(weights + k * step + i, mask=(i < n) & (step >= 0), other=1)
    return tl.where(i < n, given, 0)


@triton.jit
def _between_points(
    x: tl.tensor,
    y: tl.tensor,
    left: tl.tensor,
    m: tl.int32,
    dim: tl.int32,
    NORM: tl.constexpr,
    P: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tuple:
    """The tile of costs from the points that start at `x` to those of `y` from `left` on."""
    totals = filled(tl.zeros(x.shape, y.dtype.element_ty), COLUMNS)
    for axis in range(dim):
        own = tl.load(x + axis)
        own += own * 0  # Infinity becomes NaN.
        summed: tl.tuple = ()
        for c in tl.static_range(COLUMNS):
            other = tl.load(y + tl.minimum(left + c, m - 1).to(tl.int64) * dim + axis)
            difference = own - (other + other * 0)
            summed += (totals[c] + (tl.abs(difference) if NORM == 1 else difference * difference),)
        totals = summed
    return [power(total, P / NORM) for total in totals]


@triton.jit(do_not_specialize=["n", "m", "dim", "x_step", "y_step", "a_step", "b_step"])
def costs_kernel(
    costs: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
    x_step: tl.int64,
    y_step: tl.int64,
    a_step: tl.int32,
    b_step: tl.int32,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Fill the cost matrices. If `dim` is zero, `x` holds given matrices in the place of points."""
    k = (tl.program_id(0) // tl.cdiv(n, ROWS)).to(tl.int64)
    i = tl.program_id(0) % tl.cdiv(n, ROWS) * ROWS + tl.arange(0, ROWS)
    left, row = tl.program_id(1) * COLUMNS, tl.minimum(i, n - 1).to(tl.int64)
    x, y, costs = x + k * x_step, y + k * y_step, costs + 2 * k * n * m
    tile = _between_points(x + row * dim, y, left, m, dim, NORM, P, COLUMNS)
    weights = load_weights(a, a_step, k, i, n)
    for c in tl.static_range(COLUMNS):
        j = left + c
        inside = (i < n) & (j < m)
        cost = tl.load(x + i * m + j, mask=inside & (dim == 0), other=tile[c])
        cost = tl.where(tl.minimum(weights, load_weights(b, b_step, k, j, m)) > 0, cost, 0)
        tl.store(costs + i * m + j, cost, mask=inside)
        tl.store(costs + n * m + j * n + i, cost, mask=inside)
