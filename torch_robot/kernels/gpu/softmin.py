"""Streamed row sums of exp(v[j] - beta * min(cost[i, j], cap)), with no N x M matrix.

A program owns a tile of rows and walks over tiles of columns. Points come with the dimension
first, (B, D, N). Differences are taken directly, never through a matrix product, so close pairs
keep their digits. Low dimensions go one at a time, and high ones in tiles of `DEPTH`.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu.launch import launch


@triton.jit
def _gaps(
    x: tl.tensor,
    y: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    d: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
) -> tl.tensor:
    """x[d, i] - y[d, j], of shape (DEPTH, ROWS, COLUMNS)."""
    d = d[:, None].to(tl.int64)
    left = tl.load(x + d * n + i[None, :], mask=(d < dim) & (i[None, :] < n), other=0)
    right = tl.load(y + d * m + j[None, :], mask=(d < dim) & (j[None, :] < m), other=0)
    return left[:, :, None] - right[:, None, :]


@triton.jit
def _distances(
    x: tl.tensor,
    y: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
    NORM: tl.constexpr,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros([i.shape[0], j.shape[0]], x.dtype.element_ty)
    for start in range(0, dim, DEPTH):
        gaps = _gaps(x, y, i, j, start + tl.arange(0, DEPTH), n, m, dim)
        total += tl.sum(tl.abs(gaps) if NORM == 1 else gaps * gaps, 0)
    return total if NORM == 1 else tl.sqrt(total)


@triton.jit
def _power(distance: tl.tensor, P: tl.constexpr) -> tl.tensor:
    if P == 1:
        cost = distance
    elif P == 2:
        cost = distance * distance
    else:
        cost = tl.exp(tl.log(distance) * P)
    return cost


@triton.jit
def logsumexp_kernel(
    x: tl.tensor,
    y: tl.tensor,
    v: tl.tensor,
    betas: tl.tensor,
    caps: tl.tensor,
    out: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    k = (tl.program_id(0) // tl.cdiv(n, ROWS)).to(tl.int64)
    i = tl.program_id(0) % tl.cdiv(n, ROWS) * ROWS + tl.arange(0, ROWS)
    x, y, beta, cap = x + k * dim * n, y + k * dim * m, tl.load(betas + k), tl.load(caps + k)
    # The running maximum starts finite, so that a tile without mass gives 0 and not NaN.
    top, total = tl.full([ROWS], -1e37, cap.dtype), tl.zeros([ROWS], cap.dtype)
    for left in range(0, m, COLUMNS):
        j = left + tl.arange(0, COLUMNS)
        cost = tl.minimum(_power(_distances(x, y, i, j, n, m, dim, NORM, DEPTH), P), cap)
        logs = tl.load(v + k * m + j, mask=j < m, other=float("-inf"))
        exponents = logs[None, :] - beta * cost
        peak = tl.maximum(top, tl.max(exponents, 1))
        total = total * tl.exp(top - peak) + tl.sum(tl.exp(exponents - peak[:, None]), 1)
        top = peak
    tl.store(out + k * n + i, top + tl.log(total), mask=i < n)


@triton.jit
def moments_kernel(
    x: tl.tensor,
    y: tl.tensor,
    u: tl.tensor,
    v: tl.tensor,
    betas: tl.tensor,
    caps: tl.tensor,
    sums: tl.tensor,
    pulls: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
    GRADIENT: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    k = (tl.program_id(0) // tl.cdiv(n, ROWS)).to(tl.int64)
    i = tl.program_id(0) % tl.cdiv(n, ROWS) * ROWS + tl.arange(0, ROWS)
    x, y, beta, cap = x + k * dim * n, y + k * dim * m, tl.load(betas + k), tl.load(caps + k)
    offsets = tl.load(u + k * n + i, mask=i < n, other=float("-inf"))
    kept, lost, spent = tl.zeros_like(offsets), tl.zeros_like(offsets), tl.zeros_like(offsets)
    for left in range(0, m, COLUMNS):
        j = left + tl.arange(0, COLUMNS)
        distance = _distances(x, y, i, j, n, m, dim, NORM, DEPTH)
        cost = tl.minimum(_power(distance, P), cap)
        logs = tl.load(v + k * m + j, mask=j < m, other=float("-inf"))
        mass = tl.exp(offsets[:, None] + (logs[None, :] - beta * cost))
        near = tl.where(cost < cap, mass, 0)
        kept, lost, spent = (
            kept + tl.sum(near, 1),
            lost + tl.sum(mass - near, 1),
            spent + tl.sum(mass * cost, 1),
        )
        if GRADIENT:
            strength = near * P * cost / distance
            strength = tl.where(distance > 0, strength if NORM == 1 else strength / distance, 0)
            for start in range(0, dim, DEPTH):
                d = start + tl.arange(0, DEPTH)
                gaps = _gaps(x, y, i, j, d, n, m, dim)
                if NORM == 1:
                    gaps = (gaps > 0).to(gaps.dtype) - (gaps < 0).to(gaps.dtype)
                places = pulls + (k * dim + d[:, None]) * n + i[None, :]
                inside = (d[:, None] < dim) & (i[None, :] < n)
                # No other program has these rows; the atomic only orders this one's own updates.
                tl.atomic_add(places, tl.sum(strength[None, :, :] * gaps, 2), inside, "relaxed")
    tl.store(sums + (3 * k) * n + i, kept, mask=i < n)
    tl.store(sums + (3 * k + 1) * n + i, lost, mask=i < n)
    tl.store(sums + (3 * k + 2) * n + i, spent, mask=i < n)


def tiling(dim: int, norm: int, p: float) -> dict[str, Any]:
    rows, columns, depth = (64, 64, 1) if dim <= 8 else (32, 32, 8)
    return {"NORM": norm, "P": p, "ROWS": rows, "COLUMNS": columns, "DEPTH": depth}


def _run(kernel: Any, tensors: list[Tensor], norm: int, p: float, **more: Any) -> None:
    (batch, dim, n), m = tensors[0].shape, tensors[1].shape[2]
    tiles = tiling(dim, norm, p)
    launch(kernel, (batch * triton.cdiv(n, tiles["ROWS"]),), *tensors, n, m, dim, **tiles, **more)


def logsumexp(
    x: Tensor, y: Tensor, v: Tensor, beta: Tensor, cap: Tensor, norm: int, p: float
) -> Tensor:
    """Shapes: (B, D, N), (B, D, M), (B, M), (B,), (B,) -> (B, N). All are contiguous."""
    out = x.new_empty(len(x), x.shape[2])
    _run(logsumexp_kernel, [x, y, v, beta, cap, out], norm, p)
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
    sums, pulls = x.new_empty(len(x), 3, x.shape[2]), x.new_zeros(x.shape if gradient else (1,))
    _run(moments_kernel, [x, y, u, v, beta, cap, sums, pulls], norm, p, GRADIENT=gradient)
    return sums, pulls
