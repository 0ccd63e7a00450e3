"""Solving on the line, from the order of the points."""

import numpy as np

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import convex_line, line
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem


def solve_line(problem: Problem, plans: Plans) -> str:
    batch, n, m = problem.shape
    points = np.empty((batch, n + m))
    points[:, :n], points[:, n:] = (as_array(side)[..., 0] for side in problem.points)

    def task(start: int, stop: int) -> None:
        part, out = points[start:stop], plans.select(start, stop)
        filled = out.units, out.pairs, out.real, out.summary
        if problem.p == 1:
            line.solve_sorted(part, part.argsort(-1), n, *filled)
            return
        sides = np.concatenate([part[:, :n].argsort(-1), n + part[:, n:].argsort(-1)], axis=1)
        if convex_line.solve_in_order(part, sides, n, problem.p, *filled):
            if np.isinf(out.cap[out.pending != 0]).any():
                raise overflow_error(points.dtype)
            convex_line.solve_capped(part, sides, n, problem.p, *filled)

    spread(task, batch, 50 * points.size)
    return "line"
