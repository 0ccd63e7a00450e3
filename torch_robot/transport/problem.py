"""The one form in which every solver receives its input."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import move_together

CostFunction = Callable[[Tensor, Tensor], Tensor]
# The fields that can need a gradient.
INPUTS = ("x", "y", "matrix", "a", "b", "lam")


class Problem(NamedTuple):
    """A batch of transport problems. A tensor with a batch size of one is shared by all of them.

    The cost is `matrix` if there is one, else `function(x, y) ** p` if there is one, else the
    distance between the points in the given `norm`, to the power `p`.
    """

    shape: tuple[int, int, int]  # (B, N, M)
    lam: float | Tensor  # (B,)
    a: Tensor | None = None  # (B, N); None is uniform.
    b: Tensor | None = None  # (B, M)
    x: Tensor | None = None  # (B, N, D)
    y: Tensor | None = None  # (B, M, D)
    matrix: Tensor | None = None  # (B, N, M)
    function: CostFunction | None = None
    norm: int = 2
    p: float = 1.0

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        assert self.x is not None
        assert self.y is not None
        return self.x, self.y

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the type of the results."""
        return self.points[0] if self.matrix is None else self.matrix

    @property
    def is_metric(self) -> bool:
        """Whether the cost is a power of a distance that the kernels compute themselves."""
        return self.matrix is None and self.function is None

    def tensors(self) -> dict[str, Tensor]:
        fields = zip(INPUTS, (self.x, self.y, self.matrix, self.a, self.b, self.lam), strict=True)
        return {name: value for name, value in fields if isinstance(value, Tensor)}

    def with_tensors(self, tensors: dict[str, Tensor]) -> "Problem":
        return self._replace(**tensors)  # type: ignore[arg-type]

    def detached(self) -> "Problem":
        return self.with_tensors({name: value.detach() for name, value in self.tensors().items()})

    def select(self, start: int, stop: int) -> "Problem":
        """Problems `start:stop` of the batch."""
        if stop - start == self.shape[0]:
            return self
        parts = {name: t[start:stop] for name, t in self.tensors().items() if len(t) > 1}
        return self.with_tensors(parts)._replace(shape=(stop - start, *self.shape[1:]))

    def restrict(self, rows: Tensor | slice, columns: Tensor | slice) -> "Problem":
        """The problem between some of the points; weights are not scaled back to one."""
        index = {"x": rows, "a": rows, "matrix": rows, "y": columns, "b": columns}
        parts = {name: t[:, index[name]] for name, t in self.tensors().items() if name in index}
        if "matrix" in parts:
            parts["matrix"] = parts["matrix"][:, :, columns]
            n, m = parts["matrix"].shape[1:]
        else:
            n, m = parts["x"].shape[1], parts["y"].shape[1]
        return self.with_tensors(parts)._replace(shape=(self.shape[0], n, m))

    def transposed(self) -> "Problem":
        """The problem from y to x."""
        batch, n, m = self.shape
        swapped = self._replace(shape=(batch, m, n), x=self.y, y=self.x, a=self.b, b=self.a)
        if self.matrix is not None:
            return swapped._replace(matrix=self.matrix.mT)
        if (function := self.function) is not None:
            return swapped._replace(function=lambda y, x: function(x, y).mT)
        return swapped

    def weights(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Weights (B, N) and (B, M) that sum to one."""
        batch, n, m = self.shape
        device = self.like.device

        def normalised(given: Tensor | None, size: int) -> Tensor:
            if given is None:
                return torch.full((batch, size), 1 / size, dtype=dtype, device=device)
            given = given.detach().to(dtype)
            return (given / given.sum(-1, keepdim=True)).expand(batch, size)

        return normalised(self.a, n), normalised(self.b, m)

    def caps(self, dtype: torch.dtype) -> Tensor:
        """Twice lam, of shape (B,)."""
        if isinstance(self.lam, Tensor):
            return 2 * self.lam.detach().to(dtype).expand(self.shape[0])
        return self.like.new_full(self.shape[:1], 2, dtype=dtype) * self.lam


def on_cpu(problem: Problem) -> Problem:
    if problem.like.is_cpu:
        return problem
    moved = problem.with_tensors(move_together(problem.tensors(), torch.device("cpu")))
    function, device = problem.function, problem.like.device
    if function is None:
        return moved
    return moved._replace(function=lambda x, y: function(x.to(device), y.to(device)).cpu())
