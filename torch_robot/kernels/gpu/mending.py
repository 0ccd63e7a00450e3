"""Recomputing the Euclidean distances that lost their digits, without reading from the device."""

import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu import launch

_WIDTH = tl.constexpr(128)


@triton.jit
def _distance(x: tl.tensor, y: tl.tensor, dim: tl.int32) -> tl.tensor:
    """The distance between two points, computed so that no square overflows or underflows."""
    largest, total = tl.zeros([], x.dtype.element_ty), tl.zeros([_WIDTH], x.dtype.element_ty)
    for start in range(0, dim, _WIDTH):
        axes = start + tl.arange(0, _WIDTH)
        size = tl.abs(tl.load(x + axes, axes < dim, 0) - tl.load(y + axes, axes < dim, 0))
        before, largest = largest, tl.maximum(largest, tl.max(size))
        unit = tl.where((largest > 0) & (largest < float("inf")), largest, 1)
        total = total * (before / unit) * (before / unit) + (size / unit) * (size / unit)
    return tl.sqrt(tl.sum(total)) * largest


@triton.jit(do_not_specialize=["n", "m", "dim"])
def mend_kernel(
    distances: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    row_floors: tl.tensor,
    column_floors: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    dim: tl.int32,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    first_column, row_floor = row // n * m, tl.load(row_floors + row)
    for start in range(0, m, _WIDTH):
        j = start + tl.arange(0, _WIDTH)
        found = tl.load(distances + row * m + j, j < m, 0)
        floor = row_floor + tl.load(column_floors + first_column + j, j < m, 0)
        doubtful = (j < m) & ~((found * found > floor) & (found * found < float("inf")))
        column = tl.min(tl.where(doubtful, j, m))
        while column < m:
            exact = _distance(x + row * dim, y + (first_column + column) * dim, dim)
            found = tl.where(j == column, exact, found)
            column = tl.min(tl.where(doubtful & (j > column), j, m))
        tl.store(distances + row * m + j, found, doubtful)


def mend(
    distances: Tensor, x: Tensor, y: Tensor, row_floors: Tensor, column_floors: Tensor
) -> Tensor:
    """Recompute those `distances` (B, N, M) whose square overflows or is not above its two floors.

    Shapes: the points are (B, N, D) and (B, M, D), and their floors (B, N) and (B, M).
    """
    (batch, n, m), distances = distances.shape, distances.contiguous()
    given = [t.expand(batch, *t.shape[1:]).contiguous() for t in (x, y, row_floors, column_floors)]
    sizes, options = (n, m, x.shape[2]), launch.options(warps=1)
    launch.launch(mend_kernel, (batch * n,), distances, *given, *sizes, **options)
    return distances
