"""What a device can do, and getting tensors to the CPU kernels and back."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

CPU = torch.device("cpu")
# Torch never frees pinned memory, so copies larger than this do not use it.
_MOST_PINNED_BYTES = 2**26


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda"


def made_current(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Make `device` the current CUDA device, for libraries that cannot be told which to use."""
    if not is_cuda(device):
        return contextlib.nullcontext()
    return torch.get_device_module(device).device(device)


def refuse_if_capturing(device: torch.device, advice: str) -> None:
    """Raise while work on `device` is recorded into a CUDA graph, when nothing can be read."""
    if is_cuda(device):
        with made_current(device):
            if torch.get_device_module(device).is_current_stream_capturing():
                raise RuntimeError(f"A CUDA graph is being captured. {advice}")


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def in_double(tensor: Tensor) -> Tensor:
    """Convert `tensor` to double precision, on the CPU if its own device has no doubles."""
    return (tensor if widest_float(tensor.device) == torch.float64 else tensor.cpu()).double()


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    kind = device.type
    if kind == "meta" or not (torch.compiler.is_compiling() or torch.is_autocast_enabled(kind)):
        return contextlib.nullcontext()  # Setting up torch's context would show on small problems.
    return torch.autocast(kind, enabled=False)


@contextlib.contextmanager
def made_on_cpu() -> Iterator[None]:
    """Have new tensors start on the CPU, whatever `torch.set_default_device` says."""
    with contextlib.nullcontext() if torch.get_default_device() == CPU else torch.device("cpu"):
        yield


def as_array(tensor: Tensor) -> NDArray[Any]:
    """View or copy `tensor` as a contiguous array, the only layout that the kernels take."""
    if not tensor.is_cpu:
        tensor = send(tensor.detach(), CPU)
    if tensor.requires_grad:
        tensor = tensor.detach()
    # Forcing is slow, and only a lazy negation needs it.
    return np.ascontiguousarray(tensor.numpy(force=True) if tensor.is_neg() else tensor.numpy())


def pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=CPU, pin_memory=True)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy `tensor` to `device`. CUDA's copies go through pinned memory, so that they do not block.

    That memory is always our own. The caller may refill a pinned tensor before it has arrived.
    """
    gpu = device if tensor.is_cpu else tensor.device
    crosses = tensor.is_cpu != (device.type == "cpu")
    if not (crosses and is_cuda(gpu) and tensor.nbytes <= _MOST_PINNED_BYTES):
        return tensor.to(device)
    with made_current(gpu):
        staged = pinned_like(tensor).copy_(tensor)
        return staged.to(device, non_blocking=True)


def _bytes(tensor: Tensor) -> Tensor:
    flat = tensor.detach().resolve_neg().reshape(-1)
    flat = flat if flat.stride(0) == 1 else flat.clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8)


def move_together(tensors: Sequence[Tensor | None], device: torch.device) -> list[Tensor | None]:
    """Move `tensors` to `device` in a single copy, since each copy from a GPU synchronises it."""
    moved = list(tensors)
    away = [(k, t) for k, t in enumerate(tensors) if t is not None and t.device != device]
    if not away:
        return moved
    # Wide types go first, which keeps every tensor aligned in the packed bytes.
    away.sort(key=lambda item: -item[1].element_size())
    chunks = [_bytes(tensor) for _, tensor in away]
    packed = send(torch.cat(chunks) if len(chunks) > 1 else chunks[0], device)
    for (k, tensor), chunk in zip(away, packed.split([len(c) for c in chunks]), strict=True):
        moved[k] = chunk.view(tensor.dtype).view(tensor.shape)
    return moved


def upload(arrays: Sequence[NDArray[Any]], like: Tensor) -> list[Tensor]:
    """Move `arrays` to the device of `like` in a single copy. Floats take its type."""
    tensors = [torch.from_numpy(np.ascontiguousarray(array)) for array in arrays]
    tensors = [t.to(like.dtype) if t.is_floating_point() else t for t in tensors]
    return [t for t in move_together(tensors, like.device) if t is not None]


def download(tensors: Sequence[Tensor]) -> list[NDArray[Any]]:
    """Turn `tensors` into arrays with a single copy from their device."""
    return [as_array(t) for t in move_together(tensors, CPU) if t is not None]


def free_bytes(device: torch.device) -> float:
    """The free memory of a GPU. It includes the blocks that torch has cached but does not use."""
    if is_cuda(device):
        cuda = torch.get_device_module(device)
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return cuda.mem_get_info(device)[0] + cached
    with contextlib.suppress(OSError, StopIteration), open("/proc/meminfo") as lines:
        return 1024 * int(next(line for line in lines if "MemAvailable" in line).split()[1])
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError):
        return float("inf")


def synchronize(device: torch.device) -> None:
    """Wait for all that was queued on `device`."""
    if wait := getattr(torch.get_device_module(device), "synchronize", None):
        wait() if device.type == "mps" else wait(device)
