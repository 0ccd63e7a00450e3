"""What a device can do, and getting tensors to the CPU kernels and back."""

import contextlib
import os
from collections.abc import Sequence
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
    plain = tensor.is_cpu and not tensor.is_neg()  # Then forcing is needless, and it is slow.
    return np.ascontiguousarray(tensor.detach().numpy() if plain else tensor.numpy(force=True))


def move_together(tensors: Sequence[Tensor | None], device: torch.device) -> list[Tensor | None]:
    """`tensors` on `device`. Each copy from a GPU waits for it, so they travel as one."""
    given = [(k, tensor.detach()) for k, tensor in enumerate(tensors) if tensor is not None]
    # Wide types go first, which keeps every tensor aligned in the packed bytes.
    given.sort(key=lambda item: -item[1].element_size())
    chunks = [t.clone(memory_format=torch.contiguous_format).view(-1) for _, t in given]
    packed = torch.cat([chunk.view(torch.uint8) for chunk in chunks]).to(device)
    moved = list(tensors)
    for (k, tensor), chunk in zip(given, packed.split([c.nbytes for c in chunks]), strict=True):
        moved[k] = chunk.view(tensor.dtype).view(tensor.shape)
    return moved


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    try:
        return os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Only Linux tells.
        return float("inf")
