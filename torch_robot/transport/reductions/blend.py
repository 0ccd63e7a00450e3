"""A solution whose plan is a weighted sum of the kept plans of others."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

from torch import Tensor

from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.coupling import Coupling, LinearMap, Mixture, add_up, scaled
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution


class Part(NamedTuple):
    share: Tensor  # (B,)
    solution: Solution


def weighted_sum(parts: list[Part], field: Callable[[Solution], Tensor]) -> Tensor:
    return add_up([scaled(part.share, field(part.solution)) for part in parts])


def refuse_to_follow() -> NoReturn:
    raise ValueError(
        "differentiable=True does not go with a mass that decides how much moves, because that "
        "plan is a blend of two. Solve again with this result's lam, and no mass."
    )


class Blend(Solution):
    """A blend of the plans of `parts`. Mass that they reject stays where it is."""

    def __init__(self, shape: tuple[int, int, int], parts: list[Part]) -> None:
        self._shape, self._parts, last = shape, parts, parts[-1].solution
        self.solver, self.backend, self.eps = last.solver, last.backend, last.eps
        self.method = " and ".join(
            sorted({name for part in parts for name in part.solution.method.split(" and ")})
        )
        self.converged = all(part.solution.converged for part in parts)

    def iterations(self) -> int:
        return max(part.solution.iterations() for part in self._parts)

    def callable_cost(self, problem: Problem) -> Tensor:
        return weighted_sum(self._parts, lambda solution: solution.callable_cost(problem))

    def coupling(self) -> Coupling:
        return Mixture(self._shape, [(share, part.coupling()) for share, part in self._parts])

    def following(self, problem: Problem) -> LinearMap:
        if self.solver != "exact":
            refuse_to_follow()
        return self.coupling()

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        if self.solver != "exact":
            raise RuntimeError(
                "An entropic value has no second derivative where mass decides how much moves. "
                "Use solver='exact', or lam with no mass."
            )
        return super().hessian_product(problem, direction)
