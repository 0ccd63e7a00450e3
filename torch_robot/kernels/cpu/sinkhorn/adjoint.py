"""Conjugate gradients for the system of `transport.entropic.derivatives.linear_system`.

A step is one pass over the plan, and the steps are about as many as Sinkhorn's iterations were.
Sums are taken in double precision, because the two terms of a Laplacian nearly cancel.
"""

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn.vectors import dot
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel, step

_LEAST_MASS = 1e-150


@inline
def _inverse(mass: float) -> float:
    return 1 / mass if mass > _LEAST_MASS else 0.0


@inline
def _add(out: Array, factor: float, values: Array) -> None:
    for j in range(len(out)):
        out[j] += factor * values[j]


@step
def _solve(
    plan: Array, p: Array, q: Array, terms: Array, room: Array, s: Array, t: Array, most: int
) -> bool:
    of_rows, of_columns, ridge, accuracy = terms[0], terms[1], terms[2], terms[3]
    diagonal, residual, direction, image, scaled = room[0], room[1], room[2], room[3], room[4]
    per_row, goal = s, 0.0
    for j in range(len(t)):
        diagonal[j], residual[j], direction[j], image[j], t[j] = 0.0, q[j], 0.0, 1.0, 0.0
    for i in range(len(s)):
        per_row[i] = _inverse(dot(plan[i], image)) / (1 + of_rows)
        goal += p[i] * per_row[i] * p[i]
        _add(diagonal, 1 + of_columns + ridge, plan[i])
        _add(residual, -p[i] * per_row[i], plan[i])
    for j in range(len(t)):
        goal += q[j] * _inverse(diagonal[j]) * q[j]
    size = np.inf
    for _ in range(most):
        for j in range(len(t)):
            scaled[j] = residual[j] * _inverse(diagonal[j])
        before, size = size, dot(residual, scaled)
        if size <= accuracy**2 * goal:
            for i in range(len(s)):
                s[i] = (p[i] - dot(plan[i], t)) * per_row[i]
            return True
        for j in range(len(t)):
            direction[j] = scaled[j] + size / before * direction[j]
            image[j] = diagonal[j] * direction[j]
        for i in range(len(s)):
            _add(image, -dot(plan[i], direction) * per_row[i], plan[i])
        length = size / dot(direction, image)
        _add(t, length, direction)
        _add(residual, -length, image)
    return False


@kernel
def solve(
    plans: Array,
    p: Array,
    q: Array,
    terms: Array,
    most: int,
    s: Array,
    t: Array,
    solved: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `s` (B, N) and `t` (B, M), and say in `solved` (B,) whether `most` steps were enough.

    `terms` (B, 4) has the two slacks, the ridge, and the relative residual at which to stop.
    """
    room = empty((5, t.shape[1]), np.float64)
    for k in range(start, stop):
        solved[k] = _solve(plans[k], p[k], q[k], terms[k], room, s[k], t[k], most)
