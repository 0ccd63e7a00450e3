"""The costs of given pairs, without their matrix."""

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, upload
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import distances
from torch_robot.transport.checks.numbers import explain_matrix
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.cost.products import chunks, lengths
from torch_robot.transport.problem import Problem


def costs_of_pairs(problem: Problem, rows: Tensor, columns: Tensor) -> Tensor:
    """The uncapped costs (E,) of some pairs of a batch of one, on its device.

    Those of a callable keep their graph.
    """
    if problem.matrix is not None:
        return problem.matrix[0][rows, columns]
    if problem.is_metric:
        (x,), (y,) = problem.points
        parts = zip(*(chunks(side, problem.dimension) for side in (rows, columns)), strict=True)
        return torch.cat([lengths(x[i] - y[j], problem.norm) for i, j in parts]) ** problem.p
    if not len(rows):  # An empty result that is still joined to the graph, for a zero gradient.
        return call_cost(problem.restrict(slice(1), slice(1)))[0, 0, :0]
    # A callable gives whole matrices, so pairs are read off the diagonals of small ones.
    size = min(max(max(problem.shape[1:]) // 64, 8), 256)
    parts = zip(rows.split(size), columns.split(size), strict=True)
    return torch.cat([call_cost(problem.restrict(i, j))[0].diagonal().clone() for i, j in parts])


@torch.no_grad()
def listed_costs(problem: Problem, rows: Array, columns: Array) -> Array:
    """Do as `costs_of_pairs` for arrays, in double precision. The points must have no weights."""
    costs, rows, columns = np.empty(len(rows)), rows.astype(np.int32), columns.astype(np.int32)
    if problem.is_metric and problem.like.is_cpu:
        x, y = (as_array(points[0]) for points in problem.points)
        distances.listed_costs(x, y, rows, columns, problem.norm, problem.p, costs)
    elif len(rows):
        found = costs_of_pairs(problem, *upload([rows, columns], problem.like))
        costs[:] = as_array(found)
        if problem.function is not None and not np.isfinite(costs).all():
            explain_matrix(problem, found[None, None])
    return costs
