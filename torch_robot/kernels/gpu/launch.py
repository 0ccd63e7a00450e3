"""Running a Triton kernel on the device of its tensors."""

import contextlib
import os
from typing import Any

import torch


def check_device(device: torch.device) -> None:
    if device.type != "cuda" and not (
        device.type == "cpu" and os.getenv("TRITON_INTERPRET") == "1"
    ):
        raise RuntimeError(
            f"Triton needs CUDA tensors, or TRITON_INTERPRET=1 for CPU ones; these are on {device}."
        )


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    check_device(device := args[0].device)
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[grid](*args, **constants)
