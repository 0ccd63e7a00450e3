"""Flagging the points whose mass a capped transport to a reference rejects."""

import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._robust.costs import Cost
from torch_robot.stats.outliers.parts import LAM_BATCH, filling, held_out
from torch_robot.stats.outliers.result import Outliers
from torch_robot.transport import solve


def chosen_lam(points: Tensor, contamination: float, size: int, cost: Cost) -> float:
    sample, cost = _robust.subsample(points), _robust.on_subsamples(cost, points)
    return _robust.suitable_lam(sample, contamination, min(size, LAM_BATCH), cost)


def by_rejection(x: Tensor, reference: Tensor, lam: float, cost: Cost) -> Outliers:
    result = solve(x, reference, lam, cost=cost)
    f, g = result.potentials
    scores = torch.maximum((f + g.max()) / (2 * lam), result.rejected_x).clamp(0, 1)
    return Outliers(result.rejected_x > 0.5, scores, lam, result.converged)


def against(x: Tensor, reference: Tensor, lam: float | None, cost: Cost) -> Outliers:
    filler, rest = held_out(reference, filling(x, reference))
    lam = lam or chosen_lam(reference, 0, len(x) + len(filler), cost)
    found = by_rejection(torch.cat([x, filler]), rest, lam, cost)
    return Outliers(found.flags[: len(x)], found.scores[: len(x)], lam, found.converged)
