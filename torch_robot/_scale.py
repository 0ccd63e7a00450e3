"""The scale of a sample, measured so that outliers do not inflate it, and a lam to suit it."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport.api import solve_cost
from torch_robot.transport.checks.arguments import Terms, as_points, from_points
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.problem import CostFunction

Cost = str | CostFunction

MOST_POINTS, _MEDIAN_STEPS = 8192, 200
# The bulk is this share of the points that are believed clean.
_BULK = 0.8
# The cap leaves this much room above the bulk's matched costs.
_ROOM = 1.4
MAD_TO_DEVIATION = 1.4826
# The spread that a constant column is given, as a share of its value.
_CONSTANT = 1e-5
# A column rules if it is this many times as wide as another, among at most that many.
_RULING, _WIDEST_TABLE = 8, 200
# Lengths under this, and under this share of the others, may be jitter on a repeated value.
_JITTER = 1e-5
# A callable cost has its centre among this many points.
_CANDIDATES = 256


def checked_sample(
    name: str, values: Any, least: int = 1, varied: bool = False, device: torch.device | None = None
) -> Tensor:
    """`values` (N, ...) as floats, if there are `least` finite points, which differ if `varied`.

    An array or a list is put on `device`.
    """
    points = as_points(name, values, device).detach()
    if len(points) and points.numel() == 0:
        raise ValueError(f"{name} has points without coordinates: shape {tuple(points.shape)}.")
    if len(points) < least:
        raise ValueError(f"{name} has too few points: {len(points)}, and needs {least} at least.")
    if not all(math.isfinite(end) for end in points.aminmax()):
        bad = (~points.reshape(len(points), -1).isfinite().all(1)).nonzero()[:, 0]
        raise ValueError(
            f"{name} has NaN or infinite values in {len(bad)} points, first at index {bad[0]}. "
            "Remove or fill them."
        )
    if varied and (points[1] == points[0]).all() and (points == points[0]).all():
        raise ValueError(f"{name} is constant, so it has no scale. It needs points that differ.")
    return points


def subsample(points: Tensor) -> Tensor:
    """At most a few thousand of `points`, in a fixed random order, as (N, D) on the CPU."""
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(points), generator=generator, device="cpu")[:MOST_POINTS]
    return points[order].reshape(len(order), -1).cpu().double()


def geometric_median(points: Tensor) -> Tensor:
    """The point (D,) with the least total distance to `points` (N, D), by Weiszfeld's method."""
    centre = points.median(0).values
    for _ in range(_MEDIAN_STEPS if points.shape[1] > 1 else 0):
        gaps = points - centre
        radii = torch.linalg.vector_norm(gaps, dim=1)
        pulls = torch.where(radii > 0, 1 / radii, 0)
        force = pulls @ gaps
        # Points at the centre itself hold it back, with one unit of force each.
        excess = force.norm() - (radii == 0).sum()
        if excess <= 1e-6 * len(points):
            break
        centre = centre + force * (excess / force.norm() / pulls.sum())
    return centre


def distances_to(points: Tensor, centre: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points - centre, dim=1)


def _without_jitter(lengths: Tensor, level: float) -> Tensor:
    """`lengths` (N,) with zeros in place of those that are only jitter on a repeated value.

    By their ratio alone those could as well be the data, and the rest outliers. So they must also
    be tiny in the data's own units, more so than the rest are large, and the rest must vary.
    """
    usual = lengths.quantile(level).item()
    if not 0 < usual < _JITTER:
        return lengths
    rest = lengths[real := lengths > 100 * usual]
    if len(rest) < len(lengths) / 50:
        return lengths
    size, varied = rest.median().item(), (rest - rest.median()).abs().median().item()
    jitter = usual < _JITTER * size and usual * size < 1 and varied > 1e-3 * size
    return lengths * real if jitter else lengths


def bulk_radius(radii: Tensor, level: float) -> float:
    """A quantile of `radii`. If that many are zero, it is taken among the others."""
    radii = _without_jitter(radii, level)
    radius = radii.quantile(level).item()
    return radius if radius > 0 or not radii.any() else radii[radii > 0].quantile(level / 2).item()


