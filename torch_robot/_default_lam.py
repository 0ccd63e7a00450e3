"""The rule that chooses lam from one sample."""

import math

from torch import Tensor

from torch_robot import _checks
from torch_robot._pair_costs import Cost, costs_to_centre, pair_costs
from torch_robot._spreads import bulk_radius, distances_to
from torch_robot.transport.api import solve_cost

_BULK = 0.8  # The bulk is this share of the points that are believed to be clean.
_ROOM = 1.4  # The cap is this many times the bulk's matched costs.
_TAIL_LEVELS = [k / 64 for k in range(47, 64)] + [0.995]  # The quantiles that a tail passes.
_LIGHT_TAIL = 2.0  # A normal distribution's tail reaches about this many times the bulk's radius.
_MOST_ROOM_FOR_TAIL = 5.0
# For screening. The spread of a sample's radii is the gap between these two quantiles of them, and
# the upper one is the unit of the lengths below.
_SPREAD_LEVELS = 0.15, 0.55
_CLIPPED_BEYOND = 3.5  # Points this many spreads beyond the unit are not measured.
_CLIPPINGS = 3
_LEAST_CAP = 1.1, 1.68  # The cap is at least the first, plus the second over the root of D.
_CAP_IN_SPREADS = 6.0  # The cap is at least this many spreads, less one unit.
_TAIL_START, _MOST_FOR_TAIL = 1.5, 1.9  # It spans a tail from the first, but at most the second.
_SMALL_SAMPLE = 12  # A sample of this size gets twice the cap, since its spread is uncertain.


def _matched_costs(points: Tensor, batch_size: int, cost: Cost) -> Tensor:
    size = min(batch_size, len(points) // 2)
    batches = min(len(points) // (2 * size), max(1024 // size, 1))
    x, y = points[: 2 * batches * size].view(2, batches, size, -1)
    costs = pair_costs(x, y, cost)
    return costs[tuple(solve_cost(costs, math.inf, solver="exact").sparse_plan().indices())]


def bulk_share(contamination: float) -> float:
    return _BULK * (1 - _checks.share("contamination", contamination, below=0.5))


def _end_of_tail(radii: Tensor, radius: float) -> float:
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
    reach = _end_of_tail(radii, radius)
    return min(max(reach / radius / _LIGHT_TAIL, 1) ** 3, _MOST_ROOM_FOR_TAIL)


def suitable_lam(
    sample: Tensor,
    contamination: float,
    batch_size: int,
    cost: Cost = "euclidean",
    p: float = 1,
    keep_tail: bool = False,
) -> float:
    """Half the larger of two lengths of the bulk of a `subsample`, to the power `p`.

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


def screening_lam(sample: Tensor) -> float:
    """The lam with which the minibatch loss picks its outliers, from a `subsample` (N, D).

    Every clean sample that is dropped narrows the model. So in few dimensions, where the radii vary
    much, the cap is several times their spread: about 2.6 standard deviations of a normal sample.
    In many dimensions it is little more than the radius, since a wider one lets generated samples
    reach near outliers. A heavy tail widens it. Far points are clipped first, so that up to two
    fifths of the sample may be outliers.
    """
    bulk = sample
    for _ in range(_CLIPPINGS):
        radii = distances_to(sample, centre := bulk.median(0).values)
        own = distances_to(bulk, centre)
        unit = bulk_radius(own, _SPREAD_LEVELS[1])
        spread = unit - own.quantile(_SPREAD_LEVELS[0]).item()
        clipped = sample[radii <= unit + _CLIPPED_BEYOND * spread]
        if len(clipped) == len(bulk) or (clipped == clipped[0]).all():
            break
        bulk = clipped
    tail = _end_of_tail(radii, bulk_radius(own, _BULK)) - _TAIL_START * unit
    least = (_LEAST_CAP[0] + _LEAST_CAP[1] / math.sqrt(sample.shape[1])) * unit
    cap = max(least, _CAP_IN_SPREADS * spread - unit, min(tail, _MOST_FOR_TAIL * unit))
    return cap * (1 + (_SMALL_SAMPLE / len(sample)) ** 2) / 2
