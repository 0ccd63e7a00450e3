"""Setting Sinkhorn up: the temperature, the choice of a loop, the start and debiasing."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_robot import _checks, _memory
from torch_robot._devices import no_autocast, widest_float
from torch_robot.kernels.cpu.sinkhorn.schedule import MAX_ITER, TOL
from torch_robot.transport.checks.numbers import check_values
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.entropic import looped
from torch_robot.transport.entropic.coarse import coarsened
from torch_robot.transport.entropic.divergence import Divergence
from torch_robot.transport.entropic.forwarding import Entropic
from torch_robot.transport.entropic.looped import Looped, Request
from torch_robot.transport.entropic.sinkhorn import Goal
from torch_robot.transport.entropic.soft_plan import SoftPlan
from torch_robot.transport.entropic.stepwise import Sides, Stepwise
from torch_robot.transport.entropic.temperature import default_eps
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.route import Method, Route, choose
from torch_robot.transport.solution import Solution, Wanted

_COARSE_TEMPERATURE = 3.3  # A coarse start is first smoothed at this many times eps.
_SMALL_DIVERGENCE = 0.01  # A divergence under this share of eps needs a finer tolerance.
_FINEST_TOL = 1e-9
_Solved = SoftPlan | Looped


def _widest_beside(values: Tensor, problem: Problem) -> Tensor:
    """`values` on the problem's device, in its widest type. Either device may have no doubles."""
    device = problem.like.device
    if values.is_cpu:
        return values.to(widest_float(device)).to(device)
    return values.to(device).to(widest_float(device))


def _temperatures(problem: Problem, eps: float | Tensor | None, may_wait: bool) -> Tensor:
    """The temperature (B, 1) of each problem: `eps`, or else the default."""
    if eps is None:
        return default_eps(problem, may_wait)[:, None]
    if isinstance(eps, Tensor):
        return _widest_beside(eps, problem)[:, None]
    dtype = widest_float(problem.like.device)
    return problem.like.new_full((problem.shape[0], 1), eps, dtype=dtype)


class _Solver:
    """Solves a checked problem with finite padding at one eps.

    For `debias` it also solves each cloud against itself.
    """

    def __init__(self, problem: Problem, options: Options, route: Route, limits: Limits) -> None:
        self._options = options._replace(solver="sinkhorn", backend=route.backend)
        self._problem, self._route, self._limits = problem, route, limits
        eps = _temperatures(problem, options.eps, route.may_wait)
        max_iter = options.max_iter or MAX_ITER
        self._goal = Goal(eps, options.tol or TOL, max_iter, None, route.may_wait)

    @property
    def _stepwise(self) -> Stepwise:
        return Stepwise(self._goal, self._options, self._limits)

    def _in_one_loop(
        self, problem: Problem, start: Tensor | None, symmetric: bool = False
    ) -> Looped | None:
        eps, tol, max_iter, _, may_wait = self._goal
        request = Request(eps, tol, max_iter, start, symmetric, may_wait, self._options.progress)
        return looped.solve(problem, request, self._route)

    def _between(self, problem: Problem, route: Route, start: Tensor | None) -> _Solved:
        if route.in_one_loop and (found := self._in_one_loop(problem, start)):
            return found
        sides = self._stepwise.sides(problem, route=route)
        if start is None and route.coarse_start and (small := coarsened(problem)):
            start = self._start_from(small, problem, sides)
            first_eps = _COARSE_TEMPERATURE * self._goal.eps
            return self._stepwise.solve(sides, start, first_eps, trusted=True)
        first_eps = sides.first_eps()
        if route.method is Method.SHARED_SINKHORN:  # Then the stages have the same kernels.
            first_eps = first_eps.amax().expand_as(first_eps)
        return self._stepwise.solve(sides, start, first_eps)

    def between(self, start: Tensor | None) -> _Solved:
        return self._between(self._problem, self._route, start)

    def _start_from(self, small: Problem, problem: Problem, sides: Sides) -> Tensor:
        """The potential of the columns of `problem`, against the rows of the solved `small` one."""
        # It has a 64th of the pairs, so storing its matrix would take memory and gain little.
        limits = replace(self._limits, stored_bytes=self._limits.always_stored_bytes)
        route = choose(small, self._options, limits)
        f = self._between(small, route, None).potentials()[0]
        mixed = small._replace(shape=(*small.shape[:2], problem.shape[2]), y=problem.y, b=problem.b)
        rows, columns, *_ = self._stepwise.sides(mixed.converted(sides.rows.backend.dtype))
        return columns.update(rows, f, self._goal.eps)

    def _within(self, problem: Problem, start: Tensor | None) -> _Solved:
        """The problem between the first cloud of `problem` and itself."""
        batch, n, _ = problem.shape
        # A callable need not be symmetric.
        symmetric = problem.is_metric and (self._options.backend != "geomloss" or start is not None)
        itself = problem._replace(shape=(batch, n, n), y=problem.x, b=problem.a)
        may_loop = self._route.in_one_loop and n * n <= self._limits.looped_pairs
        if may_loop and (found := self._in_one_loop(itself, start, symmetric)):
            return found
        sides = self._stepwise.sides(itself, symmetric)
        return self._stepwise.solve(
            sides, start, self._goal.eps if symmetric else sides.first_eps()
        )

    def divergence(self, start: Tensor | None) -> tuple[_Solved, Entropic]:
        """The solution between the clouds, and the divergence.

        A small divergence is the difference of nearly equal terms, and so is its gradient. That
        gradient is about the root of the divergence, so the tolerance must fall in step. Such
        clouds nearly coincide, and the potential within y is then a close start.
        """
        clouds, eps = (self._problem, self._problem.transposed()), self._goal.eps
        within = [self._within(cloud, None) for cloud in clouds]
        if start is None and self._options.backend != "geomloss":
            start = within[1].g
        while True:
            solution = Divergence(self._problem, between := self.between(start), [*within])
            if not self._route.may_wait or eps.dtype != torch.float64:
                return between, solution
            share = solution.evaluate(Wanted()).value.abs()[:, None] / eps / _SMALL_DIVERGENCE
            needed = max(TOL * share.min().sqrt().item(), _FINEST_TOL)
            if not (solution.converged and needed < min(self._goal.tol, TOL) / 2):
                return between, solution
            self._goal = self._goal._replace(tol=needed)
            starts = [part.balanced_potential() for part in within]
            within = [self._within(*given) for given in zip(clouds, starts, strict=True)]
            start = within[1].g.where(share < 1, between.g)


