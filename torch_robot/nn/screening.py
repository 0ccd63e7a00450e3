"""Which real samples the minibatch loss leaves out.

A sample is left out if it is far from the centre of its batch, and a capped matching with the
generated batch finds no partner for it. The first test spares the data that the model has not
reached yet, and the second spares the tails that it has.

Generated samples that have strayed far out are no partners. Otherwise each would keep an outlier in
the batch, which would draw more of them there, until the model had learnt all the outliers.

No shape here depends on the data, and nothing is read from the device.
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
# A partner must lie within the cap. It must also lie within this many such radii, or within this
# share of the cap.
_NEAR, _NEAR_SHARE = 1.5, 0.6
_MOST_STRAYS = (
    0.2  # If a larger share of the generated batch is far out, it is a mode of the model.
)
_FEWEST_OF_A_CLASS = 4  # A class with fewer samples in the batch is judged with all the others.


def _medians(points: Tensor) -> Tensor:
    """The median (1, D) of each column of `points` (M, D).

    On a CPU, NumPy sorts several times faster than torch.
    """
    if not points.is_cpu or _compat.is_stand_in(points):
        return middle(points, 0)
    return torch.from_numpy(np.sort(as_array(points.T))[None, :, (len(points) - 1) // 2])


def _within_class(values: Tensor, classes: Tensor, ranks: Tensor) -> Tensor:
    """For each row of `values` (M, D), the values of the given rank (M,) in the row's class."""
    ordered, rows = values.sort(0)
    by_class = ordered.gather(0, classes[rows].argsort(dim=0, stable=True))
    return by_class[(classes[:, None] > classes).sum(1) + ranks]


def _class_bulks(real: Tensor, classes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row of `real` (M, D): the centre of its class, the radius of its bulk, its size."""
    sizes = (classes[:, None] == classes).sum(1)
    centres = _within_class(real, classes, (sizes - 1) // 2)
    radii = lengths(real - centres, 2)[:, None]
    return centres, _within_class(radii, classes, (_BULK * sizes - 0.01).long())[:, 0], sizes


def _distances_in(unit: Tensor, real: Tensor, fake: Tensor) -> Tensor:
    """Distances (M, N) in this `unit`, for points near the origin. Those that overflow are inf."""
    real, fake = real / unit, fake / unit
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
    """Mark the outliers (M,) among `real` (M, D), given `fake` (N, D). At most half are marked.

    With `classes` (M,), N is M, and each generated sample has the class of its real one.
    """
    size, centre = min(len(real), len(fake)), _medians(real)
    real, fake = real - centre, fake[:size] - centre
    of_real, of_fake = lengths(real, 2), lengths(fake, 2)
    bulk = whole = of_real.sort().values[math.ceil(_BULK * len(real)) - 1]
    reach = cap
    if classes is not None:
        centres, bulks, sizes = _class_bulks(real, classes)
        is_large = sizes >= _FEWEST_OF_A_CLASS
        of_real = lengths(real - centres, 2).where(is_large, of_real)
        of_fake = lengths(fake - centres, 2).where(is_large, of_fake)
        # A small class has an uncertain centre, and few generated samples to match its tail.
        bulk, reach = bulks.where(is_large, bulk), cap * (1 + 2 * is_large / sizes)
    fence = (_FAR * bulk).clamp(min=reach)
    far, strays = of_real > fence, of_fake > fence
    far = far & (far.cumsum(0) <= len(real) // 2)
    strays = strays & (strays.sum() <= _MOST_STRAYS * size)
    costs = _distances_in(
        (_NEAR * whole).clamp(min=_NEAR_SHARE * cap).clamp(max=cap), real, fake
    ).where(~strays, math.inf)
    if classes is not None:
        costs = costs.where(classes[:, None] == classes, math.inf)
    # A larger real batch is matched a part at a time, so that both sides have equal mass.
    costs = torch.nn.functional.pad(costs, (0, 0, 0, -len(real) % size), value=math.inf)
    partners = match(costs.view(-1, size, size), 1.0, backend=backend, validate=validate)
    return far & (partners.flatten()[: len(real)] < 0)
