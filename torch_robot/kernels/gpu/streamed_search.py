"""Each row's good partners under given potentials, with no N x M matrix.

A thread keeps the best column of each residue modulo `COLUMNS`, which takes no sorting. The row's
best of all is among them, and so are most of its runners-up.
"""

import torch
import triton.language as tl
from torch import Tensor

from torch_robot.kernels.gpu.cost_blocks import (
    COLUMNS,
    Grid,
    distances,
    filled,
    place,
    potential,
    power,
    streaming,
)


@streaming
def search_kernel(
    x: tl.tensor,
    y: tl.tensor,
    g: tl.tensor,
    values: tl.tensor,
    partners: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    span: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    _, i, start, stop, part = place(n, m, span, ROWS)
    best = filled(tl.full([ROWS], float("inf"), x.dtype.element_ty), COLUMNS)
    found_at = filled(tl.zeros([ROWS], tl.int32), COLUMNS)
    for left in range(start, stop, COLUMNS):
        tile = distances(x, y, i, left, n, m, DIM, NORM, COLUMNS)
        least: tl.tuple = ()
        lefts: tl.tuple = ()
        for c in tl.static_range(COLUMNS):
            value = power(tile[c], P) - potential(g, left + c, m)
            least += (tl.where(value < best[c], value, best[c]),)
            lefts += (tl.where(value < best[c], left, found_at[c]),)
        best, found_at = least, lefts
    for c in tl.static_range(COLUMNS):
        places = (part * COLUMNS + c) * n + i
        tl.store(values + places, best[c], mask=i < n)
        tl.store(partners + places, tl.minimum(found_at[c] + c, m - 1), mask=i < n)


def best_columns(x: Tensor, y: Tensor, g: Tensor, norm: int, p: float, count: int) -> Tensor:
    """Up to `count` columns with a low `cost - g`. Shapes: (N, D), (M, D), (M,) -> (N, K)."""
    grid = Grid.of(1, len(x), len(y))
    values = x.new_empty(grid.splits * COLUMNS, len(x))
    partners = torch.empty_like(values, dtype=torch.int32)
    axes = [points.mT.contiguous()[None] for points in (x, y)]
    grid.run(search_kernel, [*axes, g.contiguous(), values, partners], norm, p)
    chosen = values.topk(min(count, len(values)), 0, largest=False, sorted=False).indices
    return partners.gather(0, chosen).T.contiguous().long()
