"""Solving from whole cost matrices, by assignment or by network simplex."""

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import capped, square
from torch_robot.kernels.cpu.flow import column_generation
from torch_robot.kernels.cpu.support import detail
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.refinement import refine_matrix
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem, with_all_digits
from torch_robot.transport.route import Method, Route

# Small problems are solved in groups whose arrays have about this many entries, to stay in cache.
_GROUP = 2**21
# From this many entries on, a transpose is worth sharing among threads.
_THREADED_TRANSPOSE = 2**19
# Shortest paths may start from guessed potentials up to these sizes. Beyond, the auction is
# quicker. A given matrix without a cap may have offsets that leave an auction no scale, so it has
# no limit.
_GUESS_SIDE_CAPPED = 384
_GUESS_SIDE_METRIC = 1024


def _refuse_overflow(costs: Array, plans: Plans) -> None:
    caps = plans.cap
    if np.inf in caps.tolist() and costs.max((1, 2))[caps == np.inf].max().item() * 2 == np.inf:
        raise overflow_error(costs.dtype)


def _run_kernels(costs: Array, plans: Plans, is_assignment: bool, progress: bool) -> None:
    """Solve from `costs` (B, N, M) that are not negative."""
    # An auction nearly always needs the transpose. With one problem, idle threads can make it.
    ahead = (
        is_assignment
        and len(costs) == 1
        and costs.size >= _THREADED_TRANSPOSE
        and torch.get_num_threads() > 1
    )
    mirrored = transposed_array(costs) if ahead else costs

    def task(start: int, stop: int) -> None:
        part = plans.select(start, stop)
        if is_assignment:
            spare = mirrored[0] if ahead else np.empty_like(costs[0])
            while capped.solve_dense(costs[start:stop], spare, ahead, *part):
                pass
        else:
            guessed = False
            while needs := column_generation.solve_dense(costs[start:stop], guessed, *part):
                if guessed := guessed or bool(needs & column_generation.NEEDS_GUESS):
                    column_generation.guess_potentials(costs[start:stop], *part)

    run_watched(task, plans, 4 * costs.size, progress)


def _try_paths(costs: Array, plans: Plans, metric: bool, progress: bool) -> None:
    """Problems whose shortest paths grow long are left pending."""
    n, uncapped = costs.shape[1], np.inf in plans.cap.tolist()
    may_guess = n <= _GUESS_SIDE_CAPPED or (uncapped and (n <= _GUESS_SIDE_METRIC or not metric))

    def task(start: int, stop: int) -> None:
        square.solve_dense(costs[start:stop], may_guess, *plans.select(start, stop))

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
    plans.potential[:, : costs.shape[1]] -= lift[:, None]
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


def solve_matrices(
    problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool
) -> str:
    batch, n, m = problem.shape
    is_assignment = route.method is not Method.SIMPLEX
    # Manhattan costs are left alone, because their crossings are often truly zero.
    rounded = problem.is_metric and problem.norm == 2 and problem.like.dtype == torch.float32
    entries = n * m + (n + m) * problem.dimension
    size = 1 if n * m > 2 * _GROUP else max(_GROUP // entries, 2 * torch.get_num_threads())
    for start in range(0, batch, size):
        stop = min(start + size, batch)
        costs, group = cost_array(problem.select(start, stop)), plans.select(start, stop)
        if route.method is Method.SHORTEST_PATHS:
            _try_paths(costs, group, problem.is_metric, progress)
        _run(costs, group, is_assignment, not problem.is_metric, progress)
        unseen = np.empty(len(costs))
        if detail.find_unseen(costs, group.summary, not problem.is_metric, rounded, unseen):
            for k in np.flatnonzero(unseen < np.inf).tolist():
                one = problem.select(start + k, start + k + 1)
                sharpen(one, costs[k : k + 1], group.select(k, k + 1), unseen[k], progress)
    return "assignment" if is_assignment else "simplex"
