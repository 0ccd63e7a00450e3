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
from torch_robot.transport.entropic.derivatives.linear_system import LinearSystem
from torch_robot.transport.entropic.forwarding import Entropic
from torch_robot.transport.entropic.gibbs import GibbsPlan
from torch_robot.transport.entropic.marginal import Marginal, dual
from torch_robot.transport.entropic.precision import rounding_error
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted

# The share of the mass that rounding may move before a plan is not to be trusted.
TOO_NOISY = 5e-3
NO_MASS = 1e-7  # Under penalties some mass always moves. So small a share counts as none.


def shortfall_of(error: float, noise: float, tol: float, max_iter: int) -> str | None:
    """`Entropic.shortfall`, from the error and the share of the mass that rounding may move."""
    if noise > max(tol, TOO_NOISY):
        return (
            "Sinkhorn's costs span too many times eps for its floats, so rounding may have "
            "changed the plan. Raise eps, lower lam"
        )
    if error <= tol:
        return None
    return (
        f"Sinkhorn stopped at max_iter={max_iter} with an error of {error:.2g}, above "
        f"tol={tol:.2g}. Raise max_iter, eps or tol"
    )


class SoftPlan(Entropic):
    _totals_on_host: Tensor | None = None

    def __init__(
        self, rows: Marginal, columns: Marginal, last: Iterate, goal: Goal, backend: str
    ) -> None:
        self._rows, self._columns, self._eps, self.eps = rows, columns, goal.eps, goal.eps[:, 0]
        self._error, self._goal = last.error, goal
        # Fixed marginals leave the potentials a free constant. This one keeps exponents small.
        self._is_penalised = rows.softness is not None
        shift = 0 if self._is_penalised else columns.mean(last.g)
        self._f, self.g, self._next_g = last.f + shift, last.g - shift, last.next_g - shift
        self.backend, self._iterations = backend, last.iterations
        self._plan = self._scaling(self.g)
        self._row_moments: Moments | None = None
        # The problem as given, if some of its points may have no mass.
        self.padded: Problem | None = None

    def shortfall(self) -> str | None:
        return self.found_shortfall

    @cached_property
    def found_shortfall(self) -> str | None:
        error, goal = self._error, self._goal
        sides = self._rows.at(self._f), self._columns.at(self._next_g)
        rounding = rounding_error(*sides, self._f, self._next_g, self._eps)
        if self._is_penalised:  # Where nothing moves, rounding has nothing to change.
            rounding = rounding * (self._rows.moved(self._f) / self._lighter()).clamp(max=1)
        worst, noise = torch.stack([error.max(), rounding.max()]).tolist()
        return shortfall_of(worst, noise, goal.tol, goal.max_iter)

    def balanced_potential(self) -> Tensor:
        """For a cloud against itself, g plus the constant that makes it equal f."""
        return self.g if self._is_penalised else self.g + self._rows.mean(self._f) / 2

    def _totals(self) -> tuple[Tensor, Tensor]:
        """The weight (B, 1) of each side."""
        return self._rows.weights.sum(1, keepdim=True), self._columns.weights.sum(1, keepdim=True)

    def _lighter(self) -> Tensor:
        return torch.minimum(*self._totals())

    def _in_weights(self, side: Marginal, potential: Tensor, other_total: Tensor) -> Tensor:
        """The gradient (B, N) in the weights of one side."""
        if side.softness is None:
            return potential
        return side.worth(potential) + self._eps * (
            other_total - (-side.softness * potential).exp()
        )

    def _scaling(self, g: Tensor) -> Scaling:
        rows, columns, eps = self._rows, self._columns, self._eps
        return Scaling(rows.logs + self._f / eps, columns.logs + g / eps, 1 / eps[:, 0])

    def _by_row(self, gradient: bool = False) -> Moments:
        if self._row_moments is None or gradient:
            self._row_moments = self._rows.backend.moments(self._plan, gradient)
        return self._row_moments

    def _by_column(self, gradient: bool = False) -> Moments:
        return self._columns.backend.moments(self._scaling(self._next_g).transposed(), gradient)

    def _evaluated(self, wanted: Wanted) -> Evaluation:
        rows, columns, f, g = self._rows, self._columns, self._f, self._next_g
        return Evaluation(
            dual(columns, rows, g, f, self._eps)[:, 0],
            x=self._by_row(gradient=True).gradient if wanted.x else None,
            y=self._by_column(gradient=True).gradient if wanted.y else None,
            matrix=rows.backend.dense(self._plan, kept=True) if wanted.matrix else None,
            a=self._in_weights(rows, f, self._totals()[1]) if wanted.a else None,
            b=self._in_weights(columns, g, self._totals()[0]) if wanted.b else None,
            lam=2 * self._by_row().lost.sum(1) if wanted.lam else None,
            rho_x=rows.divergence(rows.log_masses(f).exp())[:, 0] if wanted.rho_x else None,
            rho_y=columns.divergence(columns.log_masses(g).exp())[:, 0] if wanted.rho_y else None,
        )

    def evaluate(self, wanted: Wanted) -> Evaluation:
        with no_autocast(self._f.device):
            return self._evaluated(wanted)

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
        return torch.stack(parts).sum(0).to(problem.like.device)

    def all_rejected(self) -> bool:
        self._totals_on_host = self._kept_and_lost().cpu()
        return bool((self._totals_on_host[0] <= (NO_MASS if self._is_penalised else 0)).any())

    def _kept_and_lost(self) -> Tensor:
        """The two shares (2, B) of the lighter side's weight."""
        if not self._is_penalised:
            return torch.stack(self._by_row()[:2]).sum(2)
        kept = (self._by_row().kept.sum(1) / self._lighter()[:, 0]).clamp(max=1)
        return torch.stack([kept, 1 - kept])

    def rejected_share(self) -> Tensor:
        kept, lost = self._kept_and_lost() if self._totals_on_host is None else self._totals_on_host
        return lost / (kept + lost)

    def potentials(self) -> tuple[Tensor, Tensor]:
        if self.padded is None:
            return self._f, self.g
        return price_massless(self.padded, self._f, self.g, self.eps)

    def rejected(self) -> tuple[Tensor, Tensor]:
        def share(side: Marginal, sums: Moments) -> Tensor:
            if self._is_penalised:
                return (1 - sums.kept / side.weights).where(side.weights > 0, 0)
            return (sums.lost / (sums.lost + sums.kept)).nan_to_num(0)

        return share(self._rows, self._by_row()), share(self._columns, self._by_column())

    def bracket(self) -> tuple[Tensor, Tensor]:
        widest = widest_float(self._f.device)
        rows, columns = (
            side._replace(backend=side.backend.widened(widest))
            for side in (self._rows, self._columns)
        )
        with no_autocast(self._f.device):
            lower = lower_bound(rows, columns, self.g)
            return lower, upper_bound(rows, columns, self._f, self.g, self._eps)

    def coupling(self) -> GibbsPlan:
        return GibbsPlan(self._rows.backend, self._columns.backend, self._plan)

    def following(self, problem: Problem) -> LinearMap:
        return self.coupling().following(problem)

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        backend = self._rows.backend
        if not backend.problem.is_metric and backend.problem.matrix is None:
            raise RuntimeError(
                "With a callable cost, an entropic value has a second derivative only with "
                "debias=False and at most 4096 x 4096 points. Use a named cost, or solve_cost."
            )
        curvature = PlanCurvature(backend.problem, self.coupling().pieces, direction)
        rounding = torch.finfo(backend.dtype).eps
        of_x, of_y = backend.problem.softness(self.eps.dtype)
        system = LinearSystem(self.coupling(), rounding, self.eps * torch.stack([of_x, of_y]))
        df, dg = system.solve(*curvature.marginal_changes())
        if not self._is_penalised or direction.lam is None:
            return curvature.product((self.eps, df, dg))
        # `curvature` subtracts the rise of the cap from every cost. Under penalties, adding it back
        # shrinks the whole plan. The mass at the cap also follows the total that moves.
        growth = -2 * direction.lam.to(self.eps) / (1 / of_x + 1 / of_y + self.eps)
        found = curvature.product((self.eps, df + (self.eps * growth)[:, None], dg))
        masses = self._rows.log_masses(self._f).exp()
        more = (masses * (growth[:, None] - of_x[:, None] * df)).sum(1)
        assert found.lam is not None
        return found._replace(lam=found.lam + 2 * more.to(found.lam))
