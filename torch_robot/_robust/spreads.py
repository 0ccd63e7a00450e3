"""The centre and the spread of a sample, measured so that outliers do not inflate them."""

import math

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._robust.samples import subsample

MAD_TO_DEVIATION = 1.4826
_MEDIAN_STEPS = 200
_CONSTANT = 1e-5  # A constant column is given this share of its value as a spread.
_RARE_CODE, _HUGE_CODE = 0.02, 300
_DOMINANT_RATIO = 8  # A column dominates if it is this many times as wide as another.
_WIDEST_TABLE = 200  # With more columns than this, none is said to dominate.
_JITTER = 1e-5  # Lengths under this, and under this share of the others, may be rounding noise.


def geometric_median(points: Tensor) -> Tensor:
    """The point (D,) with the least total distance to `points` (N, D), by Weiszfeld's method."""
    centre = points.median(0).values
    for _ in range(_MEDIAN_STEPS if points.shape[1] > 1 else 0):
        deviations = points - centre
        radii = torch.linalg.vector_norm(deviations, dim=1)
        reweighted = torch.where(radii > 0, 1 / radii, 0)
        force = reweighted @ deviations
        # Each point that lies on the centre resists its moving, with one unit of force.
        excess = force.norm() - (radii == 0).sum()
        if excess <= 1e-6 * len(points):
            break
        centre = centre + force * (excess / force.norm() / reweighted.sum())
    return centre


def distances_to(points: Tensor, centre: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points - centre, dim=1)


def _without_jitter(lengths: Tensor, level: float) -> Tensor:
    """Set those `lengths` (N,) to zero that are only noise on a repeated value.

    If most lengths are tiny and the rest are not, the tiny ones could be noise, or they could be
    the data and the rest outliers. They count as noise if they are tiny in the data's own units
    too, more so than the rest are large, and if the rest vary.

    Example:
        >>> _without_jitter(torch.tensor([1e-9, 2e-9, 3e-9, 4e-9, 1.0, 2.0, 3.0]), 0.5).tolist()
        [0.0, 0.0, 0.0, 0.0, 1.0, 2.0, 3.0]
    """
    usual = lengths.quantile(level).item()
    is_large = lengths > 100 * usual
    if not 0 < usual < _JITTER or is_large.sum() < len(lengths) / 50:
        return lengths
    large = lengths[is_large].median().item()
    large_ones_vary = (lengths[is_large] - large).abs().median().item() > 1e-3 * large
    tiny_beside_them, tiny_in_own_units = usual < _JITTER * large, usual < 1 / large
    return (
        lengths * is_large
        if tiny_beside_them and tiny_in_own_units and large_ones_vary
        else lengths
    )


def bulk_radius(radii: Tensor, level: float) -> float:
    """The quantile `level` of `radii`.

    If that is zero, a quantile of the positive ones is taken.
    """
    radii = _without_jitter(radii.cpu(), level)
    radius = radii.quantile(level).item()
    return radius if radius > 0 or not radii.any() else radii[radii > 0].quantile(level / 2).item()


def end_of_tail(lengths: Tensor, beyond: float, step: float = 0) -> float:
    """The length that a share `beyond` would exceed, if the tail of `lengths` fell exponentially.

    It falls from the quantile 0.9 on, at the slower of its rates since the quantiles 0.5 and 0.8.
    Lengths of zero say nothing about it. If they go in steps, the tail halves at most twice in one.
    """
    if not (lengths > 0).any():
        return 0.0
    lengths = lengths[lengths > 0].cpu().double()
    median, lower, upper = lengths.quantile(lengths.new_tensor([0.5, 0.8, 0.9])).tolist()
    halving = max(upper - lower, (upper - median) / math.log2(5), step / 2)
    return upper + halving * math.log2(0.1 / beyond)


def column_spreads(points: Tensor) -> Tensor:
    """A robust standard deviation (D,) of each column of `points` (N, D).

    That of a constant column is tiny, but not zero.
    """
    deviations = (points - points.median(0).values).abs()
    for column in (
        ((middles := deviations.median(0).values) > 0).logical_and(middles < _JITTER).nonzero()
    ):
        deviations[:, column[0]] = _without_jitter(deviations[:, column[0]], 0.5)
    # In a column that is mostly one value, the median deviation is next to zero. Its unit is then
    # the usual step away from that value, so that a rare step is no farther than a common one.
    by_median, mostly_one = (
        MAD_TO_DEVIATION * deviations.median(0).values,
        deviations.quantile(0.7, 0),
    )
    usual_step = (
        deviations.where(deviations > 1e-3 * mostly_one, torch.nan).nanmedian(0).values.nan_to_num()
    )
    # A rare value that is always the same, and huge beside the usual one, is a code such as 9999.
    size, off = points.median(0).values.abs().clamp(min=1), deviations > 0
    is_rare = off.sum(0) <= max(_RARE_CODE * len(points), 1)
    is_code = (
        is_rare & (usual_step > _HUGE_CODE * size) & ((deviations == usual_step) | ~off).all(0)
    )
    usual_step = size.where(is_code, usual_step)
    spreads = by_median.where(by_median > 1e-3 * mostly_one, usual_step)
    return spreads.where(spreads > 0, _CONSTANT * points[0].abs().clamp(min=1))


def observed_spreads(points: Tensor) -> Tensor:
    """The `column_spreads` of `points` (N, D) that may have gaps. An empty column gets one."""
    spreads, has_gaps = points.new_ones(points.shape[1]), points.isnan().any(0)
    if not has_gaps.all():
        spreads[~has_gaps] = column_spreads(points[:, ~has_gaps])
    for k in has_gaps.nonzero()[:, 0].tolist():
        if len(values := points[~points[:, k].isnan(), k]):
            spreads[k] = column_spreads(values[:, None])[0]
    return spreads


def dominant_column(points: Tensor) -> int | None:
    """The widest column of a table (N, D), if distances take next to no notice of another."""
    if points.shape[1] > _WIDEST_TABLE:
        return None
    spreads, varied = column_spreads(points), (points != points[0]).any(0)
    spreads = spreads.where(varied, torch.nan)
    # Among many columns some are narrow by chance, as the edge pixels of images are.
    narrow = spreads.nanquantile(0.0 if points.shape[1] <= 16 else 0.5)
    widest = spreads.nan_to_num().max(0)
    return int(widest.indices) if widest.values > _DOMINANT_RATIO * narrow else None


def warn_if_dominated(points: Tensor, advice: str) -> None:
    if points.ndim == 2 and (widest := dominant_column(subsample(points))) is not None:
        _checks.warn(
            f"Column {widest} is so much wider than others that it dominates the distance. {advice}"
        )
