"""Anderson acceleration of one program's iteration.

The history is in memory, as two arrays (MEMORY + 1, BLOCK): the changes of the residual and those
of the image, each followed by the last one itself. A thread touches only its own columns.
"""

import triton
import triton.language as tl

from torch_robot.kernels.cpu.sinkhorn import schedule

MEMORY = tl.constexpr(schedule.MEMORY)
SIDE = tl.constexpr(triton.next_power_of_2(schedule.MEMORY + 1))  # The side of the Gram matrix.


@triton.jit
def _solved(gram: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Solve the system in `gram` by Gauss-Jordan elimination.

    The solution is zero if rounding has made it singular.
    """
    i, j = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    system, least = (
        tl.where(i == j, gram + gram * schedule.DAMPING, gram),
        tl.full([], 1, gram.dtype),
    )
    for k in range(count):
        row = tl.sum(tl.where(i == k, system, 0), 0, keep_dims=True)
        column = tl.sum(tl.where(j == k, system, 0), 1, keep_dims=True)
        pivot = tl.sum(tl.where(j == k, row, 0))
        least = tl.where(pivot > 0, least, 0)
        system = tl.where(i == k, row / pivot, system - column * (row / pivot))
    return tl.where(least > 0, tl.sum(tl.where(j == MEMORY, system, 0), 1), 0)


@triton.jit
def extrapolate(
    history: tl.tensor, gram: tl.tensor, known: tl.tensor, residual: tl.tensor, image: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The next point and the new `gram`, whose column MEMORY is the right side of its system.

    `known` steps have been given since the last restart.
    """
    BLOCK: tl.constexpr = image.shape[0]
    residuals = history + tl.arange(0, BLOCK)
    images, point = residuals + (MEMORY + 1) * BLOCK, image
    if known > 0:
        slot, count = (known - 1) % schedule.MEMORY, tl.minimum(known, MEMORY)
        change = residual - tl.load(residuals + MEMORY * BLOCK)
        tl.store(residuals + slot * BLOCK, change)
        tl.store(images + slot * BLOCK, image - tl.load(images + MEMORY * BLOCK))
        i, j = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
        for k in range(count):
            overlap = tl.sum(tl.load(residuals + k * BLOCK) * change)
            gram = tl.where((i == k) & (j == slot) | (i == slot) & (j == k), overlap, gram)
            gram += tl.where((i == k) & (j == MEMORY), overlap, 0)
        gram = tl.where((i == slot) & (j == MEMORY), tl.sum(change * residual), gram)
        mix = _solved(gram, count)
        for k in range(count):
            share = tl.sum(tl.where(tl.arange(0, SIDE) == k, mix, 0))
            point -= share * tl.load(images + k * BLOCK)
    tl.store(residuals + MEMORY * BLOCK, residual)
    tl.store(images + MEMORY * BLOCK, image)
    return point, gram
