"""A base for entropic solutions that answer a few questions themselves and pass on the rest."""

from abc import abstractmethod

from torch import Tensor

from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.coupling import Coupling, LinearMap
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution


class Entropic(Solution):
    solver = method = "sinkhorn"
    eps: Tensor

    @abstractmethod
    def shortfall(self) -> str | None:
        """Why the solve does not count as finished, and what might help. It reads the device."""

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return self.shortfall() is None


class Forwarding(Entropic):
    @property
    @abstractmethod
    def inner(self) -> Entropic:
        """The solution with the same plan to which other questions are passed on."""

    def iterations(self) -> int:
        return self.inner.iterations()

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self.inner.potentials()

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self.inner.rejected()

    def bracket(self) -> tuple[Tensor, Tensor]:
        return self.inner.bracket()

    def coupling(self) -> Coupling:
        return self.inner.coupling()

    def dense_plan(self, kept: bool) -> Tensor:
        return self.inner.dense_plan(kept)

    def following(self, problem: Problem) -> LinearMap:
        return self.inner.following(problem)

    def callable_cost(self, problem: Problem) -> Tensor:
        return self.inner.callable_cost(problem)

    def all_rejected(self) -> bool:
        return self.inner.all_rejected()

    def rejected_share(self) -> Tensor:
        return self.inner.rejected_share()

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        return self.inner.hessian_product(problem, direction)
