"""The scale of a sample, measured so that outliers do not inflate it, and a lam to suit it."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport.api import solve
from torch_robot.transport.checks.arguments import as_points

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


def checked_sample(
    name: str, values: Any, least: int = 1, varied: bool = False, device: torch.device | None = None
) -> Tensor:
    """`values` (N, ...) as floats, if there are `least` finite points, which differ if `varied`.

    An array or a list is put on `device`.
    """
    points = as_points(name, values, device).detach()
    if len(points) < least or points.numel() == 0:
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


def bulk_radius(radii: Tensor, level: float) -> float:
    """A quantile of `radii`. If that many are zero, it is taken among the others."""
    radius = radii.quantile(level).item()
    return radius if radius > 0 or not radii.any() else radii[radii > 0].quantile(level / 2).item()


def column_spreads(points: Tensor) -> Tensor:
    """A robust standard deviation (D,) of each column of `points` (N, D). Tiny if constant."""
    gaps = (points - points.median(0).values).abs()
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


def _matched_costs(points: Tensor, batch_size: int) -> Tensor:
    size = min(batch_size, len(points) // 2)
    batches = min(len(points) // (2 * size), max(1024 // size, 1))
    x, y = points[: 2 * batches * size].view(2, batches, size, -1)
    partners = solve(x, y, math.inf, solver="exact").barycentric_map(y)
    return torch.linalg.vector_norm(x - partners, dim=2).flatten()


def bulk_share(contamination: float) -> float:
    return _BULK * (1 - _checks.share("contamination", contamination, below=0.5))


def suitable_lam(
    points: Tensor, contamination: float, batch_size: int, shuffled: bool = False
) -> float:
    """Half the larger of two lengths of the bulk of `points` (N, ...).

    One is its radius, which rules in few dimensions, where matched points are very close. The other
    is the cost of matching two batches, which rules in many, where all points are far apart.
    `shuffled` says that they are a `subsample` already.
    """
    level = bulk_share(contamination)
    sample = points if shuffled else subsample(points)
    radius = bulk_radius(distances_to(sample, geometric_median(sample)), level)
    matched = _matched_costs(sample, _checks.count("batch_size", batch_size)).quantile(level).item()
    if radius == 0:
        raise ValueError("The data are all but constant, so they have no scale. Give lam yourself.")
    return max(radius, _ROOM * matched) / 2
