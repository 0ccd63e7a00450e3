"""Bringing a batch into the form that the exact methods take: no padding, the long side first."""

import functools
import math

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.packing import WIDE
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.exact.fetched import fetch, needs_more_digits
from torch_robot.transport.exact.light_points import mend_light_points
from torch_robot.transport.exact.matrix.bordered import solve_with_border
from torch_robot.transport.exact.matrix.dense import solve_matrices, solve_packed
from torch_robot.transport.exact.multiscale.shortlist import solve_shortlist
from torch_robot.transport.exact.packing import Packing, may_repeat
from torch_robot.transport.exact.partial_plan import PartialPlan, new_partial_plans, price_at_lam
from torch_robot.transport.exact.plans import Plans, new_plans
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
    """Solves a batch in steps.

    Each fills in the plans that it is given, and `methods` notes what ran.
    """

    def __init__(self, options: Options, limits: Limits) -> None:
        self._options, self._limits = options, limits
        self.methods: set[str] = set()
        self.costs: Array | None = None  # See `Packed.costs`.

    def solve(self, problem: Problem, route: Route) -> Plans:
        start = new_plans if problem.mass is None else new_partial_plans
        plans = start(problem, self._options.max_iter)
        self._solve_any(problem, plans, route)
        if self._options.max_iter:
            plans.check_steps()
        if problem.mass is not None:
            price_at_lam(problem, plans)
        elif problem.a is not None or problem.b is not None:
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
        own = choose(fetched, _EXACT, self._limits)
        plans = self.solve(fetched, own)
        if HOST_METHODS[own.method] is solve_matrices and needs_more_digits(
            problem, fetched, plans
        ):
            return self.solve_fetched(with_all_digits(problem), route)
        return plans

    def _run(self, problem: Problem, plans: Plans, route: Route) -> None:
        if problem.mass is not None and route.method is Method.SHORTLIST and not problem.is_metric:
            # The shortlist moves a mass by itself only if no cost is negative or infinite.
            for k in range(problem.shape[0]):
                costs, one = cost_array(problem.select(k, k + 1)), plans.select(k, k + 1)
                solve_with_border(costs, one, functools.partial(self._run, route=route))
            return
        solve = HOST_METHODS[route.method]
        name = solve(problem, plans, route, self._limits, self._options.progress)
        self.methods.update(name.split(" and "))

    def _solve_any(self, problem: Problem, plans: Plans, route: Route) -> None:
        """Solve a batch as it is, or packed if it has padding, many equal points or wide sizes."""
        (batch, n, m), limits = problem.shape, self._limits
        weighted = problem.a is not None or problem.b is not None
        padded = weighted and not plans.quanta.all()
        if route.method is Method.SORTING:  # Its kernels pass over points without mass.
            self._run(with_finite_padding(problem) if padded else problem, plans, route)
            return
        merge = (
            n * m >= limits.merged_from
            and problem.is_metric
            and problem.like.is_cpu
            and may_repeat(problem)
        )
        if not (padded or merge or m > WIDE * n):
            if weighted and route.method is Method.SIMPLEX and plans.is_assignment(n):
                route = on_matrix(problem, limits, assignment=True)
            self._run(problem, plans, route)
            return
        packing, left = Packing.of(problem, plans, merge), list(range(batch))
        if (
            batch > 1
            and n * m < limits.budget_from
            and HOST_METHODS[route.method] is solve_matrices
        ):
            names, left, self.costs = solve_packed(packing, limits, self._options.progress)
            self.methods |= names
        self._solve_in_turn(packing, left, route)

    def _solve_in_turn(self, packing: Packing, chosen: list[int], route: Route) -> None:
        """Solve large problems one by one, each by the route that suits its packed size."""
        options = Options("exact", route.backend, gap=route.gap, distributed=route.sharded)

        def task(start: int, stop: int) -> None:
            for k in chosen[start:stop]:
                one = packing.select(k, k + 1)
                problem, plans = one.alone()
                assignment = bool(one.is_assignment[0])
                own = choose(problem, options, self._limits, assignment=assignment)
                usable = own.method in HOST_METHODS and own.moves_mass == route.moves_mass
                self._run(problem, plans, own if usable else route)
                one.unpack(plans)

        # The largest problems have threads of their own.
        pairs, plans = math.prod(packing.problem.shape[1:]), packing.given
        threaded = pairs <= 2 * self._limits.budget_from and route.backend == "numba"
        work = len(chosen) * pairs if threaded and not route.sharded else 0
        spread(task, len(chosen), work, cancel=lambda: plans.step_limit.fill(-1))


def solve_exact(problem: Problem, options: Options, route: Route, limits: Limits) -> SparsePlan:
    # With `auto` the limit is meant for Sinkhorn, whose iterations are of another kind.
    if options.max_iter is not None and options.solver != "exact":
        options = options._replace(max_iter=None)
    solver, fetched = _Solver(options, limits), route.method is Method.FETCHED_MATRIX
    plans = (solver.solve_fetched if fetched else solver.solve)(problem, route)
    method = " and ".join(sorted(solver.methods))
    kind = SparsePlan if problem.mass is None else PartialPlan
    return kind(problem, plans, method, route.backend, solver.costs)
