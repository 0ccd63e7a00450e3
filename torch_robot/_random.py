"""Random numbers that leave the caller's random state alone, and the stable distribution."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot import _checks

# Torch's generators belong to the whole process, so threads take turns to use them.
_turn: "threading.RLock"


def _new_lock() -> None:
    global _turn
    _turn = threading.RLock()


_new_lock()
if hasattr(os, "register_at_fork"):  # The thread that holds the lock does not live on in a child.
    os.register_at_fork(after_in_child=_new_lock)


class Stream:
    """A random stream for the CPU and `device`, which stands in for torch's own while active."""

    def __init__(self, seed: int, device: torch.device | None = None) -> None:
        self._seed = _checks.count("seed", seed, least=0)
        self._device = None if device is None or device.type == "cpu" else device
        self.state: dict[str, Tensor] = {}

    def _swap(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Give torch's generators `state`, or the seed where it has none. Returns what they had."""

        def next_state(device: torch.device) -> Tensor:
            if device.type in state:
                return state[device.type]
            return torch.Generator(device).manual_seed(self._seed).get_state()

        before = {"cpu": torch.get_rng_state()}
        torch.set_rng_state(next_state(torch.device("cpu")))
        if (device := self._device) is not None:
            module = torch.get_device_module(device)
            before[device.type] = module.get_rng_state(device)
            module.set_rng_state(next_state(device), device)
        return before

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with _turn:
            outer = self._swap(self.state)
            try:
                yield
            finally:
                self.state = self._swap(outer)


def seeded(
    seed: int, device: torch.device | None = None
) -> contextlib.AbstractContextManager[None]:
    """Seed torch's generators for the CPU and `device`, and put their state back afterwards."""
    return Stream(seed, device).active()


def order(count: int, device: torch.device, seed: int = 0) -> Tensor:
    """A random permutation that is the same in every call."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randperm(count, generator=generator, device="cpu").to(device)


def stable_noise(size: int, alpha: float, beta: float, like: Tensor) -> Tensor:
    """Standard stable variables, by the method of Chambers, Mallows and Stuck. Shape: (size,).

    They follow the parametrisation S1, which is SciPy's default.
    """
    if not 0 < _checks.number("alpha", alpha) <= 2:
        raise ValueError(f"alpha must be above 0 and at most 2; got {alpha}.")
    if not -1 <= _checks.number("beta", beta) <= 1:
        raise ValueError(f"beta must lie between -1 and 1; got {beta}.")
    uniform = torch.rand(2, size, dtype=torch.float64, device="cpu").clamp(min=2.0**-53)
    angle, exponential = math.pi * (uniform[0] - 0.5), -uniform[1].log()
    if alpha == 1:
        lever = math.pi / 2 + beta * angle
        skew = beta * (math.pi / 2 * exponential * angle.cos() / lever).log()
        draws = (lever * angle.tan() - skew) * 2 / math.pi
    else:
        tilt = beta * math.tan(math.pi * alpha / 2)
        turned = alpha * angle + math.atan(tilt)
        radial = ((angle - turned).cos() / exponential) ** ((1 - alpha) / alpha)
        draws = turned.sin() * radial * (math.hypot(1, tilt) / angle.cos()) ** (1 / alpha)
    limit = torch.finfo(like.dtype).max
    return draws.clamp(-limit, limit).to(like.dtype).to(like.device)
