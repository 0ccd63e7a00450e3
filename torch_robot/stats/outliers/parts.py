"""Random parts of a sample and of a reference, which are the same in every call."""

import math

import torch
from torch import Tensor

from torch_robot import _random

LAM_BATCH = 1024  # lam suits batches of at most this size.
# This many points are solved at once, when there is no reference and when points are ranked.
AT_ONCE = 4096
_FAR_SMALLER = 8  # A sample this many times smaller than the reference is filled up from it.


def order(points: Tensor, seed: int = 0) -> Tensor:
    return _random.order(len(points), points.device, seed)


def batches(points: Tensor) -> tuple[Tensor, ...]:
    """Split the indices of `points` into random parts, which are alike even for sorted points."""
    return order(points).tensor_split(math.ceil(len(points) / AT_ONCE))


def rejoined(parts: list[Tensor], points: Tensor) -> Tensor:
    return torch.cat(parts)[order(points).argsort()]


def held_out(reference: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Split `reference` at random into `count` points and the others."""
    if count == 0:
        return reference[:0], reference
    shuffled = reference[order(reference, seed=1)]
    return shuffled[:count], shuffled[count:]


def filling(x: Tensor, reference: Tensor) -> int:
    """How many points of the reference should join `x`, so that it is solved as a batch."""
    few = _FAR_SMALLER * len(x) < min(len(reference), 2 * LAM_BATCH)
    return min(len(reference) // 3, LAM_BATCH) - len(x) if few else 0
