"""Costs that the user clamped to the cap, in a float type that rounds the cap down.

In single precision 0.7 becomes 0.69999999, which is under a cap of 0.7. Such a cost is meant to be
at the cap, so its pair is rejected.
"""

import numpy as np
import torch
from torch import Tensor

from torch_robot.transport.problem import Problem

HALF_TYPES = (torch.float16, torch.bfloat16)
_LEAST_SINGLE, _MOST_SINGLE = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)


def lowered_to_single(limit: float) -> float:
    """`limit`, or its value in single precision if that is lower."""
    if not _LEAST_SINGLE < abs(limit) < _MOST_SINGLE:
        return limit
    return min(limit, float(np.float32(limit)))


def with_rounded_cap(problem: Problem) -> Problem:
    """Round the cap of `problem` down, so that given costs in single precision can equal it."""
    if problem.is_metric or problem.like.dtype != torch.float32:
        return problem
    if not isinstance(lam := problem.lam, Tensor):
        return problem._replace(lam=lowered_to_single(lam))
    rounded = lam.float().to(lam.dtype)
    return problem._replace(lam=rounded.where((rounded > 0) & (rounded < lam), lam))


def lifted_to_cap(costs: Tensor, cap: Tensor, half_type: torch.dtype) -> Tensor:
    """Raise to the cap those `costs` that stood for it in `half_type`.

    That type is too coarse for the cap itself to be rounded to it.
    """
    rounded = cap.to(half_type).to(cap.dtype)
    return costs.where((costs != rounded) | (rounded >= cap), cap)
