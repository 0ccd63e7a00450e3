"""A temperature that is a tensor, and may be learnt.

Multiplying the costs, lam, rho and eps by one factor multiplies the value by it, and leaves the
plan as it is. So the solver gets eps as a number, and the others are divided by the ratio of the
tensor to that number. The ratio is exactly one, and it carries the gradient.
"""

from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import widest_float
from torch_robot.transport.cost.pair import without_padding
from torch_robot.transport.cost.products import middle
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, terms_of


def _rescaled(values: Tensor, factor: Tensor, centre: Tensor | float = 0.0) -> Tensor:
    """Stretch `values` about `centre` by `factor`, which equals one and only carries a gradient.

    Infinite values take no part.
    """
    return values + (factor - 1) * (values - centre).nan_to_num(0, 0, 0)


def _divided(problem: Problem, ratio: Tensor) -> Problem:
    one = ratio.new_ones(1, dtype=widest_float(ratio.device))
    for name in set(terms_of(problem.kind)) - {"mass"}:
        scaled: dict[str, Any] = {name: _rescaled(getattr(problem, name) * one, 1 / ratio)}
        problem = problem._replace(**scaled)
    if problem.matrix is not None:
        return problem._replace(matrix=_rescaled(problem.matrix, 1 / ratio))
    factor, function = ratio ** (-1 / problem.p), problem.function
    if function is not None:
        return problem._replace(function=lambda x, y: _rescaled(function(x, y), factor))
    x, y = problem.points
    centre = middle(without_padding(y, problem.b).detach(), 1)
    return problem._replace(x=_rescaled(x, factor, centre), y=_rescaled(y, factor, centre))


def with_number_for_eps(
    problem: Problem, options: Options
) -> tuple[Problem, Options, Tensor | None]:
    """Replace the user's tensor for eps by a number.

    Returns the problem, and a factor for its value.
    """
    eps = options.eps
    if not isinstance(eps, Tensor) or eps.ndim:
        return problem, options, None
    options = options._replace(eps=_checks.positive("eps", eps.item()))
    if not (eps.requires_grad and torch.is_grad_enabled()):
        return problem, options, None
    ratio = (eps / eps.detach()).to(problem.like)
    return _divided(problem, ratio), options, ratio
