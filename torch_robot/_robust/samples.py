"""Checking a user's sample, and drawing a fixed part of it to measure."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _random
from torch_robot._devices import CPU
from torch_robot.transport.checks.arguments import as_points

MOST_POINTS = 8192


def checked_sample(
    name: str, values: Any, least: int = 1, varied: bool = False, device: torch.device | None = None
) -> Tensor:
    """Return `values` (N, ...) as floats, after checking that there are `least` finite points.

    If `varied` is set, they must not all be equal.

    An array or a list is put on `device`.
    """
    points = as_points(name, values, device).detach()
    if len(points) and points.numel() == 0:
        raise ValueError(f"{name} has points without coordinates: shape {tuple(points.shape)}.")
    if len(points) < least:
        raise ValueError(f"{name} has too few points: {len(points)}, and needs {least} at least.")
    if not all(math.isfinite(end) for end in points.aminmax()):
        bad = (~points.reshape(len(points), -1).isfinite().all(1)).nonzero()[:, 0]
        raise ValueError(
            f"{name} has NaN or infinite values in {len(bad)} points, first at index {bad[0]}. "
            "Remove or fill them. In a DataFrame, fit and find_outliers take NaN as missing."
        )
    if varied and (points[1] == points[0]).all() and (points == points[0]).all():
        raise ValueError(f"{name} is constant, so it has no scale. It needs points that differ.")
    return points


def subsample(points: Tensor) -> Tensor:
    """Draw at most a few thousand of `points` in a fixed random order, as (N, D) on the CPU."""
    order = _random.order(len(points), CPU)[:MOST_POINTS]
    return points[order].reshape(len(order), math.prod(points.shape[1:])).cpu().double()
