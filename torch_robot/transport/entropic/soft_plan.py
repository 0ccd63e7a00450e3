"""An entropic solution: two potentials, from which every field is one more pass over the pairs."""

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robot._devices import no_autocast, widest_float
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.entropic.backends.tiled import Moments, Scaling
from torch_robot.transport.entropic.bracket import lower_bound, upper_bound
from torch_robot.transport.entropic.sinkhorn import Marginal
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_full_precision(method: Method) -> Method:
    @functools.wraps(method)
    def wrapper(self: "EntropicSolution", *args: Any, **kwargs: Any) -> Any:
        with no_autocast(self._f.device):
            return method(self, *args, **kwargs)

    return cast(Method, wrapper)


class EntropicSolution(Solution):
    """The plan of (f, g) has the exact row masses, and that of (f, next_g) the column masses."""

    solver = "sinkhorn"

    def __init__(
        self,
        rows: Marginal,
        columns: Marginal,
        f: Tensor,
        g: Tensor,
        next_g: Tensor,
        eps: Tensor,
        backend: str,
        converged: bool,
    ) -> None:
        self._rows, self._columns, self._eps = rows, columns, eps
        # Potentials are free up to a constant. This one keeps the exponents small.
        shift = columns.mean(g)
        self._f, self._g, self._next_g = f + shift, g - shift, next_g - shift
        self.backend, self.converged = backend, converged
        self._plan = self._scaling(self._g)
        self._within: tuple[EntropicSolution, ...] = ()
        self._row_moments: Moments | None = None

    def subtract(self, within_x: "EntropicSolution", within_y: "EntropicSolution") -> None:
        """Turn the value into the Sinkhorn divergence."""
        self._within = within_x, within_y
        self.converged = self.converged and within_x.converged and within_y.converged

    def _scaling(self, g: Tensor) -> Scaling:
        rows, columns, eps = self._rows, self._columns, self._eps
        return Scaling(rows.logs + self._f / eps, columns.logs + g / eps, 1 / eps[:, 0])

    def _by_row(self, gradient: bool = False) -> Moments:
        if self._row_moments is None or gradient:
            self._row_moments = self._rows.backend.moments(self._plan, gradient)
        return self._row_moments

    def _by_column(self, gradient: bool = False) -> Moments:
        return self._columns.backend.moments(self._scaling(self._next_g).transposed(), gradient)

    def _gradient(self, name: str) -> Tensor:
        if name in ("x", "y"):
            return cast(Tensor, (self._by_row if name == "x" else self._by_column)(True).gradient)
        if name == "matrix":
            return self._rows.backend.dense(self._plan, kept=True)
        if name == "lam":
            return 2 * self._by_row().lost.sum(1)
        return self._f if name == "a" else self._next_g

    @_in_full_precision
    def evaluate(self, wanted: Collection[str]) -> dict[str, Tensor]:
        results = {name: self._gradient(name) for name in wanted}
        results["value"] = (self._rows.mean(self._f) + self._columns.mean(self._next_g))[:, 0]
        for within, points, weights in zip(self._within, "xy", "ab", strict=False):
            results["value"] = results["value"] - within.evaluate(())["value"] / 2
            if points in wanted:  # The cloud is both arguments, which cancels the half.
                results[points] = results[points] - within._gradient("x")
            if weights in wanted:
                results[weights] = results[weights] - (within._f + within._next_g) / 2
            if "lam" in wanted:
                results["lam"] = results["lam"] - within._gradient("lam") / 2
        return results

    def _strip_cost(self, problem: Problem, rows: slice) -> Tensor:
        backend = self._rows.backend
        costs = call_cost(problem.restrict(rows, slice(None))).to(backend.cap.device)
        costs = costs.clamp(max=backend.cap[:, None, None])
        return (backend.masses(rows, costs.detach(), self._plan, kept=True) * costs).sum((1, 2))

    def callable_cost(self, problem: Problem) -> Tensor:
        # Each strip is computed again during backward, so no matrix is held.
        strips = [
            checkpoint(self._strip_cost, problem, rows, use_reentrant=False)
            for rows in self._rows.backend.strips()
        ]
        total = torch.stack(strips).sum(0).to(problem.like.device)
        for within, side in zip(self._within, (problem, problem.transposed()), strict=False):
            total = total - within.callable_cost(side._replace(y=side.x, b=side.a)) / 2
        return total

    def all_rejected(self) -> bool:
        return bool((self._by_row().kept.sum(1) == 0).any())

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._f, self._g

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
        return lower_bound(rows, columns, self._g), upper_bound(rows, columns, self._g, self._eps)

    @_in_full_precision
    def plan(self) -> Tensor:
        return self._rows.backend.dense(self._plan, kept=False)

    def sparse_plan(self) -> Tensor:
        return self.plan().to_sparse()

    @_in_full_precision
    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        near, far = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        values = values.to(far.weights.device).where(far.weights[..., None] > 0, 0)
        return near.backend.apply(
            self._plan.transposed() if transpose else self._plan, values, kept
        )
