"""From a `Problem` to its value and gradients, through the solver that suits it."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport.devices import move_together
from torch_robot.transport.envelope import through_normalisation
from torch_robot.transport.exact import solve_exact
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution
from torch_robot.transport.values import check_values


def _solve(problem: Problem, options: Options, start: Solution | None) -> tuple[Solution, Problem]:
    if not problem.like.is_cpu:
        problem = problem.with_tensors(move_together(problem.tensors(), torch.device("cpu")))
    if options.validate:
        check_values(problem)
    return solve_exact(problem, options), problem


def run(
    problem: Problem, options: Options, wanted: Collection[str], start: Solution | None = None
) -> tuple[Solution, dict[str, Tensor]]:
    """The solution, and its `"value"` and `wanted` gradients on the problem's device."""
    like = problem.like
    solution, problem = _solve(problem, options, start)
    results = solution.evaluate(wanted)
    for name, weights in (("a", problem.a), ("b", problem.b)):
        if name in results and weights is not None:
            results[name] = through_normalisation(results[name], weights.detach())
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
