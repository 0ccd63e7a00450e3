"""Test data, timing, and verdicts in words."""

import math
import statistics
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import CPU, synchronize

_TOLERANCE = 1e-3


class Verdict(NamedTuple):
    text: str
    failed: bool = False


def points(shape: tuple[int, ...], seed: int) -> Tensor:
    """Random points on the CPU, of which two lie about one apart."""
    generator = torch.Generator().manual_seed(seed)
    drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device=CPU)
    return drawn / math.sqrt(2 * shape[-1])


def with_gradient(loss: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    leaf = x.detach().requires_grad_()
    value = loss(leaf).sum()
    return value.detach(), torch.autograd.grad(value, leaf)[0]


def relative_error(found: Iterable[Tensor], truths: Iterable[Tensor]) -> float:
    """The largest relative error among pairs of tensors, on any devices. NaN counts as infinite."""
    pairs = [(ours.cpu(), truth.cpu().double()) for ours, truth in zip(found, truths, strict=True)]
    errors = [(ours - truth).norm() / truth.norm() for ours, truth in pairs]
    return max(error.nan_to_num(math.inf).item() for error in errors)


def failure(error: BaseException) -> Verdict:
    if isinstance(error, torch.OutOfMemoryError):
        return Verdict("skipped: out of memory")
    return Verdict(f"FAILED: {' '.join(str(error).split())[:200] or type(error).__name__}", True)


def verdict_on(error: float, tolerance: float = _TOLERANCE) -> Verdict:
    failed = error > tolerance
    return Verdict(f"{'FAILED' if failed else 'ok'}, error {error:.0e}", failed)


def judged(measure_error: Callable[[], float], tolerance: float = _TOLERANCE) -> Verdict:
    """Call `measure_error`, and judge its result or the exception that it raises."""
    try:
        return verdict_on(measure_error(), tolerance)
    except Exception as error:  # Whatever it is, the other checks are still of use.
        return failure(error)


def median_seconds(call: Callable[[], object], device: torch.device) -> float:
    """Time `call` with the work that it queues on `device`. The first call does not count."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 20 and sum(times[1:]) < 0.3):
        start = time.perf_counter()
        call()
        synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])
