"""Solving in 1-D, from the order of the points."""

import numpy as np

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.line import absolute, convex
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Route

# From this many points, sorting them with their index packed in beats `argsort`.
_PACKED_FROM = 2048


def _order(points: Array) -> Array:
    """The `argsort` of each row of `points` (B, N)."""
    if points.shape[1] < _PACKED_FROM or points.dtype != np.float32:
        return points.argsort(-1)
    keys = np.empty(points.shape, np.int64)
    absolute.pack(np.ascontiguousarray(points).view(np.int32), keys)
    keys.sort(-1)
    keys &= 2**32 - 1
    return keys


def solve_line(problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool) -> str:
    batch, n, _ = problem.shape
    x, y = (as_array(side)[..., 0] for side in problem.points)
    given = np.empty((batch, plans.quanta.shape[1]), x.dtype)
    given[:, :n], given[:, n:] = x, y
    points = given.astype(np.float64, copy=False)

    def task(start: int, stop: int) -> None:
        part, narrow, out = points[start:stop], given[start:stop], plans.select(start, stop)
        filled = out.quanta, out.pairs, out.real, out.summary
        if problem.p == 1 and out.cap.min() < np.inf:
            absolute.solve_sorted(part, _order(narrow), n, *filled)
            return
        sides = np.empty(part.shape, np.int64)
        sides[:, :n] = _order(narrow[:, :n])
        np.add(_order(narrow[:, n:]), n, out=sides[:, n:])
        if convex.solve_in_order(part, sides, n, problem.p, *filled):
            if np.isinf(out.cap[out.pending != 0]).any():
                raise overflow_error(points.dtype)
            convex.solve_capped(part, sides, n, problem.p, *filled, out.budget)

    # Sweeps with a cap and p above one take far longer than the sort.
    per_point = 50 if problem.p == 1 or plans.cap[0] == np.inf else 1000
    run_watched(task, plans, per_point * points.size, progress)
    return "line"
