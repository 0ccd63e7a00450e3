"""Setting up the Sinkhorn loop: precision, temperature, warm start and debiasing."""

import copy
import functools
import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _memory
from torch_robot._devices import no_autocast, widest_float
from torch_robot._progress import progress_bar
from torch_robot.kernels.cpu.sinkhorn import loop
from torch_robot.kernels.cpu.sinkhorn.schedule import MAX_ITER, REACH, TOL, VALUE_AT_STAKE
from torch_robot.transport.checks.numbers import check_values, overflow_error
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.entropic import backends
from torch_robot.transport.entropic.backends.geomloss import run_geomloss
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.coarse import coarsened
from torch_robot.transport.entropic.divergence import Divergence
from torch_robot.transport.entropic.forwarding import Entropic
from torch_robot.transport.entropic.looped import LoopedPlan, run_loop
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.entropic.precision import in_single_range, rounding_error
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate, iterate
from torch_robot.transport.entropic.soft_plan import TOO_NOISY, SoftPlan
from torch_robot.transport.entropic.temperature import cost_scale
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Kind, Problem, on_cpu
from torch_robot.transport.route import Method, Route, choose
from torch_robot.transport.solution import Solution, Wanted

_log = logging.getLogger(__name__)
# The default eps, as a share of the costs' scale.
_EPS_SHARE = 0.01
# A coarse start is first smoothed at this many times eps.
_COARSE_TEMPERATURE = 3.3
_SMALL_DIVERGENCE = 0.01  # A divergence under this share of eps needs a finer tolerance.
_FINEST_TOL, _FINEST_SINGLE_TOL = 1e-9, 4e-6
# The bound on the rounding error is about seven times the usual error. So single precision is tried
# while that bound is at most this many tolerances,
_WORTH_TRYING = 3
_TRIAL_ITERATIONS = 200  # for this many iterations. Double precision then goes on from there.


@torch.no_grad()
def default_eps(problem: Problem, may_wait: bool = True) -> Tensor:
    """A temperature (B,) for each problem. Padding must be finite."""
    with no_autocast(problem.like.device):
        return _EPS_SHARE * cost_scale(problem, may_wait)[:, 0]


def _mean_costs(side: Marginal, other: Marginal) -> Tensor:
    """Each point's mean capped cost (B, N) to the other side, from the least if negative."""
    beta, matrix = side.logs.new_zeros(len(side.logs)), side.backend.problem.matrix
    means = side.backend.moments(Scaling(torch.zeros_like(side.logs), other.logs, beta)).cost
    if matrix is not None:
        means = means - matrix.amin((1, 2)).clamp(max=0)[:, None]
    return means.abs().to(beta.dtype).where(side.weights > 0, 0)


class _Sides(NamedTuple):
    """A problem that is ready for the loop, with its points' mean costs."""

    rows: Marginal
    columns: Marginal
    row_costs: Tensor
    column_costs: Tensor
    on_trial: Problem | None = None  # The problem, if its precision may prove too low.

    def highest_cost(self) -> Tensor:
        return torch.cat([self.row_costs, self.column_costs], 1).amax(1, keepdim=True)

    def first_eps(self) -> Tensor:
        """A temperature (B, 1) at which mass still moves freely, even to a lone far point."""
        typical = self.rows.at(self.row_costs).mean(self.row_costs)
        return torch.maximum(typical / 4, self.highest_cost() / 40)

    def penalised(self, problem: Problem) -> "_Sides":
        """These sides under the penalties of `problem`. Costs that no mass crosses do not count."""
        dtype = self.row_costs.dtype
        (a, b), (of_x, of_y) = problem.masses(dtype), problem.softness(dtype)
        rows = Marginal(a, a.log(), self.rows.backend, of_x[:, None])
        columns = Marginal(b, b.log(), self.columns.backend, of_y[:, None])
        reach = REACH * (1 / of_x + 1 / of_y)[:, None]
        costs = self.row_costs.minimum(reach), self.column_costs.minimum(reach)
        return _Sides(rows, rows if self.rows is self.columns else columns, *costs)


