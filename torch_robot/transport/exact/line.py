"""Solving on the line, from the order of the points."""

import numpy as np

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import line
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem


def solve_line(problem: Problem, plans: Plans) -> str:
    batch, n, m = problem.shape
    points = np.empty((batch, n + m))
    points[:, :n], points[:, n:] = (as_array(side)[..., 0] for side in problem.points)

    def task(start: int, stop: int) -> None:
        part, out = points[start:stop], plans.select(start, stop)
        line.solve_sorted(part, part.argsort(-1), n, out.units, out.pairs, out.real, out.summary)

    spread(task, batch, 50 * points.size)
    return "line"
