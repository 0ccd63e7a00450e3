"""The minibatch divergence between two samples, on average over random splits, and its error.

A group has two pieces of each sample, and gives one unbiased value. Groups share rows, so the
scatter of their values shows only the noise of the splitting. The noise of the samples themselves
comes from the potentials, which tell how much each row adds to the value of each of its groups.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robot._types import Array
from torch_robot.transport import solve

_LEAST_GROUPS = 32
_AT_ONCE = 2**22  # The pieces that are solved together have about this many coordinates or pairs.


def _rows(length: int, groups: int, size: int, random: np.random.Generator) -> Array:
    """Draw the rows (groups, 2, size) of one sample. All rows are used before any is used again."""
    per_turn = length // (2 * size)
    turns = [random.permutation(length)[: per_turn * 2 * size] for _ in range(0, groups, per_turn)]
    return np.concatenate(turns).reshape(-1, 2, size)[:groups]


def _solved(x: Tensor, y: Tensor, lam: float) -> tuple[Tensor, Tensor, Tensor]:
    """The value of each group of pieces (G, 2, K, D), and what each row of x and y adds to it."""
    left = torch.stack([x[:, 0], x[:, 1], x[:, 0], y[:, 0]])
    right = torch.stack([y[:, 0], y[:, 1], x[:, 1], y[:, 1]])
    result = solve(left.flatten(0, 1), right.flatten(0, 1), lam, solver="exact", validate=False)
    distances = result.value.cpu().double().view(4, -1)
    f, g = (side.cpu().double().view(left.shape[:3]) for side in result.potentials)
    f, g = ((side - side.mean(2, keepdim=True)) / (2 * x.shape[2]) for side in (f, g))
    of_x = torch.stack([f[0] - f[2], f[1] - g[2]], 1)
    of_y = torch.stack([g[0] - f[3], g[1] - g[3]], 1)
    return (distances[:2] - distances[2:]).mean(0), of_x, of_y


def _shared_variance(rows: Array, effects: Array) -> float:
    """The sum of the products of one row's effects in two different groups."""
    return float(
        np.square(np.bincount(rows.ravel(), effects.ravel())).sum() - np.square(effects).sum()
    )


@torch.no_grad()
def split_divergence(
    x: Tensor, y: Tensor, piece: int, splits: int, seed: int, lam: float = math.inf
) -> tuple[float, float]:
    """The value and its standard error for `x` (N, D) and `y` (M, D).

    Pieces have at most `piece` rows, and the larger sample is gone through `splits` times.
    """
    size, random = min(piece, len(x) // 2, len(y) // 2), np.random.default_rng(seed)
    groups = max(splits * math.ceil(max(len(x), len(y)) / (2 * size)), _LEAST_GROUPS)
    of_x, of_y = (_rows(len(side), groups, size, random) for side in (x, y))
    step = max(_AT_ONCE // (4 * size * max(size, x.shape[1])), 1)
    parts = [
        _solved(
            x[torch.from_numpy(of_x[k : k + step])], y[torch.from_numpy(of_y[k : k + step])], lam
        )
        for k in range(0, groups, step)
    ]
    values, by_x, by_y = (torch.cat(field).numpy() for field in zip(*parts, strict=True))
    shared = (_shared_variance(of_x, by_x) + _shared_variance(of_y, by_y)) / (groups * (groups - 1))
    return float(values.mean()), math.sqrt(values.var(ddof=1) / groups + max(shared, 0))
