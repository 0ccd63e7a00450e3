"""Finding the samples in a Dataset's item or a loader's batch, among labels, indices and names."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NOT_SAMPLES = re.compile(
    r"(.*_)?(label|target|class|category|index|indices|idx|id|mask|weight|y)(e?s)?", re.IGNORECASE
)


def _is_container(part: Any, batched: bool) -> bool:
    """Whether `part` is a collection of several parts.

    A list of numbers may be a single sample, and a list of strings a single batch.
    """
    if not isinstance(part, (tuple, list, Mapping)) or not len(part):
        return False
    if isinstance(part, Mapping):
        return True
    if batched:
        return not all(isinstance(each, str) for each in part)
    return not (isinstance(part, list) and all(isinstance(each, (int, float)) for each in part))


def _leaves(item: Any, batched: bool, key: str = "") -> list[tuple[str, Any]]:
    if not _is_container(item, batched):
        return [(key, item)]
    named = item.items() if isinstance(item, Mapping) else ((key, part) for part in item)
    return [leaf for name, part in named for leaf in _leaves(part, batched, str(name))]


def _size(part: Any, batched: bool) -> int:
    """How many numbers `part` has for each sample."""
    if hasattr(part, "getbands"):  # A PIL image.
        return math.prod(part.size)
    if isinstance(part, (Tensor, np.ndarray, np.number)):
        return math.prod(part.shape[batched:])
    if isinstance(part, list) and not batched:
        return len(part)
    return int(isinstance(part, (int, float)))


def _is_one_hot(part: Any) -> bool:
    if not isinstance(part, (Tensor, np.ndarray)) or not part.ndim:
        return False
    return bool(((part == 0) | (part == 1)).all() and (part.sum(-1) == 1).all())


def _is_integer(part: Any) -> bool:
    if isinstance(part, (Tensor, np.ndarray, np.number)):
        return not torch.as_tensor(part).is_floating_point()
    return isinstance(part, int)


def samples_in(item: Any, batched: bool) -> Any:
    """The first part of `item` that does not look like a label or an index beside the others.

    Such a part has a name like "label", or is text, or is a single number or a one-hot vector
    beside a larger part, or is an integer beside a float.
    """
    leaves = _leaves(item, batched)
    parts = [
        part for key, part in leaves if _size(part, batched) and not _NOT_SAMPLES.fullmatch(key)
    ]
    parts = parts or [part for _, part in leaves if _size(part, batched)] or [leaves[0][1]]
    largest = max(_size(part, batched) for part in parts)
    for part in parts:
        size = _size(part, batched)
        if size < largest and (size == 1 or _is_one_hot(part)):
            continue
        if size != 1 or not _is_integer(part) or all(map(_is_integer, parts)):
            return part
    return parts[0]
