"""What a device can do, and getting tensors to the CPU kernels and back."""

import contextlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def as_array(tensor: Tensor) -> NDArray[Any]:
    """A contiguous array, which is the only layout the kernels are compiled for."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def move_together(tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """`tensors` on `device`. Each copy from a GPU waits for it, so they travel as one."""
    # Wide types go first, which keeps every tensor aligned in the packed bytes.
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())
    chunks = [
        tensors[name]
        .detach()
        .clone(memory_format=torch.contiguous_format)
        .view(-1)
        .view(torch.uint8)
        for name in names
    ]
    arrived = torch.cat(chunks).to(device).split([len(chunk) for chunk in chunks])
    return {
        name: chunk.view(tensors[name].dtype).view(tensors[name].shape)
        for name, chunk in zip(names, arrived, strict=True)
    }
