"""A capped cost matrix in strips of rows, either stored or computed again for each pass."""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.cost.torch_matrix import TorchCosts, trusted_costs
from torch_robot.transport.problem import Problem

_STRIP_CPU = 2**20  # A strip on the CPU has this many entries, so that it stays in the last cache.
_STRIP_GPU = 2**25  # A strip on a GPU has this many, so that it keeps the GPU busy.


def strips(problem: Problem) -> list[slice]:
    batch, n, m = problem.shape
    height = max((_STRIP_CPU if problem.like.is_cpu else _STRIP_GPU) // (batch * m), 1)
    # A product reads all of y for each strip, so strips must not be too thin.
    height = max(height, min(problem.dimension // 2, 512))
    return [slice(top, top + height) for top in range(0, n, height)]


class CostTiles:
    """The costs of a problem in strips.

    With `by_numba` they come from the CPU kernels, and otherwise from torch on any device.

    Unless torch `may_wait` for the device, it needs Triton.
    """

    def __init__(
        self, problem: Problem, stored: bool, by_numba: bool = False, may_wait: bool = True
    ) -> None:
        self.problem, self.stored = problem, stored
        self._by_numba, self.may_wait = by_numba, may_wait
        self.cap = problem.caps(problem.like.dtype)
        self._matrix: Tensor | None = None

    @cached_property
    def _by_torch(self) -> TorchCosts:
        return trusted_costs(self.problem, self.may_wait)

    def _for(self, problem: Problem) -> "CostTiles":
        return CostTiles(problem, self.stored, self._by_numba, self.may_wait)

    def _compute(self, rows: slice) -> Tensor:
        cap = self.cap[:, None, None]
        if self._by_numba:
            costs = torch.from_numpy(cost_array(self.problem.restrict(rows, slice(None))))
            if self.problem.is_metric:
                return costs.clamp_(max=cap)
        else:
            costs = self._by_torch.strip(rows)
        return torch.fmin(costs, cap)  # Not `minimum`, so that the NaN of padding goes too.

    def matrix(self) -> Tensor | None:
        """The whole (B, N, M), if it is stored."""
        if self.stored and self._matrix is None:
            self._matrix = self._compute(slice(None))
        return self._matrix

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        """Each strip of rows with its costs (B, rows, M)."""
        matrix = self.matrix()
        for rows in strips(self.problem):
            yield rows, self._compute(rows) if matrix is None else matrix[:, rows]

    def map(self, reduce: Callable[[slice, Tensor], Tensor]) -> Tensor:
        """`reduce(rows, costs)` of each strip, joined along the rows."""
        parts = [reduce(rows, costs) for rows, costs in self]
        return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]

    def of_rows(self, rows: slice, stored: bool) -> "CostTiles":
        part = self.problem.restrict(rows, slice(None))
        return CostTiles(part, stored, self._by_numba, self.may_wait)

    def transposed(self) -> "CostTiles":
        other = self._for(self.problem.transposed())
        if self._matrix is not None and self._by_numba:
            other._matrix = torch.from_numpy(transposed_array(self._matrix.contiguous().numpy()))
        elif self._matrix is not None:
            other._matrix = self._matrix.mT.contiguous()
        return other

    def widened(self, dtype: torch.dtype) -> "CostTiles":
        if dtype == self.cap.dtype:
            return self
        return self._for(self.problem.converted(dtype))
