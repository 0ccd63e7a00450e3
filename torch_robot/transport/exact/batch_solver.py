"""Bringing a batch into the form that the exact methods take: no padding, the long side first."""

import numpy as np
import torch

from torch_robot._devices import send, widest_float
from torch_robot._types import Array
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.exact import bordered
from torch_robot.transport.exact.dense import solve_matrices
from torch_robot.transport.exact.duplicates import solve_merged
from torch_robot.transport.exact.fetched import fetch, needs_more_digits
from torch_robot.transport.exact.light_points import mend_light_points
from torch_robot.transport.exact.multiscale.shortlist import solve_shortlist
from torch_robot.transport.exact.plans import Plans, blank_plans, new_plans
from torch_robot.transport.exact.sorting import solve_line
from torch_robot.transport.exact.sparse import solve_near
from torch_robot.transport.exact.sparse_plan import SparsePlan
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, with_all_digits
from torch_robot.transport.route import Method, Route, choose, on_matrix

# Each fills in the plans of a batch without padding, and returns the method's public name.
HOST_METHODS = {
    Method.SORTING: solve_line,
    Method.SHORTEST_PATHS: solve_matrices,
    Method.AUCTION: solve_matrices,
    Method.SIMPLEX: solve_matrices,
    Method.LISTED_PAIRS: solve_near,
    Method.SHORTLIST: solve_shortlist,
}
_EXACT = Options("exact")


class _Solver:
    """Each step fills in the plans that it is given, and `methods` notes what ran."""

    def __init__(self, options: Options, limits: Limits) -> None:
        self._options, self._limits = options, limits
        self.methods: set[str] = set()

    def solve(self, problem: Problem, route: Route) -> Plans:
        plans = new_plans(problem, self._options.max_iter)
        weighted = problem.a is not None or problem.b is not None
        if weighted and not plans.quanta.all():
            self._solve_padded(problem, plans, route)
        elif weighted and route.method is Method.SIMPLEX and plans.is_assignment(problem.shape[1]):
            self._solve_positive(problem, plans, on_matrix(problem, self._limits, assignment=True))
        else:
            self._solve_positive(problem, plans, route)
        if self._options.max_iter:
            plans.check_steps()
        if weighted:
            aside = _Solver(Options(), self._limits)
            mend_light_points(
                problem, plans, lambda p: aside.solve(p, choose(p, _EXACT, self._limits))
            )
        return plans

    def solve_fetched(self, problem: Problem, route: Route) -> Plans:
        """Solve from a matrix that a device, or all ranks together, compute."""
        batch, n, m = problem.shape
        if batch > (size := max(self._limits.fetched_at_once // (n * m), 1)):
            parts = (problem.select(k, min(k + size, batch)) for k in range(0, batch, size))
            solved = [self.solve_fetched(part, route) for part in parts]
            return Plans(*map(np.concatenate, zip(*solved, strict=True)))
        fetched = fetch(problem, route.sharded, self._options.validate)
        whole = fetched if problem.mass is None else bordered.with_border(fetched)
        own = choose(whole, _EXACT, self._limits)
        plans = self.solve(whole, own)
        if problem.mass is not None:
            plans = bordered.without_border(fetched, plans)
        if HOST_METHODS[own.method] is solve_matrices and needs_more_digits(
            problem, fetched, plans
        ):
            return self.solve_fetched(with_all_digits(problem), route)
        return plans

    def _solve_positive(self, problem: Problem, plans: Plans, route: Route) -> None:
        """Solve a batch in which every point has mass."""
        _, n, m = problem.shape
        if route.method is not Method.SORTING:
            if self._merges(problem, plans, route):
                return
            if m > 2 * n:
                swapped = np.roll(np.arange(n + m), m)
                self._solve_subset(problem.transposed(), plans, route, swapped, n, flipped=True)
                return
        solve = HOST_METHODS[route.method]
        self.methods.add(solve(problem, plans, route, self._limits, self._options.progress))

    def _merges(self, problem: Problem, plans: Plans, route: Route) -> bool:
        """Solve without duplicates, if there are many. The shortlist merges them itself."""
        batch, n, m = problem.shape
        large = n * m >= self._limits.merged_from and route.method is not Method.SHORTLIST
        if not (large and batch == 1 and problem.is_metric and problem.like.is_cpu):
            return False

        def solve(merged: Problem, inner: Plans) -> None:
            assignment = inner.is_assignment(merged.shape[1])
            self._solve_positive(
                merged, inner, choose(merged, _EXACT, self._limits, False, assignment)
            )

        return solve_merged(problem, plans, solve)

    def _solve_subset(
        self, part: Problem, plans: Plans, route: Route, points: Array, n: int, flipped: bool
    ) -> None:
        """Solve `part`, whose rows and then columns are the `points` of `plans`, with `n` rows."""
        inner = blank_plans(plans.quanta[:, points], plans.cap, plans.budget)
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
        options = Options("exact", route.backend, gap=route.gap, distributed=route.sharded)

        def task(start: int, stop: int) -> None:
            for k in range(start, stop):
                points = np.flatnonzero(plans.quanta[k])
                index = torch.from_numpy(points)
                part = problem.select(k, k + 1).restrict(index[index < n], index[index >= n] - n)
                even = (
                    len(points) == 2 * part.shape[1]
                    and (plans.quanta[k, points] == part.shape[1]).all()
                )
                own = choose(part, options, self._limits, assignment=bool(even))
                self._solve_subset(part, plans.select(k, k + 1), own, points, n, flipped=False)

        # Small problems spend their time in Python, and large ones have threads of their own.
        threaded = 2**14 <= n * m <= 2**20 and route.backend == "numba" and not route.sharded
        spread(task, batch, batch * n * m if threaded else 0)


def solve_exact(problem: Problem, options: Options, route: Route, limits: Limits) -> SparsePlan:
    # With `auto` the limit is meant for Sinkhorn, whose iterations are of another kind.
    if options.max_iter is not None and options.solver != "exact":
        options = options._replace(max_iter=None)
    solver, fetched = _Solver(options, limits), route.method is Method.FETCHED_MATRIX
    plans = (solver.solve_fetched if fetched else solver.solve)(problem, route)
    found = None if problem.mass is None else torch.from_numpy(plans.cap / 2)
    if found is not None:  # The plans are optimal at that lam.
        device = problem.like.device
        problem = problem._replace(lam=send(found.to(widest_float(device)), device), mass=None)
    solution = SparsePlan(problem, plans, " and ".join(sorted(solver.methods)), route.backend)
    solution.lam = found
    return solution
