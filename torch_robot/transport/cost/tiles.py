"""A capped cost matrix in strips of rows, either stored or computed again for each pass."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.problem import Problem

# Entries in one strip: within a CPU's last cache, or enough to keep a GPU busy.
_STRIP_CPU, _STRIP_GPU = 2**20, 2**25


class CostTiles:
    """With `by_numba` the costs come from the CPU kernels, and else from torch on any device."""

    def __init__(self, problem: Problem, stored: bool, by_numba: bool = False) -> None:
        self.problem, self.stored, self._by_numba = problem, stored, by_numba
        self.cap = problem.caps(problem.like.dtype)
        self._matrix: Tensor | None = None

    def _compute(self, part: Problem) -> Tensor:
        cap = self.cap[:, None, None]
        if not self._by_numba:
            costs = pairwise(part, may_wait=self.stored or cap.is_cpu)
        elif part.is_metric:
            return torch.from_numpy(cost_array(part)).clamp_(max=cap)
        else:
            costs = torch.from_numpy(cost_array(part))
        return torch.fmin(costs, cap)  # Not `minimum`, so that the NaN of padding goes too.

    def matrix(self) -> Tensor | None:
        """The whole (B, N, M), if it is stored."""
        if self.stored and self._matrix is None:
            self._matrix = self._compute(self.problem)
        return self._matrix

    def strips(self) -> list[slice]:
        batch, n, m = self.problem.shape
        height = max((_STRIP_CPU if self.cap.is_cpu else _STRIP_GPU) // (batch * m), 1)
        # A product reads all of y for each strip, so strips must not be too thin.
        height = max(height, min(self.problem.dimension // 2, 512))
        return [slice(top, top + height) for top in range(0, n, height)]

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        """Each strip of rows with its costs (B, rows, M)."""
        matrix = self.matrix()
        for rows in self.strips():
            if matrix is None:
                yield rows, self._compute(self.problem.restrict(rows, slice(None)))
            else:
                yield rows, matrix[:, rows]

    def map(self, reduce: Callable[[slice, Tensor], Tensor]) -> Tensor:
        """`reduce(rows, costs)` of each strip, joined along the rows."""
        return torch.cat([reduce(rows, costs) for rows, costs in self], dim=1)

    def transposed(self) -> "CostTiles":
        other = CostTiles(self.problem.transposed(), self.stored, self._by_numba)
        if self._matrix is not None and self._by_numba:
            other._matrix = torch.from_numpy(transposed_array(self._matrix.contiguous().numpy()))
        elif self._matrix is not None:
            other._matrix = self._matrix.mT
        return other

    def widened(self, dtype: torch.dtype) -> "CostTiles":
        if dtype == self.cap.dtype:
            return self
        return CostTiles(self.problem.converted(dtype), self.stored, self._by_numba)
