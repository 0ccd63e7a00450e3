"""The back end that visits only the pairs under the cap.

Beyond the cap the plan is the outer product exp(u[i] - beta * cap) * exp(v[j]). A row's sum is
therefore its near pairs, plus that product over all columns less the near ones. This is exact.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot.kernels.cpu.geometry import softmin
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.gradient import direction, gradient_weights
from torch_robot.transport.cost.near_pairs import NearPairs, list_pairs
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Moments, Scaling
from torch_robot.transport.problem import Problem

_CHUNK = 2**21


def near_pairs_of_batch(problem: Problem, limit: int) -> NearPairs:
    """The near pairs of a batch, with rows and columns numbered through it."""
    batch, n, m = problem.shape
    parts = []
    for k, cap in enumerate(problem.caps(problem.like.dtype).tolist()):
        row, column, cost = list_pairs(problem.select(k, k + 1), cap, limit // batch)
        parts.append((row + k * n, column + k * m, cost))
    return NearPairs(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class Near(Backend):
    def __init__(self, costs: CostTiles, pairs: NearPairs) -> None:
        super().__init__(costs)
        problem = self.problem
        order, rows = pairs.row.argsort(kind="stable"), problem.shape[0] * problem.shape[1]
        self._pairs = NearPairs(*(field[order] for field in pairs))
        self._first = self._pairs.row.searchsorted(np.arange(rows + 1, dtype=np.int32))

    def transposed(self) -> "Near":
        row, column, cost = self._pairs
        return Near(self.costs.transposed(), NearPairs(column, row, cost))

    def widened(self, dtype: torch.dtype) -> "Near":
        return self

    def _chunks(self, width: int = 1) -> list[tuple[Tensor, ...]]:
        size = max(_CHUNK // width, 1)
        return list(zip(*(torch.from_numpy(f).split(size) for f in self._pairs), strict=True))

    def _far(self, v: Tensor, beta: Tensor) -> Tensor:
        return v.logsumexp(1) - beta * self.cap

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        out, pairs = np.empty(self.problem.shape[:2]), self._pairs
        given = map(as_array, (v.flatten(), v.softmax(1).flatten(), beta, self._far(v, beta)))
        task = partial(softmin.near_logsumexp, self._first, pairs.column, pairs.cost, *given, out)
        spread(task, out.size, 10 * len(pairs.cost))
        return torch.from_numpy(out)

    def c_transform(self, g: Tensor) -> Tensor:
        f = (self.cap - g.amax(1)).repeat_interleave(self.problem.shape[1])
        for row, column, cost in self._chunks():
            f.scatter_reduce_(0, row.long(), cost - g.flatten()[column], "amin")
        return f.view(len(g), -1)

    def _near_mass(self, plan: Scaling, row: Tensor, column: Tensor, cost: Tensor) -> Tensor:
        beta = plan.beta[row // self.problem.shape[1]]
        return (plan.u.flatten()[row] + plan.v.flatten()[column] - beta * cost).exp()

    def _products(self, plan: Scaling, values: Tensor) -> tuple[Tensor, Tensor]:
        """The kept and the lost part of the plan, each times `values` (B, M, K)."""
        batch, n, _ = self.problem.shape
        shares = plan.v.softmax(1).nan_to_num(0)[..., None] * values
        kept = values.new_zeros(batch * n, values.shape[2])
        far = shares.sum(1).repeat_interleave(n, dim=0)
        for row, column, cost in self._chunks(values.shape[2]):
            mass = self._near_mass(plan, row, column, cost)
            kept.index_add_(0, row, mass[:, None] * values.flatten(0, 1)[column])
            far.index_add_(0, row, shares.flatten(0, 1)[column], alpha=-1)
        scale = (plan.u + self._far(plan.v, plan.beta)[:, None]).exp()
        return kept.view(batch, n, -1), scale[..., None] * far.view(batch, n, -1)

    def apply(self, plan: Scaling, values: Tensor, kept: bool) -> Tensor:
        near, far = self._products(plan, values.to(plan.v))
        return near if kept else near + far

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        problem, (batch, n, _) = self.problem, self.problem.shape
        kept, lost = (
            part[..., 0] for part in self._products(plan, torch.ones_like(plan.v)[..., None])
        )
        spent = lost.clamp_(min=0) * self.cap[:, None]
        for row, column, cost in self._chunks():
            spent.view(-1).index_add_(0, row, self._near_mass(plan, row, column, cost) * cost)
        if not gradient:
            return Moments(kept, lost, spent, None)
        x, y = (points.expand(batch, -1, -1).flatten(0, 1) for points in problem.points)
        gradients = torch.zeros_like(x)
        for row, column, cost in self._chunks(x.shape[1]):
            weights = gradient_weights(problem, self._near_mass(plan, row, column, cost), cost)
            towards = direction(x[row] - y[column], problem.norm)
            gradients.index_add_(0, row, weights.to(x.dtype)[:, None] * towards)
        return Moments(kept, lost, spent, gradients.view(batch, n, -1))
