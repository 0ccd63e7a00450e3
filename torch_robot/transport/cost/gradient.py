"""The gradient of a plan's cost in the points, in plain torch."""

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot._precision import on_tensor_cores, product
from torch_robot.transport.cost.products import (
    listed_differences,
    robust_centre,
    uses_products,
)
from torch_robot.transport.problem import Problem


def gradient_weights(problem: Problem, mass: Tensor, costs: Tensor) -> Tensor:
    """The weight w of each pair in the gradient.

    A pair adds w * (x - y), or w * sign(x - y) in the 1-norm.
    """
    exponent = 1 - problem.norm / problem.p
    if exponent == 0:
        return problem.p * mass
    return torch.where(costs > 0, problem.p * mass * costs**exponent, 0)


def direction(difference: Tensor, norm: int) -> Tensor:
    return difference if norm == 2 else difference.sign()


def gradient_in_x(problem: Problem, weights: Tensor, may_wait: bool = True) -> Tensor:
    """The gradient (B, N, D) in x from `gradient_weights` (B, N, M)."""
    x, y = (points.expand(len(weights), -1, -1) for points in problem.points)
    if not uses_products(problem):
        sums = [
            (weights * direction(left[:, :, None] - right[:, None], problem.norm)).sum(2)
            for left, right in zip(x.unbind(2), y.unbind(2), strict=True)
        ]
        return torch.stack(sums, dim=2)
    # Double precision has digits to spare, so no row needs to be checked. Tensor cores truncate
    # their sums, and have too few digits for the difference below.
    widened = not may_wait or (on_tensor_cores(x) and widest_float(x.device) == torch.float64)
    if widened:
        x, y, weights = x.double(), y.double(), weights.double()
    centre, totals = robust_centre(y), weights.sum(2, keepdim=True)
    left, right = x - centre, y - centre
    gradient = (left * totals).sub_(product(weights, right))
    if widened:
        return gradient.to(problem.like.dtype)
    # Where the two terms nearly cancel, as beside a near duplicate, the row is summed directly.
    size = torch.linalg.vector_norm(left, dim=2) * totals[..., 0].abs()
    doubtful = torch.linalg.vector_norm(gradient, dim=2) < size * torch.finfo(x.dtype).eps ** 0.5
    rows = doubtful.nonzero()
    suspect = weights[doubtful].abs()
    heavy = (suspect > suspect.amax(1, keepdim=True) * torch.finfo(x.dtype).eps ** 2).nonzero()
    gradient[doubtful] = 0
    pairs = torch.cat([rows[heavy[:, 0]], heavy[:, 1:]], dim=1)
    for k, i, j, differences in listed_differences(x, y, pairs):
        gradient.index_put_((k, i), weights[k, i, j][:, None] * differences, accumulate=True)
    return gradient
