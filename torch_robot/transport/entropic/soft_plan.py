"""An entropic solution: two potentials, from which every field is one more pass over the pairs."""

from functools import cached_property

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, widest_float
from torch_robot.transport.cost.curvature import Direction, PlanCurvature
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.cost.partners import price_massless
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.coupling import LinearMap
from torch_robot.transport.entropic.backends.interface import Moments, Scaling
from torch_robot.transport.entropic.bracket import lower_bound, upper_bound
from torch_robot.transport.entropic.gibbs import GibbsPlan
from torch_robot.transport.entropic.marginals import solve_marginals
from torch_robot.transport.entropic.precision import rounding_error
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate, Marginal
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Solution, Wanted

# The share of the mass that rounding may move before a plan is not to be trusted.
_TOO_NOISY = 5e-3


class SoftPlan(Solution):
    solver = method = "sinkhorn"
    _totals_on_host: Tensor | None = None

    def __init__(
        self, rows: Marginal, columns: Marginal, last: Iterate, goal: Goal, backend: str
    ) -> None:
        self._rows, self._columns, self._eps, self.eps = rows, columns, goal.eps, goal.eps[:, 0]
        self._error, self._goal = last.error, goal
        # Potentials are free up to a constant. This one keeps the exponents small.
        shift = columns.mean(last.g)
        self._f, self.g, self._next_g = last.f + shift, last.g - shift, last.next_g - shift
        self.backend, self._iterations = backend, last.iterations
        self._plan = self._scaling(self.g)
        self._within: tuple[SoftPlan, ...] = ()
        self._row_moments: Moments | None = None
        # The problem as given, if some of its points may have no mass.
        self.padded: Problem | None = None

    @cached_property
    def converged(self) -> bool:  # type: ignore[override]
        return self.shortfall() is None

    def shortfall(self) -> str | None:
        """Why the solve does not count as finished, and what might help. It reads the device."""
        return next(filter(None, (part._own_shortfall for part in (self, *self._within))), None)

    @cached_property
    def _own_shortfall(self) -> str | None:
        error, goal = self._error, self._goal
        rounding = rounding_error(self._rows, self._columns, self._f, self._next_g, self._eps)
        worst, noise = torch.stack([error.max(), rounding.max()]).tolist()
        if noise > max(goal.tol, _TOO_NOISY):
            return (
                "Sinkhorn's costs span too many times eps for its floats, so rounding may have "
                "changed the plan. Raise eps, lower lam"
            )
        if not worst <= goal.tol:
            return (
                f"Sinkhorn stopped at max_iter={goal.max_iter} with an error of {worst:.2g}, above "
                f"tol={goal.tol:.2g}. Raise max_iter, eps or tol"
            )
        return None

    def subtract(self, within_x: "SoftPlan", within_y: "SoftPlan") -> None:
        """Turn the value into the Sinkhorn divergence."""
        self._within = within_x, within_y

    def balanced_potential(self) -> Tensor:
        """For a cloud against itself, g with the constant that makes it equal f."""
        return self.g + self._rows.mean(self._f) / 2

    def _scaling(self, g: Tensor) -> Scaling:
        rows, columns, eps = self._rows, self._columns, self._eps
        return Scaling(rows.logs + self._f / eps, columns.logs + g / eps, 1 / eps[:, 0])

    def _by_row(self, gradient: bool = False) -> Moments:
        if self._row_moments is None or gradient:
            self._row_moments = self._rows.backend.moments(self._plan, gradient)
        return self._row_moments

    def _by_column(self, gradient: bool = False) -> Moments:
        return self._columns.backend.moments(self._scaling(self._next_g).transposed(), gradient)

    def _undebiased(self, wanted: Wanted) -> Evaluation:
        return Evaluation(
            (self._rows.mean(self._f) + self._columns.mean(self._next_g))[:, 0],
            x=self._by_row(gradient=True).gradient if wanted.x else None,
            y=self._by_column(gradient=True).gradient if wanted.y else None,
            matrix=self._rows.backend.dense(self._plan, kept=True) if wanted.matrix else None,
            a=self._f if wanted.a else None,
            b=self._next_g if wanted.b else None,
            lam=2 * self._by_row().lost.sum(1) if wanted.lam else None,
        )

    def _half_of_self_term(self, points: bool, weights: bool, lam: bool) -> Evaluation:
        """Half the value between a cloud and itself, with gradients in its points as x and a."""
        whole = self._undebiased(Wanted(x=points, lam=lam))
        return Evaluation(
            whole.value / 2,
            x=whole.x,  # The cloud is both arguments, which cancels the half.
            a=(self._f + self._next_g) / 2 if weights else None,
            lam=None if whole.lam is None else whole.lam / 2,
        )

    def evaluate(self, wanted: Wanted) -> Evaluation:
        with no_autocast(self._f.device):
            return self._debiased(wanted)

    def _debiased(self, wanted: Wanted) -> Evaluation:
        result = self._undebiased(wanted)
        if not self._within:
            return result
        of_x = self._within[0]._half_of_self_term(wanted.x, wanted.a, wanted.lam)
        of_y = self._within[1]._half_of_self_term(wanted.y, wanted.b, wanted.lam)
        for half in (of_x, Evaluation(of_y.value, y=of_y.x, b=of_y.a, lam=of_y.lam)):
            pairs = zip(result, half, strict=True)
            result = Evaluation._make(t if t is None or h is None else t - h for t, h in pairs)
        return result

    def iterations(self) -> int:
        return self._iterations

    def _strip_cost(self, problem: Problem, rows: slice) -> Tensor:
        backend = self._rows.backend
        costs = call_cost(problem.restrict(rows, slice(None))).to(backend.cap.device)
        costs = costs.clamp(max=backend.cap[:, None, None])
        return (backend.masses(rows, costs.detach(), self._plan, kept=True) * costs).sum((1, 2))

    def callable_cost(self, problem: Problem) -> Tensor:
        # Each strip is computed again during backward, so no matrix is held.
        parts = [
            checkpoint(self._strip_cost, problem, rows, use_reentrant=False)
            for rows in strips(self._rows.backend.problem)
        ]
        total = torch.stack(parts).sum(0).to(problem.like.device)
        for within, side in zip(self._within, (problem, problem.transposed()), strict=False):
            total = total - within.callable_cost(side._replace(y=side.x, b=side.a)) / 2
        return total

    def all_rejected(self) -> bool:
        self._totals_on_host = self._kept_and_lost().cpu()
        return bool((self._totals_on_host[0] == 0).any())

    def _kept_and_lost(self) -> Tensor:
        return torch.stack(self._by_row()[:2]).sum(2)

    def rejected_share(self) -> Tensor:
        kept, lost = self._kept_and_lost() if self._totals_on_host is None else self._totals_on_host
        return lost / (kept + lost)

    def potentials(self) -> tuple[Tensor, Tensor]:
        if self.padded is None:
            return self._f, self.g
        return price_massless(self.padded, self._f, self.g, self.eps)

    def rejected(self) -> tuple[Tensor, Tensor]:
        x, y = (
            (sums.lost / (sums.lost + sums.kept)).nan_to_num(0)
            for sums in (self._by_row(), self._by_column())
        )
        return x, y

    def bracket(self) -> tuple[Tensor, Tensor]:
        widest = widest_float(self._f.device)
        rows, columns = (
            side._replace(backend=side.backend.widened(widest))
            for side in (self._rows, self._columns)
        )
        with no_autocast(self._f.device):
            return lower_bound(rows, columns, self.g), upper_bound(rows, columns, self.g, self._eps)

    def coupling(self) -> GibbsPlan:
        return GibbsPlan(self._rows.backend, self._columns.backend, self._plan)

    def following(self, problem: Problem) -> LinearMap:
        return self.coupling().following(problem)

    def _undebiased_product(self, direction: Direction) -> Direction:
        backend = self._rows.backend
        if not backend.problem.is_metric and backend.problem.matrix is None:
            raise RuntimeError(
                "With a callable cost, an entropic value has a second derivative only with "
                "debias=False and at most 4096 x 4096 points. Use a named cost, or solve_cost."
            )
        curvature = PlanCurvature(backend.problem, self.coupling().pieces, direction)
        rounding = torch.finfo(backend.dtype).eps
        df, dg = solve_marginals(self.coupling(), *curvature.marginal_changes(), rounding)
        return curvature.product((self._eps[:, 0], df, dg))

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        result = self._undebiased_product(direction)._asdict()
        for within, name in zip(self._within, "xy", strict=False):
            moves = getattr(direction, name)
            x, y, _, lam = within._undebiased_product(Direction(moves, moves, lam=direction.lam))
            if x is not None and y is not None:
                result[name] = result[name] - (x + y) / 2
            if lam is not None:
                result["lam"] = result["lam"] - lam / 2
        return Direction(**result)
