"""A back end in which each rank sums over its own rows, and all get the whole result."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot import _distributed
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Moments, Scaling


class Sharded(Backend):
    def __init__(self, costs: CostTiles, kind: Callable[[CostTiles], Backend]) -> None:
        super().__init__(costs)
        self._kind, self._rows = kind, _distributed.own_part(self.problem.shape[1])
        self._own = kind(costs.of_rows(self._rows, costs.stored))

    def _joined(self, values: Tensor) -> Tensor:
        return _distributed.join(values, self.problem.shape[1], 1)

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        return self._joined(self._own.logsumexp(v, beta))

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        *sums, gradients = self._own.moments(plan._replace(u=plan.u[:, self._rows]), gradient)
        kept, lost, cost = self._joined(torch.stack(sums, 2)).unbind(2)  # type: ignore[arg-type]
        return Moments(kept, lost, cost, None if gradients is None else self._joined(gradients))

    def _with(self, costs: CostTiles) -> "Sharded":
        return Sharded(costs, self._kind)
