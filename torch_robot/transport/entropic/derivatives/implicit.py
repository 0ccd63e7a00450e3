"""Gradients through an entropic plan, by implicit differentiation.

The plan is exp(u[i] + v[j] - cost[i, j] / eps), where u and v are whatever gives it the weights as
its marginals. So they change by the solution of one linear system, whose right side is what the
marginals would be off by if they stayed. No iteration of the solver is kept.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, send, widest_float
from torch_robot._precision import product
from torch_robot.transport.checks.refusal import refusing
from torch_robot.transport.cost.gradient import gradient_in_x, gradient_weights
from torch_robot.transport.cost.pair import call_cost, with_finite_padding
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.coupling import LinearMap
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.derivatives.linear_system import solve_marginals
from torch_robot.transport.problem import Problem

_Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_FIRST_ORDER_ONLY = (
    "A differentiable plan has no second derivative. Detach the first gradient, or take finite "
    "differences of it."
)
# The gradient of a log-plan is a difference of terms as large as one over the ridge, which is a
# multiple of the rounding. So that counts as at least this many roundings of the widest type.
_LOG_ROUNDINGS = 2.0**12


class _MetricCosts(torch.autograd.Function):
    """A named cost's matrix, as right for close pairs and far outliers as the solver's was."""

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
            None if gradient is None else refusing(_FIRST_ORDER_ONLY, gradient, upstream, x, y)
            for gradient in (in_x, in_y)
        )


def differentiable_costs(problem: Problem) -> Tensor:
    """The matrix (B, N, M), not capped, joined to the graph of what it comes from."""
    if problem.is_metric:
        return _MetricCosts.apply(problem, *problem.points)
    return call_cost(problem) if problem.matrix is None else problem.matrix


class _Balanced(torch.autograd.Function):
    """u and v, as functions of the excess (B, N) and (B, M) of the marginals."""

    @staticmethod
    def forward(ctx: Any, solve: _Solve, scaling: Scaling, *excess: Tensor) -> Any:
        ctx.solve = solve
        ctx.save_for_backward(*excess)
        return scaling.u.clone(), scaling.v.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        with torch.no_grad(), no_autocast(upstream[0].device):
            changes = [-change for change in ctx.solve(*upstream)]
        sources = *upstream, *ctx.saved_tensors
        return None, None, *(refusing(_FIRST_ORDER_ONLY, change, *sources) for change in changes)


def _shares(weights: Tensor | None, like: Tensor) -> Tensor | float:
    """The weights as a marginal, if they can have a gradient. Padding gets none."""
    if weights is None:
        return 0.0
    weights = weights.to(like.dtype).where(weights > 0, 0)
    return weights / weights.sum(1, keepdim=True)


def _penalised(weights: Tensor | None, rho: Any, logs: Tensor, beta: Tensor) -> Tensor:
    """The marginal (B, N) that a penalty asks for, while the scaling has the logarithms `logs`."""
    has_mass = logs > -torch.inf
    given = logs.new_full((), 1 / logs.shape[1]) if weights is None else weights.to(logs.dtype)
    own, slack = given.where(has_mass, 1).log(), (1 / rho / beta).to(logs.dtype)[:, None]
    return (own + slack * (own - logs.where(has_mass, 0))).exp().where(has_mass, 0)


class _Joined:
    """The plan with that `scaling`, computed in `dtype` from the inputs of `problem`."""

    def __init__(
        self, problem: Problem, scaling: Scaling, dtype: torch.dtype, solve: _Solve
    ) -> None:
        self._problem = with_finite_padding(problem).converted(dtype)
        fixed = Scaling._make(send(part.to(dtype), problem.like.device) for part in scaling)
        self._beta, self._strips = fixed.beta[:, None, None], strips(problem)

        def marginals(rows: slice) -> tuple[Tensor, Tensor]:
            mass = self._masses(rows, fixed.u, fixed.v, kept=False)
            return mass.sum(2), mass.sum(1)

        rows, columns = zip(*self._by_strip(marginals), strict=True)
        if problem.is_penalised:
            of_x = _penalised(problem.a, problem.rho_x, fixed.u, fixed.beta)
            of_y = _penalised(problem.b, problem.rho_y, fixed.v, fixed.beta)
            wanted: tuple[Tensor | float, Tensor | float] = of_x, of_y
        else:
            wanted = _shares(problem.a, fixed.u), _shares(problem.b, fixed.v)
        excess = torch.cat(rows, 1) - wanted[0], sum(columns) - wanted[1]
        self._u, self._v = _Balanced.apply(solve, fixed, *excess)

    def _logs(self, rows: slice, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """A strip (B, rows, M) of the plan's logarithm, and which pairs are under the cap."""
        part = self._problem.restrict(rows, slice(None))
        costs = differentiable_costs(part)
        cap = (
            2 * part.lam.to(costs.dtype)[:, None, None]
            if isinstance(part.lam, Tensor)
            else 2 * part.lam
        )
        under = costs < cap
        offsets = u[:, rows, None] + v[:, None]
        return torch.addcmul(offsets, costs.where(under, cap), self._beta, value=-1), under

    def _masses(self, rows: slice, u: Tensor, v: Tensor, kept: bool) -> Tensor:
        logs, under = self._logs(rows, u, v)
        return logs.exp().where(under, 0) if kept else logs.exp()

    def _by_strip(self, reduce: Callable[[slice], Any]) -> list[Any]:
        """Of several strips each is computed again during backward, so that no matrix is held."""
        with no_autocast(self._beta.device):
            if len(self._strips) == 1 or not torch.is_grad_enabled():
                return [reduce(rows) for rows in self._strips]
            return [checkpoint(reduce, rows, use_reentrant=False) for rows in self._strips]

    def log_plan(self, kept: bool) -> Tensor:
        def strip(rows: slice) -> Tensor:
            logs, under = self._logs(rows, self._u, self._v)
            has_mass = logs > -torch.inf
            return logs.where(has_mass & under if kept else has_mass, -torch.inf)

        return torch.cat(self._by_strip(strip), 1)

    def plan(self, kept: bool) -> Tensor:
        return torch.cat(self._by_strip(lambda rows: self._masses(rows, self._u, self._v, kept)), 1)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        has_mass = (self._u if transpose else self._v)[..., None] > -torch.inf
        values = values.to(self._beta).where(has_mass, 0)

        def moved(rows: slice) -> Tensor:
            mass = self._masses(rows, self._u, self._v, kept)
            return product(mass.mT, values[:, rows]) if transpose else product(mass, values)

        parts = self._by_strip(moved)
        return sum(parts[1:], parts[0]) if transpose else torch.cat(parts, 1)


