"""Trusting a compiled back end only once it has matched the reference on a small problem."""

import functools
import importlib.util
from collections.abc import Callable

import torch

from torch_robot import _checks
from torch_robot.transport.problem import Problem

Check = Callable[[Problem], None]
_MODULES = {"keops": "pykeops", "triton": "triton"}


@functools.cache
def failure(check: Check, device: torch.device) -> Exception | None:
    """What goes wrong, if anything, when `check` compares a back end with its reference."""
    points = torch.arange(4 * 37 * 3, dtype=torch.float32).square().sin().view(2, 2, 37, 3)
    try:
        check(Problem((2, 37, 37), 0.3, x=points[0].to(device), y=points[1].to(device)))
    except Exception as error:  # A compiler can fail in any way at all.
        return error
    return None


@functools.cache
def usable(name: str, check: Check, device: torch.device) -> bool:
    """For `auto`: whether the back end is installed and right. Warns, once, if it is wrong."""
    if importlib.util.find_spec(_MODULES[name]) is None:
        return False
    if (error := failure(check, device)) is not None:
        _checks.warn(f"The {name} back end failed its check on {device} and is not used: {error}")
    return error is None


def demand(name: str, check: Check, device: torch.device) -> None:
    """For a back end that was asked for by name: raise if it cannot be used."""
    if (error := failure(check, device)) is not None:
        kind = ImportError if isinstance(error, ImportError) else RuntimeError
        raise kind(f"backend={name!r} cannot run here, but 'auto' can: {error}") from error
