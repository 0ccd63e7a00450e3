"""Which real samples the minibatch loss leaves out.

A sample is left out if it is far from the centre of its batch, and a capped matching with the
generated batch finds no partner for it. The first test spares the data that the model has not
reached yet, and the second spares the tails that it has. No shape here depends on the data, and
nothing is read from the device.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import as_array
from torch_robot._precision import product
from torch_robot.transport import match
from torch_robot.transport.cost.products import lengths, middle

# A sample is far if its radius is this many times the radius that holds this share of the batch.
# The share is over a half, so that of two equal clusters neither is far.
_FAR, _BULK = 1.3, 0.6
_FEWEST_OF_A_CLASS = 4  # A class with fewer samples in the batch is judged with all the others.


def _medians(points: Tensor) -> Tensor:
    """Shapes: (M, D) -> (1, D). On a CPU, NumPy sorts several times faster than torch."""
    if not points.is_cpu or _compat.is_stand_in(points):
        return middle(points, 0)
    return torch.from_numpy(np.sort(as_array(points.T))[None, :, (len(points) - 1) // 2])


def _beyond_batch(real: Tensor, cap: float | Tensor) -> tuple[Tensor, Tensor]:
    """Which of `real` (M, D) are far from the centre of them all, and that centre (1, D)."""
    radii = lengths(real - (centre := _medians(real)), 2)
    bulk = radii.sort().values[math.ceil(_BULK * len(real)) - 1]
    return (radii > _FAR * bulk) & (radii > cap), centre


def _within_class(values: Tensor, classes: Tensor, ranks: Tensor) -> Tensor:
    """For each row of `values` (M, D), the values of the given rank (M,) in the row's class."""
    ordered, rows = values.sort(0)
    by_class = ordered.gather(0, classes[rows].argsort(dim=0, stable=True))
    return by_class[(classes[:, None] > classes).sum(1) + ranks]


def _beyond_class(real: Tensor, classes: Tensor, cap: float | Tensor, otherwise: Tensor) -> Tensor:
    """As `_beyond_batch`, within each of the `classes` (M,) that is large enough."""
    sizes = (classes[:, None] == classes).sum(1)
    radii = lengths(real - _within_class(real, classes, (sizes - 1) // 2), 2)
    bulk = _within_class(radii[:, None], classes, (_BULK * sizes - 0.01).long())[:, 0]
    return ((radii > _FAR * bulk) & (radii > cap)).where(sizes >= _FEWEST_OF_A_CLASS, otherwise)


def _costs_in_caps(real: Tensor, fake: Tensor, cap: float | Tensor) -> Tensor:
    """Distances (M, N) over the cap, for points near the origin. Those that overflow are inf."""
    real, fake = real / cap, fake / cap
    squares = real.square().sum(1)[:, None] + fake.square().sum(1) - 2 * product(real, fake.T)
    return squares.clamp(min=0).sqrt().nan_to_num(math.inf, math.inf)


def outliers(
    real: Tensor,
    fake: Tensor,
    classes: Tensor | None,
    cap: float | Tensor,
    backend: str,
    validate: bool,
) -> Tensor:
    """Booleans (M,) for `real` (M, D), of which at most half are true, given `fake` (N, D).

    With `classes` (M,), N is M, and each generated sample has the class of its real one.
    """
    far, centre = _beyond_batch(real, cap)
    if classes is not None:
        far = _beyond_class(real, classes, cap, otherwise=far)
        far = far & (far.cumsum(0) <= len(real) // 2)
    size = min(len(real), len(fake))
    costs = _costs_in_caps(real - centre, fake[:size] - centre, cap)
    if classes is not None:
        costs = costs.where(classes[:, None] == classes, math.inf)
    # A larger real batch is matched a part at a time, so that both sides have equal mass.
    costs = torch.nn.functional.pad(costs, (0, 0, 0, -len(real) % size), value=math.inf)
    partners = match(costs.view(-1, size, size), 1.0, backend=backend, validate=validate)
    return far & (partners.flatten()[: len(real)] < 0)
