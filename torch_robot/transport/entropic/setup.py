"""Setting up the Sinkhorn loop: precision, temperature, warm start and debiasing."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from torch_robot import _checks
from torch_robot._devices import no_autocast, widest_float
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.pair import without_padding
from torch_robot.transport.entropic import backends
from torch_robot.transport.entropic.backends.geomloss import run_geomloss
from torch_robot.transport.entropic.backends.tiled import Scaling
from torch_robot.transport.entropic.sinkhorn import Marginal, iterate
from torch_robot.transport.entropic.soft_plan import EntropicSolution
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution

# The default eps, as a share of the mean capped cost.
_EPS_SHARE = 0.01
_TOL, _MAX_ITER = 5e-4, 2000


def _own_copy(problem: Problem, dtype: torch.dtype) -> Problem:
    """A copy that later changes to the inputs do not reach, with padding made harmless."""
    tensors = {name: tensor.detach().clone() for name, tensor in problem.tensors().items()}
    for name, weights in (("x", problem.a), ("y", problem.b)):
        if name in tensors:
            tensors[name] = without_padding(tensors[name], weights).to(dtype)
    if "matrix" in tensors:
        for weights, axis in ((problem.a, 2), (problem.b, 1)):
            if weights is not None:
                tensors["matrix"] = tensors["matrix"].where(weights.unsqueeze(axis) > 0, 0)
        tensors["matrix"] = tensors["matrix"].to(dtype)
    return problem.with_tensors(tensors)


def _rows(problem: Problem, options: Options) -> Marginal:
    a = problem.weights(widest_float(problem.like.device))[0]
    return Marginal(a, a.log(), backends.choose(problem, options.backend))


def _mean_cost(rows: Marginal) -> Tensor:
    """The mean capped cost (B, 1) between independent points, from the least if negative."""
    problem = rows.backend.problem
    b = problem.weights(rows.weights.dtype)[1]
    mean = rows.backend.moments(Scaling(rows.logs, b.log(), b.new_zeros(len(b)))).cost.sum(1)
    if problem.matrix is not None:
        mean = mean - problem.matrix.amin((1, 2)).clamp(max=0)
    return mean.abs().to(b.dtype)[:, None]


def _set_up(
    problem: Problem, options: Options, dtype: torch.dtype
) -> tuple[Marginal, Tensor, Tensor]:
    """The rows in a precision that can meet the tolerance, the scale of the costs, and eps."""
    rows, widest = _rows(_own_copy(problem, dtype), options), widest_float(problem.like.device)
    scale = _mean_cost(rows)
    scale = torch.where(scale == 0, 1, scale)
    eps = _EPS_SHARE * scale if options.eps is None else torch.full_like(scale, options.eps)
    # Exponents are of size scale / eps, and their rounding error is a floor under the error.
    floor = 1e-6 * ((scale / eps).max().item() + 5)
    if dtype != widest and problem.function is None and not floor <= (options.tol or _TOL):
        return _set_up(problem, options, widest)
    if not math.isfinite(floor):
        raise overflow_error(dtype)
    return rows, scale, eps


def _solve(
    rows: Marginal, columns: Marginal, g: Tensor | None, hot: Tensor, eps: Tensor, options: Options
) -> EntropicSolution:
    tol, max_iter = options.tol or _TOL, options.max_iter or _MAX_ITER
    method = run_geomloss if options.backend == "geomloss" else iterate
    hot = torch.maximum(hot, eps) if g is None or method is run_geomloss else eps
    g = torch.zeros_like(columns.weights) if g is None else g
    with tqdm(desc="sinkhorn", disable=not options.progress, delay=0.5) as bar:

        def report(error: Tensor) -> None:
            if options.progress:
                bar.set_postfix(error=f"{error.max().item():.1e}", tol=tol, refresh=False)
                bar.update()

        f, g, next_g, error = method(rows, columns, g, hot, eps, tol, max_iter, report)
    worst = error.max().item()
    if not worst <= tol:
        _checks.warn(
            f"Sinkhorn stopped at max_iter={max_iter} with a marginal error of {worst:.2g}, above "
            f"tol={tol:g}. Raise max_iter, eps or tol, or use solver='exact'. The result's lower "
            "and upper still bracket the exact distance.",
            _checks.ConvergenceWarning,
        )
    name = "geomloss" if method is run_geomloss else rows.backend.name
    return EntropicSolution(rows, columns, f, g, next_g, eps, name, worst <= tol)


def _within(side: Marginal, hot: Tensor, eps: Tensor, options: Options) -> EntropicSolution:
    """The problem between one side's cloud and itself."""
    problem = side.backend.problem
    batch, n, _ = problem.shape
    itself = _rows(problem._replace(shape=(batch, n, n), y=problem.x, b=problem.a), options)
    if problem.is_metric and options.backend != "geomloss":
        return _solve(itself, itself, None, eps, eps, options)
    # A callable need not be symmetric.
    return _solve(
        itself, itself._replace(backend=itself.backend.transposed()), None, hot, eps, options
    )


def solve_entropic(problem: Problem, options: Options, start: Solution | None) -> Solution:
    with torch.no_grad(), no_autocast(problem.like.device):
        rows, scale, eps = _set_up(problem, options, problem.like.dtype)
        b = problem.weights(eps.dtype)[1]
        columns = Marginal(b, b.log(), rows.backend.transposed())
        g = None if start is None else start.potentials()[1].to(b)
        solution = _solve(rows, columns, g, scale / 4, eps, options)
        if options.debias:
            solution.subtract(*(_within(side, scale / 4, eps, options) for side in (rows, columns)))
    return solution
