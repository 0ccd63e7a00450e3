"""What the estimators minimise, as a function of the model's points (K, M, D) and lam."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot import _random, _robust
from torch_robot._devices import in_double
from torch_robot.transport import solve

Objective = Callable[[Tensor, float], Tensor]
# The model's reach is measured on this many points. With far more, a heavy tail reaches anything.
_REACHING_POINTS = 2048


def distance(points: Tensor, data: Tensor, lam: float) -> Tensor:
    """The mean distance from the clouds `points` (K, M, D) to `data`."""
    # In double precision, because heavy tails bury the changes that matter in a large value.
    # The points are known to be finite, and a trial beyond the cap needs no warning.
    return solve(in_double(points), data, lam, validate=False).value.mean()


def plain(data: Tensor) -> Objective:
    """The paper's objective for `data` (N, D)."""
    data = in_double(data)
    return lambda points, lam: distance(points, data, lam)


def debiased(data: Tensor) -> Objective:
    """The distance to `data` (N, D), less half the distance between two simulations.

    The gradient of the second term cancels the bias of the first only if all samples have one size.
    So whichever of the data and a simulation is larger is cut into random pieces.
    """
    data = in_double(data[_random.order(len(data), data.device)])

    def objective(points: Tensor, lam: float) -> Tensor:
        size = min(points.shape[1], len(data))
        used = _random.order(points.shape[1], data.device)[: points.shape[1] // size * size]
        pieces = in_double(points[:, used]).unflatten(1, (-1, size))
        others, pieces = pieces.roll(1, 0).flatten(0, 1), pieces.flatten(0, 1)
        turns = math.ceil(len(data) / pieces[..., 0].numel())  # So that all the data count.
        rows = torch.arange(turns * len(pieces) * size, device=data.device) % len(data)
        of_data = data[rows].unflatten(0, (-1, size))
        to_data = distance(pieces.repeat(turns, 1, 1), of_data, lam)
        return to_data - distance(pieces, others, lam) / 2

    return objective


@torch.no_grad()
def out_of_reach(points: Tensor, data: Tensor, lam: float, most: float = 0.5) -> Tensor:
    """Which of `data` (N, D) are beyond the cap from all of the model's `points` (K, M, D).

    If they are more than the share `most`, only that many of the farthest count.
    """
    points = points.flatten(0, 1)
    points = points[_random.order(len(points), points.device)[:_REACHING_POINTS]]
    gaps = _robust.least_costs(in_double(data), in_double(points))[:, 0]
    places = gaps.argsort(descending=True, stable=True).argsort()
    return (gaps > 2 * lam) & (places < most * len(data))
