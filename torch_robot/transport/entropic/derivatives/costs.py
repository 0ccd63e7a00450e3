"""The costs of a problem, joined to the graph of the inputs that they come from."""

from typing import Any

import torch
from torch import Tensor

from torch_robot._devices import no_autocast
from torch_robot.transport.checks.refusal import refusing
from torch_robot.transport.cost.gradient import gradient_in_x, gradient_weights
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.problem import Problem

FIRST_ORDER_ONLY = (
    "A differentiable plan has no second derivative. Detach the first gradient, or take finite "
    "differences of it."
)


class _MetricCosts(torch.autograd.Function):
    """The matrix of a named cost, as accurate for close pairs and far outliers as the solver's."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, x: Tensor, y: Tensor) -> Tensor:
        costs, ctx.problem = pairwise(problem).contiguous(), problem._replace(x=None, y=None)
        ctx.save_for_backward(x, y, costs)
        return costs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        x, y, costs = ctx.saved_tensors
        problem, (_, of_x, of_y) = ctx.problem._replace(x=x, y=y), ctx.needs_input_grad
        with torch.no_grad(), no_autocast(x.device):
            weights = gradient_weights(problem, upstream, costs).where(upstream != 0, 0)
            in_x = gradient_in_x(problem, weights).sum_to_size(x.shape) if of_x else None
            in_y = (
                gradient_in_x(problem.transposed(), weights.mT).sum_to_size(y.shape)
                if of_y
                else None
            )
        return None, *(
            None if gradient is None else refusing(FIRST_ORDER_ONLY, gradient, upstream, x, y)
            for gradient in (in_x, in_y)
        )


def differentiable_costs(problem: Problem) -> Tensor:
    """The matrix (B, N, M), not capped, joined to the graph of what it comes from."""
    if problem.is_metric:
        return _MetricCosts.apply(problem, *problem.points)
    return call_cost(problem) if problem.matrix is None else problem.matrix


def capped_costs(problem: Problem) -> tuple[Tensor, Tensor]:
    """The matrix with its cap, which passes a gradient to lam, and which pairs are under that."""
    costs, lam = differentiable_costs(problem), problem.lam
    cap = 2 * lam.to(costs.dtype)[:, None, None] if isinstance(lam, Tensor) else 2 * lam
    under = costs < cap
    return costs.where(under, cap), under
