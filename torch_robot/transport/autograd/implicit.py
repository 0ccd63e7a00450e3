"""Gradients through an entropic plan, by implicit differentiation.

The plan is exp(u[i] + v[j] - cost[i, j] / eps), where u and v are whatever gives it the weights as
its marginals. So they change by the solution of one linear system, whose right side is what the
marginals would be off by if they stayed. No iteration of the solver is kept.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, send, widest_float
from torch_robot._precision import product
from torch_robot.transport.autograd.marginals import solve_marginals
from torch_robot.transport.cost.gradient import pull, pull_weights
from torch_robot.transport.cost.pair import call_cost, with_finite_padding
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Coupling


class _MetricCosts(torch.autograd.Function):
    """A named cost's matrix, as right for close pairs and far outliers as the solver's was."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, x: Tensor, y: Tensor) -> Tensor:
        costs, ctx.problem = pairwise(problem).contiguous(), problem._replace(x=None, y=None)
        ctx.save_for_backward(x, y, costs)
        return costs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        x, y, costs = ctx.saved_tensors
        problem, (_, of_x, of_y) = ctx.problem._replace(x=x, y=y), ctx.needs_input_grad
        with no_autocast(x.device):
            weights = pull_weights(problem, upstream, costs).where(upstream != 0, 0)
            in_x = pull(problem, weights).sum_to_size(x.shape) if of_x else None
            in_y = pull(problem.transposed(), weights.mT).sum_to_size(y.shape) if of_y else None
        return None, in_x, in_y


class _Balanced(torch.autograd.Function):
    """u and v, as functions of the excess (B, N) and (B, M) of the marginals."""

    @staticmethod
    def forward(ctx: Any, solved: Coupling, scaling: Scaling, *excess: Tensor) -> Any:
        ctx.solved, ctx.rounding = solved, torch.finfo(excess[0].dtype).eps
        return scaling.u.clone(), scaling.v.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        with no_autocast(upstream[0].device):
            rows, columns = solve_marginals(ctx.solved, upstream[0], upstream[1], ctx.rounding)
        return None, None, -rows, -columns


def _shares(weights: Tensor | None, like: Tensor) -> Tensor | float:
    """The weights as a marginal, if they can have a gradient. Padding gets none."""
    if weights is None:
        return 0.0
    weights = weights.to(like.dtype).where(weights > 0, 0)
    return weights / weights.sum(1, keepdim=True)


class ImplicitPlan(Coupling):
    """The plan `solved` with that `scaling`, joined to `problem`. `dtype` is the solver's."""

    def __init__(
        self, problem: Problem, solved: Coupling, scaling: Scaling, dtype: torch.dtype
    ) -> None:
        device = problem.like.device
        dtype = torch.float32 if widest_float(device) == torch.float32 else dtype
        self._problem = with_finite_padding(problem).converted(dtype)
        fixed = Scaling._make(send(part.to(dtype), device) for part in scaling)
        self._beta, self._strips = fixed.beta[:, None, None], strips(problem)

        def marginals(rows: slice) -> tuple[Tensor, Tensor]:
            mass = self._masses(rows, fixed.u, fixed.v, kept=False)
            return mass.sum(2), mass.sum(1)

        rows, columns = zip(*self._by_strip(marginals), strict=True)
        excess = (
            torch.cat(rows, 1) - _shares(problem.a, fixed.u),
            sum(columns) - _shares(problem.b, fixed.v),
        )
        self._u, self._v = _Balanced.apply(solved, fixed, *excess)

    def _masses(self, rows: slice, u: Tensor, v: Tensor, kept: bool) -> Tensor:
        """A strip (B, rows, M) of the plan."""
        part = self._problem.restrict(rows, slice(None))
        if part.is_metric:
            costs = _MetricCosts.apply(part, *part.points)
        else:
            costs = call_cost(part) if part.matrix is None else part.matrix
        cap = (
            2 * part.lam.to(costs.dtype)[:, None, None]
            if isinstance(part.lam, Tensor)
            else 2 * part.lam
        )
        under = costs < cap
        mass = torch.addcmul(
            u[:, rows, None] + v[:, None], costs.where(under, cap), self._beta, value=-1
        ).exp()
        return mass.where(under, 0) if kept else mass

    def _by_strip(self, reduce: Callable[[slice], Any]) -> list[Any]:
        """Of several strips each is computed again during backward, so that no matrix is held."""
        with no_autocast(self._beta.device):
            if len(self._strips) == 1 or not torch.is_grad_enabled():
                return [reduce(rows) for rows in self._strips]
            return [checkpoint(reduce, rows, use_reentrant=False) for rows in self._strips]

    def plan(self, kept: bool = False) -> Tensor:
        return torch.cat(self._by_strip(lambda rows: self._masses(rows, self._u, self._v, kept)), 1)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        has_mass = (self._u if transpose else self._v)[..., None] > -torch.inf
        values = values.to(self._beta).where(has_mass, 0)

        def moved(rows: slice) -> Tensor:
            mass = self._masses(rows, self._u, self._v, kept)
            return product(mass.mT, values[:, rows]) if transpose else product(mass, values)

        parts = self._by_strip(moved)
        return sum(parts[1:], parts[0]) if transpose else torch.cat(parts, 1)
