"""What every solver returns: a solved batch with no gradient attached."""

from abc import ABC, abstractmethod
from typing import NamedTuple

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


class Solution(ABC):
    """Tensors have a batch axis, and are on any device and of any float type."""

    solver: str
    backend: str
    method: str
    converged: bool = True
    eps: Tensor | None = None  # (B,)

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
    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        """The plan, or its part under the cap, times `values`: (B, M, K) -> (B, N, K)."""

    def plan(self) -> Tensor:
        return self.sparse_plan().to_dense()
