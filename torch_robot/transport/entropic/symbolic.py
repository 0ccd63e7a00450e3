"""The KeOps back end."""

import torch
from torch import Tensor

from torch_robot.kernels import keops
from torch_robot.transport.entropic.tiled import Tiled


class Symbolic(Tiled):
    name = "keops"

    def kept_costs(self) -> None:
        return None

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        problem = self.problem
        x, y = (points.expand(len(v), -1, -1) for points in problem.points)
        settings = torch.stack([beta.to(x), self.cap, torch.full_like(self.cap, problem.p)], dim=1)
        each = zip(x, y, v.to(x), settings, strict=True)
        return torch.stack([keops.logsumexp(*one, problem.norm, problem.p) for one in each])
