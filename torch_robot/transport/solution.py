"""What every solver returns: a solved batch with no gradient attached."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from torch import Tensor

from torch_robot.transport.problem import Problem


class Solution(ABC):
    """Tensors have a batch axis, and are on any device and of any float type."""

    solver: str
    backend: str
    converged: bool = True

    @abstractmethod
    def evaluate(self, wanted: Collection[str]) -> dict[str, Tensor]:
        """The `"value"` (B,), and its gradient in each of the `wanted` fields of the problem.

        The gradients of `"a"` and `"b"` are the potentials, before allowing for normalisation.
        """

    @abstractmethod
    def callable_cost(self, problem: Problem) -> Tensor:
        """A value (B,) with the gradient of ours, through a callable that has no matrix."""

    @abstractmethod
    def all_rejected(self) -> bool:
        """Whether, in some problem, every pair is beyond the cap."""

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
