"""Exact capped assignment by shortest augmenting paths, one program for each problem.

Invariant: f[i] + g[j] <= min(cost[i, j], cap), with equality on matched pairs, f <= cap and
g <= 0; unmatched columns have g = 0 and rejected rows f = cap. All state is held in vectors
indexed by column, so a program reads rows of the matrix and writes only its results. Potentials and
distances are in double precision, because a few huge costs would round the others away.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu.launch import launch


@triton.jit
def _at(values: tl.tensor, lanes: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(lanes == index, values, 0))


@triton.jit(do_not_specialize=["n"])
def assign_kernel(
    costs: tl.tensor,
    caps: tl.tensor,
    owners: tl.tensor,
    potentials: tl.tensor,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    problem = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, BLOCK)
    real = lanes < n
    matrix, cap = costs + problem * n * n, tl.load(caps + problem).to(tl.float64)
    g = tl.zeros([BLOCK], tl.float64)
    owner = tl.full([BLOCK], -1, tl.int32)  # The row matched to each column,
    paid = tl.zeros([BLOCK], costs.dtype.element_ty)  # and that pair's cost, so that f = paid - g.
    root = 0
    while root < n:
        # Dijkstra's search, to a free column or to the row that is cheapest to reject.
        step = tl.load(matrix + root * n + lanes, mask=real, other=float("inf"))
        distance = step - g
        before = tl.full([BLOCK], -1, tl.int32)
        unseen = real
        length, end = cap, -1
        nearest, column = tl.min(distance, 0, return_indices=True)
        while nearest < length:
            row = _at(owner, lanes, column)
            if row < 0:
                length, end = nearest, column
            else:
                unseen = unseen & (lanes != column)
                offset = nearest - _at(paid - g, lanes, column)
                end = tl.where(offset + cap < length, column, end)
                length = tl.minimum(offset + cap, length)
                cost = tl.load(matrix + row * n + lanes, mask=real, other=float("inf"))
                shorter = unseen & (offset + cost - g < distance)
                distance = tl.where(shorter, offset + cost - g, distance)
                before = tl.where(shorter, column, before)
                step = tl.where(shorter, cost, step)
                waiting = tl.where(unseen, distance, float("inf"))
                nearest, column = tl.min(waiting, 0, return_indices=True)
        g -= tl.where(real & ~unseen, tl.maximum(length - distance, 0), 0)
        # Each column on the path passes to the row that reached it.
        while end >= 0:
            previous = _at(before, lanes, end)
            heir = tl.where(previous < 0, root, _at(owner, lanes, previous))
            owner = tl.where(lanes == end, heir, owner)
            paid = tl.where(lanes == end, step, paid)
            end = previous
        root += 1
    tl.store(owners + problem * n + lanes, owner, mask=real)
    tl.store(potentials + problem * n + lanes, g, mask=real)


def resources(block: int) -> dict[str, int]:
    """Within one warp a reduction needs no shared memory, so small problems get just one."""
    warps = max(block // 256, 1)
    return {"num_warps": warps, "maxnreg": min(2048 // warps, 255)}


def assign(costs: Tensor, caps: Tensor) -> tuple[Tensor, Tensor]:
    """The row of each column, or -1, and the columns' potentials. (B, n, n), (B,) -> (B, n) twice.

    The caps must be finite.
    """
    batch, n, _ = costs.shape
    owners, g = costs.new_empty(batch, n, dtype=torch.int32), costs.new_empty(batch, n)
    block = max(triton.next_power_of_2(n), 32)
    options = {"BLOCK": block, **resources(block)}
    launch(assign_kernel, (batch,), costs.contiguous(), caps.contiguous(), owners, g, n, **options)
    return owners.long(), g
