"""Whether a float type has the digits and the range for a problem at a temperature."""

import functools
import logging
from typing import Any

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.problem import Problem

_log = logging.getLogger(__name__)
Number = float | Tensor
# The bound on the rounding error is about seven times the usual error. So single precision is tried
# while that bound is at most this many tolerances.
WORTH_TRYING = 3
# Squared lengths and inverse temperatures stay well within single precision up to here.
_SINGLE_RANGE = 1e15


def _doubt(side: Marginal, other: Marginal, own: Tensor, others: Tensor, eps: Tensor) -> Tensor:
    """The share of each point's mass (B, N) that rounding may change."""
    size = own.abs() + other.mean(others.abs())
    return (torch.finfo(side.backend.dtype).eps * (size / eps + 40)).clamp(max=80).expm1()


def rounding_error(rows: Marginal, columns: Marginal, f: Tensor, g: Tensor, eps: Tensor) -> Tensor:
    """The mass (B, 1) that rounding may misplace, with potentials of the size of f and g."""
    of_rows, of_columns = _doubt(rows, columns, f, g, eps), _doubt(columns, rows, g, f, eps)
    return torch.maximum(rows.mean(of_rows), columns.mean(of_columns))


def rounding_cost(rows: Marginal, columns: Marginal, f: Tensor, g: Tensor, eps: Tensor) -> Tensor:
    """What it may cost (B, 1) to put that mass right."""
    of_rows, of_columns = _doubt(rows, columns, f, g, eps), _doubt(columns, rows, g, f, eps)
    return rows.mean((4 * of_rows).clamp(max=1) * f.abs()) + columns.mean(
        (4 * of_columns).clamp(max=1) * g.abs()
    )


def in_single_range(problem: Problem, highest_cost: Number, eps: Number) -> Any:
    """Whether costs from `eps` to `highest_cost` neither underflow nor overflow."""
    root = max(1 / problem.p, 1 / 2) if problem.is_metric else 1 / 2
    return (eps**root > 1 / _SINGLE_RANGE) & (highest_cost**root < _SINGLE_RANGE)


@functools.lru_cache(256)
def _log_once(message: str) -> None:
    _log.info(message)


def in_double(problem: Problem) -> Problem:
    """Convert `problem` to the widest type of its device, and say so in the log."""
    if _log.isEnabledFor(logging.INFO):
        _log_once(
            f"Sinkhorn solves problems of shape {problem.shape} on {problem.like.device} in "
            "float64, because float32 cannot meet tol with such costs and eps. That is far "
            "slower on most GPUs. To stay in float32, raise eps or tol, or lower lam."
        )
    return problem.converted(widest_float(problem.like.device))
