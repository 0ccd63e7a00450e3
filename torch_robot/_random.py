"""Random numbers that leave the caller's random state alone, and the laws that two layers share."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot import _checks


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators for the CPU and `device`, and put their state back afterwards."""
    seed = _checks.count("seed", seed, least=0)
    with preserved(device):
        torch.default_generator.manual_seed(seed)
        if device is not None and device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def get_state(device: torch.device | None = None) -> dict[str, Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device is not None and device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_state(state: dict[str, Tensor], device: torch.device | None = None) -> None:
    torch.set_rng_state(state["cpu"])
    if device is not None and device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type], device)


@contextlib.contextmanager
def preserved(device: torch.device | None = None) -> Iterator[None]:
    state = get_state(device)
    try:
        yield
    finally:
        set_state(state, device)


def lognormal_sum_noise(size: int, terms: int, sigma: float | Tensor, like: Tensor) -> Tensor:
    """Sums of `terms` values exp(sigma * Z), with Z standard normal. Shape: (size,)."""
    normal = torch.randn(size, terms, dtype=like.dtype, device=like.device)
    return (sigma * normal).exp().sum(-1)


def stable_noise(size: int, alpha: float, beta: float, like: Tensor) -> Tensor:
    """Standard stable variables, by the method of Chambers, Mallows and Stuck. Shape: (size,).

    They follow the parametrisation S1, which is SciPy's default.
    """
    if not 0 < _checks.number("alpha", alpha) <= 2:
        raise ValueError(f"alpha must be above 0 and at most 2; got {alpha}.")
    if not -1 <= _checks.number("beta", beta) <= 1:
        raise ValueError(f"beta must lie between -1 and 1; got {beta}.")
    uniform = torch.rand(2, size, dtype=torch.float64).clamp(min=2.0**-53)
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
