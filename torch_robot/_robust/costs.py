"""Costs between samples, for any `cost` that `solve` takes."""

import math

import torch
from torch import Tensor

from torch_robot._robust.spreads import distances_to, geometric_median
from torch_robot.transport.checks.arguments import Terms
from torch_robot.transport.cost.build import from_points
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.problem import CostFunction

Cost = str | CostFunction
_ROWS_AT_ONCE = 1024
_CANDIDATES = 256  # The centre under a callable cost is the best of this many points.


@torch.no_grad()
def pair_costs(x: Tensor, y: Tensor, cost: Cost = "euclidean") -> Tensor:
    """The matrix (N, M) or (B, N, M) of a cost as `solve` takes it."""
    problem, batched = from_points(x, y, Terms(math.inf), None, None, cost, 1, False)
    matrix = CostTiles(problem, stored=True, by_numba=x.is_cpu).matrix()
    assert matrix is not None
    return matrix if batched else matrix[0]


def least_costs(points: Tensor, others: Tensor, cost: Cost = "euclidean", count: int = 1) -> Tensor:
    """The `count` least costs (N, count) from each of the `points` to the `others`."""
    parts = (pair_costs(part, others, cost) for part in points.split(_ROWS_AT_ONCE))
    if count == 1:
        return torch.cat([part.amin(1, keepdim=True) for part in parts])
    return torch.cat([part.topk(min(count, len(others)), 1, False).values for part in parts])


def on_subsamples(cost: Cost, like: Tensor) -> Cost:
    """Adapt `cost` to points from `subsample`.

    A callable still gets the type and the device of `like`.
    """
    if not callable(cost):
        return cost
    return lambda x, y: cost(x.to(like), y.to(like)).cpu()


def costs_to_centre(points: Tensor, cost: Cost) -> Tensor:
    """The cost from each of `points` (N, D), a `subsample`, to a robust centre of them all."""
    if cost == "euclidean":
        return distances_to(points, geometric_median(points))
    if cost == "manhattan":
        return (points - points.median(0).values).abs().sum(1)
    if cost == "cosine":
        centre = geometric_median(torch.nn.functional.normalize(points, eps=1e-300))
        return pair_costs(points, centre[None], cost)[:, 0]
    costs = pair_costs(points, points[:_CANDIDATES], cost)
    return costs[:, costs.median(0).values.argmin()]
