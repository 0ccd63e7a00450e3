"""A smaller problem between the centroids of cells, whose solution starts a large one."""

import numpy as np
from torch import Tensor

from torch_robot._devices import as_array, upload, widest_float
from torch_robot.transport.cost import cells
from torch_robot.transport.problem import Problem

_CELL = 8
# A side shorter than this stays as it is.
_FEWEST = 64 * _CELL


def _gathered(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Replace `points` (B, N, D) and `weights` (B, N) by an eighth as many centroids and masses."""
    if points.shape[1] < _FEWEST:
        return points, weights
    centres, masses = [], []
    for cloud, mass in zip(
        as_array(points.expand(len(weights), -1, -1)), as_array(weights), strict=True
    ):
        cloud, order = cells.in_tree_order(cloud)
        centre, total = cells.centroids(cloud, np.maximum(mass[order], 1e-30), _CELL)
        centres.append(centre)
        masses.append(total)
    return upload([np.stack(centres)], points)[0], upload([np.stack(masses)], weights)[0]


def coarsened(problem: Problem) -> Problem | None:
    """Make the smaller version of a metric problem with finite padding.

    It is None if neither side is long enough.
    """
    weights = problem.masses(widest_float(problem.like.device))
    (x, a), (y, b) = map(_gathered, problem.points, weights)
    shape = (problem.shape[0], x.shape[1], y.shape[1])
    return None if shape == problem.shape else problem._replace(shape=shape, x=x, y=y, a=a, b=b)
