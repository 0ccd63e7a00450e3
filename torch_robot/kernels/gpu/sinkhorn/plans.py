"""The dense plan and the gradients in the points, from what the loop has left in memory."""

import triton
import triton.language as tl

from torch_robot.kernels.cpu.sinkhorn import entries
from torch_robot.kernels.gpu.cost_blocks import filled, power


@triton.jit
def _beta_and_cap(record: tl.tensor, like: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    beta, cap = 1 / tl.load(record + entries.EPS), tl.load(record + entries.CAP)
    return beta.to(like.dtype.element_ty), cap.to(like.dtype.element_ty)


@triton.jit(do_not_specialize=["n", "m", "length", "kept"])
def masses_kernel(
    costs: tl.tensor,
    exponents: tl.tensor,
    records: tl.tensor,
    plans: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    length: tl.int32,
    kept: tl.int32,
    PAIRS: tl.constexpr,
) -> None:
    """Fill `plans` (B, N, M). `exponents` is (B, 3, length)."""
    k, pairs = tl.program_id(0).to(tl.int64), tl.program_id(1) * PAIRS + tl.arange(0, PAIRS)
    beta, cap = _beta_and_cap(records + k * entries.SIZE, costs)
    u, inside = exponents + 3 * k * length, pairs < n * m
    cost = tl.minimum(tl.load(costs + 2 * k * n * m + pairs, mask=inside), cap)
    offsets = tl.load(u + pairs // m, mask=inside)
    mass = tl.exp(offsets + (tl.load(u + length + pairs % m) - beta * cost))
    tl.store(plans + k * n * m + pairs, tl.where((kept > 0) & (cost >= cap), 0, mass), mask=inside)


@triton.jit(do_not_specialize=["n", "m", "dim", "length", "x_step", "y_step", "first_tile"])
def gradients_kernel(
    costs: tl.tensor,
    exponents: tl.tensor,
    records: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    in_x: tl.tensor,
    in_y: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
    length: tl.int32,
    x_step: tl.int64,
    y_step: tl.int64,
    first_tile: tl.int32,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    AXES: tl.constexpr,
) -> None:
    """Fill `in_x` (B, N, D) and `in_y` (B, M, D), a tile of points and some axes at a time.

    The tiles of y are counted after those of x. Each side uses the plan with its exact mass.
    """
    groups, tile = tl.cdiv(dim, AXES), first_tile + tl.program_id(1)
    k, axis = (tl.program_id(0) // groups).to(tl.int64), tl.program_id(0) % groups * AXES
    beta, cap = _beta_and_cap(records + k * entries.SIZE, costs)
    costs, u, x, y = (
        costs + 2 * k * n * m,
        exponents + 3 * k * length,
        x + k * x_step,
        y + k * y_step,
    )
    if tile < tl.cdiv(n, ROWS):
        costs, v, out = costs + n * m, u + length, in_x
    else:
        tile, u, v, out = tile - tl.cdiv(n, ROWS), u + 2 * length, u, in_y
        x, y, n, m = y, x, m, n
    i = tile * ROWS + tl.arange(0, ROWS)
    row = tl.minimum(i, n - 1).to(tl.int64)
    own: tl.tuple = ()
    for d in tl.static_range(AXES):
        own += (tl.load(x + row * dim + tl.minimum(axis + d, dim - 1)),)
    offsets = tl.load(u + row)
    pulls = filled(tl.zeros_like(offsets), AXES)
    for j in range(m):
        cost = tl.load(costs + j * n + row)
        strength = P * tl.exp(offsets + (tl.load(v + j) - beta * cost))
        if NORM != P:
            strength = tl.where(cost > 0, strength * power(cost, 1 - NORM / P), 0)
        pulled: tl.tuple = ()
        for d in tl.static_range(AXES):
            direction = own[d] - tl.load(y + tl.minimum(axis + d, dim - 1))
            if NORM == 1:
                direction = (direction > 0).to(cost.dtype) - (direction < 0).to(cost.dtype)
            # Padding may be NaN, so it must be left out and not merely multiplied by zero.
            pulled += (pulls[d] + tl.where((strength > 0) & (cost < cap), strength * direction, 0),)
        pulls, y = pulled, y + dim
    for d in tl.static_range(AXES):
        tl.store(out + (k * n + row) * dim + axis + d, pulls[d], mask=(i < n) & (axis + d < dim))
