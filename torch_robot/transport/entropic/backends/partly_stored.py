"""A back end that stores as many rows of the costs as fit, and computes the others again."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Moments, Scaling


class PartlyStored(Backend):
    """Stores the first `share` of the rows of `costs`, so that the time grows without a jump."""

    def __init__(
        self, costs: CostTiles, kind: Callable[[CostTiles], Backend], share: float
    ) -> None:
        super().__init__(costs)
        self._kind, self._share, split = kind, share, int(share * self.problem.shape[1])
        parts = [(slice(split), True)] if split else []
        parts.append((slice(split, None), False))
        self._parts = [(rows, kind(costs.of_rows(rows, stored))) for rows, stored in parts]

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        return torch.cat([part.logsumexp(v, beta) for _, part in self._parts], 1)

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        found = [
            part.moments(plan._replace(u=plan.u[:, rows]), gradient) for rows, part in self._parts
        ]
        fields = zip(*found, strict=True)
        return Moments._make(None if both[0] is None else torch.cat(both, 1) for both in fields)

    def _with(self, costs: CostTiles) -> "PartlyStored":
        # Wider floats leave room for fewer rows.
        share = self._share * self.dtype.itemsize / costs.cap.dtype.itemsize
        return PartlyStored(costs, self._kind, share)