@functools.lru_cache(256)
def _log_once(message: str) -> None:
    _log.info(message)


class _Solver:
    """Solves one problem, and those within its clouds, at one temperature."""

    def __init__(self, problem: Problem, options: Options, route: Route, limits: Limits) -> None:
        self._options = options._replace(solver="sinkhorn", backend=route.backend)
        self._problem, self._route, self._limits = problem, route, limits
        self._widest, self.tol = widest_float(problem.like.device), options.tol or TOL
        if options.eps is None:
            self.eps = default_eps(problem, route.may_wait)[:, None]
        elif isinstance(options.eps, Tensor):
            self.eps = _placed(options.eps, problem.like.new_empty(0, dtype=self._widest))[:, None]
        else:
            self.eps = problem.like.new_full((problem.shape[0], 1), options.eps, dtype=self._widest)

    def _sides(self, problem: Problem, symmetric: bool = False) -> _Sides:
        """The sides in a precision that can meet the tolerance, if there is a read to tell."""
        routed = problem is self._problem
        route = self._route if routed else choose(problem, self._options, self._limits)
        a, b = problem.weights(self._widest)
        rows = Marginal(a, a.log(), backends.build(problem, route, self._limits))
        row_costs = _mean_costs(rows, columns := Marginal(b, b.log(), rows.backend))
        columns = rows if symmetric else columns._replace(backend=rows.backend.transposed())
        sides = _Sides(
            rows, columns, row_costs, row_costs if symmetric else _mean_costs(columns, rows)
        )
        highest = sides.highest_cost()
        sides = sides.penalised(problem) if problem.is_penalised else sides
        if not self._route.may_wait:
            return sides
        if problem.like.dtype == self._widest:
            if not highest.isfinite().all():
                raise overflow_error(problem.like.dtype)
            return sides
        in_range = in_single_range(problem, highest, self.eps)
        bounds = rounding_error(rows, columns, sides.row_costs, sides.column_costs, self.eps)
        bound = bounds.where(in_range, torch.inf).max().item()
        if not bound <= _WORTH_TRYING * self.tol:
            return self._widened(problem, symmetric)
        return sides._replace(on_trial=problem if bound > self.tol else None)

    def _in_double(self, problem: Problem) -> Problem:
        if _log.isEnabledFor(logging.INFO):
            _log_once(
                f"Sinkhorn solves problems of shape {problem.shape} on {problem.like.device} in "
                "float64, because float32 cannot meet tol with such costs and eps. That is far "
                "slower on most GPUs. To stay in float32, raise eps or tol, or lower lam."
            )
        return problem.converted(self._widest)

    def _widened(self, problem: Problem, symmetric: bool) -> _Sides:
        return self._sides(self._in_double(problem), symmetric)

    def _in_one_loop(
        self, problem: Problem, start: Tensor | None, symmetric: bool = False
    ) -> LoopedPlan | None:
        """None for costs beyond the range or the digits of the compiled loop."""
        goal = Goal(self.eps, self.tol, self._options.max_iter or MAX_ITER, None)
        is_single = problem.like.dtype == torch.float32
        if is_single and self.tol < _FINEST_SINGLE_TOL:
            return self._in_one_loop(self._in_double(problem), start, symmetric)
        run = run_loop(problem, goal, start, symmetric, self._options.progress)
        worst = run.worst()
        highest, rounding, error = worst[loop.HIGHEST], worst[loop.ROUNDING], worst[loop.ERROR]
        if not math.isfinite(highest + rounding + error):
            return None
        if is_single and not in_single_range(
            problem, highest, min(run.records[:, loop.EPS].tolist())
        ):
            return None
        # This bound counts each cost once, and the other one twice.
        allowed = min(_WORTH_TRYING / 2 * self.tol, TOO_NOISY) if is_single else TOO_NOISY
        if rounding <= allowed:
            return LoopedPlan(problem, run, goal)
        return self._in_one_loop(self._in_double(problem), start, symmetric) if is_single else None

    def _goal(self, sides: _Sides) -> Goal:
        stakes = sides.column_costs * min(self.tol, TOL) / VALUE_AT_STAKE
        may_wait, max_iter = self._route.may_wait, self._options.max_iter or MAX_ITER
        # Under penalties, mass that would be expensive to move stays where it is.
        matter = sides.rows.softness is None and (
            not may_wait or bool((stakes > 10 * self.eps).any())
        )
        return Goal(self.eps, self.tol, max_iter, stakes if matter else None, may_wait)

    def _iterate(
        self, sides: _Sides, goal: Goal, start: Tensor | None, first_eps: Tensor, trusted: bool
    ) -> Iterate:
        options, (rows, columns, *_) = self._options, sides
        with progress_bar(options.progress, desc="sinkhorn", delay=0.5) as show:

            def report(iteration: int, error: Tensor) -> None:
                if options.progress:
                    show(iteration, error=f"{error.max().item():.1e}", tol=self.tol)

            if options.backend == "geomloss" and start is None:
                return run_geomloss(rows, columns, first_eps, goal, report)
            return iterate(rows, columns, start, first_eps, goal, report, trusted)

    def _solve(
        self, sides: _Sides, start: Tensor | None, first_eps: Tensor, trusted: bool = False
    ) -> SoftPlan:
        goal, first_eps = self._goal(sides), torch.maximum(first_eps, self.eps)
        if sides.on_trial is None or goal.max_iter <= _TRIAL_ITERATIONS:
            last = self._iterate(sides, goal, start, first_eps, trusted)
            return SoftPlan(sides.rows, sides.columns, last, goal, self._options.backend)
        trial = goal._replace(max_iter=_TRIAL_ITERATIONS)
        last = self._iterate(sides, trial, start, first_eps, trusted)
        if not (last.error <= goal.tol).all():
            sides = self._widened(sides.on_trial, sides.rows is sides.columns)
            spent = last.iterations
            rest = goal._replace(max_iter=goal.max_iter - spent)
            last = self._iterate(sides, rest, last.g, first_eps, trusted=False)
            last = last._replace(iterations=spent + last.iterations)
        return SoftPlan(sides.rows, sides.columns, last, goal, self._options.backend)

    def between(self, start: Tensor | None) -> SoftPlan | LoopedPlan:
        if self._route.in_one_loop and (looped := self._in_one_loop(self._problem, start)):
            return looped
        if self._options.validate and _is_checked_by_loop(
            self._problem, self._options, self._route
        ):
            check_values(self._problem)
        sides = self._sides(self._problem)
        if start is None and self._route.coarse_start and (small := coarsened(self._problem)):
            return self._solve(
                sides, self._start_from(small, sides), _COARSE_TEMPERATURE * self.eps, trusted=True
            )
        first_eps = sides.first_eps()
        if self._route.method is Method.SHARED_SINKHORN:  # Then the stages have the same kernels.
            first_eps = first_eps.amax().expand_as(first_eps)
        return self._solve(sides, start, first_eps)

    def _start_from(self, small: Problem, sides: _Sides) -> Tensor:
        """The columns' potential against the rows of the solved `small` problem."""
        solver = copy.copy(self)
        solver._problem, solver._route = small, choose(small, self._options, self._limits)
        f = solver.between(None).potentials()[0]
        shape = (*small.shape[:2], self._problem.shape[2])
        mixed = small._replace(shape=shape, y=self._problem.y, b=self._problem.b)
        rows, columns, *_ = self._sides(mixed.converted(sides.rows.backend.dtype))
        return columns.update(rows, f, self.eps)

    def within(self, problem: Problem, start: Tensor | None) -> SoftPlan | LoopedPlan:
        """The problem between the first cloud of `problem` and itself."""
        batch, n, _ = problem.shape
        # A callable need not be symmetric.
        symmetric = problem.is_metric and (self._options.backend != "geomloss" or start is not None)
        itself = problem._replace(shape=(batch, n, n), y=problem.x, b=problem.a)
        may_loop = self._route.in_one_loop and n * n <= self._limits.looped_pairs
        if may_loop and (looped := self._in_one_loop(itself, start, symmetric)):
            return looped
        sides = self._sides(itself, symmetric)
        return self._solve(sides, start, self.eps if symmetric else sides.first_eps())

    def divergence(self, start: Tensor | None) -> tuple[SoftPlan | LoopedPlan, Entropic]:
        """A small divergence is the difference of nearly equal terms, and so is its gradient.

        That gradient is about the root of the divergence, so the tolerance must fall in step. Such
        clouds nearly coincide, and the potential within y is then a close start. It returns the
        solution between the clouds, and the divergence.
        """
        clouds = self._problem, self._problem.transposed()
        within = [self.within(cloud, None) for cloud in clouds]
        if start is None and self._options.backend != "geomloss":
            start = within[1].g
        while True:
            solution = Divergence(self._problem, between := self.between(start), [*within])
            if not self._route.may_wait:
                return between, solution
            share = solution.evaluate(Wanted()).value.abs()[:, None] / self.eps / _SMALL_DIVERGENCE
            needed = max(TOL * share.min().sqrt().item(), _FINEST_TOL)
            wide = self._widest == torch.float64
            if not (wide and solution.converged and needed < min(self.tol, TOL) / 2):
                return between, solution
            self.tol, starts = needed, [part.balanced_potential() for part in within]
            within = [self.within(*given) for given in zip(clouds, starts, strict=True)]
            start = within[1].g.where(share < 1, between.g)


