"""Matrix products that keep their digits when torch is set to round float32 to TF32 or bfloat16."""

import functools

import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import CPU, no_autocast, widest_float

_FULL = ("none", "ieee")


@functools.cache
def _cpu_rounds(setting: str) -> bool:
    """Most processors ignore the setting, so it is tried."""
    left = torch.full((128, 128), 1 + 2.0**-16, dtype=torch.float32, device=CPU)
    with no_autocast(CPU):
        return bool((left @ torch.ones_like(left))[0, 0] == 128)


@_compat.constant_when_compiled
def _rounds(on_cpu: bool) -> bool:
    if not on_cpu:
        return torch.backends.cuda.matmul.fp32_precision not in _FULL
    setting = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return setting not in _FULL and _cpu_rounds(setting)


@_compat.constant_when_compiled
def _cpu_convolves_in_full() -> bool:
    return torch.backends.mkldnn.conv.fp32_precision in _FULL  # type: ignore[attr-defined]


def product_type(like: Tensor) -> torch.dtype:
    """The type in which to multiply matrices such as `like`, to get all the digits of theirs."""
    rounded = like.dtype == torch.float32 and _rounds(like.is_cpu)
    return widest_float(like.device) if rounded else like.dtype


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`."""
    dtype = product_type(left)
    return (left.to(dtype) @ right.to(dtype)).to(left.dtype)


def convolution(images: Tensor, weight: Tensor, padding: int) -> Tensor:
    """`conv2d`. cuDNN rounds by default, so other devices than the CPU multiply patches."""
    if images.is_cpu and _cpu_convolves_in_full():
        return torch.nn.functional.conv2d(images, weight, padding=padding)
    patches = torch.nn.functional.unfold(images, weight.shape[2:], padding=padding)
    height = images.shape[-2] + 2 * padding - weight.shape[2] + 1
    return product(weight.flatten(1), patches).unflatten(-1, (height, -1))
