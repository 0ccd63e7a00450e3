"""Scores of a pool of points against anchors, each of which sees one kind of difference.

The pool mixes the sample with held-out rows of the reference, and the anchors are its other rows.
Nothing here knows which of the pool's points belong to the sample.
"""

import math
import warnings

import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot.transport import solve_cost

# The share of the test's level that each score gets. The columns get the rest.
SHARES = {"shift": 0.25, "shape": 0.1, "wider": 0.2, "narrower": 0.1, "cluster": 0.1}
_AT_ONCE = 2048
_NEIGHBOURS = 8
_CAP, _EPS = 2.0, 0.5  # In typical distances between anchors, or their squares.
_FAR = 1.5  # Points this many times farther out than most anchors do not count in a mean.


def _shift(pool: Tensor, anchors: Tensor) -> Tensor:
    """How far each point lies along the difference between the means of the others."""
    reach = _FAR * anchors.norm(dim=1).cpu().quantile(0.8).item()
    is_near, is_usual = (side.norm(dim=1, keepdim=True) <= reach for side in (pool, anchors))
    near, usual = pool * is_near, anchors * is_usual
    others = (near.sum(0) - near) / (is_near.sum() - is_near.to(pool.dtype)).clamp(min=1)
    return (pool * (others - usual.sum(0) / is_usual.sum())).sum(1)


def _shape(across: Tensor, within: Tensor) -> Tensor:
    """The potential of the Sinkhorn divergence, which is high where the pool has too much mass."""
    with warnings.catch_warnings():  # An unfinished solve only gives a weaker score.
        warnings.simplefilter("ignore", _checks.ConvergenceWarning)
        (f, _), (own, mirrored) = (
            solve_cost(costs.square(), _CAP, solver="sinkhorn", eps=_EPS).potentials
            for costs in (across, within)
        )
    return f - (own + mirrored) / 2


def _neighbourhood(costs: Tensor) -> Tensor:
    """The mean cost to each row's neighbours, without its copies and the nearest few of the others.

    Junk that repeats clean rows, exactly or nearly, would otherwise raise their scores too.
    """
    nearest = costs.where(costs > 0, math.inf).topk(min(_NEIGHBOURS, costs.shape[1]), 1, False)
    return nearest.values[:, nearest.values.shape[1] // 2 :].mean(1)


def _cluster(across: Tensor, within: Tensor) -> Tensor:
    """How much nearer each point is to its neighbours in the pool than to the anchors."""
    to_anchors, to_pool = _neighbourhood(across), _neighbourhood(within)
    return ((to_anchors - to_pool) / (to_anchors + to_pool)).nan_to_num()


def _of_part(pool: Tensor, anchors: Tensor) -> Tensor:
    across, within = (_robust.pair_costs(pool, side) for side in (anchors, pool))
    wider = solve_cost(across, _CAP / 2, solver="exact").potentials[0]
    found = _shift(pool, anchors), _shape(across, within), wider, -wider, _cluster(across, within)
    scores = torch.stack(found).cpu().double()
    return scores - scores.median(1, keepdim=True).values


def scores_of(pool: Tensor, anchors: Tensor) -> Tensor:
    """Score the `pool` against the `anchors`, with a row (N,) for each of the `SHARES`, on the CPU.

    Both are centred, and in random order.
    """
    anchors = anchors[:_AT_ONCE]
    some = _robust.pair_costs(anchors[:256], anchors[:256]).flatten()
    unit = _robust.bulk_radius(some, 0.5) or 1.0
    parts = pool.tensor_split(math.ceil(len(pool) / _AT_ONCE))
    return torch.cat([_of_part(part / unit, anchors / unit) for part in parts], 1)
