"""From a `Problem` to its value and gradients, along the route that suits it."""

import functools
import logging
from dataclasses import replace

import torch
from torch import Tensor

from torch_robot._devices import move_together, refuse_if_capturing
from torch_robot.kernels.cpu.sinkhorn.schedule import TOL
from torch_robot.transport import feedback
from torch_robot.transport import route as routing
from torch_robot.transport.checks.numbers import check_values, explain, explain_terms
from torch_robot.transport.checks.self_test import UntrustedError
from torch_robot.transport.cost.near_pairs import TooManyPairsError
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.rounded_cap import with_rounded_cap
from torch_robot.transport.entropic.solver import solve_entropic
from torch_robot.transport.entropic.temperature import default_eps
from torch_robot.transport.exact.axes import low_rank
from torch_robot.transport.exact.batch_solver import HOST_METHODS, solve_exact
from torch_robot.transport.exact.device.auction import UnfinishedError, solve_by_auction
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import USUAL, Options, refuse_debias
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.reductions import cap_search
from torch_robot.transport.reductions.empty import Empty
from torch_robot.transport.reductions.floor import Floored
from torch_robot.transport.reductions.unbalanced import solve_unbalanced
from torch_robot.transport.route import Method, Route
from torch_robot.transport.solution import Evaluation, Solution, Wanted

_log = logging.getLogger(__name__)
_BRACKET_GAP = 1e-2
_CAPTURED = (
    "This call may read from the GPU. Pass backend='triton' and validate=False, and no mass. For "
    "weighted or unequal clouds, or over 4096 points, add solver='sinkhorn' and a max_iter."
)


def _if_low_rank(problem: Problem, options: Options, limits: Limits) -> Solution | None:
    """Solve in a subspace of few dimensions, if the points lie in one. Otherwise return None."""
    flat = low_rank.in_own_coordinates(problem)
    if flat is None or routing.choose(flat, options, limits).solver != "exact":
        return None
    return _solve_unchecked(limits, flat, options, None).at_points(problem)


