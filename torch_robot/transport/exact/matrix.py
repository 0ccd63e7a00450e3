"""Solving from whole cost matrices, by assignment or by network simplex."""

import numpy as np
import torch

from torch_robot.kernels.cpu import assignment, detail, flow, square
from torch_robot.kernels.cpu.jit import Array
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.near_pairs import has_tree
from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.refinement import refine_matrix
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.problem import Problem, with_all_digits

# Small problems are solved in groups whose arrays have about this many entries, to stay in cache.
_GROUP = 2**21
# From this many entries on, a transpose is worth sharing among threads.
_SHARED = 2**19
# Beyond this side the auction beats shortest paths, if a cap gives it a scale and the points are
# not of few dimensions, where paths stay short.
_PATHS_SIDE = 512
# The same holds sooner where paths need a guess at the potentials: with a cap, and between points
# without one. A given matrix may have offsets that leave an auction no scale at any size.
_GUESS_SIDE_CAPPED, _GUESS_SIDE_METRIC = 384, 1024


def _refuse_overflow(costs: Array, plans: Plans) -> None:
    caps = plans.cap
    if np.inf in caps.tolist() and costs.max((1, 2))[caps == np.inf].max().item() * 2 == np.inf:
        raise overflow_error(costs.dtype)


def _run_kernels(costs: Array, plans: Plans, assigning: bool, progress: bool) -> None:
    """Solve from `costs` (B, N, M) that are not negative."""
    # An auction nearly always needs the transpose. With one problem, idle threads can make it.
    ahead = assigning and len(costs) == 1 and costs.size >= _SHARED and torch.get_num_threads() > 1
    mirrored = transposed_array(costs) if ahead else costs

    def task(start: int, stop: int) -> None:
        part = plans.select(start, stop)
        if assigning:
            spare = mirrored[0] if ahead else np.empty_like(costs[0])
            while assignment.solve_dense(costs[start:stop], spare, ahead, *part):
                pass
        else:
            guessed = False
            while needs := flow.solve_dense(costs[start:stop], guessed, *part):
                if guessed := guessed or bool(needs & flow.NEEDS_GUESS):
                    flow.guess_potentials(costs[start:stop], *part)

    run_watched(task, plans, 4 * costs.size, progress)


def _try_paths(costs: Array, plans: Plans, metric: bool, progress: bool) -> None:
    """Problems whose shortest paths grow long are left pending."""
    n, uncapped = costs.shape[1], np.inf in plans.cap.tolist()
    may_guess = n <= _GUESS_SIDE_CAPPED or (uncapped and (n <= _GUESS_SIDE_METRIC or not metric))

    def task(start: int, stop: int) -> None:
        square.solve_dense(costs[start:stop], may_guess, *plans.select(start, stop))

    run_watched(task, plans, 4 * costs.size, progress)


def _run(costs: Array, plans: Plans, assigning: bool, signed: bool, progress: bool) -> None:
    """Solve the pending ones of `costs` (B, N, M). `signed` costs are raised to zero at least."""
    left = plans.pending != 0
    if not left.any():
        return
    _refuse_overflow(costs, plans)
    if not signed:
        _run_kernels(costs, plans, assigning, progress)
        return
    lift = -np.minimum(costs.min((1, 2)), 0).astype(np.float64) * left
    plans.working_cap[:] += lift
    _run_kernels(costs + lift[:, None, None] if lift.any() else costs, plans, assigning, progress)
    plans.potential[:, : costs.shape[1]] -= lift[:, None]
    np.maximum(plans.working_cap, lift, out=plans.working_cap)  # It tells the solve's resolution.


def _sharpen(problem: Problem, costs: Array, plans: Plans, finest: float, progress: bool) -> None:
    """Mend a batch of one whose `costs` (1, N, M) have detail that its solve could not see."""
    assigning = plans.is_assignment(problem.shape[1])

    def run(matrix: Array, level: Plans) -> None:
        if assigning:
            _try_paths(matrix[None], level, problem.is_metric, progress)
        _run(matrix[None], level, assigning, True, progress)

    if costs.dtype == np.float32:
        precise = cost_array(with_all_digits(problem)) if problem.is_metric else costs
        costs, unseen = precise.astype(np.float64, copy=False), np.empty(1)
        plans.reopen()
        run(costs[0], plans)
        detail.find_unseen(costs, plans.summary, True, False, unseen)
        finest = unseen[0]
    if finest < np.inf:
        refine_matrix(costs[0], plans, finest, run)


def solve_matrices(problem: Problem, plans: Plans, progress: bool) -> str:
    batch, n, m = problem.shape
    assigning = plans.is_assignment(n)
    # Manhattan costs are left alone, because their crossings are often truly zero.
    rounded = problem.is_metric and problem.norm == 2 and problem.like.dtype == torch.float32
    entries = n * m + (n + m) * problem.dimension
    size = 1 if n * m > 2 * _GROUP else max(_GROUP // entries, 2 * torch.get_num_threads())
    for start in range(0, batch, size):
        stop = min(start + size, batch)
        costs, group = cost_array(problem.select(start, stop)), plans.select(start, stop)
        if assigning and (n <= _PATHS_SIDE or has_tree(problem) or np.inf in group.cap.tolist()):
            _try_paths(costs, group, problem.is_metric, progress)
        _run(costs, group, assigning, not problem.is_metric, progress)
        unseen = np.empty(len(costs))
        if detail.find_unseen(costs, group.summary, not problem.is_metric, rounded, unseen):
            for k in np.flatnonzero(unseen < np.inf).tolist():
                one = problem.select(start + k, start + k + 1)
                _sharpen(one, costs[k : k + 1], group.select(k, k + 1), unseen[k], progress)
    return "assignment" if assigning else "simplex"
