"""The Sinkhorn divergence: the value between two clouds, less half of that within each."""

import torch
from torch import Tensor

from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.entropic.forwarding import Entropic, Forwarding
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted


def _half(within: Entropic, points: bool, weights: bool, lam: bool, rho: bool) -> Evaluation:
    """Half the value between a cloud and itself, with its gradients in the fields of x."""
    whole = within.evaluate(Wanted(x=points, a=weights, b=weights, lam=lam, rho_x=rho))
    return Evaluation(
        whole.value / 2,
        x=whole.x,  # The cloud is both arguments, which cancels the half. The same holds for rho.
        a=None if whole.a is None or whole.b is None else (whole.a + whole.b) / 2,
        lam=None if whole.lam is None else whole.lam / 2,
        rho_x=whole.rho_x,
    )


class Divergence(Forwarding):
    """The solution with `debias`. Its plan and its potentials are those between the two clouds."""

    def __init__(self, problem: Problem, between: Entropic, within: list[Entropic]) -> None:
        self._problem, self._between, self._within = problem, between, within
        self.backend, self.eps = between.backend, between.eps

    @property
    def inner(self) -> Entropic:
        return self._between

    def shortfall(self) -> str | None:
        parts = self._between, *self._within
        return next(filter(None, (part.shortfall() for part in parts)), None)

    def _of_unequal_totals(self) -> Evaluation:
        """Minus eps / 2 times the square of the totals' difference, with its gradients.

        Without this term, a divergence between clouds of different weight could be negative.
        """
        surplus = torch.sub(*self._problem.totals(self.eps.dtype))
        slope = (self.eps * surplus)[:, None]
        return Evaluation(-self.eps * surplus.square() / 2, a=-slope, b=slope)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        of_x = _half(self._within[0], wanted.x, wanted.a, wanted.lam, wanted.rho_x)
        of_y = _half(self._within[1], wanted.y, wanted.b, wanted.lam, wanted.rho_y)
        parts = [of_x, Evaluation(of_y.value, y=of_y.x, b=of_y.a, lam=of_y.lam, rho_y=of_y.rho_x)]
        if self._problem.is_penalised:
            parts.append(self._of_unequal_totals())
        result = self._between.evaluate(wanted)
        for part in parts:
            pairs = zip(result, part, strict=True)
            result = Evaluation._make(t if t is None or h is None else t - h for t, h in pairs)
        return result

    def callable_cost(self, problem: Problem) -> Tensor:
        total = self._between.callable_cost(problem)
        for within, side in zip(self._within, (problem, problem.transposed()), strict=True):
            total = total - within.callable_cost(side._replace(y=side.x, b=side.a)) / 2
        return total

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        result = self._between.hessian_product(problem, direction)._asdict()
        for within, name in zip(self._within, "xy", strict=True):
            moves = getattr(direction, name)
            both = Direction(moves, moves, lam=direction.lam)
            x, y, _, lam = within.hessian_product(problem, both)
            if x is not None and y is not None:
                result[name] = result[name] - (x + y) / 2
            if lam is not None:
                result["lam"] = result["lam"] - lam / 2
        return Direction(**result)
