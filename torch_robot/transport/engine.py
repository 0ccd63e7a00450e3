"""From a `Problem` to its value and gradients, through the solver that suits it."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport import neighbours
from torch_robot.transport.devices import move_together
from torch_robot.transport.envelope import through_normalisation
from torch_robot.transport.entropic import solve_entropic
from torch_robot.transport.exact import TooLargeError, is_line, solve_exact
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution
from torch_robot.transport.values import check_values


# `auto` is exact up to this many pairs a problem: where the two solvers take equally long on a
# CPU, and, from another device, while the trip to the CPU stays short.
_EXACT_PAIRS, _EXACT_PAIRS_OFF_CPU = 8192**2, 2048**2
# It is also exact for larger problems with at most this many pairs under the cap.
_EXACT_NEAR_PAIRS = 2**24


def _prefers_exact(problem: Problem) -> bool:
    pairs = problem.shape[1] * problem.shape[2]
    if is_line(problem) or pairs <= (_EXACT_PAIRS if problem.like.is_cpu else _EXACT_PAIRS_OFF_CPU):
        return True
    if not (problem.like.is_cpu or neighbours.has_tree(problem)):
        return False
    return pairs * neighbours.near_share(problem) <= min(_EXACT_NEAR_PAIRS, pairs / 50)


def _on_cpu(problem: Problem) -> Problem:
    if problem.like.is_cpu:
        return problem
    moved = problem.with_tensors(move_together(problem.tensors(), torch.device("cpu")))
    function, device = problem.function, problem.like.device
    if function is None:
        return moved
    return moved._replace(function=lambda x, y: function(x.to(device), y.to(device)).cpu())


def _solve(problem: Problem, options: Options, start: Solution | None) -> Solution:
    exact = options.solver == "exact" or (options.solver == "auto" and _prefers_exact(problem))
    if exact or options.backend == "numba":
        problem = _on_cpu(problem)
    if options.validate:
        check_values(problem)
    if exact:
        try:
            return solve_exact(problem, options)
        except TooLargeError:  # The sample missed most of the near pairs.
            if options.solver == "exact":
                raise
    return solve_entropic(problem, options, start)


def run(
    problem: Problem, options: Options, wanted: Collection[str], start: Solution | None = None
) -> tuple[Solution, dict[str, Tensor]]:
    """The solution, and its `"value"` and `wanted` gradients on the problem's device."""
    like = problem.like
    solution = _solve(problem, options, start)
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


def warn_if_stuck(solution: Solution) -> None:
    if solution.all_rejected():
        _checks.warn(
            "Every pair of points is beyond the cap 2 * lam, so the distance is 2 * lam and its "
            "gradient is zero. Raise lam, or anneal it from a larger value with "
            "torch_robot.nn.LambdaSchedule.",
            _checks.ZeroGradientWarning,
        )
