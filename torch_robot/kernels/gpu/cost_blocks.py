"""What the streaming kernels share: a tile of costs, and a grid that fills a GPU.

Rows lie along the lanes, one to a thread, and each thread walks over columns. So no sum or maximum
crosses threads. Where rows are too few for that to fill a GPU, the columns are split into spans,
each with a program and a partial result of its own.

Points come with the dimension first, (B, D, N). Differences are taken directly, never through a
matrix product, so close pairs keep their digits.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu import launch

ROWS, COLUMNS = 128, 16
# Enough for eight on each multiprocessor of an H100.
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
def spread(values: tl.tensor, j: tl.tensor, m: tl.int32, ROWS: tl.constexpr) -> tl.tensor:
    """`values[j]` for every row, as (COLUMNS, ROWS). Past the end it is the last."""
    return tl.load(values + tl.minimum(j, m - 1)[:, None] + tl.zeros([1, ROWS], tl.int32))


@triton.jit
def differences(
    x: tl.tensor, y: tl.tensor, i: tl.tensor, j: tl.tensor, n: tl.int32, m: tl.int32
) -> tl.tensor:
    """x[i] - y[j] along one axis, as (COLUMNS, ROWS)."""
    return tl.load(x + tl.minimum(i, n - 1))[None, :] - spread(y, j, m, i.shape[0])


@triton.jit
def distances(
    x: tl.tensor,
    y: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros([j.shape[0], i.shape[0]], x.dtype.element_ty)
    for _ in tl.range(DIM, loop_unroll_factor=DIM if DIM <= 4 else 1):
        difference = differences(x, y, i, j, n, m)
        total += tl.abs(difference) if NORM == 1 else difference * difference
        x, y = x + n, y + m
    return total if NORM == 1 else tl.sqrt(total)


@triton.jit
def power(distance: tl.tensor, P: tl.constexpr) -> tl.tensor:
    if P == 1:
        cost = distance
    elif P == 2:
        cost = distance * distance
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
    def of(cls, batch: int, n: int, m: int) -> "Grid":
        row_programs = batch * triton.cdiv(n, ROWS)
        span = triton.cdiv(m, triton.cdiv(_PROGRAMS, row_programs))
        span = max(triton.cdiv(span, COLUMNS) * COLUMNS, _LEAST_SPAN)
        return cls(row_programs, triton.cdiv(m, span), span)

    def run(self, kernel: Any, tensors: list[Tensor], norm: int, p: float, **more: Any) -> None:
        """The first two `tensors` are the points."""
        (_, dim, n), m = tensors[0].shape, tensors[1].shape[2]
        settings = constants(dim, norm, p) | more | {"maxnreg": launch.most_registers()}
        launch.launch(
            kernel, (self.row_programs, self.splits), *tensors, n, m, self.span, **settings
        )
