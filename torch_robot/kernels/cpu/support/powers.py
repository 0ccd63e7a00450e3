"""Powers of distances. The usual exponents avoid `pow`, which takes ten times as long."""

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.jit import inline


@inline
def power(base: float, p: float) -> float:
    if p == 1:
        return base
    if p == 2:
        return base * base
    if p == 3:
        return base * base * base
    if p == 0.5:
        return np.sqrt(base)
    if p == 1.5:
        return base * np.sqrt(base)
    if p == 0.25:
        return np.sqrt(np.sqrt(base))
    return base**p


@inline
def raise_to(costs: Array, p: float) -> None:
    """In place. The commonest exponents have loops of their own, which are vectorised."""
    if p == 2:
        for j in range(len(costs)):
            costs[j] *= costs[j]
    elif p == 0.5:
        for j in range(len(costs)):
            costs[j] = np.sqrt(costs[j])
    elif p != 1:
        for j in range(len(costs)):
            costs[j] = power(np.float64(costs[j]), p)
