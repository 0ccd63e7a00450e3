"""The change of units between the data and the networks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _scale

# The networks see data whose median distance from the centre is this times sqrt(D).
_SPREAD = 0.3
# Up to this many such distances, points are near the bulk.
_NEAR = 4
# A table is flat if it fills at most this share of its dimensions. Finding out takes D^3 steps.
_FLAT, _WIDEST_FLAT = 1 / 4, 2048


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
        # Any outlier is as far as one at this limit, and these do not overflow a network.
        return ((x - self.centre) / self._steps()).clamp(-1e4, 1e4)


class Survey(NamedTuple):
    """What `fit` measures of a sample."""

    units: Units
    points: Tensor  # (N, D): the sample in the units of lam.
    radius: float  # Of their bulk.
    ends: tuple[float, float]  # The range of the data's values near that bulk.
    axes: Tensor | None  # (K, D), for the generator's `Frame` if the data are flat.
    spanned: int  # The dimensions that they fill.

    def differs_from(self, units: Units) -> bool:
        """Whether `units` were measured on other data, by more than decoding them anew explains."""
        ours, theirs = (
            torch.stack([each.centre, each(torch.ones_like(each.centre))]).cpu().double()
            for each in (self.units, units)
        )
        return bool(((ours - theirs) / (ours[1] - ours[0])).square().mean().sqrt() > 0.005)


def _principal_axes(gaps: Tensor) -> tuple[Tensor, float]:
    """Axes (K, D) as long as `gaps` (N, D) are wide along them, and the dimensions that these fill.

    The squared lengths add up to that number, which is D if all are equal.
    """
    variances, axes = torch.linalg.eigh(gaps.T @ gaps)
    used = variances > 1e-8 * variances[-1]
    shares = variances[used] / variances[used].sum()
    filled = 1 / shares.square().sum().item()
    return (filled * shares).sqrt()[:, None] * axes.T[used], filled


def survey(
    sample: Tensor, standardize: bool, framed: bool, bounds: tuple[float, float] | None = None
) -> Survey:
    """From samples (N, ...) that are finite.

    `framed` allows for a generator with a `Frame`. For one whose output has `bounds`, their middle
    stands for the data's centre, and they reach all the data near the bulk.
    """
    given = _scale.subsample(sample)
    columns = _scale.column_spreads(given) if standardize else None
    points = given if columns is None else given / columns
    centre = _scale.geometric_median(points)
    radii = _scale.distances_to(points, centre)
    radius = _scale.bulk_radius(radii, 0.5)
    if radius == 0:
        raise ValueError("data are all but constant, so there is nothing to learn.")
    low, high = (end.item() for end in given[radii <= _NEAR * radius].aminmax())
    axes, filled = None, float(size := given.shape[1])
    if framed and sample.ndim == 2 and 1 / _FLAT < size <= min(_WIDEST_FLAT, len(given) / 2):
        # Far points are drawn in, so that they neither rule nor lose their directions.
        found = _principal_axes((points - centre) * (radius / radii).clamp(max=1)[:, None])
        axes, filled = found if found[1] <= _FLAT * size else (axes, filled)
    scale = radius / (_SPREAD * math.sqrt(filled))
    if bounds is not None:
        reach = (points - centre)[radii <= _NEAR * radius].abs().max().item()
        scale = max(scale, 2 * reach / (bounds[1] - bounds[0]))
        centre = centre - scale * sum(bounds) / 2
    centre = (centre if columns is None else centre * columns).view(sample.shape[1:])
    units = Units(centre.to(sample.dtype), scale, columns)
    return Survey(units, points, radius, (low, high), axes, math.ceil(filled))
