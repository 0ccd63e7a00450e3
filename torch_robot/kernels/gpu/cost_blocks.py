"""What the streaming kernels share: a tile of costs, and a grid that fills a GPU.

Each thread has one row, and walks over the columns a tile at a time. A tile is a tuple with one
vector over the rows for each of its columns. It is not a matrix, because Triton would choose how to
lay that out, and some versions would make its sums cross threads. Where rows are too few to fill a
GPU, the columns are split into spans, each with a program and a partial result of its own.

Points come with the dimension first, (B, D, N). Differences are taken directly, never through a
matrix product, so close pairs keep their digits.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu import launch

ROWS, COLUMNS = 128, 16  # The rows are as many as the threads of four warps.
# This many programs put eight on each multiprocessor of an H100.
_PROGRAMS = 1024
_LEAST_SPAN = 2 * COLUMNS
# Sizes stay out of the compiled code, so the variant that was tested is the one that runs.
streaming = triton.jit(do_not_specialize=["n", "m", "span"])


@triton.jit
def place(
    n: tl.int32, m: tl.int32, span: tl.int32, ROWS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's problem, rows, and first and last columns, and the number of its result."""
    k = (tl.program_id(0) // tl.cdiv(n, ROWS)).to(tl.int64)
    i = tl.program_id(0) % tl.cdiv(n, ROWS) * ROWS + tl.arange(0, ROWS)
    start = tl.program_id(1) * span
    return k, i, start, tl.minimum(start + span, m), k * tl.num_programs(1) + tl.program_id(1)


@triton.jit
def filled(values: tl.tensor, COLUMNS: tl.constexpr) -> tl.tuple:
    """A tile with `values` in every column."""
    tile: tl.tuple = ()
    for _ in tl.static_range(COLUMNS):
        tile += (values,)
    return tile


@triton.jit
def coordinate(points: tl.tensor, index: tl.tensor, size: tl.int32) -> tl.tensor:
    """`points[index]` along one axis. Past the end it is the last point's."""
    return tl.load(points + tl.minimum(index, size - 1))


@triton.jit
def potential(values: tl.tensor, j: tl.tensor, m: tl.int32) -> tl.tensor:
    """`values[j]`. Past the end it is minus infinity, so such a column has no effect."""
    return tl.load(values + j, mask=j < m, other=float("-inf"))


@triton.jit
def distances(
    x: tl.tensor,
    y: tl.tensor,
    i: tl.tensor,
    left: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tuple:
    """The tile of distances from the rows `i` to the columns from `left` on."""
    totals = filled(tl.zeros(i.shape, x.dtype.element_ty), COLUMNS)
    for _ in tl.range(DIM, loop_unroll_factor=DIM if DIM <= 4 else 1):
        own = coordinate(x, i, n)
        summed: tl.tuple = ()
        for c in tl.static_range(COLUMNS):
            difference = own - coordinate(y, left + c, m)
            summed += (totals[c] + (tl.abs(difference) if NORM == 1 else difference * difference),)
        totals, x, y = summed, x + n, y + m
    return totals if NORM == 1 else [tl.sqrt(total) for total in totals]


@triton.jit
def power(distance: tl.tensor, P: tl.constexpr) -> tl.tensor:
    if P == 1:
        cost = distance
    elif P == 2:
        cost = distance * distance
    elif P == 0.5:
        cost = tl.sqrt(distance)
    elif P == -1:
        cost = 1 / distance
    else:
        cost = tl.exp(tl.log(distance) * P)
    return cost


def constants(dim: int, norm: int, p: float) -> dict[str, Any]:
    return {"DIM": dim, "NORM": norm, "P": p, "ROWS": ROWS, "COLUMNS": COLUMNS}


class Grid(NamedTuple):
    row_programs: int
    splits: int
    span: int

    @classmethod
    def of(cls, batch: int, n: int, m: int, most_splits: int = _PROGRAMS) -> "Grid":
        row_programs = batch * triton.cdiv(n, ROWS)
        span = triton.cdiv(m, min(triton.cdiv(_PROGRAMS, row_programs), most_splits))
        span = max(triton.cdiv(span, COLUMNS) * COLUMNS, _LEAST_SPAN)
        return cls(row_programs, triton.cdiv(m, span), span)

    def run(self, kernel: Any, tensors: list[Tensor], norm: int, p: float, **more: Any) -> None:
        """Launch a streaming `kernel`. The first two `tensors` are the points."""
        (_, dim, n), m = tensors[0].shape, tensors[1].shape[2]
        settings = constants(dim, norm, p) | more | launch.options()
        launch.launch(
            kernel, (self.row_programs, self.splits), *tensors, n, m, self.span, **settings
        )
