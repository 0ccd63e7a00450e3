"""Refusing a call that cannot fit in memory, before it allocates."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import torch

from torch_robot import _checks
from torch_robot._devices import CPU, free_bytes, is_cuda

# Asking how much memory is free would slow small calls down, so this many bytes are never refused.
ALWAYS_FITS = 2**27


class TooLargeError(MemoryError, ValueError, torch.OutOfMemoryError):
    """A call would not fit in memory.

    It is of the types that NumPy and torch raise for that, so that callers' handlers still work.
    """


def room(device: torch.device = CPU) -> float:
    """The free bytes of a device. The CPU's are within the limits of this container and process."""
    limits = [free_bytes(device)]
    if is_cuda(device):
        return limits[0]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if sys.platform == "linux":
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append(most - used)
    return min(limits)


def fits(size: float, device: torch.device = CPU) -> bool:
    """Whether `size` bytes are free. Tensors that only stand for others take none."""
    if torch.compiler.is_compiling() or size <= ALWAYS_FITS:
        return True
    return device.type == "meta" or size <= room(device)


def refusal(what: str, size: float, way_out: str, device: torch.device = CPU) -> TooLargeError:
    place = "memory" if device.type == "cpu" else f"memory on {device}"
    return TooLargeError(
        f"{what} would take about {size / 2**30:,.1f} GiB of {place}, and "
        f"{room(device) / 2**30:,.1f} GiB is free. {way_out}"
    )


def count(name: str, value: Any, each: float, least: int = 1, device: torch.device = CPU) -> int:
    """Check the argument `name`, which counts things of `each` bytes, and refuse too many."""
    number = _checks.count(name, value, least=least)
    if not fits(number * each, device):
        raise refusal(f"{name}={number:,}", number * each, f"Lower {name}.", device)
    return number


def check_file(path: Path, size: float, way_out: str) -> None:
    if not fits(size):
        advice = "torch_robot.gan.fit also takes a Dataset or a DataLoader."
        raise refusal(str(path), size, f"{way_out} {advice}")
