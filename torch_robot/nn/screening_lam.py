"""The rule for the lam with which the minibatch loss picks its outliers.

Every clean sample that is dropped narrows the model, so the cap is generous in few dimensions, and
wherever the radii of a sample vary much. In many dimensions it is little more than the radius,
since outliers such as the negatives of images lie only twice as far out.
"""

from torch import Tensor

from torch_robot._robust.default_lam import reach_of_tail
from torch_robot._robust.spreads import bulk_radius, distances_to

_MANY_DIMENSIONS = 64
_CLIPPINGS = 3
_CLIPPED_BEYOND = 3.5  # Points this many spreads beyond the radius are not measured.
_LEAST_GROUP = 0.07
_SMALL_SAMPLE = 12  # A sample of this size gets twice the cap, since its spread is uncertain.


def _radius_and_spread(radii: Tensor) -> tuple[float, float]:
    """The typical radius and its spread.

    Both come from the inner points, so that up to two fifths of the sample may be outliers.
    """
    radius = bulk_radius(radii, 0.55)
    return radius, radius - radii.quantile(0.15).item()


def _radii(sample: Tensor) -> tuple[Tensor, Tensor]:
    """The distances from the centre of the sample's bulk, for all points and for the bulk."""
    bulk = sample
    for _ in range(_CLIPPINGS):
        centre = bulk.median(0).values
        radii, of_bulk = distances_to(sample, centre), distances_to(bulk, centre)
        radius, spread = _radius_and_spread(of_bulk)
        clipped = sample[radii <= radius + _CLIPPED_BEYOND * spread]
        if len(clipped) == len(bulk) or (clipped == clipped[0]).all():
            break
        bulk = clipped
    return radii, of_bulk


def screening_lam(sample: Tensor) -> float:
    """Choose the lam that picks the outliers of a `subsample` (N, D)."""
    (size, dimension), (radii, of_bulk) = sample.shape, _radii(sample)
    radius, spread = _radius_and_spread(of_bulk)
    few_dimensions = dimension < _MANY_DIMENSIONS
    by_dimension = (2.1 if few_dimensions else 1.16) * radius
    by_spread = 12 * spread - 2.7 * radius  # This is 4.7 deviations of a normal sample in 1-D.
    reach = reach_of_tail(radii, bulk_radius(of_bulk, 0.8))
    cap = max(by_dimension, by_spread, min(2 * (reach - 2 * radius), 2.5 * radius))
    cap *= 1 + (_SMALL_SAMPLE / size) ** 2
    far = radii[radii > min(max(reach, 4 * radius), 7 * radius)]
    if few_dimensions and len(far) > max(_LEAST_GROUP * size, 2):
        cap = min(cap, 0.6 * far.median().item())  # It stops short of this group of outliers.
    return cap / 2
