"""From a `Problem` to its value and gradients, along the route that suits it."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import move_together
from torch_robot.transport import cap_search, partial
from torch_robot.transport import route as routing
from torch_robot.transport.checks.numbers import check_values
from torch_robot.transport.checks.self_test import UntrustedError
from torch_robot.transport.cost.near_pairs import TooManyPairsError
from torch_robot.transport.entropic import solve_entropic
from torch_robot.transport.exact import solve_exact
from torch_robot.transport.exact.triton_assignment import TooWideError, TritonAssignment
from torch_robot.transport.options import Options, asks_for_sinkhorn
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.route import Costs, Limits, Route
from torch_robot.transport.solution import Evaluation, Solution, Wanted
from torch_robot.transport.unbalanced import Unbalanced

_TOLERATED_ERROR = 0.05


def _was_not_asked_for(options: Options, start: Tensor | None) -> bool:
    """Whether nothing but its size can have led a problem to Sinkhorn."""
    return options.solver == "auto" and start is None and not asks_for_sinkhorn(options)


def _warn_if_far_off(solution: Solution, limits: Limits) -> None:
    """For an entropic value that stands in for the distance without having been asked for."""
    value, (lower, upper) = solution.evaluate(Wanted()).value, solution.bracket()
    error = torch.maximum(value - lower, upper - value)
    if not (error <= _TOLERATED_ERROR * lower.abs()).all():
        k = (error / lower.abs()).argmax()
        _checks.warn(
            f"Beyond {limits.gap_side:,} points a side solver='auto' runs Sinkhorn, whose value "
            f"{value[k]:.4g} may be more than {_TOLERATED_ERROR:.0%} off: the distance is between "
            f"{lower[k]:.4g} and {upper[k]:.4g}. Pass gap=1e-3 for the exact solver, or "
            "solver='sinkhorn' to accept this.",
            _checks.ConvergenceWarning,
        )


def _follow(
    route: Route, problem: Problem, options: Options, limits: Limits, start: Tensor | None
) -> Solution:
    if route[:3] == ("exact", "triton", Costs.STORED):
        return TritonAssignment.checked(problem, options.validate)
    if route.costs is Costs.SENT:
        on_host = options._replace(solver="exact", backend="numba", gap=route.gap or options.gap)
        max_iter = options.max_iter if options.solver == "exact" else None
        return solve_problem(on_cpu(problem), on_host._replace(max_iter=max_iter), None, limits)
    if route.solver == "sinkhorn" and route.backend == "numba":
        problem = on_cpu(problem)
    if options.validate and route.costs is not Costs.FETCHED:  # That check comes with the matrix.
        check_values(problem)
    if route.solver == "exact":
        return solve_exact(problem, options, route, limits)
    solution = solve_entropic(problem, options, route, limits, start)
    if _was_not_asked_for(options, start):
        _warn_if_far_off(solution, limits)
    return solution


def _solve_unchecked(
    limits: Limits, problem: Problem, options: Options, start: Tensor | None
) -> Solution:
    return solve_problem(problem, options._replace(validate=False), start, limits)


def _reduce(problem: Problem, options: Options, start: Tensor | None, limits: Limits) -> Solution:
    """Solve a problem with a mass, or with unequal totals, through ones that have neither."""
    if options.debias:
        raise ValueError("debias=True goes with neither mass nor unbalanced=True. Leave it out.")
    warm = start is not None
    route = None if problem.mass is None else routing.choose(problem, options, limits, warm)
    if route is not None and route.costs is Costs.FETCHED:
        return partial.from_one(problem, _follow(route, problem, options, limits, None))
    if options.validate:
        check_values(problem)
    solve = functools.partial(_solve_unchecked, limits)
    if route is None:
        return Unbalanced(problem, start, lambda inner, start: solve(inner, options, start))
    solution = cap_search.search(problem, options, route, start, solve)
    if route.solver == "sinkhorn" and _was_not_asked_for(options, start):
        _checks.warn(
            f"Beyond {limits.gap_side:,} points a side solver='auto' runs Sinkhorn, whose value "
            "lies above the distance. Pass gap=1e-3 for the exact solver, or solver='sinkhorn' to "
            "accept this.",
            _checks.ConvergenceWarning,
        )
    return solution


def solve_problem(
    problem: Problem, options: Options, start: Tensor | None = None, limits: Limits | None = None
) -> Solution:
    """`start` is a potential (B, M) of y, for Sinkhorn.

    A route that turns out to be closed is taken out of the limits, and another is chosen.
    """
    limits = limits or routing.LIMITS
    if problem.mass is not None or problem.unbalanced:
        return _reduce(problem, options, start, limits)
    route = routing.choose(problem, options, limits, warm=start is not None)
    try:
        return _follow(route, problem, options, limits, start)
    except TooManyPairsError:  # The sample missed most of the pairs under the cap.
        limits = replace(limits, listed_pairs=0)
    except TooWideError:
        limits = replace(limits, triton_side=0, triton_largest_side=0)
    except UntrustedError as untrusted:
        if options.backend != "auto":
            raise untrusted.explained() from untrusted.__cause__
        untrusted.warn()
        others = tuple(name for name in limits.compiled if name != untrusted.backend)
        limits = replace(limits, compiled=others)
    return solve_problem(problem, options, start, limits)


def _in_weights(potential: Tensor | None, weights: Tensor | None, shares: bool) -> Tensor | None:
    """The gradient in weights (B, N). `shares` are divided by their sum. Padding gets none."""
    if potential is None or weights is None:
        return None
    weights = weights.detach().to(potential.device).to(potential.dtype)
    total, potential = weights.sum(-1, keepdim=True), torch.where(weights > 0, potential, 0)
    if not shares:
        return potential
    mean = (weights * potential).sum(-1, keepdim=True) / total
    return torch.where(weights > 0, (potential - mean) / total, 0)


def evaluate(solution: Solution, problem: Problem, wanted: Wanted) -> Evaluation:
    """The value and the `wanted` gradients, in the problem's type and on its device."""
    like, found = problem.like, solution.evaluate(wanted)
    if wanted.a or wanted.b:
        found = found._replace(
            a=_in_weights(found.a, problem.a, not problem.unbalanced),
            b=_in_weights(found.b, problem.b, not problem.unbalanced),
        )
    tensors = [t if t is None or t.dtype == like.dtype else t.to(like.dtype) for t in found]
    if not like.is_cpu:
        tensors = move_together(tensors, like.device)
    return Evaluation._make(tensors)


def warn_if_stuck(solution: Solution, options: Options, moves_points: bool) -> None:
    if moves_points and options.validate and not options.may_stall and solution.all_rejected():
        _checks.warn(
            "Every pair of points is beyond the cap 2 * lam, so the distance is 2 * lam and its "
            "gradient is zero. Raise lam, or anneal it from a larger value with "
            "torch_robot.nn.LambdaSchedule.",
            _checks.ZeroGradientWarning,
        )
