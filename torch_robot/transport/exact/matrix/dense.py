"""Solving from whole cost matrices, by assignment or by network simplex."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import capped, counted, rising_cap, square
from torch_robot.kernels.cpu.flow import column_generation
from torch_robot.kernels.cpu.support import detail
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost import samples
from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.exact.matrix import bordered
from torch_robot.transport.exact.multiscale.shortlist import solve_shortlist
from torch_robot.transport.exact.packing import Packing
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.refinement import refine_matrix
from torch_robot.transport.exact.watch import limited, run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem, with_all_digits
from torch_robot.transport.route import Method, Route, on_matrix, work_allowed_on_matrix

# Small problems are solved in groups whose arrays have about this many entries, to stay in cache.
_GROUP = 2**21
# From this many entries on, a transpose is worth sharing among threads.
_THREADED_TRANSPOSE = 2**19
# Shortest paths may start from guessed potentials up to these sizes. Beyond, the auction is
# quicker. A given matrix without a cap may have offsets that leave an auction no scale, so it has
# no limit.
_GUESS_SIDE_CAPPED = 384
_GUESS_SIDE_METRIC = 1024
_TRIAL = 3  # On larger clouds, paths get only so much work for each pair before the auction.
_LARGEST_CAP = float(np.finfo(np.float64).max) / 8
_NAMES = {
    Method.SHORTEST_PATHS: "assignment",
    Method.AUCTION: "assignment",
    Method.SIMPLEX: "simplex",
}


def _refuse_overflow(costs: Array, plans: Plans) -> None:
    caps = plans.cap
    if plans.moved[0]:
        return
    if np.inf in caps.tolist() and costs.max((1, 2))[caps == np.inf].max().item() * 2 == np.inf:
        raise overflow_error(costs.dtype)


def _set_idle_caps(costs: Array, plans: Plans) -> None:
    """Give the pending problems with a given mass a working cap that their plans cannot reach."""
    with np.errstate(over="ignore"):
        caps = 2 * costs.max((1, 2)).astype(np.float64)
    caps[caps == 0] = 1
    if (forbid := caps > _LARGEST_CAP).any():
        points = costs.shape[1] + costs.shape[2]
        caps[forbid] = bordered.above_any_chain(bordered.largest_finite(costs[forbid]), points)
    plans.working_cap[:] = np.where(plans.pending, caps, plans.working_cap)


def _run_simplex(costs: Array, plans: Plans) -> None:
    if plans.moved[0]:
        _set_idle_caps(costs, plans)
    guessed = False
    while needs := column_generation.solve_dense(costs, guessed, *plans):
        if guessed := guessed or bool(needs & column_generation.NEEDS_GUESS):
            column_generation.guess_potentials(costs, *plans)


def _run_kernels(costs: Array, plans: Plans, is_assignment: bool, progress: bool) -> None:
    """Solve from `costs` (B, N, M) that are not negative."""
    # An auction nearly always needs the transpose. With one problem, idle threads can make it.
    ahead = (
        is_assignment
        and len(costs) == 1
        and not plans.rows[0]
        and costs.size >= _THREADED_TRANSPOSE
        and torch.get_num_threads() > 1
    )
    mirrored = transposed_array(costs) if ahead else costs

    def task(start: int, stop: int) -> None:
        own, part = costs[start:stop], plans.select(start, stop)
        if is_assignment:
            spare = mirrored[0] if ahead else np.empty_like(costs[0])
            solve = counted.solve_dense if part.moved[0] else capped.solve_dense
            while solve(own, spare, ahead, *part):
                pass
        if part.pending.any():
            _run_simplex(own, part)

    run_watched(task, plans, 4 * costs.size, progress)


def _try_paths(costs: Array, plans: Plans, metric: bool, progress: bool) -> None:
    """Solve by shortest paths. Problems whose paths grow long are left pending."""
    n, uncapped = costs.shape[1], np.inf in plans.cap.tolist()
    may_guess = n <= _GUESS_SIDE_CAPPED or (uncapped and (n <= _GUESS_SIDE_METRIC or not metric))
    large = metric and n > _GUESS_SIDE_METRIC
    may_guess = may_guess or (large and samples.have_collapsed(costs, plans.cap))

    def task(start: int, stop: int) -> None:
        square.solve_dense(costs[start:stop], may_guess, *plans.select(start, stop))

    with limited(plans, _TRIAL * n * n) if large and not may_guess else contextlib.nullcontext():
        run_watched(task, plans, 4 * costs.size, progress)


def _raise_cap(costs: Array, plans: Plans, progress: bool) -> None:
    def task(start: int, stop: int) -> None:
        rising_cap.solve_dense(costs[start:stop], *plans.select(start, stop))

    run_watched(task, plans, 4 * costs.size, progress)


def _run(costs: Array, plans: Plans, is_assignment: bool, signed: bool, progress: bool) -> None:
    """Solve the pending ones of `costs` (B, N, M). `signed` costs are raised to zero at least."""
    left = plans.pending != 0
    if not left.any():
        return
    _refuse_overflow(costs, plans)
    if not signed:
        _run_kernels(costs, plans, is_assignment, progress)
        return
    lift = -np.minimum(costs.min((1, 2)), 0).astype(np.float64) * left
    plans.working_cap[:] += lift
    _run_kernels(
        costs + lift[:, None, None] if lift.any() else costs, plans, is_assignment, progress
    )
    rows = np.where(plans.rows > 0, plans.rows, costs.shape[1])[:, None]
    plans.potential[:] -= lift[:, None] * (np.arange(plans.potential.shape[1]) < rows)
    np.maximum(plans.working_cap, lift, out=plans.working_cap)  # It tells the solve's resolution.


def sharpen(problem: Problem, costs: Array, plans: Plans, finest: float, progress: bool) -> None:
    """Mend a batch of one whose `costs` (1, N, M) have detail that its solve could not see."""
    is_assignment = plans.is_assignment(problem.shape[1])

    def run(matrix: Array, level: Plans) -> None:
        if is_assignment:
            _try_paths(matrix[None], level, problem.is_metric, progress)
        _run(matrix[None], level, is_assignment, True, progress)

    if costs.dtype == np.float32:
        precise = cost_array(with_all_digits(problem)) if problem.is_metric else costs
        costs, unseen = precise.astype(np.float64, copy=False), np.empty(1)
        plans.reopen()
        run(costs[0], plans)
        detail.find_unseen(costs, plans.summary, True, False, unseen)
        finest = unseen[0]
    if finest < np.inf:
        refine_matrix(costs[0], plans, finest, run)


def _groups(problem: Problem) -> Iterator[tuple[int, int]]:
    batch, n, m = problem.shape
    entries = n * m + (n + m) * problem.dimension
    size = 1 if n * m > 2 * _GROUP else max(_GROUP // entries, 2 * torch.get_num_threads())
    return ((start, min(start + size, batch)) for start in range(0, batch, size))


def _solve_costs(
    problem: Problem, costs: Array, plans: Plans, method: Method, progress: bool
) -> None:
    if method is Method.SHORTEST_PATHS and plans.moved[0]:
        _raise_cap(costs, plans, progress)
    elif method is Method.SHORTEST_PATHS:
        _try_paths(costs, plans, problem.is_metric, progress)
    _run(costs, plans, method is not Method.SIMPLEX, not problem.is_metric, progress)


def _unseen(problem: Problem, costs: Array, plans: Plans) -> Array | None:
    """For each problem, the finest detail that its solve could not see, or infinity.

    The result is None if all would be infinite.
    """
    # Manhattan costs are left alone, because their crossings are often truly zero.
    rounded = problem.is_metric and problem.norm == 2 and costs.dtype == np.float32
    unseen, given = np.empty(len(costs)), not problem.is_metric
    return unseen if detail.find_unseen(costs, plans.summary, given, rounded, unseen) else None


def _hand_over(
    problem: Problem, costs: Array, plans: Plans, route: Route, limits: Limits, progress: bool
) -> None:
    """Solve a batch of one again by the shortlist, which searches `costs` if it has no points."""
    if problem.is_metric:
        problem = with_all_digits(problem)
    else:
        problem = Problem(problem.shape, problem.lam, matrix=torch.from_numpy(costs))
    plans.reopen()
    solve_shortlist(problem, plans, route._replace(gap=0.0), limits, progress)


def _solve_bordered(
    problem: Problem, costs: Array, plans: Plans, limits: Limits, progress: bool
) -> None:
    """Solve a batch of one with a given mass again, with all the care that a cap gets."""
    route = on_matrix(problem, limits, assignment=False)
    solve = functools.partial(solve_matrices, route=route, limits=limits, progress=progress)
    precise = cost_array(with_all_digits(problem)) if problem.is_metric else costs
    bordered.solve_with_border(precise, plans, solve)


def solve_matrices(
    problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool
) -> str:
    name, large = _NAMES[route.method], problem.shape[1] * problem.shape[2] >= limits.budget_from
    for start, stop in _groups(problem):
        part, group = problem.select(start, stop), plans.select(start, stop)
        costs = cost_array(part)
        if large:
            with limited(group, work_allowed_on_matrix(part, limits)) as stopped:
                _solve_costs(part, costs, group, route.method, progress)
        else:
            stopped = np.zeros(stop - start, bool)
            _solve_costs(part, costs, group, route.method, progress)
        unseen = _unseen(part, costs, group)
        for k in np.flatnonzero(
            stopped if unseen is None else stopped | (unseen < np.inf)
        ).tolist():
            one = part.select(k, k + 1), costs[k : k + 1], group.select(k, k + 1)
            # Refinement holds four matrices of doubles, where the shortlist needs none.
            if group.moved[k] and not (large and part.is_metric):
                _solve_bordered(*one, limits, progress)
            elif stopped[k] or (large and part.is_metric):
                _hand_over(*one, route, limits, progress)
                name = f"{_NAMES[route.method]} and shortlist"
            elif unseen is not None:
                sharpen(*one, unseen[k], progress)
    return name


class Packed(NamedTuple):
    """What came of solving a packed batch."""

    methods: set[str]
    again: list[int]  # The problems that have to be solved alone, for the detail in their costs.
    # The costs between all the given points, if they take less memory than the points do.
    costs: Array | None


def solve_packed(packing: Packing, limits: Limits, progress: bool) -> Packed:
    """Solve all problems of a group in one call of a kernel."""
    problem, (_, n, m) = packing.problem, packing.problem.shape
    keeps_costs = problem.is_metric and n * m < (n + m) * problem.dimension
    names, again, kept = set(), [], []
    for start, stop in _groups(problem):
        part = packing.select(start, stop)
        (given, costs), plans = part.costs(), part.plans
        kept += [given] if keeps_costs and not problem.shares_costs else []
        # One look at a shared matrix saves two at each copy of it.
        plain = len(given) == 1 and given.min() >= 0 and given.max().item() * 2 < np.inf
        for assignment in set(part.is_assignment.tolist()):
            plans.pending[:] = part.is_assignment == assignment
            method = on_matrix(part.problem, limits, assignment).method
            if method is Method.SIMPLEX and plain:
                _run_kernels(costs, plans, False, progress)
            else:
                _solve_costs(part.problem, costs, plans, method, progress)
            names.add(_NAMES[method])
        if (unseen := _unseen(part.problem, costs, plans)) is not None:
            again += (start + np.flatnonzero(unseen < np.inf)).tolist()
        part.unpack(plans)
    return Packed(names, again, np.concatenate(kept) if kept else None)
