"""Anderson acceleration of one fixed-point iteration, in a norm with weights."""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn.schedule import DAMPING, MEMORY
from torch_robot.kernels.cpu.sinkhorn.vectors import dot
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import routine, step


class History(NamedTuple):
    """The change in the residual and in the image at each remembered step.

    The last row holds the latest residual and image themselves.
    """

    residuals: Array  # (MEMORY + 1, M)
    images: Array  # (MEMORY + 1, M)
    scale: Array  # (M,): the roots of the weights.
    gram: Array  # (MEMORY, MEMORY + 1): the last column is the right side.
    system: Array  # A copy of `gram`, in which it is solved.


@routine
def blank(weights: Array) -> History:
    size, square = len(weights), (MEMORY, MEMORY + 1)
    scale = empty(size, np.float64)
    for j in range(size):
        scale[j] = np.sqrt(weights[j])
    residuals, images = empty((MEMORY + 1, size), np.float64), empty((MEMORY + 1, size), np.float64)
    return History(residuals, images, scale, empty(square, np.float64), empty(square, np.float64))


@step
def _solve(gram: Array, system: Array, count: int) -> bool:
    """Solve the small system, and leave the solution in the last column of `system`.

    False if rounding has made it singular.
    """
    for i in range(count):
        for j in range(MEMORY + 1):
            system[i, j] = gram[i, j]
        system[i, i] *= 1 + DAMPING
    for k in range(count):
        if not system[k, k] > 0:
            return False
        for i in range(k + 1, count):
            ratio = system[i, k] / system[k, k]
            for j in range(k + 1, count):
                system[i, j] -= ratio * system[k, j]
            system[i, MEMORY] -= ratio * system[k, MEMORY]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            system[k, MEMORY] -= system[k, j] * system[j, MEMORY]
        system[k, MEMORY] /= system[k, k]
    return True


@step
def extrapolate(history: History, known: int, point: Array, image: Array) -> None:
    """Replace `point` by the next one. `known` steps have been given since the last restart."""
    residuals, images, scale, gram, system = history
    slot, count = (known - 1) % MEMORY, min(known, MEMORY)
    change, moved, last, last_image = residuals[slot], images[slot], residuals[-1], images[-1]
    for j in range(len(point)):
        residual = (image[j] - point[j]) * scale[j]
        change[j], moved[j] = residual - last[j], image[j] - last_image[j]
        last[j], last_image[j], point[j] = residual, image[j], image[j]
    if not known:
        return
    for k in range(count):
        gram[k, slot] = gram[slot, k] = dot(residuals[k], change)
        gram[k, MEMORY] += gram[k, slot]
    gram[slot, MEMORY] = dot(change, last)
    for k in range(count if _solve(gram, system, count) else 0):
        mix, earlier = system[k, MEMORY], images[k]
        for j in range(len(point)):
            point[j] -= mix * earlier[j]
