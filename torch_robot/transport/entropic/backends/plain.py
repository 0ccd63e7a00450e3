"""The back end in plain torch, for any device. The others are tested against it."""

import torch
from torch import Tensor

from torch_robot.transport.cost.gradient import gradient_in_x, gradient_weights
from torch_robot.transport.entropic.backends.interface import (
    Backend,
    Moments,
    Scaling,
    exponents,
    log_of_sum,
)


class Plain(Backend):
    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        return self.costs.map(lambda rows, tile: log_of_sum(exponents(tile, v, beta), 2))

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        sums, gradients = [], []
        for rows, tile in self.costs:
            mass = self.masses(rows, tile, plan, kept=False)
            near = torch.where(tile < self.cap[:, None, None], mass, 0)
            sums.append(torch.stack([near.sum(2), (mass - near).sum(2), (mass * tile).sum(2)]))
            if gradient:
                part = self.problem.restrict(rows, slice(None))
                weights = gradient_weights(part, near, tile)
                gradients.append(gradient_in_x(part, weights, self.costs.may_wait))
        kept, lost, cost = torch.cat(sums, dim=2)
        return Moments(kept, lost, cost, torch.cat(gradients, dim=1) if gradient else None)
