"""The cost of a sparse plan's kept pairs and its gradients: once in NumPy, and once in torch."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import no_autocast
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import distances
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.coupling import Piece
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted


def add_cost_of_points(
    value: Array, x: Array, y: Array, plans: Plans, norm: int, p: float, of_x: bool, of_y: bool
) -> tuple[Array, Array]:
    """Add the cost to `value` (B,). Returns the gradients in x and y, empty unless wanted."""
    batch = len(value)
    grad_x = np.zeros((batch * of_x, *x.shape[1:]), x.dtype)
    grad_y = np.zeros((batch * of_y, *y.shape[1:]), y.dtype)
    given = x, y, plans.pairs, plans.real, norm, p, value, grad_x, grad_y
    if batch == 1:
        distances.pair_costs(*given, 0, 1)
    else:
        spread(partial(distances.pair_costs, *given), batch, batch * x[0].size)
    return grad_x, grad_y


def add_cost_of_matrix(value: Array, problem: Problem, plans: Plans, wanted: bool) -> Array | None:
    """Add the cost under a given matrix to `value`. The gradient in the matrix is the kept plan."""
    used, k = slice(int(plans.pair_count.max())), np.arange(len(value))[:, None]
    pairs, mass = (k, plans.row[:, used], plans.column[:, used]), plans.mass[:, used]
    matrix = np.broadcast_to(problem.like.numpy(force=True), problem.shape)
    value += (mass * np.where(mass > 0, matrix[pairs], 0)).sum(1)
    if not wanted:
        return None
    gradient = np.zeros(problem.shape, matrix.dtype)
    np.add.at(gradient, pairs, mass)
    return gradient


def _gathered(amounts: Tensor, points: Tensor, size: int) -> Tensor:
    """The sums (B, size, ...) of the `amounts` (B, E, ...) of each of the `points` (B, E)."""
    starts = size * torch.arange(len(points), device=points.device)[:, None]
    sums = amounts.new_zeros(len(points) * size, *amounts.shape[2:])
    sums.index_add_(0, (starts + points).flatten(), amounts.flatten(0, 1))
    return sums.unflatten(0, (-1, size))


def _differences(problem: Problem, rows: Tensor, columns: Tensor) -> Tensor:
    x, y = (points.expand(len(rows), -1, -1) for points in problem.points)
    k = torch.arange(len(rows), device=rows.device)[:, None]
    return x[k, rows] - y[k, columns]


@torch.no_grad()
def costs_of_entries(problem: Problem, rows: Tensor, columns: Tensor) -> Tensor:
    """The costs (B, E) of pairs, for a matrix or a named cost."""
    if problem.matrix is not None:
        k = torch.arange(len(rows), device=rows.device)[:, None]
        return problem.matrix.expand(problem.shape)[k, rows, columns]
    with no_autocast(rows.device):
        return lengths(_differences(problem, rows, columns), problem.norm) ** problem.p


@torch.no_grad()
def cost_on_device(problem: Problem, entries: Piece, wanted: Wanted) -> Evaluation:
    """The cost of the `entries` and its gradients, for a matrix or a named cost.

    It never synchronises.
    """
    (rows, columns, mass), (_, n, m) = entries, problem.shape
    used = mass > 0
    if problem.matrix is not None:
        costs = costs_of_entries(problem, rows, columns).where(used, 0)
        plan = _gathered(mass, rows.long() * m + columns, n * m) if wanted.matrix else None
        return Evaluation(
            (mass * costs).sum(1), matrix=plan if plan is None else plan.view(-1, n, m)
        )
    differences = _differences(problem, rows, columns).where(used[..., None], 0)
    with no_autocast(mass.device):
        distance = lengths(differences, problem.norm)
        costs = mass * distance**problem.p
    if not (wanted.x or wanted.y):
        return Evaluation(costs.sum(1))
    distance = distance.where(distance > 0, torch.inf)[..., None]
    gradients = differences.div_(distance) if problem.norm == 2 else differences.sign_()
    gradients *= problem.p * costs[..., None] / distance
    return Evaluation(
        costs.sum(1),
        x=_gathered(gradients, rows, n) if wanted.x else None,
        y=_gathered(gradients, columns, m).neg_() if wanted.y else None,
    )
