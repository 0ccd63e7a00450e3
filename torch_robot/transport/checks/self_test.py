"""Trusting a compiled kernel only once it has matched the reference on a small problem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch

from torch_robot import _checks
from torch_robot._devices import CPU, no_autocast, refuse_if_capturing
from torch_robot.transport.problem import Problem

Check = Callable[[Problem], None]


class Variant(NamedTuple):
    """All that decides which code a kernel compiles to."""

    device: torch.device
    dtype: torch.dtype
    dimension: int
    norm: int
    p: float
    size: int

    def probe(self) -> Problem:
        """Make two small problems whose costs, and whose cap, are about one."""
        shape = 2, 2, self.size, self.dimension
        waves = torch.arange(torch.Size(shape).numel(), dtype=torch.float64, device=CPU)
        points = waves.square().sin().view(shape) / self.dimension ** (1 / self.norm)
        x, y = points.to(self.dtype).to(self.device)
        return Problem((2, self.size, self.size), 0.45, x=x, y=y, norm=self.norm, p=self.p)


class UntrustedError(Exception):
    """A back end failed its check. The error that it failed with is this one's cause."""

    def __init__(self, backend: str, device: torch.device) -> None:
        super().__init__(backend, device)
        self.backend, self.device = backend, device

    def explained(self) -> Exception:
        """The error to raise if the back end was asked for by name."""
        kind = ImportError if isinstance(self.__cause__, ImportError) else RuntimeError
        return kind(f"backend={self.backend!r} cannot run here, but 'auto' can: {self.__cause__}")

    def warn(self) -> None:
        """Warn once that `auto` could not use the back end, unless it is merely not installed."""
        if not isinstance(self.__cause__, ImportError):
            _warn_once(
                f"The {self.backend} back end failed its check on {self.device} and is not used: "
                f"{self.__cause__}"
            )


@functools.cache
def _warn_once(message: str) -> None:
    _checks.warn(message)


@functools.cache
def failure(check: Check, variant: Variant) -> Exception | None:
    """What goes wrong, if anything, when `check` compares a back end with its reference."""
    refuse_if_capturing(  # This error is raised and not returned, so it is not cached.
        variant.device,
        "The first call with these settings tests its kernels, which reads from the GPU. Make the "
        "same call once before the capture, to warm up.",
    )
    try:
        with torch.no_grad(), no_autocast(variant.device):
            check(variant.probe())
    except torch.OutOfMemoryError:  # That is no fault of the kernel's, and may pass.
        raise
    except Exception as error:  # A compiler can fail in any way at all.
        return error
    return None


def require(backend: str, check: Check, problem: Problem, size: int = 37) -> None:
    """Raise an `UntrustedError` unless the variant that `problem` needs passes at `size` points."""
    like = problem.like
    variant = Variant(
        like.device, like.dtype, problem.dimension or 3, problem.norm, problem.p, size
    )
    if (error := failure(check, variant)) is not None:
        raise UntrustedError(backend, like.device) from error
