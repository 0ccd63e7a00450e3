"""An exact solution of a problem on a device, where its value and gradients are computed."""

import sys

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import no_autocast, upload
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.exact.sparse_plan import SparsePlan
from torch_robot.transport.solution import Evaluation, Wanted


def _gathered(amounts: Tensor, points: Tensor, size: int) -> Tensor:
    """The sums (B, size, ...) of the `amounts` (B, E, ...) of each of the `points` (B, E)."""
    starts = size * torch.arange(len(points), device=points.device)[:, None]
    sums = amounts.new_zeros(len(points) * size, *amounts.shape[2:])
    sums.index_add_(0, (starts + points).flatten(), amounts.flatten(0, 1))
    return sums.unflatten(0, (-1, size))


class DevicePlan(SparsePlan):
    """Only the plan's entries go up, in one copy."""

    _total: Tensor | None = None

    def _paid(self, rows: Tensor, columns: Tensor, mass: Tensor, wanted: Wanted) -> Evaluation:
        """The cost of the entries (B, E), of which those without mass may point at anything."""
        problem, (batch, n, m) = self._problem, self._problem.shape
        k, used = torch.arange(batch, device=mass.device)[:, None], mass > 0
        if problem.matrix is not None:
            costs = problem.matrix.expand(problem.shape)[k, rows, columns].where(used, 0)
            plan = _gathered(mass, rows.long() * m + columns, n * m) if wanted.matrix else None
            return Evaluation(
                (mass * costs).sum(1), matrix=None if plan is None else plan.view(problem.shape)
            )
        if not problem.is_metric:
            return Evaluation(self.callable_cost(problem))
        x, y = (points.expand(batch, -1, -1) for points in problem.points)
        gaps = (x[k, rows] - y[k, columns]).where(used[..., None], 0)
        distances = lengths(gaps, problem.norm)
        costs = mass * distances**problem.p
        if not (wanted.x or wanted.y):
            return Evaluation(costs.sum(1))
        distances = distances.where(distances > 0, torch.inf)[..., None]
        pulls = gaps.div_(distances) if problem.norm == 2 else gaps.sign_()
        pulls *= problem.p * costs[..., None] / distances
        return Evaluation(
            costs.sum(1),
            x=_gathered(pulls, rows, n) if wanted.x else None,
            y=_gathered(pulls, columns, m).neg_() if wanted.y else None,
        )

    @torch.no_grad()
    def evaluate(self, wanted: Wanted) -> Evaluation:
        plans, n = self._plans, self._n
        used, priced = slice(max(int(plans.pair_count.max()), 1)), wanted.a or wanted.b
        arrays = [
            plans.pairs[:, :, used].astype(np.int32),
            plans.mass[:, used],
            np.stack([plans.lost * np.minimum(plans.cap, sys.float_info.max), 2 * plans.lost]),
            plans.potential if priced else plans.potential[:, :1],
        ]
        pairs, mass, (at_cap, slope), potential = upload(arrays, self._problem.like)
        with no_autocast(mass.device):
            found = self._paid(pairs[:, 0], pairs[:, 1], mass, wanted)
        self._total = found.value + at_cap
        return found._replace(
            value=self._total.clone(),
            a=potential[:, :n] if wanted.a else None,
            b=potential[:, n:] if wanted.b else None,
            lam=slope if wanted.lam else None,
        )

    def bracket(self) -> tuple[Tensor, Tensor]:
        upper = self.evaluate(Wanted()).value if self._total is None else self._total
        return upper - upload([self._plans.slack], upper)[0], upper
