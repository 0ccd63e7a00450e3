"""Bounds on the exact distance from any potentials."""

import torch
from torch import Tensor

from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.precision import rounding_cost
from torch_robot.transport.entropic.sinkhorn import Marginal


def lower_bound(rows: Marginal, columns: Marginal, g: Tensor) -> Tensor:
    """The dual value (B,) of the feasible potentials that two c-transforms make from `g`."""
    f = rows.backend.c_transform(g.where(columns.weights > 0, -torch.inf))
    g = columns.backend.c_transform(f.where(rows.weights > 0, -torch.inf))
    return (rows.mean(f) + columns.mean(g))[:, 0]


def upper_bound(rows: Marginal, columns: Marginal, g: Tensor, eps: Tensor) -> Tensor:
    """The cost (B,) of the plan of `g`, rounded onto both marginals.

    Rows get their exact mass, columns with too much are scaled down, and the mass then missing on
    both sides is coupled independently.
    """
    f = rows.softmin(columns, g, eps)
    right = columns.softmin(rows, f, eps)
    g = torch.minimum(g, right)
    plan = Scaling(rows.logs + f / eps, columns.logs + g / eps, 1 / eps[:, 0])
    moved = rows.backend.moments(plan)
    short_x = (rows.weights - moved.kept - moved.lost).clamp(min=0)
    short_y = -columns.weights * ((g - right) / eps).expm1()
    shares = short_y / short_y.sum(1, keepdim=True).clamp(min=torch.finfo(g.dtype).tiny)
    rest = rows.backend.moments(Scaling(short_x.log(), shares.log(), torch.zeros_like(plan.beta)))
    cost = (moved.cost + rest.cost).sum(1) + rounding_cost(rows, columns, f, right, eps)[:, 0]
    return cost.nan_to_num(torch.inf, torch.inf)
