"""The costs of given pairs, without their matrix."""

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import distances
from torch_robot.kernels.cpu.jit import Array
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.problem import Problem

# A callable gives whole matrices, so pairs are read off the diagonals of small ones.
DIAGONAL = 256


def listed_costs(problem: Problem, rows: Array, columns: Array) -> Array:
    """For a batch of one, the uncapped costs (E,) in double precision."""
    if problem.matrix is not None:
        return problem.matrix[0].numpy(force=True)[rows, columns].astype(np.float64)
    costs = np.empty(len(rows))
    if problem.is_metric:
        x, y = (as_array(points[0]) for points in problem.points)
        distances.listed_costs(x, y, rows, columns, problem.norm, problem.p, costs)
        return costs
    for start in range(0, len(rows), DIAGONAL):
        part = slice(start, start + DIAGONAL)
        block = problem.restrict(torch.from_numpy(rows[part]), torch.from_numpy(columns[part]))
        costs[part] = cost_array(block)[0].diagonal()
    return costs
