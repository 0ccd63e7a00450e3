"""Refusing an input that would not fit, before it is read."""

import contextlib
import sys
from pathlib import Path

from torch_robot._devices import CPU, free_bytes


class TooLargeError(ValueError):
    """An input would not fit in memory."""


def _room() -> float:
    """Free memory, within the limits of this container and this process."""
    limits = [free_bytes(CPU)]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if sys.platform == "linux":
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append(most - used)
    return min(limits)


def check_fits(path: Path, size: float, way_out: str) -> None:
    if size > (room := _room()):
        raise TooLargeError(
            f"{path} would take about {size / 2**30:,.1f} GiB of memory, and {room / 2**30:,.1f} "
            f"GiB is free. {way_out} torch_robot.gan.fit also takes a Dataset or a DataLoader."
        )
