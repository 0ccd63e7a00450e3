"""Streamed row sums of exp(v[j] - beta * min(cost[i, j], cap)), with no N x M matrix."""

import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu.cost_blocks import (
    Grid,
    differences,
    distances,
    place,
    power,
    spread,
    streaming,
)


@streaming
def logsumexp_kernel(
    x: tl.tensor,
    y: tl.tensor,
    v: tl.tensor,
    betas: tl.tensor,
    caps: tl.tensor,
    out: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    span: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    k, i, start, stop, part = place(n, m, span, ROWS)
    x, y, beta, cap = x + k * DIM * n, y + k * DIM * m, tl.load(betas + k), tl.load(caps + k)
    # The running maximum starts finite, so that a tile without mass gives 0 and not NaN.
    top, total = tl.full([ROWS], -1e37, cap.dtype), tl.zeros([ROWS], cap.dtype)
    for left in range(start, stop, COLUMNS):
        j = left + tl.arange(0, COLUMNS)
        cost = tl.minimum(power(distances(x, y, i, j, n, m, DIM, NORM), P), cap)
        exponents = spread(v + k * m, j, m, ROWS) - beta * cost
        exponents = tl.where(j[:, None] < m, exponents, float("-inf"))
        peak = tl.maximum(top, tl.max(exponents, 0))
        total = total * tl.exp(top - peak) + tl.sum(tl.exp(exponents - peak[None, :]), 0)
        top = peak
    tl.store(out + part * n + i, top + tl.log(total), mask=i < n)


@streaming
def moments_kernel(
    x: tl.tensor,
    y: tl.tensor,
    u: tl.tensor,
    v: tl.tensor,
    betas: tl.tensor,
    caps: tl.tensor,
    sums: tl.tensor,
    gradients: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    span: tl.int32,
    GRADIENT: tl.constexpr,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    k, i, start, stop, part = place(n, m, span, ROWS)
    x, y, beta, cap = x + k * DIM * n, y + k * DIM * m, tl.load(betas + k), tl.load(caps + k)
    offsets = tl.load(u + k * n + i, mask=i < n, other=float("-inf"))
    kept, lost, spent = tl.zeros_like(offsets), tl.zeros_like(offsets), tl.zeros_like(offsets)
    for left in range(start, stop, COLUMNS):
        j = left + tl.arange(0, COLUMNS)
        distance = distances(x, y, i, j, n, m, DIM, NORM)
        cost = tl.minimum(power(distance, P), cap)
        mass = tl.exp(offsets[None, :] + (spread(v + k * m, j, m, ROWS) - beta * cost))
        mass = tl.where(j[:, None] < m, mass, 0)
        near = tl.where(cost < cap, mass, 0)
        kept += tl.sum(near, 0)
        lost += tl.sum(mass - near, 0)
        spent += tl.sum(mass * cost, 0)
        if GRADIENT:
            strength = near * P * cost / distance
            strength = tl.where(distance > 0, strength if NORM == 1 else strength / distance, 0)
            x_axis, y_axis, places = x, y, gradients + part * DIM * n + i
            for _ in range(DIM):
                difference = differences(x_axis, y_axis, i, j, n, m)
                if NORM == 1:
                    difference = (difference > 0).to(difference.dtype) - (difference < 0).to(
                        difference.dtype
                    )
                # No other thread has these places; the atomic only orders this one's own updates.
                tl.atomic_add(places, tl.sum(strength * difference, 0), i < n, "relaxed")
                x_axis, y_axis, places = x_axis + n, y_axis + m, places + n
    tl.store(sums + (3 * part) * n + i, kept, mask=i < n)
    tl.store(sums + (3 * part + 1) * n + i, lost, mask=i < n)
    tl.store(sums + (3 * part + 2) * n + i, spent, mask=i < n)


def logsumexp(
    x: Tensor, y: Tensor, v: Tensor, beta: Tensor, cap: Tensor, norm: int, p: float
) -> Tensor:
    """Shapes: (B, D, N), (B, D, M), (B, M), (B,), (B,) -> (B, S, N), for each of S spans."""
    (batch, _, n), m = x.shape, y.shape[2]
    grid = Grid.of(batch, n, m)
    out = x.new_empty(batch, grid.splits, n)
    grid.run(logsumexp_kernel, [x, y, v, beta, cap, out], norm, p)
    return out


def moments(
    x: Tensor,
    y: Tensor,
    u: Tensor,
    v: Tensor,
    beta: Tensor,
    cap: Tensor,
    norm: int,
    p: float,
    gradient: bool,
) -> tuple[Tensor, Tensor]:
    """Each row's kept mass, lost mass and cost (B, 3, N), and if asked the gradient (B, D, N)."""
    (batch, dim, n), m = x.shape, y.shape[2]
    grid = Grid.of(batch, n, m)
    sums = x.new_empty(batch, grid.splits, 3, n)
    gradients = x.new_zeros((batch, grid.splits, dim, n) if gradient else (1, 1))
    grid.run(moments_kernel, [x, y, u, v, beta, cap, sums, gradients], norm, p, GRADIENT=gradient)
    return sums.sum(1), gradients.sum(1)
