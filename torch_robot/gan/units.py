"""The change of units between the data and the networks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _samples, _spreads

# The networks see data whose median distance from the centre is this times sqrt(D).
_SPREAD = 0.3
# Up to this many such distances, points are near the bulk.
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
        # Any outlier is as far as one at this limit, and these do not overflow a network.
        return ((x - self.centre) / self._steps()).clamp(-1e4, 1e4)


class Survey(NamedTuple):
    """What `fit` measures of a sample."""

    units: Units
    points: Tensor  # (N, D): the sample in the units of lam.
    radius: float  # Of their bulk.
    near: Tensor  # (N,): which of them are near that bulk.
    axes: Tensor | None  # (K, D), for the generator's `Frame` if the data are flat.
    spanned: int  # The dimensions that they fill.

    def differs_from(self, units: Units) -> bool:
        """Whether `units` were measured on other data, by more than decoding them anew explains."""
        ours, theirs = (
            torch.stack([each.centre, each(torch.ones_like(each.centre))]).cpu().double()
            for each in (self.units, units)
        )
        return bool(((ours - theirs) / (ours[1] - ours[0])).square().mean().sqrt() > 0.005)


def _principal_axes(deviations: Tensor) -> tuple[Tensor, float]:
    """Principal axes (K, D) of `deviations` (N, D), and the number of dimensions that these fill.

    The squared lengths add up to that number, which is D if all are equal.
    """
    variances, axes = torch.linalg.eigh(deviations.T @ deviations)
    used = variances > 1e-8 * variances[-1]
    shares = variances[used] / variances[used].sum()
    filled = 1 / shares.square().sum().item()
    return (filled * shares).sqrt()[:, None] * axes.T[used], filled


def survey(
    sample: Tensor, columns: Tensor | None, framed: bool, bounds: tuple[float, float] | None = None
) -> Survey:
    """From samples (N, ...) that are finite. A table is standardized by the spreads in `columns`.

    `framed` allows for a generator with a `Frame`. For one whose output has `bounds`, their middle
    stands for the data's centre, and they reach all the data near the bulk.
    """
    given = _samples.subsample(sample)
    points = given if columns is None else given / columns
    centre = _spreads.geometric_median(points)
    radii = _spreads.distances_to(points, centre)
    radius = _spreads.bulk_radius(radii, 0.5)
    if radius == 0:
        raise ValueError("data are all but constant, so there is nothing to learn.")
    near = radii <= _NEAR * radius
    axes, filled = None, float(size := given.shape[1])
    if framed and sample.ndim == 2 and 1 / _FLAT < size <= min(_WIDEST_FLAT, len(given) / 2):
        # Far points are drawn in, so that they neither dominate nor lose their directions.
        found = _principal_axes((points - centre) * (radius / radii).clamp(max=1)[:, None])
        axes, filled = found if found[1] <= _FLAT * size else (axes, filled)
    scale = radius / (_SPREAD * math.sqrt(filled))
    if bounds is not None:
        reach = (points - centre)[near].abs().max().item()
        scale = max(scale, 2 * reach / (bounds[1] - bounds[0]))
        centre = centre - scale * sum(bounds) / 2
    centre = (centre if columns is None else centre * columns).view(sample.shape[1:])
    units = Units(centre.to(sample.dtype), scale, columns)
    return Survey(units, points, radius, near, axes, math.ceil(filled))
