"""Bounds on the exact distance from any potentials."""

import torch
from torch import Tensor

from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.entropic.precision import rounding_cost


def lower_bound(rows: Marginal, columns: Marginal, g: Tensor) -> Tensor:
    """The dual value (B,) of the feasible potentials that two c-transforms make from `g`."""
    f = rows.backend.c_transform(g.where(columns.weights > 0, -torch.inf))
    g = columns.backend.c_transform(f.where(rows.weights > 0, -torch.inf))
    return (rows.dual(f) + columns.dual(g))[:, 0]


def _repaired_cost(rows: Marginal, columns: Marginal, g: Tensor, eps: Tensor) -> Tensor:
    """The cost (B,) of the plan of `g`, rounded onto two fixed marginals.

    Rows get their exact mass, columns with too much are scaled down, and the mass then missing on
    both sides is coupled independently.
    """
    f = rows.update(columns, g, eps)
    right = columns.update(rows, f, eps)
    g = torch.minimum(g, right)
    plan = Scaling(rows.logs + f / eps, columns.logs + g / eps, 1 / eps[:, 0])
    moved = rows.backend.moments(plan)
    short_x = (rows.weights - moved.kept - moved.lost).clamp(min=0)
    short_y = -columns.weights * ((g - right) / eps).expm1()
    shares = short_y / short_y.sum(1, keepdim=True).clamp(min=torch.finfo(g.dtype).tiny)
    rest = rows.backend.moments(Scaling(short_x.log(), shares.log(), torch.zeros_like(plan.beta)))
    cost = (moved.cost + rest.cost).sum(1) + rounding_cost(rows, columns, f, right, eps)[:, 0]
    return cost.nan_to_num(torch.inf, torch.inf)


def upper_bound(rows: Marginal, columns: Marginal, f: Tensor, g: Tensor, eps: Tensor) -> Tensor:
    """The objective (B,), without the entropy, of a feasible plan near that of f and g.

    Under penalties the plan is rounded onto the marginals that the potentials ask for.
    """
    if columns.softness is None:
        return _repaired_cost(rows, columns, g, eps)
    moved, fixed, penalties = rows.moved(f), [], []
    for side, potential in ((rows, f), (columns, g)):
        assert side.softness is not None
        shares = side.at(potential).weights
        fixed.append(Marginal(shares, shares.log(), side.backend))
        penalty = side.divergence(moved * shares) / side.softness
        penalties.append(penalty.where(side.softness > 0, 0))
    start = (g * (1 + eps * columns.softness)).where(fixed[1].weights > 0, 0)
    cost = moved * _repaired_cost(fixed[0], fixed[1], start, eps)[:, None]
    return (cost.where(moved > 0, 0) + penalties[0] + penalties[1])[:, 0]
