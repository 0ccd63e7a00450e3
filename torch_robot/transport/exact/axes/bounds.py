"""Lower bounds on Euclidean distances, from a few principal axes.

Project both clouds on orthonormal axes, and add the length of each point's remainder as one more
coordinate. No distance grows by that, whatever the axes are. Good axes only make the bounds tight.

The bounds are computed in single precision. Every rounding error is a small multiple of the squared
lengths of the two centred points, so those squares are lowered by more than all of them together.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robot._devices import no_autocast, send
from torch_robot._precision import exact_factors, product
from torch_robot.transport.cost.products import chunks, middle
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.problem import Problem

EXTRA_COLUMNS = 3  # A factor has the axes, the remainder, and two columns for the squares.
_SAMPLE = 512  # The axes are fitted to this many points of each cloud.
_SWEEPS = 2
_ALL = slice(None)
# These are in typical lengths. A point with a larger square than the first gets no bound, and a
# square under the second may be lost.
_HUGE, _TINY = 1e20, 1e-30


def _fitted_axes(sample: Tensor, count: int) -> Tensor:
    """Orthonormal axes (D, count) for centred doubles (S, D), the most important ones first."""
    lengths = sample.norm(dim=1, keepdim=True)
    # An outlier then counts no more than any other point.
    sample = (sample / lengths.clamp(min=1)).nan_to_num(0, 0, 0)
    axes = pad(sample, (0, 0, 0, count))[:count].T
    for _ in range(_SWEEPS):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    return axes


class Projection:
    """Both clouds of one problem on up to `count` axes, in multiples of `unit`."""

    def __init__(self, problem: Problem, count: int) -> None:
        clouds, device = [points[0] for points in problem.points], problem.like.device
        sample = torch.cat([cloud[evenly(len(cloud), _SAMPLE, device)] for cloud in clouds]).cpu()
        centre = middle(sample[:: max(len(sample) // 64, 1)], 0)
        sample = sample.double() - centre
        typical = float(sample.abs().amax(1).median())
        self.unit = 2.0 ** math.frexp(typical)[1] if 1e-30 < typical < 1e30 else 1.0
        axes = send(_fitted_axes(sample / self.unit, count).float(), device)
        self._allowance = (4 * problem.dimension + 8 * count + 64) * 2.0**-23
        with no_autocast(device):
            self._sides = [self._project(cloud, send(centre, device), axes) for cloud in clouds]

    def _project(self, cloud: Tensor, centre: Tensor, axes: Tensor) -> Tensor:
        """The coordinates on the axes, and last the length of the remainder."""
        parts = []
        for part in chunks(cloud, 8 * cloud.shape[1]):
            centred = ((part - centre) / self.unit).float()
            coordinates = product(centred, axes)
            remainder = (centred - product(coordinates, axes.T)).norm(dim=1, keepdim=True)
            parts.append(torch.cat([coordinates, remainder], 1))
        return torch.cat(parts)

    def _shortened(self, side: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The coordinates (N, count + 1) on the first axes alone, and their lowered squares."""
        side = torch.cat([side[:, :count], side[:, count:].norm(dim=1, keepdim=True)], 1)
        squares = side.square().sum(1, keepdim=True)
        lowered, tame = (1 - self._allowance) * squares - _TINY, squares < _HUGE
        return side.where(tame, 0), lowered.where(tame, -4 * _HUGE)

    def factors(
        self, count: int, rows: Tensor | slice = _ALL, columns: Tensor | slice = _ALL
    ) -> tuple[Tensor, Tensor]:
        """Matrices (N, K) and (K, M) whose product is at most the squared distances, in units."""
        x, of_x = self._shortened(self._sides[0][rows], count)
        y, of_y = self._shortened(self._sides[1][columns], count)
        left = torch.cat([-2 * x, of_x, torch.ones_like(of_x)], 1)
        return exact_factors(left, torch.cat([y, torch.ones_like(of_y), of_y], 1).T)
