"""Running a Triton kernel on the device of its tensors."""

import os
from typing import Any

import torch


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    device = args[0].device
    if device.type == "cuda":
        with torch.cuda.device(device):
            kernel[grid](*args, **constants)
    elif device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1":
        kernel[grid](*args, **constants)
    else:
        raise RuntimeError(
            f"Triton needs CUDA tensors, or TRITON_INTERPRET=1 for CPU ones; these are on {device}."
        )
