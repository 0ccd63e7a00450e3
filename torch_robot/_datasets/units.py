"""The change of units between the data and the networks."""

import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _checks, _robust

_log = logging.getLogger(__name__)
# The networks see data whose median distance from the centre is this times sqrt(D).
_SPREAD = 0.3
# A point is near the bulk if it is within this many median distances of the centre.
_NEAR = 4
_FLAT = 1 / 4  # A table is flat if it fills at most this share of its dimensions.
_WIDEST_FLAT = 2048  # Finding out takes D^3 steps, so wider tables are never flat.


class Units(nn.Module):
    """Maps the networks' samples to the data's, in the type of `centre`.

    That is `centre + scale * x`. With `stretch`, each column is stretched by its own spread too,
    and lengths such as lam are in those spreads.
    """

    centre: Tensor
    scale: Tensor
    stretch: Tensor

    def __init__(
        self, centre: Tensor, scale: float | Tensor, stretch: Tensor | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("scale", centre.new_tensor(float(scale)))
        if stretch is not None:
            self.register_buffer("stretch", stretch.to(centre))

    def _steps(self) -> Tensor:
        return self.scale * self.stretch if hasattr(self, "stretch") else self.scale

    def forward(self, x: Tensor) -> Tensor:
        return self.centre + self._steps() * x

    def inverse(self, x: Tensor) -> Tensor:
        # Outliers are clamped to this limit, so that they cannot overflow a network.
        return ((x - self.centre) / self._steps()).clamp(-1e4, 1e4)

    def differs_from(self, other: "Units") -> bool:
        """Whether `other` was measured on other data.

        A tolerance allows for decoding images anew.
        """
        ours, theirs = (
            torch.stack([each.centre, each(torch.ones_like(each.centre))]).cpu().double()
            for each in (self, other)
        )
        return bool(((ours - theirs) / (ours[1] - ours[0])).square().mean().sqrt() > 0.005)


def standardizes(sample: Tensor, wanted: bool | None, lam: float | None) -> bool:
    """Whether to measure each column in its own spread. A given `lam` is in the data's units."""
    if wanted is not None:
        if _checks.flag("standardize", wanted) and sample.ndim != 2:
            raise ValueError(f"standardize is for tables (N, D); got {tuple(sample.shape)}.")
        return bool(wanted)
    if sample.ndim != 2 or (widest := _robust.dominant_column(_robust.subsample(sample))) is None:
        return False
    if lam is None:
        _log.info("The columns differ widely in spread, so each is standardized.")
    elif lam < math.inf:
        _checks.warn(
            f"Column {widest} is so much wider than others that it dominates the distance, so "
            "they will be learnt badly. Pass standardize=True, with lam in standard deviations, "
            "or leave lam out. standardize=False silences this."
        )
    return lam in (None, math.inf)


def skew_aware_spreads(table: Tensor, contamination: float) -> Tensor:
    """Robust deviations (D,) that also allow for skew, which a median deviation cannot see."""
    rows = _robust.subsample(table)
    level = rows.new_tensor(max(0.85 - contamination, 0.5))
    reach = (rows - rows.median(0).values).abs().quantile(level, 0)
    return _robust.column_spreads(rows).maximum(reach / torch.special.ndtri((1 + level) / 2))


def _principal_axes(deviations: Tensor) -> tuple[Tensor, float]:
    """Principal axes (K, D) of `deviations` (N, D), and the number of dimensions that these fill.

    The squared lengths add up to that number, which is D if all are equal.
    """
    variances, axes = torch.linalg.eigh(deviations.T @ deviations)
    used = variances > 1e-8 * variances[-1]
    shares = variances[used] / variances[used].sum()
    filled = 1 / shares.square().sum().item()
    return (filled * shares).sqrt()[:, None] * axes.T[used], filled


class Geometry(NamedTuple):
    """Where a sample lies and how wide it is, from which the units and lam are chosen."""

    points: Tensor  # (N, D): a part of the sample, in the units of lam.
    centre: Tensor  # (D,): the geometric median of the points.
    radius: float  # Their median distance from the centre.
    near: Tensor  # (N,): which of them are near the bulk.
    axes: Tensor | None  # (K, D): their principal axes, if they are flat.
    filled: float  # The number of dimensions that they fill.
    spreads: Tensor | None  # (D,): the unit of each column, if a table is standardized.
    shape: tuple[int, ...]  # The shape of one sample.
    dtype: torch.dtype

    @classmethod
    def of(cls, sample: Tensor, spreads: Tensor | None, may_be_flat: bool) -> "Geometry":
        """Measure a finite `sample` (N, ...). Principal axes are sought only if `may_be_flat`."""
        given = _robust.subsample(sample)
        points = given if spreads is None else given / spreads
        centre = _robust.geometric_median(points)
        radii = _robust.distances_to(points, centre)
        radius = _robust.bulk_radius(radii, 0.5)
        if radius == 0:
            raise ValueError("data are all but constant, so there is nothing to learn.")
        axes, filled = None, float(size := given.shape[1])
        may_be_flat &= sample.ndim == 2 and 1 / _FLAT < size <= min(_WIDEST_FLAT, len(given) / 2)
        if may_be_flat:
            # Far points are drawn in, so that they neither dominate nor lose their directions.
            found = _principal_axes((points - centre) * (radius / radii).clamp(max=1)[:, None])
            if found[1] <= _FLAT * size:
                axes, filled = found
        near, shape = radii <= _NEAR * radius, tuple(sample.shape[1:])
        return cls(points, centre, radius, near, axes, filled, spreads, shape, sample.dtype)

    @property
    def spanned(self) -> int:
        return math.ceil(self.filled)

    def units(self, bounds: tuple[float, float] | None = None) -> Units:
        """Units for networks whose output is free, or else lies within `bounds`.

        The middle of the bounds then stands for the centre, and they reach all `near` points.
        """
        centre, scale = self.centre, self.radius / (_SPREAD * math.sqrt(self.filled))
        if bounds is not None:
            reach = (self.points - centre)[self.near].abs().max().item()
            scale = max(scale, 2 * reach / (bounds[1] - bounds[0]))
            centre = centre - scale * sum(bounds) / 2
        centre = centre if self.spreads is None else centre * self.spreads
        return Units(centre.view(self.shape).to(self.dtype), scale, self.spreads)
