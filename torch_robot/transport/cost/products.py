"""Distances by matrix products: when they are used, and what mends their cancellation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot.transport.problem import Problem

# From this dimension on, a matrix product is quicker than subtracting points.
PRODUCT_DIMENSION = 16
# For each size of float, a squared distance under this share of the two points' squared norms has
# lost too many digits. The others keep a relative error near 1e-6 in single precision, and 1e-13 in
# double.
ACCURATE_SHARE = {4: 1 / 16, 8: 1 / 1024}
# Differences of listed pairs are formed this many numbers at a time.
_CHUNK_CPU, _CHUNK_GPU = 2**22, 2**25


def uses_products(problem: Problem) -> bool:
    return problem.norm == 2 and problem.dimension >= PRODUCT_DIMENSION


def middle(values: Tensor, axis: int) -> Tensor:
    """A median that keeps its axis. Torch's own has no deterministic form on CUDA."""
    return values.sort(axis).values.narrow(axis, (values.shape[axis] - 1) // 2, 1)


def robust_centre(y: Tensor) -> Tensor:
    return middle(y[:, :: max(y.shape[1] // 9, 1)], 1)


def lengths(differences: Tensor, norm: int) -> Tensor:
    """The norms along the last axis, with no square that overflows or underflows."""
    if norm == 1:
        return differences.abs().sum(-1)
    limits = torch.finfo(differences.dtype)
    largest = differences.detach().abs().amax(-1, keepdim=True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(differences / largest, dim=-1) * largest[..., 0]


def chunks(pairs: Tensor, dimension: int) -> tuple[Tensor, ...]:
    """Split `pairs` (E, ...) into parts whose differences of points take little memory."""
    return pairs.split(max((_CHUNK_CPU if pairs.is_cpu else _CHUNK_GPU) // dimension, 1))


def listed_differences(
    x: Tensor, y: Tensor, pairs: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """k, i, j and x[k, i] - y[k, j] for the `pairs` (E, 3), a chunk at a time."""
    batch = max(len(x), len(y))
    x, y = x.expand(batch, -1, -1), y.expand(batch, -1, -1)
    for part in chunks(pairs, x.shape[2]) if len(pairs) else ():
        k, i, j = part.unbind(1)
        yield k, i, j, x[k, i] - y[k, j]
