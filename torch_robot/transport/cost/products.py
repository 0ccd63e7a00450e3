"""Distances by matrix products: when they are used, and what mends their cancellation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot.transport.problem import Problem

# From this dimension on, a matrix product is quicker than subtracting points.
PRODUCT_DIMENSION = 16
# By the size of a float: a squared distance under this share of the two points' squares has lost
# too many digits. That leaves a relative error near 1e-6 in single precision, and 1e-13 in double.
SOUND_SHARE = {4: 1 / 16, 8: 1 / 1024}
# Differences of listed pairs are formed this many numbers at a time.
_CHUNK = 2**22


def full_precision_products() -> bool:
    """Whether products of float32 matrices keep all their digits, as they do by default."""
    try:
        return torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # Raised when the precision was set for one back end alone.
        return False


def uses_products(problem: Problem) -> bool:
    precise = problem.like.dtype == torch.float64 or full_precision_products()
    return problem.norm == 2 and problem.dimension >= PRODUCT_DIMENSION and precise


def robust_centre(y: Tensor) -> Tensor:
    return y[:, :: max(y.shape[1] // 9, 1)].median(dim=1, keepdim=True).values


def listed_gaps(
    x: Tensor, y: Tensor, pairs: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """k, i, j and x[k, i] - y[k, j] for the `pairs` (E, 3), a chunk at a time."""
    batch = max(len(x), len(y))
    x, y = x.expand(batch, -1, -1), y.expand(batch, -1, -1)
    for part in pairs.split(max(_CHUNK // x.shape[2], 1)):
        k, i, j = part.unbind(1)
        yield k, i, j, x[k, i] - y[k, j]
