"""An entropic solution: two potentials, from which every field is one more pass over the pairs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, widest_float
from torch_robot.transport.autograd.implicit import ImplicitPlan
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.cost.partners import price_massless
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.entropic.backends.interface import Moments, Scaling
from torch_robot.transport.entropic.bracket import lower_bound, upper_bound
from torch_robot.transport.entropic.precision import rounding_error
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate, Marginal
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Coupling, Evaluation, Piece, Solution, Wanted

# The share of the mass that rounding may move before a plan is not to be trusted.
_TOO_NOISY = 5e-3
Method = TypeVar("Method", bound=Callable[..., Any])


def _in_full_precision(method: Method) -> Method:
    @functools.wraps(method)
    def wrapper(self: "SoftPlan", *args: Any, **kwargs: Any) -> Any:
        with no_autocast(self._f.device):
            return method(self, *args, **kwargs)

    return cast(Method, wrapper)


class SoftPlan(Solution):
    solver = method = "sinkhorn"

    def __init__(
        self, rows: Marginal, columns: Marginal, last: Iterate, goal: Goal, backend: str
    ) -> None:
        self._rows, self._columns, self._eps, self.eps = rows, columns, goal.eps, goal.eps[:, 0]
        # Potentials are free up to a constant. This one keeps the exponents small.
        shift = columns.mean(last.g)
        self._f, self.g, self._next_g = last.f + shift, last.g - shift, last.next_g - shift
        self.backend, self._iterations = backend, last.iterations
        self._plan = self._scaling(self.g)
        self._within: tuple[SoftPlan, ...] = ()
        self._row_moments: Moments | None = None
        # The problem as given, if some of its points may have no mass.
        self.padded: Problem | None = None
        self.shortfall = self._shortfall(last.error, goal)
        self.converged = self.shortfall is None

    def _shortfall(self, error: Tensor, goal: Goal) -> str | None:
        """Why the solve does not count as finished, and what might help."""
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
        self.shortfall = self.shortfall or within_x.shortfall or within_y.shortfall
        self.converged = self.shortfall is None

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

    @_in_full_precision
    def evaluate(self, wanted: Wanted) -> Evaluation:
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
        return bool((self._by_row().kept.sum(1) == 0).any())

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

    @_in_full_precision
    def bracket(self) -> tuple[Tensor, Tensor]:
        widest = widest_float(self._f.device)
        rows, columns = (
            side._replace(backend=side.backend.widened(widest))
            for side in (self._rows, self._columns)
        )
        return lower_bound(rows, columns, self.g), upper_bound(rows, columns, self.g, self._eps)

    @_in_full_precision
    def plan(self, kept: bool = False) -> Tensor:
        return self._rows.backend.dense(self._plan, kept)

    def pieces(self) -> Iterator[Piece]:
        backend = self._rows.backend
        i, j = (torch.arange(size, device=self._f.device) for size in backend.problem.shape[1:])
        for rows, tile in backend.costs:
            mass = backend.masses(rows, tile, self._plan, kept=True).flatten(1)
            pairs = torch.meshgrid(i[rows], j, indexing="ij")
            yield Piece(
                pairs[0].flatten().expand_as(mass), pairs[1].flatten().expand_as(mass), mass
            )

    def following(self, problem: Problem) -> Coupling:
        return ImplicitPlan(problem, self, self._plan, self._rows.backend.dtype)

    def sparse_plan(self) -> Tensor:
        return self.plan().to_sparse()

    @_in_full_precision
    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        near, far = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        values = values.to(far.weights.device).where(far.weights[..., None] > 0, 0)
        return near.backend.apply(
            self._plan.transposed() if transpose else self._plan, values, kept
        )
