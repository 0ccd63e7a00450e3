"""Gradients through an entropic plan, by implicit differentiation.

The plan is exp(u[i] + v[j] - cost[i, j] / eps), where u and v are whatever gives it the weights as
its marginals. So they change by the solution of one linear system, whose right side is what the
marginals would be off by if they stayed. No iteration of the solver is kept.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, send, widest_float
from torch_robot._precision import product
from torch_robot.transport.checks.refusal import refusing
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.coupling import LinearMap
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.derivatives.costs import FIRST_ORDER_ONLY, capped_costs
from torch_robot.transport.entropic.derivatives.linear_system import LinearSystem
from torch_robot.transport.problem import Problem

# The gradient of a log-plan is a difference of terms as large as one over the ridge, and the ridge
# is a multiple of the rounding error. So the rounding error is taken to be at least this many times
# that of the widest type.
_LOG_ROUNDINGS = 2.0**12


class _Balanced(torch.autograd.Function):
    """u and v, as functions of the excess (B, N) and (B, M) of the marginals."""

    @staticmethod
    def forward(ctx: Any, system: LinearSystem, scaling: Scaling, *excess: Tensor) -> Any:
        ctx.system = system
        ctx.save_for_backward(*excess)
        return scaling.u.clone(), scaling.v.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        with torch.no_grad(), no_autocast(upstream[0].device):
            changes = [-change for change in ctx.system.solve(*upstream)]
        sources = *upstream, *ctx.saved_tensors
        return None, None, *(refusing(FIRST_ORDER_ONLY, change, *sources) for change in changes)


class _Dense(torch.autograd.Function):
    """The whole plan or its logarithm, as a function of the capped costs and of both marginals.

    The solver has the `values` already, so the forward pass computes nothing.
    """

    @staticmethod
    def forward(ctx: Any, known: tuple[LinearSystem, Tensor, Tensor, bool], *inputs: Tensor) -> Any:
        ctx.system, values, beta, ctx.is_log = known
        ctx.save_for_backward(values, beta, *inputs)
        return values

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        values, beta, *inputs = ctx.saved_tensors
        with torch.no_grad(), no_autocast(upstream.device):
            plan = values.exp() if ctx.is_log else values
            in_logs = upstream if ctx.is_log else upstream * plan
            s, t = ctx.system.solve_dense(plan, in_logs.sum(2), in_logs.sum(1))
            in_costs = (s[..., None] + t[:, None]).mul_(plan).sub_(in_logs).mul_(beta)
        found = zip((in_costs, s, t), ctx.needs_input_grad[1:], strict=True)
        return None, *(
            refusing(FIRST_ORDER_ONLY, gradient, upstream, *inputs) if is_needed else None
            for gradient, is_needed in found
        )


def _shares(weights: Tensor | None, like: Tensor) -> Tensor:
    """The weights as a marginal, if they can have a gradient. Padding gets none."""
    if weights is None:
        return like.new_zeros(())
    weights = weights.to(like.dtype).where(weights > 0, 0)
    return weights / weights.sum(1, keepdim=True)


def _penalised(weights: Tensor | None, rho: Any, logs: Tensor, beta: Tensor) -> Tensor:
    """The marginal (B, N) that a penalty asks for, while the scaling has the logarithms `logs`."""
    has_mass = logs > -torch.inf
    given = logs.new_full((), 1 / logs.shape[1]) if weights is None else weights.to(logs.dtype)
    own, slack = given.where(has_mass, 1).log(), (1 / rho / beta).to(logs.dtype)[:, None]
    return (own + slack * (own - logs.where(has_mass, 0))).exp().where(has_mass, 0)


class _Joined:
    """The plan with that `scaling`, as a function in `dtype` of the inputs of `problem`."""

    def __init__(self, problem: Problem, scaling: Scaling, dtype: torch.dtype) -> None:
        self._problem, self._strips = with_finite_padding(problem), strips(problem)
        if problem.like.dtype != dtype:
            self._problem = self._problem.converted(dtype)
        self._fixed = Scaling._make(send(part.to(dtype), problem.like.device) for part in scaling)
        self._beta = self._fixed.beta[:, None, None]

    def _marginals(self) -> tuple[Tensor, Tensor]:
        """The sums that the rows and the columns must have, up to a constant."""
        problem, (u, v, beta) = self._problem, self._fixed
        if not problem.is_penalised:
            return _shares(problem.a, u), _shares(problem.b, v)
        of_x = _penalised(problem.a, problem.rho_x, u, beta)
        return of_x, _penalised(problem.b, problem.rho_y, v, beta)

    def _by_strip(self, reduce: Callable[[Problem, slice], Any]) -> list[Any]:
        """Apply `reduce` to each strip.

        If there are several, each is computed again in the backward pass, so that no matrix is
        held.
        """

        def strip(rows: slice) -> Any:
            return reduce(self._problem.restrict(rows, slice(None)), rows)

        with no_autocast(self._beta.device):
            if len(self._strips) == 1:
                return [reduce(self._problem, slice(None))]
            if not torch.is_grad_enabled():
                return [strip(rows) for rows in self._strips]
            return [checkpoint(strip, rows, use_reentrant=False) for rows in self._strips]

    def _logs(self, costs: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return torch.addcmul(u[..., None] + v[:, None], costs, self._beta, value=-1)

    def _costs(self) -> tuple[Tensor, Tensor]:
        """`capped_costs` of the whole problem."""
        parts = self._by_strip(lambda part, rows: capped_costs(part))
        if len(parts) == 1:
            return parts[0]
        costs, under = zip(*parts, strict=True)
        return torch.cat(costs, 1), torch.cat(under, 1)

    def plan(self, system: LinearSystem, kept: bool) -> Tensor:
        (costs, under), values = self._costs(), system.solved.plan()
        values = send(values.to(costs.dtype), costs.device)
        plan = _Dense.apply((system, values, self._beta, False), costs, *self._marginals())
        # Either result is a copy, which the caller may change while autograd holds the plan.
        return plan.where(under, 0) if kept else plan.clone()

    def log_plan(self, system: LinearSystem, kept: bool) -> Tensor:
        costs, under = self._costs()
        values = self._logs(costs.detach(), self._fixed.u, self._fixed.v)
        has_mass = values > -torch.inf
        logs = _Dense.apply((system, values, self._beta, True), costs, *self._marginals())
        return logs.where(has_mass & under if kept else has_mass, -torch.inf)

    def _masses(self, part: Problem, u: Tensor, v: Tensor, kept: bool) -> Tensor:
        costs, under = capped_costs(part)
        masses = self._logs(costs, u, v).exp()
        return masses.where(under, 0) if kept else masses

    def _balanced(self, system: LinearSystem) -> tuple[Tensor, Tensor]:
        """u and v, joined to the graph."""

        def sums(part: Problem, rows: slice) -> tuple[Tensor, Tensor]:
            masses = self._masses(part, self._fixed.u[:, rows], self._fixed.v, kept=False)
            return masses.sum(2), masses.sum(1)

        (rows, columns), (of_x, of_y) = zip(*self._by_strip(sums), strict=True), self._marginals()
        return _Balanced.apply(system, self._fixed, torch.cat(rows, 1) - of_x, sum(columns) - of_y)

    def apply(self, system: LinearSystem, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        u, v = self._balanced(system)
        has_mass = (u if transpose else v)[..., None] > -torch.inf
        values = values.to(self._beta).where(has_mass, 0)

        def moved(part: Problem, rows: slice) -> Tensor:
            masses = self._masses(part, u[:, rows], v, kept)
            return product(masses.mT, values[:, rows]) if transpose else product(masses, values)

        parts = self._by_strip(moved)
        return sum(parts[1:], parts[0]) if transpose else torch.cat(parts, 1)


class ImplicitPlan(LinearMap):
    """The plan `solved` with that `scaling`, joined to `problem`. `dtype` is the solver's."""

    def __init__(
        self, problem: Problem, solved: LinearMap, scaling: Scaling, dtype: torch.dtype
    ) -> None:
        self._problem, self._scaling, self.shape = problem, scaling, problem.shape
        self._widest = widest_float(problem.like.device)
        self._dtype = torch.float32 if self._widest == torch.float32 else dtype
        slack = None
        if problem.is_penalised:
            beta = send(scaling.beta.to(self._widest), problem.like.device)
            slack = torch.stack(problem.softness(self._widest)) / beta
        self._system = LinearSystem(solved, torch.finfo(self._dtype).eps, slack)

    def plan(self, kept: bool = False) -> Tensor:
        return _Joined(self._problem, self._scaling, self._dtype).plan(self._system, kept)

    def log_plan(self, kept: bool = False) -> Tensor:
        rounding = max(self._system.rounding, _LOG_ROUNDINGS * torch.finfo(self._widest).eps)
        system = self._system._replace(rounding=rounding, is_for_logs=True)
        return _Joined(self._problem, self._scaling, self._widest).log_plan(system, kept)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        joined = _Joined(self._problem, self._scaling, self._dtype)
        return joined.apply(self._system, values, transpose, kept)
