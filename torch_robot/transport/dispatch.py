"""From a `Problem` to its value and gradients, through the solver that suits it."""

from collections.abc import Collection

from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import move_together
from torch_robot.transport.autograd.envelope import through_normalisation
from torch_robot.transport.checks import self_test
from torch_robot.transport.checks.numbers import check_values
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.entropic import solve_entropic
from torch_robot.transport.exact.batches import TooLargeError, is_line, solve_exact
from torch_robot.transport.exact.on_device import Assignment, is_small_assignment
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.solution import Solution

# `auto` is exact up to this many pairs a problem: where either solver can be the quicker on a
# CPU, and, from another device, while the trip to the CPU stays short.
_EXACT_PAIRS, _EXACT_PAIRS_OFF_CPU = 8192**2, 2048**2
# The simplex is quadratic in the longer side, however short the other is.
_EXACT_SIDE = 2**14
# It is also exact for larger problems with at most this many pairs under the cap.
_EXACT_NEAR_PAIRS = 2**24
# One program solves one problem, so a GPU should need many small ones to win. Not yet measured.
_TRITON_BATCH, _TRITON_SIZE = 32, 512


def _prefers_exact(problem: Problem) -> bool:
    pairs, local = problem.shape[1] * problem.shape[2], problem.like.is_cpu
    if (
        pairs <= (_EXACT_PAIRS if local else _EXACT_PAIRS_OFF_CPU)
        and max(problem.shape[1:]) <= _EXACT_SIDE
    ):
        return True
    if problem.is_metric and problem.points[0].shape[2] == 1:
        return True
    if not (local or near_pairs.has_tree(problem)):
        return False
    return pairs * near_pairs.near_share(problem) <= min(_EXACT_NEAR_PAIRS, pairs / 50)


def _assigns_on_device(problem: Problem, options: Options) -> bool:
    # The kernel counts no iterations: it ends within N^2 steps.
    if options.backend == "triton":
        if suits := is_small_assignment(problem) and options.max_iter is None:
            self_test.demand("triton", Assignment.check, problem.like.device)
        return suits
    if options.backend != "auto" or not problem.like.is_cuda or options.max_iter is not None:
        return False
    many_small = problem.shape[0] >= _TRITON_BATCH and problem.shape[1] <= _TRITON_SIZE
    suits = many_small and is_small_assignment(problem) and not is_line(problem)
    return suits and self_test.usable("triton", Assignment.check, problem.like.device)


def _solve(problem: Problem, options: Options, start: Solution | None) -> Solution:
    exact = options.solver == "exact" or (options.solver == "auto" and _prefers_exact(problem))
    if exact and _assigns_on_device(problem, options):
        solution = Assignment(problem)
        if options.validate:
            solution.validate()
        return solution
    if exact or options.backend == "numba":
        problem = on_cpu(problem)
    if options.validate:
        check_values(problem)
    if exact:
        try:
            return solve_exact(problem, options)
        except TooLargeError:  # On the line with p != 1, or the sample missed most near pairs.
            if options.solver == "exact":
                raise
    return solve_entropic(problem, options, start)


def run(
    problem: Problem, options: Options, wanted: Collection[str], start: Solution | None = None
) -> tuple[Solution, dict[str, Tensor]]:
    """The solution, and its `"value"` and `wanted` gradients on the problem's device."""
    like, solution = problem.like, _solve(problem, options, start)
    results = solution.evaluate(wanted)
    for name, weights in (("a", problem.a), ("b", problem.b)):
        if name in results and weights is not None:
            results[name] = through_normalisation(
                results[name], weights.detach().to(results[name].device)
            )
    results = {k: t if t.dtype == like.dtype else t.to(like.dtype) for k, t in results.items()}
    if results["value"].device != like.device:
        results = move_together(results, like.device)
    return solution, results


def warn_if_stuck(solution: Solution, options: Options, wanted: Collection[str]) -> None:
    moves_points = "x" in wanted or "y" in wanted or "matrix" in wanted
    if moves_points and options.validate and solution.all_rejected():
        _checks.warn(
            "Every pair of points is beyond the cap 2 * lam, so the distance is 2 * lam and its "
            "gradient is zero. Raise lam, or anneal it from a larger value with "
            "torch_robot.nn.LambdaSchedule.",
            _checks.ZeroGradientWarning,
        )