def _own_copy(problem: Problem) -> Problem:
    if not _memory.fits(size := problem.like.nbytes, problem.like.device):
        way_out = "Solve a part of the batch at a time, or pass one matrix for all problems."
        raise _memory.refusal("Sinkhorn's copy of its input", size, way_out, problem.like.device)
    return problem.snapshot()


def _with_finite_costs(problem: Problem, route: Route) -> tuple[Problem, Route]:
    """Replace the padding by finite points.

    Problems stop sharing their costs if their own weights decide what replaces it.
    """
    if route.method is not Method.SHARED_SINKHORN:
        return with_finite_padding(problem), route
    costs = problem.points if problem.matrix is None else [problem.matrix]
    if not all(tensor.isfinite().all() for tensor in costs):
        problem = with_finite_padding(problem)
    if problem.shares_costs:
        return problem, route
    method = Method.STORED_SINKHORN if route.stored_share else Method.STREAMED_SINKHORN
    return problem, route._replace(method=method)


def _solve(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> tuple[_Solved, Entropic]:
    """The solution between the clouds, and the one that was asked for."""
    found, eps = None, options.eps
    if isinstance(eps, float) and not options.debias and looped.takes_as_given(problem, route):
        tol, max_iter = options.tol or TOL, options.max_iter or MAX_ITER
        request = Request(eps, tol, max_iter, start, False, route.may_wait, options.progress)
        if (found := looped.solve(problem, request, route)) is None:
            route = route._replace(in_one_loop=False)
    if options.validate and not (found and found.vouches_for_input()):
        check_values(problem)
    if found is not None:
        return found, found
    problem, route = _with_finite_costs(problem, route)
    solver = _Solver(problem, options, route, limits)
    if options.debias:
        return solver.divergence(start)
    between = solver.between(start)
    return between, between


def solve_entropic(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> Solution:
    problem = on_cpu(problem) if route.backend == "numba" else problem
    with torch.no_grad(), no_autocast(problem.like.device):
        problem = _own_copy(problem)
        if start is not None:
            start = _widest_beside(start, problem).nan_to_num(0, 0, 0)
        between, solution = _solve(problem, options, route, limits, start)
    if problem.a is not None or problem.b is not None:
        between.padded = problem
    if route.may_wait and (shortfall := solution.shortfall()) is not None:
        _checks.warn(
            f"{shortfall}, or use solver='exact'. The result's lower and upper still "
            "bracket the exact distance.",
            _checks.ConvergenceWarning,
        )
    return solution