def column_spreads(points: Tensor) -> Tensor:
    """A robust standard deviation (D,) of each column of `points` (N, D). Tiny if constant."""
    gaps = (points - points.median(0).values).abs()
    for column in ((middles := gaps.median(0).values) > 0).logical_and(middles < _JITTER).nonzero():
        gaps[:, column[0]] = _without_jitter(gaps[:, column[0]], 0.5)
    # A column that is mostly one value, such as a flag, has no median gap to speak of.
    by_median, mostly_one = MAD_TO_DEVIATION * gaps.median(0).values, gaps.quantile(0.7, 0)
    ordinary = gaps.minimum(gaps.where(gaps > 0, torch.nan).nanquantile(0.9, 0).nan_to_num())
    spreads = by_median.where(by_median > 1e-3 * mostly_one, ordinary.square().mean(0).sqrt())
    return spreads.where(spreads > 0, _CONSTANT * points[0].abs().clamp(min=1))


def ruling_column(points: Tensor) -> int | None:
    """The widest column of a table (N, D), if distances take next to no notice of another."""
    if points.shape[1] > _WIDEST_TABLE:
        return None
    spreads, varied = column_spreads(points), (points != points[0]).any(0)
    spreads = spreads.where(varied, torch.nan)
    # Among many columns some are narrow by chance, as the edge pixels of images are.
    narrow = spreads.nanquantile(0.0 if points.shape[1] <= 16 else 0.5)
    widest = spreads.nan_to_num().max(0)
    return int(widest.indices) if widest.values > _RULING * narrow else None


def warn_if_ruled(points: Tensor, advice: str) -> None:
    if points.ndim == 2 and (ruler := ruling_column(subsample(points))) is not None:
        _checks.warn(
            f"Column {ruler} is so much wider than others that it rules the distance. {advice}"
        )


@torch.no_grad()
def pair_costs(x: Tensor, y: Tensor, cost: Cost = "euclidean") -> Tensor:
    """The matrix (N, M) or (B, N, M) of a cost as `solve` takes it."""
    problem, batched = from_points(x, y, Terms(math.inf), None, None, cost, 1, False)
    matrix = CostTiles(problem, stored=True, by_numba=x.is_cpu).matrix()
    assert matrix is not None
    return matrix if batched else matrix[0]


def on_subsamples(cost: Cost, like: Tensor) -> Cost:
    """`cost` for points from `subsample`. A callable still gets the type and device of `like`."""
    if not callable(cost):
        return cost
    return lambda x, y: cost(x.to(like), y.to(like)).cpu()


def costs_to_centre(points: Tensor, cost: Cost) -> Tensor:
    """From each of the `subsample` `points` (N, D) to a robust centre of them all."""
    if cost == "euclidean":
        return distances_to(points, geometric_median(points))
    if cost == "manhattan":
        return (points - points.median(0).values).abs().sum(1)
    if cost == "cosine":
        centre = geometric_median(torch.nn.functional.normalize(points, eps=1e-300))
        return pair_costs(points, centre[None], cost)[:, 0]
    costs = pair_costs(points, points[:_CANDIDATES], cost)
    return costs[:, costs.median(0).values.argmin()]


def _matched_costs(points: Tensor, batch_size: int, cost: Cost) -> Tensor:
    size = min(batch_size, len(points) // 2)
    batches = min(len(points) // (2 * size), max(1024 // size, 1))
    x, y = points[: 2 * batches * size].view(2, batches, size, -1)
    costs = pair_costs(x, y, cost)
    return costs[tuple(solve_cost(costs, math.inf, solver="exact").sparse_plan().indices())]


def bulk_share(contamination: float) -> float:
    return _BULK * (1 - _checks.share("contamination", contamination, below=0.5))


def suitable_lam(
    sample: Tensor, contamination: float, batch_size: int, cost: Cost = "euclidean", p: float = 1
) -> float:
    """Half the larger of two lengths of the bulk of a `subsample`, to the power `p`.

    One is its radius, which rules in few dimensions, where matched points are very close. The other
    is the cost of matching two batches, which rules in many, where all points are far apart.
    """
    level, batch_size = bulk_share(contamination), _checks.count("batch_size", batch_size)
    radius = bulk_radius(costs_to_centre(sample, cost), level)
    if radius == 0:
        raise ValueError("The data are all but constant, so they have no scale. Give lam yourself.")
    room = _ROOM**2 if cost == "cosine" else _ROOM  # That cost is the square of a distance.
    matched = _matched_costs(sample, batch_size, cost).quantile(level).item()
    return max(radius, room * matched) ** p / 2
