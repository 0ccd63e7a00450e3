"""Streamed row sums of exp(v[j] - beta * min(cost[i, j], cap)), with no N x M matrix."""

import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu.cost_blocks import (
    Grid,
    coordinate,
    distances,
    filled,
    place,
    potential,
    power,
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
        tile, peak = distances(x, y, i, left, n, m, DIM, NORM, COLUMNS), top
        exponents: tl.tuple = ()
        for c in tl.static_range(COLUMNS):
            cost = tl.minimum(power(tile[c], P), cap)
            exponents += (potential(v + k * m, left + c, m) - beta * cost,)
            peak = tl.maximum(peak, exponents[c])
        added = tl.zeros_like(total)
        for c in tl.static_range(COLUMNS):
            added += tl.exp(exponents[c] - peak)
        top, total = peak, total * tl.exp(top - peak) + added
    tl.store(out + part * n + i, top + tl.log(total), mask=i < n)


@triton.jit
def _add_gradient(
    places: tl.tensor,
    strengths: tl.tuple,
    x: tl.tensor,
    y: tl.tensor,
    i: tl.tensor,
    left: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Add to each row its `strengths` times its differences from the columns, or their signs."""
    for _ in range(DIM):
        own, pull = coordinate(x, i, n), tl.zeros_like(strengths[0])
        for c in tl.static_range(COLUMNS):
            direction = own - coordinate(y, left + c, m)
            if NORM == 1:
                direction = (direction > 0).to(own.dtype) - (direction < 0).to(own.dtype)
            pull += strengths[c] * direction
        # No other thread has these places. An atomic addition saves waiting for their values.
        tl.atomic_add(places, pull, i < n, "relaxed")
        x, y, places = x + n, y + m, places + n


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
        tile = distances(x, y, i, left, n, m, DIM, NORM, COLUMNS)
        strengths: tl.tuple = ()
        # Each tile is summed by itself first, so that a long row loses fewer digits.
        more_kept, more_lost, more_spent = filled(tl.zeros_like(offsets), 3)
        for c in tl.static_range(COLUMNS):
            cost = tl.minimum(power(tile[c], P), cap)
            mass = tl.exp(offsets + (potential(v + k * m, left + c, m) - beta * cost))
            near = tl.where(cost < cap, mass, 0)
            more_kept += near
            more_lost += mass - near
            more_spent += mass * cost
            strength = near * P * cost / tile[c]
            strength = strength if NORM == 1 else strength / tile[c]
            strengths += (tl.where(tile[c] > 0, strength, 0),)
        kept, lost, spent = kept + more_kept, lost + more_lost, spent + more_spent
        if GRADIENT:
            places = gradients + part * DIM * n + i
            _add_gradient(places, strengths, x, y, i, left, n, m, DIM, NORM, COLUMNS)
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
    # Each span has a gradient of its own. Together they take at most twice the points' memory.
    grid = Grid.of(batch, n, m, most_splits=2 * (n + m) // n)
    sums = x.new_empty(batch, grid.splits, 3, n)
    gradients = x.new_zeros((batch, grid.splits, dim, n) if gradient else (1, 1))
    grid.run(moments_kernel, [x, y, u, v, beta, cap, sums, gradients], norm, p, GRADIENT=gradient)
    return sums.sum(1), gradients.sum(1)
