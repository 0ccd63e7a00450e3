"""Sending each problem of a batch to the exact method that suits it."""

import math

import numpy as np
import torch

from torch_robot.kernels.cpu.budget import LIMIT, SPENT
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import CAP
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.exact import methods
from torch_robot.transport.exact.plans import Plans, blank_plans, new_plans
from torch_robot.transport.exact.sparse_plan import ExactSolution
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem

# The most pairs that one problem may hold, as a matrix and as a list. Each takes 2 to 4 GiB.
DENSE_LIMIT, SPARSE_LIMIT = 2**28, 2**26
# A list beats the matrix below this share of near pairs, once there are this many pairs in all.
_SPARSE_SHARE, _SPARSE_FROM = 0.02, 2**20
# Small problems are solved in groups whose arrays have about this many entries, to stay in cache.
_GROUP = 2**21


class TooLargeError(ValueError):
    """The exact solver cannot hold the problem."""


def is_line(problem: Problem) -> bool:
    return problem.is_metric and problem.p == 1 and problem.points[0].shape[2] == 1


def _solve_large(problem: Problem, plans: Plans, progress: bool) -> None:
    """Solve a batch of one, from a list of near pairs if they are few."""
    (_, n, m), cap = problem.shape, float(plans.summary[0, CAP])
    fits = n * m <= DENSE_LIMIT
    if cap < math.inf and (near_pairs.has_tree(problem) or n * m > 16 * _SPARSE_FROM):
        share = near_pairs.near_share(problem)
        if share * n * m <= SPARSE_LIMIT and (share < _SPARSE_SHARE or not fits):
            try:
                near = near_pairs.near_pairs(problem, cap, SPARSE_LIMIT)
            except near_pairs.TooManyPairsError:
                pass
            else:
                return methods.solve_sparse(near, n, plans, progress)
    if not fits:
        raise TooLargeError(
            f"solver='exact' is limited to {DENSE_LIMIT:,} pairs of points, or {SPARSE_LIMIT:,} "
            f"under the cap, and this problem has {n:,} x {m:,}. Use solver='sinkhorn' or 'auto', "
            "a smaller lam, or fewer points."
        )
    return methods.solve_dense(problem, plans, progress)


def _solve_subset(
    problem: Problem, plans: Plans, points: Array, n: int, flip: bool, progress: bool
) -> None:
    """Solve `problem`, whose first `n` rows and other columns are the `points` of `plans`."""
    inner = blank_plans(len(plans.units), len(points), None)
    inner = inner._replace(summary=plans.summary, budget=plans.budget)
    inner.units[:] = plans.units[:, points]
    _solve_positive(problem, inner, progress)
    first, second = points[inner.pairs[:, 0]], points[problem.shape[1] + inner.pairs[:, 1]]
    rows, columns = (second, first) if flip else (first, second)
    used = slice(len(points))
    plans.pairs[:, 0, used], plans.pairs[:, 1, used] = rows, columns - n
    plans.real[:, 0, used], plans.real[:, 1:, points] = inner.real[:, 0], inner.real[:, 1:]


def _solve_positive(problem: Problem, plans: Plans, progress: bool) -> None:
    """Solve a batch in which every point has mass."""
    batch, n, m = problem.shape
    if is_line(problem):
        methods.solve_line(problem, plans)
    elif m > 2 * n:
        swapped = np.roll(np.arange(n + m), m)
        _solve_subset(problem.transposed(), plans, swapped, n, True, progress)
    elif n * m >= _SPARSE_FROM and (batch == 1 or n * m > 2 * _GROUP):
        for k in range(batch):
            _solve_large(problem.select(k, k + 1), plans.select(k, k + 1), progress)
    else:
        dim = problem.points[0].shape[2] if problem.is_metric else 0
        size = max(_GROUP // (n * m + (n + m) * dim), 2 * torch.get_num_threads())
        for start in range(0, batch, size):
            stop = min(start + size, batch)
            methods.solve_dense(problem.select(start, stop), plans.select(start, stop), progress)


def _solve_padded(problem: Problem, plans: Plans, progress: bool) -> None:
    batch, n, m = problem.shape

    def task(start: int, stop: int) -> None:
        for k in range(start, stop):
            points = np.flatnonzero(plans.units[k])
            index = torch.from_numpy(points)
            part = problem.select(k, k + 1).restrict(index[index < n], index[index >= n] - n)
            _solve_subset(part, plans.select(k, k + 1), points, n, False, progress)

    # Small problems spend their time in Python, and large ones have threads of their own.
    spread(task, batch, batch * n * m if 2**14 <= n * m <= 2**20 else 0)


def solve_exact(problem: Problem, options: Options) -> ExactSolution:
    """Solve a batch whose tensors are on the CPU."""
    plans = new_plans(problem, options.max_iter)
    caps = plans.summary[:, CAP].copy()
    padded = (problem.a is not None or problem.b is not None) and not plans.units.all()
    (_solve_padded if padded else _solve_positive)(problem, plans, options.progress)
    if options.max_iter and (plans.budget[:, SPENT] > plans.budget[:, LIMIT]).any():
        raise RuntimeError(
            f"The exact solver reached max_iter={options.max_iter} before it was finished. "
            "Raise max_iter, or leave it out: the solver always ends."
        )
    return ExactSolution(problem, plans, caps)
