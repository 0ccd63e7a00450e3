"""Running a Triton kernel on the device of its tensors."""

import os
from typing import Any

import torch

from torch_robot import _devices


def check_device(device: torch.device) -> None:
    interpreted = device.type == "cpu" and os.getenv("TRITON_INTERPRET") == "1"
    if not (_devices.is_cuda(device) or interpreted):
        raise RuntimeError(
            f"Triton needs CUDA tensors, or TRITON_INTERPRET=1 for CPU ones; these are on {device}."
        )


def most_registers(warps: int = 4) -> int:
    """All that a thread can have. Left to itself, the assembler may take fewer and spill."""
    return min(2048 // warps, 255)


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    check_device(device := args[0].device)
    with _devices.made_current(device):
        kernel[grid](*args, **constants)
