"""Fixed samples of a problem, from which its costs are judged without visiting them all."""

import functools

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import CPU, is_cuda, widest_float
from torch_robot._types import Array
from torch_robot.transport.problem import Problem

_GOLDEN = 0.6180339887498949


def scattered(count: int, like: Tensor, step: float = _GOLDEN) -> Tensor:
    """Make `count` numbers in (0, 1) an irrational `step` apart, so that they match no period."""
    return (torch.arange(1, count + 1, dtype=like.dtype, device=like.device) * step).frac()


def at_levels(weights: Tensor, levels: Tensor) -> Tensor:
    """Where the cumulative `weights` (B, N) pass each of the shares `levels` (K,): (B, K)."""
    reached = weights.cumsum(1)
    found = torch.searchsorted(reached, levels * reached[:, -1:], right=True)
    return found.clamp_(max=weights.shape[1] - 1)


@functools.lru_cache(16)
def _spaced(length: int, size: int) -> Array:
    return (np.arange(1, size + 1) * _GOLDEN % 1 * length).astype(np.int64)


def evenly(length: int, size: int, device: torch.device = CPU) -> Tensor | slice:
    """Choose `size` of `length` points as `at_levels` does for equal weights."""
    if length <= size:
        return slice(None)
    if is_cuda(device):  # A CUDA graph could not replay an upload.
        return (scattered(size, torch.empty(0, dtype=torch.float64, device=device)) * length).long()
    return torch.from_numpy(_spaced(length, size))  # Torch's threads would spin afterwards.


def _take(tensor: Tensor | None, index: Tensor | None) -> Tensor | None:
    if tensor is None or index is None:
        return tensor
    return torch.take_along_dim(tensor, index[..., None], 1)


def sample(problem: Problem, size: int, by_mass: bool) -> Problem:
    """The problem between at most `size` points a side, with no gradient attached.

    A side that is longer is drawn from its points with mass: in proportion to it, or else evenly.
    """
    problem, (batch, n, m) = problem.map(Tensor.detach), problem.shape
    dtype, device = widest_float(problem.like.device), problem.like.device
    if problem.a is None and problem.b is None:
        return problem.restrict(evenly(n, size, device), evenly(m, size, device))

    def draw(weights: Tensor | None, length: int) -> Tensor | None:
        if length <= size:
            return None
        if weights is None:
            weights = torch.ones(1, length, dtype=dtype, device=device)
        weights = (weights if by_mass else weights > 0).to(dtype)
        return at_levels(weights, scattered(size, weights))

    rows, columns = draw(problem.a, n), draw(problem.b, m)
    matrix = _take(problem.matrix, rows)
    if matrix is not None and columns is not None:
        matrix = torch.take_along_dim(matrix, columns[:, None], 2)
    return problem._replace(
        shape=(batch, min(n, size), min(m, size)),
        x=_take(problem.x, rows),
        y=_take(problem.y, columns),
        matrix=matrix,
        a=problem.a if rows is None else None,
        b=problem.b if columns is None else None,
    )


def have_collapsed(costs: Array, caps: Array | float) -> bool:
    """Whether nearly all rows want one column, or the reverse, and the cap does not end that.

    An auction is then a long price war.
    """
    some = costs[:, :: costs.shape[1] // 64, :: costs.shape[1] // 64]
    wanted = max(min(len(set(one.argmin(axis))) for axis in (0, 1)) for one in some)
    return wanted <= 2 and bool((np.median(some, (1, 2)) < caps).all())
