"""Cost matrices in plain torch, for any device."""

import torch
from torch import Tensor

from torch_robot.transport.cost.pair import given_costs
from torch_robot.transport.cost.products import (
    PRODUCT_DIMENSION,
    SOUND_SHARE,
    listed_gaps,
    robust_centre,
    uses_products,
)
from torch_robot.transport.problem import Problem


def _distances_by_products(x: Tensor, y: Tensor) -> Tensor:
    centre = robust_centre(y)
    left, right = x - centre, y - centre
    both = left.square().sum(2)[:, :, None] + right.square().sum(2)[:, None]
    squared = torch.baddbmm(both, left, right.expand(len(left), -1, -1).mT, alpha=-2)
    # Close pairs lose their digits to cancellation, so they are subtracted directly.
    doubtful = ~(squared > both.mul_(SOUND_SHARE[x.element_size()]))
    distances = squared.sqrt_()
    for k, i, j, gaps in listed_gaps(x, y, doubtful.nonzero()):
        distances[k, i, j] = torch.linalg.vector_norm(gaps, dim=-1)
    return distances


def pairwise(problem: Problem, may_wait: bool) -> Tensor:
    """The costs (B, N, M), not capped. `may_wait` allows a read from the device."""
    if not problem.is_metric:
        return given_costs(problem)
    x, y = problem.points
    if may_wait and uses_products(problem):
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
