"""Setting up the Sinkhorn loop: precision, temperature, warm start and debiasing."""

import math

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import no_autocast, widest_float
from torch_robot._progress import progress_bar
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.pair import without_padding
from torch_robot.transport.entropic import backends
from torch_robot.transport.entropic.backends.geomloss import run_geomloss
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.sinkhorn import Marginal, iterate
from torch_robot.transport.entropic.soft_plan import SoftPlan
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Limits, Route, choose
from torch_robot.transport.solution import Solution

# The default eps, as a share of the mean capped cost.
_EPS_SHARE = 0.01
_TOL, _MAX_ITER = 5e-4, 2000


def _own_copy(problem: Problem, dtype: torch.dtype) -> Problem:
    """A copy that later changes to the inputs do not reach, with padding made harmless."""
    problem = problem.map(lambda tensor: tensor.detach().clone())
    if problem.x is not None and problem.y is not None:
        x, y = without_padding(problem.x, problem.a), without_padding(problem.y, problem.b)
        problem = problem._replace(x=x, y=y)
    for weights, axis in ((problem.a, 2), (problem.b, 1)):
        if problem.matrix is not None and weights is not None:
            problem = problem._replace(matrix=problem.matrix.where(weights.unsqueeze(axis) > 0, 0))
    return problem.converted(dtype)


def _mean_cost(rows: Marginal) -> Tensor:
    """The mean capped cost (B, 1) between independent points, from the least if negative."""
    problem = rows.backend.problem
    b = problem.weights(rows.weights.dtype)[1]
    mean = rows.backend.moments(Scaling(rows.logs, b.log(), b.new_zeros(len(b)))).cost.sum(1)
    if problem.matrix is not None:
        mean = mean - problem.matrix.amin((1, 2)).clamp(max=0)
    return mean.abs().to(b.dtype)[:, None]


class _Solver:
    def __init__(self, options: Options, route: Route, limits: Limits) -> None:
        self._route, self._limits = route, limits
        self._options = options._replace(solver="sinkhorn", backend=route.backend)

    def _rows(self, problem: Problem, route: Route | None = None) -> Marginal:
        """A problem other than the one that was routed gets a route of its own."""
        route = route or choose(problem, self._options, self._limits)
        a = problem.weights(widest_float(problem.like.device))[0]
        return Marginal(a, a.log(), backends.build(problem, route, self._limits))

    def set_up(self, problem: Problem, dtype: torch.dtype) -> tuple[Marginal, Tensor, Tensor]:
        """The rows in a precision that can meet the tolerance, the scale of the costs, and eps."""
        options, widest = self._options, widest_float(problem.like.device)
        route = self._route if dtype == problem.like.dtype else None
        rows = self._rows(_own_copy(problem, dtype), route)
        scale = _mean_cost(rows)
        scale = torch.where(scale == 0, 1, scale)
        eps = _EPS_SHARE * scale if options.eps is None else torch.full_like(scale, options.eps)
        # Exponents are of size scale / eps, and their rounding error is a floor under the error.
        floor = 1e-6 * ((scale / eps).max().item() + 5)
        if dtype != widest and problem.function is None and not floor <= (options.tol or _TOL):
            return self.set_up(problem, widest)
        if not math.isfinite(floor):
            raise overflow_error(dtype)
        return rows, scale, eps

    def solve(
        self, rows: Marginal, columns: Marginal, g: Tensor | None, hot: Tensor, eps: Tensor
    ) -> SoftPlan:
        options = self._options
        tol, max_iter = options.tol or _TOL, options.max_iter or _MAX_ITER
        method = run_geomloss if options.backend == "geomloss" else iterate
        hot = torch.maximum(hot, eps) if g is None or method is run_geomloss else eps
        g = torch.zeros_like(columns.weights) if g is None else g
        with progress_bar(options.progress, desc="sinkhorn", delay=0.5) as show:

            def report(iteration: int, error: Tensor) -> None:
                if options.progress:
                    show(iteration, error=f"{error.max().item():.1e}", tol=tol)

            last = method(rows, columns, g, hot, eps, tol, max_iter, report)
        worst = last.error.max().item()
        if not worst <= tol:
            _checks.warn(
                f"Sinkhorn stopped at max_iter={max_iter} with a marginal error of {worst:.2g}, "
                f"above tol={tol:g}. Raise max_iter, eps or tol, or use solver='exact'. The "
                "result's lower and upper still bracket the exact distance.",
                _checks.ConvergenceWarning,
            )
        return SoftPlan(rows, columns, last, eps, options.backend, worst <= tol)

    def within(self, side: Marginal, hot: Tensor, eps: Tensor) -> SoftPlan:
        """The problem between one side's cloud and itself."""
        problem = side.backend.problem
        batch, n, _ = problem.shape
        itself = self._rows(problem._replace(shape=(batch, n, n), y=problem.x, b=problem.a))
        if problem.is_metric and self._options.backend != "geomloss":
            return self.solve(itself, itself, None, eps, eps)
        # A callable need not be symmetric.
        columns = itself._replace(backend=itself.backend.transposed())
        return self.solve(itself, columns, None, hot, eps)


def solve_entropic(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Solution | None
) -> Solution:
    solver = _Solver(options, route, limits)
    with torch.no_grad(), no_autocast(problem.like.device):
        rows, scale, eps = solver.set_up(problem, problem.like.dtype)
        b = problem.weights(eps.dtype)[1]
        columns = Marginal(b, b.log(), rows.backend.transposed())
        g = None if start is None else start.potentials()[1].to(b)
        solution = solver.solve(rows, columns, g, scale / 4, eps)
        if options.debias:
            solution.subtract(*(solver.within(side, scale / 4, eps) for side in (rows, columns)))
    return solution
