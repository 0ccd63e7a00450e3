"""Bringing a batch into the form that the exact methods take: no padding, the long side first."""

import numpy as np
import torch

from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.exact.light_points import mend_light_points
from torch_robot.transport.exact.line import solve_line
from torch_robot.transport.exact.matrix import solve_matrices
from torch_robot.transport.exact.near import solve_near
from torch_robot.transport.exact.plans import Plans, blank_plans, new_plans
from torch_robot.transport.exact.shortlist import solve_shortlist
from torch_robot.transport.exact.sparse_plan import SparsePlan
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Costs, Limits, Route, choose

_BY_MATRIX = Route("exact", "numba", Costs.STORED)


class _Solver:
    """Each step fills in the plans that it is given, and `methods` notes what ran."""

    def __init__(self, options: Options, limits: Limits) -> None:
        self._options, self._limits = options, limits
        self.methods: set[str] = set()

    def solve(self, problem: Problem, route: Route) -> Plans:
        plans = new_plans(problem, self._options.max_iter)
        weighted = problem.a is not None or problem.b is not None
        if weighted and not plans.units.all():
            self._solve_padded(problem, plans, route)
        else:
            self._solve_positive(problem, plans, route)
        if self._options.max_iter:
            plans.check_steps()
        if weighted:
            aside = _Solver(Options(), self._limits)
            mend_light_points(problem, plans, lambda light: aside.solve(light, _BY_MATRIX))
        return plans

    def _solve_positive(self, problem: Problem, plans: Plans, route: Route) -> None:
        """Solve a batch in which every point has mass."""
        (_, n, m), progress = problem.shape, self._options.progress
        if route.costs is Costs.SORTED:
            self.methods.add(solve_line(problem, plans))
        elif m > 2 * n:
            swapped = np.roll(np.arange(n + m), m)
            self._solve_subset(problem.transposed(), plans, route, swapped, n, flipped=True)
        elif route.costs is Costs.NEAR:
            self.methods.add(solve_near(problem, plans, self._limits.listed_pairs, progress))
        elif route.costs is Costs.RECOMPUTED:
            coarsest = self._limits.coarsest_side
            self.methods.add(solve_shortlist(problem, plans, route.gap, coarsest, progress))
        else:
            self.methods.add(solve_matrices(problem, plans, progress))

    def _solve_subset(
        self, part: Problem, plans: Plans, route: Route, points: Array, n: int, flipped: bool
    ) -> None:
        """Solve `part`, whose rows and then columns are the `points` of `plans`, with `n` rows."""
        inner = blank_plans(plans.units[:, points], plans.cap, plans.budget)
        self._solve_positive(part, inner, route)
        first, second = points[inner.row], points[part.shape[1] + inner.column]
        rows, columns = (second, first) if flipped else (first, second)
        used = slice(len(points))
        plans.row[:, used] = rows
        plans.column[:, used] = columns - n
        plans.mass[:, used] = inner.mass
        plans.potential[:, points] = inner.potential
        plans.rejected[:, points] = inner.rejected
        plans.summary[:] = inner.summary

    def _solve_padded(self, problem: Problem, plans: Plans, route: Route) -> None:
        """Without its padding each problem has a size of its own, and so a route of its own."""
        batch, n, m = problem.shape
        options = self._options._replace(solver="exact", backend="numba", gap=route.gap)

        def task(start: int, stop: int) -> None:
            for k in range(start, stop):
                points = np.flatnonzero(plans.units[k])
                index = torch.from_numpy(points)
                part = problem.select(k, k + 1).restrict(index[index < n], index[index >= n] - n)
                own = choose(part, options, self._limits)
                self._solve_subset(part, plans.select(k, k + 1), own, points, n, flipped=False)

        # Small problems spend their time in Python, and large ones have threads of their own.
        spread(task, batch, batch * n * m if 2**14 <= n * m <= 2**20 else 0)


def solve_exact(problem: Problem, options: Options, route: Route, limits: Limits) -> SparsePlan:
    """Solve a batch whose tensors are on the CPU."""
    # With `auto` the limit is meant for Sinkhorn, whose iterations are of another kind.
    if options.max_iter is not None and options.solver != "exact":
        options = options._replace(max_iter=None)
    solver = _Solver(options, limits)
    plans = solver.solve(problem, route)
    return SparsePlan(problem, plans, " and ".join(sorted(solver.methods)))
