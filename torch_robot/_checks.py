"""Checks of plain arguments, with errors that name the argument and what it accepts."""

import importlib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any

import torch

_LIBRARY_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)


class ZeroGradientWarning(UserWarning):
    """Every pair of points is beyond the cap, so the loss cannot move them."""


class ConvergenceWarning(UserWarning):
    """An iterative method stopped before it met its tolerance."""


class _Message(str):
    """A text that equals any other which differs only in its numbers.

    Python shows a warning once for each text and line. A warning that reports a measurement would
    otherwise be shown at every step of a training loop.
    """

    def _without_numbers(self) -> str:
        return re.sub(r"[-+]?\d+([.,]\d+)*(e[-+]?\d+)?", "", self)

    def __hash__(self) -> int:
        return hash(self._without_numbers())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Message) and self._without_numbers() == other._without_numbers()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called the library."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        level, frame = level + 1, frame.f_back
    warnings.warn(_Message(message), category, stacklevel=level)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    return float(value)


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    value = number(name, value)
    if not value > 0 or (value == math.inf and not infinite):
        accepted = "positive (inf is allowed)" if infinite else "positive and finite"
        raise ValueError(f"{name} must be {accepted}; got {value}.")
    return value


def share(name: str, value: Any, *, below: float = 1.0) -> float:
    value = number(name, value)
    if not 0 <= value < below:
        upper = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be at least 0 and {upper}; got {value}.")
    return value


def count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def device(value: Any) -> torch.device:
    """The device named by `value`, where `"auto"` is the accelerator if there is one."""
    if value == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=value).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"device={value!r} is not available ({str(error).splitlines()[0]}). "
            "Use 'auto', 'cpu', or a device that this machine has."
        ) from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or explain which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which failed to import ({error}). Install torch-robot with its "
            f"'{extra}' extra: pip install '.[{extra}]' in the project's folder."
        ) from error
