"""What every solver returns: a solved batch with no gradient attached."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.transport.problem import Problem


class Wanted(NamedTuple):
    """Which of `Problem.inputs` need a gradient."""

    x: bool = False
    y: bool = False
    matrix: bool = False
    a: bool = False
    b: bool = False
    lam: bool = False


class Evaluation(NamedTuple):
    """The value (B,), and for each problem its gradient in each input that is `Wanted`."""

    value: Tensor
    x: Tensor | None = None
    y: Tensor | None = None
    matrix: Tensor | None = None
    a: Tensor | None = None
    b: Tensor | None = None
    lam: Tensor | None = None


class Piece(NamedTuple):
    """Entries (B, E) of a plan. Those without mass may point at anything."""

    row: Tensor
    column: Tensor
    mass: Tensor


class Coupling(ABC):
    """A plan. With `kept` it is only the part that moves under the cap."""

    @abstractmethod
    def plan(self, kept: bool = False) -> Tensor: ...

    @abstractmethod
    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        """The plan times `values`. Shapes: (B, M, K) -> (B, N, K)."""


class Solution(Coupling):
    """Tensors have a batch axis, and are on any device and of any float type."""

    solver: str
    backend: str
    method: str
    converged: bool = True
    eps: Tensor | None = None  # (B,)
    lam: Tensor | None = None  # (B,), if the problem had a mass in its place.

    @abstractmethod
    def evaluate(self, wanted: Wanted) -> Evaluation:
        """The gradients in the weights are the potentials, before allowing for normalisation."""

    @abstractmethod
    def callable_cost(self, problem: Problem) -> Tensor:
        """A value (B,) with the gradient of ours, through a callable that has no matrix."""

    @abstractmethod
    def all_rejected(self) -> bool:
        """Whether, in some problem, every pair is beyond the cap."""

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
    def sparse_plan(self) -> Tensor: ...

    @abstractmethod
    def pieces(self) -> Iterator[Piece]:
        """The kept plan, in pieces that fit in memory."""

    def kept(self, cap: Tensor) -> tuple[Tensor, Tensor]:
        """What the kept mass adds to the value, and that mass. All are (B,), doubles on the CPU."""
        found = self.evaluate(Wanted(lam=True))
        assert found.lam is not None
        value, twice_lost = torch.stack([found.value, found.lam.to(found.value)]).cpu().double()
        return value - cap * twice_lost / 2, 1 - twice_lost / 2

    def following(self, problem: Problem) -> Coupling:
        """The plan as a differentiable function of `problem`. An exact plan is constant."""
        return self
