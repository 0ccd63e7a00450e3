"""Getting tensors to the CPU kernels and back."""

import numpy as np
import torch
from torch import Tensor

from torch_robot.kernels.cpu.jit import Array
from torch_robot.transport.problem import Problem


def as_array(tensor: Tensor) -> Array:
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


def on_cpu(problem: Problem) -> Problem:
    if problem.like.is_cpu:
        return problem
    moved = problem.with_tensors(move_together(problem.tensors(), torch.device("cpu")))
    function, device = problem.function, problem.like.device
    if function is None:
        return moved
    return moved._replace(function=lambda x, y: function(x.to(device), y.to(device)).cpu())