class ImplicitPlan(LinearMap):
    """The plan `solved` with that `scaling`, joined to `problem`. `dtype` is the solver's."""

    def __init__(
        self, problem: Problem, solved: LinearMap, scaling: Scaling, dtype: torch.dtype
    ) -> None:
        self._problem, self._solved, self._scaling = problem, solved, scaling
        self.shape = problem.shape
        self._widest = widest_float(problem.like.device)
        self._dtype = torch.float32 if self._widest == torch.float32 else dtype

    def _joined(self, for_logs: bool = False) -> _Joined:
        dtype, rounding = self._dtype, torch.finfo(self._dtype).eps
        if for_logs:
            dtype = self._widest
            rounding = max(rounding, _LOG_ROUNDINGS * torch.finfo(dtype).eps)
        beta = send(self._scaling.beta.to(self._widest), self._problem.like.device)
        of_x, of_y = self._problem.softness(self._widest)
        settings: dict[str, Any] = {
            "rounding": rounding,
            "slack": (of_x / beta, of_y / beta),
            "dense": for_logs,
        }
        solve = functools.partial(solve_marginals, self._solved, **settings)
        return _Joined(self._problem, self._scaling, dtype, solve)

    def plan(self, kept: bool = False) -> Tensor:
        return self._joined().plan(kept)

    def log_plan(self, kept: bool = False) -> Tensor:
        return self._joined(for_logs=True).log_plan(kept)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        return self._joined().apply(values, transpose, kept)
