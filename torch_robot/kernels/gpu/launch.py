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


def options(warps: int = 4, fuses: bool = True) -> dict[str, Any]:
    """How every kernel is compiled.

    A thread may have all the registers there are, because the assembler would otherwise take fewer
    and spill. Fused multiply-adds are always asked for or refused, because Triton's default depends
    on its version. A kernel that branches on a sum of products must refuse them. Each thread would
    add its own product unrounded and its neighbour's rounded, so the threads' sums would differ.
    """
    return {"num_warps": warps, "maxnreg": min(2048 // warps, 255), "enable_fp_fusion": fuses}


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    check_device(device := args[0].device)
    with _devices.made_current(device):
        kernel[grid](*args, **constants)