def _exactly(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> Solution:
    if options.validate and route.method is not Method.FETCHED_MATRIX:  # `fetch` checks by itself.
        check_values(problem)
    large = problem.shape[1] * problem.shape[2] >= limits.low_rank_from
    on_host = problem.like.is_cpu and route.backend == "numba" and not route.sharded
    if large and on_host and (solution := _if_low_rank(problem, options, limits)):
        return solution
    return solve_exact(problem, options, route, limits)


def _on_device(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> Solution:
    return solve_by_auction(problem, options, route)


def _on_host(
    problem: Problem, options: Options, route: Route, limits: Limits, start: Tensor | None
) -> Solution:
    on_host = options._replace(solver="exact", backend="numba", gap=route.gap or options.gap)
    max_iter = options.max_iter if options.solver == "exact" else None
    return solve_problem(on_cpu(problem), on_host._replace(max_iter=max_iter), None, limits)


_SOLVERS = {
    **dict.fromkeys([*HOST_METHODS, Method.FETCHED_MATRIX], _exactly),
    Method.DEVICE_AUCTION: _on_device,
    Method.ON_HOST: _on_host,
    Method.STORED_SINKHORN: solve_entropic,
    Method.STREAMED_SINKHORN: solve_entropic,
    Method.SHARED_SINKHORN: solve_entropic,
    Method.LISTED_SINKHORN: solve_entropic,
}


def _follow(
    route: Route, problem: Problem, options: Options, limits: Limits, start: Tensor | None
) -> Solution:
    if _log.isEnabledFor(logging.DEBUG):
        _log.debug("Solving %s by %s. %s", problem.shape, route.method.value, route.why)
    return _SOLVERS[route.method](problem, options, route, limits, start)


def _follow_or_turn(
    route: Route, problem: Problem, options: Options, limits: Limits, start: Tensor | None
) -> Solution:
    """Solve along `route`.

    If it turns out not to apply, rule it out in the limits and choose again.
    """
    try:
        return _follow(route, problem, options, limits, start)
    except TooManyPairsError:  # The sample missed most of the pairs under the cap.
        limits = replace(limits, listed_pairs=0, exact_near_pairs=0)
    except UnfinishedError:
        limits = replace(limits, device_side=0)
    except UntrustedError as untrusted:
        if options.backend != "auto":
            raise untrusted.explained() from untrusted.__cause__
        untrusted.warn()
        others = tuple(name for name in limits.compiled if name != untrusted.backend)
        limits = replace(limits, compiled=others)
    return solve_problem(problem, options, start, limits)


def _solve_unchecked(
    limits: Limits, problem: Problem, options: Options, start: Tensor | None
) -> Solution:
    return solve_problem(problem, options._replace(validate=False), start, limits)


def exact_bracket(problem: Problem) -> tuple[Tensor, Tensor]:
    """Bounds on the exact value. An entropic plan that must move a given mass proves none."""
    return solve_problem(problem, Options("exact", gap=_BRACKET_GAP, validate=False)).bracket()


def _solve_unbalanced(
    problem: Problem, options: Options, start: Tensor | None, limits: Limits
) -> Solution:
    def solve_balanced(balanced: Problem, start: Tensor | None, lighter_share: float) -> Solution:
        own = options
        if routing.choose(balanced, options, limits, start is not None).solver == "sinkhorn":
            # The surplus can be nearly all of the mass, so it must not set the tolerance or eps.
            eps = default_eps(with_finite_padding(problem)) if own.eps is None else own.eps
            own = own._replace(eps=eps, tol=(own.tol or TOL) * lighter_share)
        return _solve_unchecked(limits, balanced, own, start)

    return solve_unbalanced(problem, start, solve_balanced)


def _reduce(problem: Problem, options: Options, start: Tensor | None, limits: Limits) -> Solution:
    """Solve a problem with a mass, or with unequal totals, through ones that have neither."""
    solve = functools.partial(_solve_unchecked, limits)
    if 0 in problem.shape:
        if options.validate:
            explain(problem)
        return Empty(problem, "sinkhorn" if options.solver == "sinkhorn" else "exact")
    if problem.has_floor:
        return Floored(
            problem,
            lambda part: solve_problem(part, options, start, limits),
            exact_bracket,
            explain_terms if options.validate else None,
        )
    warm = start is not None
    route = None if problem.mass is None else routing.choose(problem, options, limits, warm)
    if route is not None and route.moves_mass:
        return _follow_or_turn(route, problem, options, limits, None)
    if options.validate:
        check_values(problem)
    if route is None:
        return _solve_unbalanced(problem, options, start, limits)
    return cap_search.search(problem, options, route, start, solve, exact_bracket)


def _misses_gap(solution: Solution, gap: float) -> bool:
    lower, upper = solution.bracket()
    return bool((upper - lower > gap * lower.abs()).any())


def solve_problem(
    problem: Problem, options: Options, start: Tensor | None = None, limits: Limits | None = None
) -> Solution:
    """Choose a route, and solve along it. `start` is a potential (B, M) of y, for Sinkhorn."""
    limits = limits or routing.LIMITS
    if problem.mass is not None or problem.unbalanced:
        refuse_debias(options, problem.mass, problem.unbalanced)
        if options.backend == "triton" or not problem.like.is_cpu:
            limits = replace(limits, allows_no_waits=False)
        solution = _reduce(problem, options, start, limits)
        # Negative costs can cancel the price of unmoved mass, which leaves a value near zero.
        if options.gap and not problem.is_metric and _misses_gap(solution, options.gap):
            return _reduce(problem, options._replace(gap=0.0), start, limits)
        return solution
    route = routing.choose(problem, options, limits, warm=start is not None)
    return _follow_or_turn(route, problem, options, limits, start)


def solve(problem: Problem, options: Options, start: Tensor | None = None) -> Solution:
    """Solve a user's problem, and warn if that did not go as the options say."""
    if not problem.like.is_cpu and not routing.never_waits(problem, options, routing.LIMITS):
        refuse_if_capturing(problem.like.device, _CAPTURED)
    solution = solve_problem(with_rounded_cap(problem), options, start)
    if options is not USUAL or start is not None:
        feedback.warn_of_unused_options(solution, options, start is not None)
    if solution.solver == "sinkhorn" and start is None:
        feedback.warn_of_unasked_sinkhorn(solution, options, routing.LIMITS.gap_side)
    return solution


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
    like = problem.like
    found = solution.evaluate_rounded(wanted, like.dtype)
    if wanted.a or wanted.b:
        found = found._replace(
            a=_in_weights(found.a, problem.a, not problem.has_any_totals),
            b=_in_weights(found.b, problem.b, not problem.has_any_totals),
        )
    tensors = [t if t is None or t.dtype == like.dtype else t.to(like.dtype) for t in found]
    if not like.is_cpu:
        tensors = move_together(tensors, like.device)
    return Evaluation._make(tensors)