def _placed(values: Tensor, like: Tensor) -> Tensor:
    """`values.to(like)`, between devices of which one may have no double precision."""
    return (
        values.to(like.dtype).to(like.device) if values.is_cpu else values.to(like.device).to(like)
    )


def _is_checked_by_loop(problem: Problem, options: Options, route: Route) -> bool:
    """Whether a matrix is all there is to check. The loop declines one with a bad entry."""
    only_matrix = problem.x is problem.a is problem.b is None and problem.kind is Kind.CAPPED
    has_numbers = isinstance(problem.lam, float) and isinstance(options.eps, float)
    return route.in_one_loop and only_matrix and has_numbers


def solve_entropic(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> Solution:
    problem = on_cpu(problem) if route.backend == "numba" else problem
    if options.validate and not _is_checked_by_loop(problem, options, route):
        check_values(problem)
    with torch.no_grad(), no_autocast(problem.like.device):
        if not _memory.fits(size := problem.like.nbytes, problem.like.device):
            way_out = "Solve a part of the batch at a time, or pass one matrix for all problems."
            raise _memory.refusal(
                "Sinkhorn's copy of its input", size, way_out, problem.like.device
            )
        problem = finite = problem.snapshot()
        costs = problem.points if problem.matrix is None else [problem.matrix]
        if route.method is not Method.SHARED_SINKHORN or not all(t.isfinite().all() for t in costs):
            finite = with_finite_padding(problem)
        if route.method is Method.SHARED_SINKHORN and not finite.shares_costs:
            route = route._replace(
                method=Method.STORED_SINKHORN if route.stored_share else Method.STREAMED_SINKHORN
            )
        solver = _Solver(finite, options, route, limits)
        g = None if start is None else _placed(start, solver.eps).nan_to_num(0, 0, 0)
        if options.debias:
            between, solution = solver.divergence(g)
        else:
            between = solution = solver.between(g)
    if problem.a is not None or problem.b is not None:
        between.padded = problem
    if route.may_wait and (shortfall := solution.shortfall()) is not None:
        _checks.warn(
            f"{shortfall}, or use solver='exact'. The result's lower and upper still "
            "bracket the exact distance.",
            _checks.ConvergenceWarning,
        )
    return solution
