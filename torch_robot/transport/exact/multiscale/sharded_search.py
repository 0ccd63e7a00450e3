"""A search in which each rank takes its own rows, and all get the whole result."""

from collections.abc import Callable

import numpy as np
import torch

from torch_robot import _distributed
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, ranked
from torch_robot.transport.exact.multiscale.partner_search import Both, Search
from torch_robot.transport.problem import Problem


def _joined(best: Best, size: int, axis: int) -> Array:
    """The partners, costs and values (3, ...) of all ranks, which have `size` in all on `axis`."""
    packed = torch.from_numpy(np.stack([best.partner, best.cost, best.value]))
    return _distributed.join(packed, size, axis + 1).numpy()


class ShardedSearch(Search):
    def __init__(
        self, problem: Problem, cap: float, searcher: Callable[[Problem, float], Search]
    ) -> None:
        super().__init__(problem, cap)
        self._searcher, self._rows = searcher, _distributed.own_part(problem.shape[1])
        self._own = searcher(problem.restrict(self._rows, slice(None)), cap)
        self.is_slow = self._own.is_slow

    def partners(self, nearly_done: bool) -> int:
        return self._own.partners(nearly_done)

    def _of_all_rows(self, own: Best) -> Best:
        partner, cost, value = _joined(own, self.problem.shape[1], 0)
        return Best(partner.astype(np.int32), cost, value, value[:, -1])

    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        return self._of_all_rows(self._own.of_rows(g, count, slack))

    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        # A tree's work grows with the points that search it, so the ranks share those.
        if not self.is_slow:
            rows = self.of_rows(g, count, slack)
            mirror = ShardedSearch(self.problem.transposed(), self.cap, self._searcher)
            f = rows.value[:, 0].copy()
            return rows, f, lambda: mirror.of_rows(f, count, slack)
        ranks, n = _distributed.rank_and_size()[1], self.problem.shape[1]
        rows, own_f, of_columns = self._own.of_both(f[self._rows], g, min(count, n // ranks), slack)
        f = _distributed.join(torch.from_numpy(own_f), n, 0).numpy()

        def among_all_rows() -> Best:
            own = of_columns()
            floor, value = own.value[:, :1].copy(), np.where(own.partner < 0, np.inf, own.value)
            own = own._replace(partner=own.partner + self._rows.start, value=value)
            partner, cost, value = _joined(own, ranks * value.shape[1], 1)
            merged = ranked(partner, cost, value, self._limit(f), count)
            # A rank that found no partner may have proven less than the limit.
            proven = _distributed.join(torch.from_numpy(floor), ranks, 1).numpy().min(1)
            np.minimum(merged.value[:, 0], proven, out=merged.value[:, 0])
            return merged

        return self._of_all_rows(rows), f, among_all_rows
