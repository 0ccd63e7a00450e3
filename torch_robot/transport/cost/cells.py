"""Gathering points: equal ones into one, and neighbours into the cells of a k-d tree."""

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import equal_points, kdtree
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.problem import Problem

_LANDMARKS = 16


def label_equal(points: Array) -> Array:
    """A label (B, N) that equal `points` (B, N, D) share. In each cloud they count from zero."""
    label = np.empty(points.shape[:2], np.int64)
    equal_points.label_equal((points + 0).view(np.uint32), label)  # That turns -0 into 0.
    return label


def in_tree_order(points: Array) -> tuple[Array, Array]:
    """Sort `points` (N, D) so that each aligned block is a cell of a k-d tree.

    Returns them in double precision, with their old places.
    """
    arranged, order = np.array(points, np.float64, order="C"), np.arange(len(points))
    kdtree.arrange(arranged, order)
    return arranged, order


def centroids(points: Array, mass: Array, size: int) -> tuple[Array, Array]:
    """The centre and the mass of each block of `size` points. A block must have mass."""
    starts = np.arange(0, len(points), size)
    total = np.add.reduceat(mass, starts)
    return np.add.reduceat(points * mass[:, None], starts) / total[:, None], total


def order_by_costs(problem: Problem) -> Array:
    """Order the rows of a batch of one, under any cost, so that similar rows form the cells.

    Rows are alike if their costs to a few columns differ by about a constant.
    """
    landmarks = slice(None, None, problem.shape[2] // _LANDMARKS | 1)
    costs = cost_array(problem.restrict(slice(None), landmarks))[0]
    costs = np.nan_to_num(costs.astype(np.float64), posinf=1e300)
    return in_tree_order(costs - np.median(costs, 1, keepdims=True))[1]
