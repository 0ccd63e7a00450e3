"""Cost matrices on the CPU, right for close pairs and far outliers alike."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import CPU, as_array, no_autocast
from torch_robot._precision import onednn_is_exact, product_type
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import distances
from torch_robot.kernels.cpu.support import scans
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.pair import given_costs
from torch_robot.transport.cost.products import (
    ACCURATE_SHARE,
    PRODUCT_DIMENSION,
)
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.problem import Problem

# Up to this many pairs, subtracting points is quicker than setting up a product.
_FEW_PAIRS = 48**2
_FEW_PAIRS_DIMENSION = 256  # That holds up to this dimension.
# Subtracting is also quicker than a batch of products that have up to this many pairs each.
_TINY_PAIRS = 32**2
# That holds from this dimension on. Manhattan sums then run along each pair too.
_LONG_DIMENSION = 64
_LONGEST_PRODUCT = 2**33  # Ctrl-C gets its chance after this many multiplications.
_ONEDNN_SIDE = 384  # oneDNN pays for its copies if all three sizes of a product reach this.
_ONEDNN_STRIP = 2**18  # It fills this many entries at a time, so that its buffers are reused.


def subtracts(pairs: int, dim: int) -> bool:
    """Whether Euclidean costs come from differences, and not from inner products."""
    return dim < PRODUCT_DIMENSION or (pairs <= _FEW_PAIRS and dim <= _FEW_PAIRS_DIMENSION)


@cache
def _prefers_onednn() -> bool:
    """Whether to multiply with oneDNN.

    `torch.mm` runs on MKL, which leaves AMD's AVX-512 unused and so takes twice as long.
    """
    info = Path("/proc/cpuinfo")
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return wide and info.exists() and "AuthenticAMD" in info.read_text()


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    """`torch.mm`, a few rows at a time if it would take long."""
    (n, dim), m = left.shape, right.shape[1]
    large = min(n, m, dim) >= _ONEDNN_SIDE and left.dtype == torch.float32
    by_onednn = large and onednn_is_exact() and _prefers_onednn()
    height = max(_ONEDNN_STRIP // m if by_onednn else _LONGEST_PRODUCT // (m * dim), 64)
    if n <= height and not by_onednn:
        torch.mm(left, right, out=out)
        return
    weight = right.T.to_mkldnn() if by_onednn else None
    for rows, part in zip(left.split(height), out.split(height), strict=True):
        if weight is None:
            torch.mm(rows, right, out=part)
        else:
            with no_autocast(CPU):
                part.copy_(torch.nn.functional.linear(rows.to_mkldnn(), weight).to_dense())


def _inner_products(x: Array, y: Array, out: Array) -> None:
    single = len(out) == 1  # `mm` is quicker than `bmm` on a batch of one.
    arrays = (x[0], y[0].T, out[0]) if single else (x, y.swapaxes(1, 2), out)
    left, right, products = map(torch.from_numpy, arrays)
    # Autocast leaves all three forms alone.
    if product_type(left) != left.dtype:
        products.copy_(left.double() @ right.double())
    elif single:
        _multiply(left, right, products)
    else:
        torch.bmm(left.expand(len(out), -1, -1), right.expand(len(out), -1, -1), out=products)


def product_costs(x: Array, y: Array, p: float, out: Array) -> bool:
    """Fill `out` (B, N, M) with Euclidean costs. True if that proved all coordinates finite."""
    centre = np.empty((len(y), y.shape[2]), y.dtype)
    # Centring copies both clouds, so it is done only where it saves digits.
    left, right = x, y
    if distances.lies_far_out(y, centre):
        with np.errstate(over="ignore", invalid="ignore"):
            left, right = x - centre[:, None], y - centre[:, None]
    squares = np.empty(left.shape[:2], x.dtype), np.empty(right.shape[:2], y.dtype)
    finite = distances.squared_norms(left, squares[0]) & distances.squared_norms(right, squares[1])
    _inner_products(left, right, out)
    task = partial(
        distances.costs_from_products, x, y, *squares, p, ACCURATE_SHARE[x.itemsize], out
    )
    spread(task, len(out) * x.shape[1], out.size / 4)
    return finite


def metric_costs(x: Array, y: Array, norm: int, p: float, batch: int = 1) -> Array:
    """The costs (B, N, M) between x (B, N, D) and y (B, M, D).

    A side with a batch of one is shared.
    """
    (_, n, dim), m = x.shape, y.shape[1]
    out = np.empty((batch, n, m), x.dtype)
    if norm == 2 and subtracts(out.size, dim):
        tame: list[bool] = []
        spread(
            lambda start, stop: tame.append(distances.tame_costs(x, y, p, out, start, stop)),
            batch * n,
            out.size * dim / 16,
        )
        if all(tame):
            return out
    if norm == 2 and batch > 1 and n * m <= _TINY_PAIRS and dim >= _LONG_DIMENSION:
        spread(partial(distances.few_long_costs, x, y, p, out), batch, out.size * dim / 16)
        return out
    if norm == 1 and dim >= _LONG_DIMENSION:
        task = partial(distances.long_manhattan_costs, x, y, p, out)
        spread(task, batch * n, out.size * dim / 16)
        return out
    if norm == 1 or dim < PRODUCT_DIMENSION:
        axes = np.ascontiguousarray(y.transpose(0, 2, 1), np.float64)
        spread(
            partial(distances.direct_costs, x, axes, norm, p, out), batch * n, out.size * dim / 2
        )
        return out
    product_costs(x, y, p, out)
    return out


def cost_array(problem: Problem) -> Array:
    """The matrix (B, N, M) of any problem, not capped. It may share the caller's memory.

    A device computes its own costs.
    """
    if not problem.like.is_cpu:
        return as_array(pairwise(problem.map(torch.Tensor.detach)))
    if problem.matrix is not None and problem.matrix.shape == problem.shape:
        return as_array(problem.matrix)
    if not problem.is_metric:
        return as_array(given_costs(problem))
    x, y = map(as_array, problem.points)
    return metric_costs(x, y, problem.norm, problem.p, problem.shape[0])


def transposed_array(costs: Array) -> Array:
    """Transpose `costs` (B, N, M) into a contiguous array (B, M, N)."""
    out = np.empty_like(costs.swapaxes(1, 2), order="C")
    spread(partial(scans.transpose_batch, costs, out), costs.shape[2], costs.size)
    return out
