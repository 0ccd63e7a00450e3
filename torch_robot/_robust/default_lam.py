"""The rule that chooses lam from one sample."""

import math

from torch import Tensor

from torch_robot import _checks
from torch_robot._robust.costs import Cost, costs_to_centre, pair_costs
from torch_robot._robust.spreads import bulk_radius
from torch_robot.transport.api import solve_cost

_BULK = 0.8  # The bulk is this share of the points that are believed to be clean.
_ROOM = 1.4  # The cap is this many times the bulk's matched costs.
# The quantiles at which a tail is checked for gaps.
_TAIL_LEVELS = [k / 64 for k in range(47, 64)] + [0.995]
_LIGHT_TAIL = 2.0  # A normal distribution's tail reaches about this many times the bulk's radius.
_MOST_ROOM_FOR_TAIL = 5.0
_SINGLE_RANGE = 1e30


def _matched_costs(points: Tensor, batch_size: int, cost: Cost) -> Tensor:
    size = min(batch_size, len(points) // 2)
    batches = min(len(points) // (2 * size), max(1024 // size, 1))
    x, y = points[: 2 * batches * size].view(2, batches, size, -1)
    costs = pair_costs(x, y, cost)
    # Single-precision data are matched in that precision, so that no solver is compiled for a
    # second type.
    narrow = costs.float()
    fits = bool(
        (points.float() == points).all() and 1 / _SINGLE_RANGE < narrow.abs().max() < _SINGLE_RANGE
    )
    plan = solve_cost(narrow if fits else costs, math.inf, solver="exact").sparse_plan()
    return costs[tuple(plan.indices())]


def bulk_share(contamination: float) -> float:
    return _BULK * (1 - _checks.share("contamination", contamination, below=0.5))


def reach_of_tail(radii: Tensor, radius: float) -> float:
    """How far the `radii` run on from the bulk's `radius` without a gap.

    A heavy tail goes on from the bulk in small steps, whereas outliers lie beyond a gap that is
    wider than the spread of the radii so far.
    """
    reach, inner = radius, radii.quantile(0.25).item()
    for further in radii.quantile(radii.new_tensor(_TAIL_LEVELS)).tolist():
        if further - reach > reach - inner:
            break
        reach = max(reach, further)
    return reach


def room_for_tail(radii: Tensor, radius: float) -> float:
    """By what factor to widen the bulk's `radius`, if the `radii` run on far beyond it."""
    reach = reach_of_tail(radii, radius)
    return min(max(reach / radius / _LIGHT_TAIL, 1) ** 3, _MOST_ROOM_FOR_TAIL)


def suitable_lam(
    sample: Tensor,
    contamination: float,
    batch_size: int,
    cost: Cost = "euclidean",
    p: float = 1,
    keep_tail: bool = False,
) -> float:
    """Choose lam for a `subsample`: half the larger of two lengths of its bulk, to the power `p`.

    One is its radius, which dominates in few dimensions, where matched points are very close. The
    other is the cost of matching two batches, which dominates in many, where all points are far
    apart. With `keep_tail`, a radius that dominates is widened for a heavy tail.
    """
    level, batch_size = bulk_share(contamination), _checks.count("batch_size", batch_size)
    if not ((radii := costs_to_centre(sample, cost)) >= -1e-3 * radii.abs().max()).all():
        raise ValueError(
            "cost is negative or NaN between points of one sample, so no lam can be chosen from "
            "that sample. Give lam as a number, or give mass, the share to move."
        )
    radius = bulk_radius(radii, level)
    if radius == 0:
        raise ValueError("The data are all but constant, so they have no scale. Give lam yourself.")
    power = 2 if cost == "cosine" else 1  # That cost is the square of a distance.
    matched = _ROOM**power * _matched_costs(sample, batch_size, cost).quantile(level).item()
    if keep_tail and radius > max(matched, 0):
        radius *= room_for_tail(radii ** (1 / power), radius ** (1 / power)) ** power
    return max(radius, matched) ** p / 2
