"""Costs and their gradients in plain torch, for any device."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot.transport.cost.numba_matrix import (
    PRODUCT_DIMENSION,
    full_precision_products,
    given_costs,
)
from torch_robot.transport.problem import Problem

# Differences of listed pairs are formed this many numbers at a time.
_CHUNK = 2**22


def _uses_products(problem: Problem) -> bool:
    precise = problem.like.dtype == torch.float64 or full_precision_products()
    return problem.norm == 2 and problem.points[0].shape[2] >= PRODUCT_DIMENSION and precise


def _centre(y: Tensor) -> Tensor:
    return y[:, :: max(y.shape[1] // 9, 1)].median(dim=1, keepdim=True).values


def _gaps(x: Tensor, y: Tensor, pairs: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """k, i, j and x[k, i] - y[k, j] for the `pairs` (E, 3), a chunk at a time."""
    batch = max(len(x), len(y))
    x, y = x.expand(batch, -1, -1), y.expand(batch, -1, -1)
    for part in pairs.split(max(_CHUNK // x.shape[2], 1)):
        k, i, j = part.unbind(1)
        yield k, i, j, x[k, i] - y[k, j]


def _distances_by_products(x: Tensor, y: Tensor) -> Tensor:
    centre = _centre(y)
    left, right = x - centre, y - centre
    both = left.square().sum(2)[:, :, None] + right.square().sum(2)[:, None]
    squared = torch.baddbmm(both, left, right.expand(len(left), -1, -1).mT, alpha=-2)
    # Close pairs lose their digits to cancellation, so they are subtracted directly.
    doubtful = ~(squared > both.mul_(1 / 16 if x.dtype == torch.float32 else 1 / 1024))
    distances = squared.sqrt_()
    for k, i, j, gaps in _gaps(x, y, doubtful.nonzero()):
        distances[k, i, j] = torch.linalg.vector_norm(gaps, dim=-1)
    return distances


def pairwise(problem: Problem, may_wait: bool) -> Tensor:
    """The costs (B, N, M), not capped. `may_wait` allows a read from the device."""
    if not problem.is_metric:
        return given_costs(problem)
    x, y = problem.points
    if may_wait and _uses_products(problem):
        distances = _distances_by_products(x, y)
    elif x.shape[2] >= PRODUCT_DIMENSION:
        distances = torch.cdist(x, y, problem.norm, "donot_use_mm_for_euclid_dist")
    else:
        distances = x.new_zeros(max(len(x), len(y)), *problem.shape[1:])
        for left, right in zip(x.unbind(2), y.unbind(2), strict=True):
            gap = left[:, :, None] - right[:, None]
            distances = distances.add_(gap.abs_() if problem.norm == 1 else gap.square_())
        distances = distances if problem.norm == 1 else distances.sqrt_()
    return (distances if problem.p == 1 else distances.pow_(problem.p)).expand(problem.shape)


def pull_weights(problem: Problem, mass: Tensor, costs: Tensor) -> Tensor:
    """w such that a pair adds w * (x - y) to the gradient, or w * sign(x - y) in the 1-norm."""
    exponent = 1 - problem.norm / problem.p
    if exponent == 0:
        return problem.p * mass
    return torch.where(costs > 0, problem.p * mass * costs**exponent, 0)


def direction(gap: Tensor, norm: int) -> Tensor:
    return gap if norm == 2 else gap.sign()


def pull(problem: Problem, weights: Tensor) -> Tensor:
    """The gradient (B, N, D) in x from `pull_weights` (B, N, M)."""
    x, y = (points.expand(len(weights), -1, -1) for points in problem.points)
    if not _uses_products(problem):
        sums = [
            (weights * direction(left[:, :, None] - right[:, None], problem.norm)).sum(2)
            for left, right in zip(x.unbind(2), y.unbind(2), strict=True)
        ]
        return torch.stack(sums, dim=2)
    centre, totals = _centre(y), weights.sum(2, keepdim=True)
    left, right = x - centre, y - centre
    gradient = (left * totals).sub_(weights @ right)
    # Where the two terms nearly cancel, as beside a near duplicate, the row is summed directly.
    size = torch.linalg.vector_norm(left, dim=2) * totals[..., 0]
    doubtful = torch.linalg.vector_norm(gradient, dim=2) < size * torch.finfo(x.dtype).eps ** 0.5
    rows = doubtful.nonzero()
    suspect = weights[doubtful]
    heavy = (suspect > suspect.amax(1, keepdim=True) * torch.finfo(x.dtype).eps ** 2).nonzero()
    gradient[doubtful] = 0
    pairs = torch.cat([rows[heavy[:, 0]], heavy[:, 1:]], dim=1)
    for k, i, j, gaps in _gaps(x, y, pairs):
        gradient.index_put_((k, i), weights[k, i, j][:, None] * gaps, accumulate=True)
    return gradient
