"""The back ends that compile a kernel for the device and hold no matrix: KeOps and Triton."""

import torch
from torch import Tensor

from torch_robot.kernels import keops
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Moments, Scaling, log_of_sum
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.problem import Problem


class Compiled(Backend):
    def __init__(self, costs: CostTiles) -> None:
        super().__init__(costs)
        self._x, self._y = (points.expand(len(self.cap), -1, -1) for points in self.problem.points)

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Raise unless this back end agrees with plain torch."""
        (x, y), costs = problem.points, CostTiles(problem, stored=False)
        plan = Scaling(x[..., 0], y[..., -1], torch.full_like(x[:, 0, 0], 3))
        ours, plain = (
            (backend.logsumexp(plan.v, plan.beta), backend.moments(plan, gradient=True))
            for backend in (cls(costs), Plain(costs))
        )
        torch.testing.assert_close(ours, plain, rtol=1e-3, atol=1e-3)


class Keops(Compiled):
    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        return Plain(self.costs).moments(plan, gradient)

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        norm, p = self.problem.norm, self.problem.p
        settings = torch.stack([beta.to(self.dtype), self.cap, torch.full_like(self.cap, p)], dim=1)
        each = zip(self._x, self._y, v.to(self.dtype), settings, strict=True)
        return torch.stack([keops.logsumexp(*one, norm, p) for one in each])


class Triton(Compiled):
    def __init__(self, costs: CostTiles) -> None:
        from torch_robot.kernels.gpu import streamed_softmin

        super().__init__(costs)
        self._kernels = streamed_softmin
        self._x = self._x.mT.contiguous()
        self._y = self._y.mT.contiguous()

    def _given(self, *tensors: Tensor) -> list[Tensor]:
        return [
            tensor.to(self.dtype).contiguous() for tensor in (self._x, self._y, *tensors, self.cap)
        ]

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        x, y, v, beta, cap = self._given(v, beta)
        parts = self._kernels.logsumexp(x, y, v, beta, cap, self.problem.norm, self.problem.p)
        return log_of_sum(parts, 1) if parts.shape[1] > 1 else parts[:, 0]

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        x, y, u, v, beta, cap = self._given(*plan)
        norm, p = self.problem.norm, self.problem.p
        sums, gradients = self._kernels.moments(x, y, u, v, beta, cap, norm, p, gradient)
        return Moments(sums[:, 0], sums[:, 1], sums[:, 2], gradients.mT if gradient else None)
