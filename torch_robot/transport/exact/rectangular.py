"""Matching rows to columns, each at most once."""

import math

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import rectangle
from torch_robot.kernels.cpu.support.detail import TOO_FINE
from torch_robot.transport.exact.dense import sharpen, solve_matrices
from torch_robot.transport.exact.plans import blank_plans
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import on_matrix

_LARGEST_CAP = float(np.finfo(np.float64).max) / 4


def _by_paths(costs: Array, cap: float) -> tuple[Array, Array]:
    """The matches (B, N), and which problems (B,) they were found for."""
    out, solved = np.full(costs.shape[:2], -1), np.empty(len(costs), bool)
    counts = blank_plans(np.empty((len(costs), 0), np.int64), cap)

    def task(start: int, stop: int) -> None:
        part = slice(start, stop)
        rectangle.match_batch(costs[part], cap, out[part], solved[part], counts.budget[part])

    run_watched(task, counts, 2 * costs.size, progress=False)
    return out, solved


def _by_transport(costs: Array, cap: float) -> Array:
    """For one problem. The long side's spare points go to one more column, at the cap."""
    n, m = costs.shape
    if n < m:
        rows, out = _by_transport(costs.T, cap), np.full(n, -1)
        out[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        return out
    quanta = np.full((1, n + m + (n > m)), n)
    quanta[0, n + m :] *= n - m
    matrix = np.full((1, n, quanta.shape[1] - n), np.inf, costs.dtype)
    matrix[0, :, :m] = costs
    plans, out = blank_plans(quanta, cap), np.full(n, -1)
    problem = Problem(matrix.shape, cap / 2, matrix=torch.from_numpy(matrix))
    limits = Limits()
    solve_matrices(problem, plans, on_matrix(problem, limits, n == m), limits, False)
    # Beside huge costs that stand for forbidden pairs, even a single small one must be the best.
    paid = np.abs(matrix[0][plans.entries(0)[:2]]).astype(np.float64)
    if (finest := paid.min(where=paid > 0, initial=np.inf)) < TOO_FINE * plans.working_cap[0]:
        if costs.dtype == np.float32:
            return _by_transport(costs.astype(np.float64), cap)
        sharpen(problem, matrix, plans, finest, False)
    row, column, _ = (entries := plans.entries(0)).where(entries.mass > 0.5 / n)
    out[row] = column
    return out


def _with_care(costs: Array, limit: float) -> Array:
    """For one problem that the paths alone did not solve."""
    allowed, out = costs < np.float64(limit), np.full(len(costs), -1)
    rows, columns = np.flatnonzero(allowed.any(1)), np.flatnonzero(allowed.any(0))
    largest = float(np.abs(costs).max(where=allowed, initial=0))
    # One more match is worth this much, which is more than any chain of exchanges can cost.
    chain, part = 2 * (min(len(rows), len(columns)) + 1), costs[rows].take(columns, 1)
    if largest * chain > _LARGEST_CAP:  # A power of two changes no digit.
        scale = 2.0 ** -math.ceil(math.log2(8 * chain))
        part, limit, largest = part * scale, limit * scale, largest * scale
    cap = min(limit, chain * (largest or 1))
    found, solved = np.empty((1, 0), np.int64), np.array([not len(rows)])
    if len(rows) and limit == math.inf and not allowed.all():
        found, solved = _by_paths(part[None], cap)
    matches = found[0] if solved[0] else _by_transport(part, cap)
    out[rows[matches >= 0]] = columns[matches[matches >= 0]]
    return out


def match_arrays(costs: Array, limit: float) -> Array:
    """Shapes: (B, N, M) -> (B, N). No cost may be NaN or minus infinity."""
    out, solved = _by_paths(costs, limit)
    for k in np.flatnonzero(~solved):
        out[k] = _with_care(costs[k], limit)
    return out
