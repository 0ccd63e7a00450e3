"""Copying what a user's tensor shows, and noticing that it was changed in place."""

import torch
from torch import Tensor

from torch_robot import _compat

# Torch's count of the changes to a tensor, or a copy of the tensor where there is no such count.
Mark = int | Tensor
CHANGED: Mark = -1  # No tensor agrees with this mark.


def _without_repeats(tensor: Tensor) -> Tensor:
    """Shrink each axis that `expand` has made back to a size of one."""
    for axis in range(tensor.ndim):
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def own_copy(tensor: Tensor) -> Tensor:
    """Copy `tensor` without its graph, and without filling out the axes that `expand` has made."""
    copy = _without_repeats(tensor.detach()).clone()
    return copy if copy.shape == tensor.shape else copy.expand(tensor.shape)


def to_store(tensor: Tensor) -> Tensor:
    """Return `tensor` ready to be saved, which takes a copy if it has a graph or is a slice.

    Torch would store a slice together with all the data that it was cut from.
    """
    if tensor.is_leaf and tensor.untyped_storage().nbytes() == _without_repeats(tensor).nbytes:
        return tensor
    return own_copy(tensor).requires_grad_(tensor.requires_grad)


def mark(tensor: Tensor) -> Mark:
    """Record the state of `tensor`, so that `has_changed` can tell later whether it was changed.

    Torch counts no changes in compiled or inference code, so there the record is a copy.
    """
    if torch.compiler.is_compiling() or tensor.is_inference():
        return own_copy(tensor)
    return _compat.version(tensor)


def has_changed(tensor: Tensor, before: Mark) -> bool:
    if not isinstance(before, Tensor):
        return before == CHANGED or before != _compat.version(tensor)
    now, then = _without_repeats(tensor), _without_repeats(before)
    return not ((now == then) | (now.isnan() & then.isnan())).all()
