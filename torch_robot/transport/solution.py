"""What every solver returns: a solved batch with no gradient attached."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.transport.cost.curvature import Direction, PlanCurvature
from torch_robot.transport.coupling import Coupling, LinearMap
from torch_robot.transport.problem import Problem


class Wanted(NamedTuple):
    """Which of `Problem.inputs` need a gradient."""

    x: bool = False
    y: bool = False
    matrix: bool = False
    a: bool = False
    b: bool = False
    lam: bool = False
    mass: bool = False
    rho_x: bool = False
    rho_y: bool = False


class Evaluation(NamedTuple):
    """The value (B,), and for each problem its gradient in each input that is `Wanted`."""

    value: Tensor
    x: Tensor | None = None
    y: Tensor | None = None
    matrix: Tensor | None = None
    a: Tensor | None = None
    b: Tensor | None = None
    lam: Tensor | None = None
    mass: Tensor | None = None
    rho_x: Tensor | None = None
    rho_y: Tensor | None = None


class Outcome(ABC):
    """What a `Transport` shows. Tensors have a batch axis, and any device and float type."""

    solver: str
    backend: str
    method: str
    converged: bool = True
    eps: Tensor | None = None  # (B,)
    lam: Tensor | None = None  # (B,): for a problem with a mass, the lam that it amounts to.
    mass_decides: bool = False  # Whether a given mass, and not the cap, decides how much moves.
    bracket_takes_a_solve: bool = False

    @abstractmethod
    def iterations(self) -> int:
        """The most that any problem took."""

    @abstractmethod
    def potentials(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def rejected(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def bracket(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def coupling(self) -> Coupling: ...

    def dense_plan(self, kept: bool) -> Tensor:
        """The dense plan (B, N, M). A solution may override this with a quicker way."""
        return self.coupling().plan(kept)

    def following(self, problem: Problem) -> LinearMap:
        """The plan as a differentiable function of `problem`. An exact plan is constant."""
        return self.coupling()


class Solution(Outcome):
    """An outcome straight from a solver, which also gives the value and its derivatives."""

    @abstractmethod
    def evaluate(self, wanted: Wanted) -> Evaluation:
        """The value and the `wanted` gradients.

        Those in the weights are the potentials, before allowing for normalisation.
        """

    def at_points(self, problem: Problem) -> "Solution | None":
        """Carry a solution over from projected points to those of `problem`, if it holds there."""
        return None

    def evaluate_rounded(self, wanted: Wanted, dtype: torch.dtype) -> Evaluation:
        """`evaluate` for a caller that will round to `dtype`, which a solver may do sooner."""
        return self.evaluate(wanted)

    @abstractmethod
    def callable_cost(self, problem: Problem) -> Tensor:
        """A value (B,) with this solution's gradient, for a callable cost that has no matrix."""

    @abstractmethod
    def all_rejected(self) -> bool:
        """Whether, in some problem, every pair is beyond the cap."""

    @abstractmethod
    def rejected_share(self) -> Tensor:
        """The share (B,) of the lighter side's mass that is not kept.

        It never synchronises: the result is on the CPU only if it was known there already.
        """

    def kept(self, cap: Tensor) -> tuple[Tensor, Tensor]:
        """What the kept mass adds to the value, and that mass. All are (B,), doubles on the CPU."""
        found = self.evaluate(Wanted(lam=True))
        assert found.lam is not None
        value, twice_lost = torch.stack([found.value, found.lam.to(found.value)]).cpu().double()
        return value - cap * twice_lost / 2, 1 - twice_lost / 2

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        """How each problem's gradients change along `direction`. An exact plan stays as it is."""
        return PlanCurvature(problem, self.coupling().pieces, direction).product()
