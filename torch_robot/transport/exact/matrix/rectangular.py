"""Matching rows to columns, each at most once."""

import math

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import rectangle
from torch_robot.kernels.cpu.support.detail import TOO_FINE
from torch_robot.transport.exact.matrix.dense import sharpen, solve_matrices
from torch_robot.transport.exact.plans import blank_plans
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import on_matrix

_LARGEST_CAP = float(np.finfo(np.float64).max) / 4
_NO_LIMITS = blank_plans(np.empty((1, 0), np.int64), 0).budget[0]  # Nothing reads its counts.


def _by_paths(costs: Array, cap: float) -> Array:
    """The matches (B, N), which are `UNSOLVED` for a problem that needs more care."""
    out = np.empty(costs.shape[:2], np.int64)
    counts = blank_plans(np.empty((len(costs), 0), np.int64), cap)

    def task(start: int, stop: int) -> None:
        rectangle.match_batch(costs[start:stop], cap, out[start:stop], counts.budget[start])

    run_watched(task, counts, 2 * costs.size, progress=False)
    return out


def match_directly(costs: Array, limit: float) -> Array | None:
    """The matches (B, N) of small `costs` (B, N, M), or None if they are invalid or need care."""
    out = np.empty(costs.shape[:2], np.int64)
    return out if rectangle.match_batch(costs, limit, out, _NO_LIMITS) else None


def _by_transport(costs: Array, cap: float) -> Array:
    """Match one problem by transport.

    The long side's spare points go to one more column, at the cap.
    """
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
    """Match one problem that the shortest paths alone did not solve."""
    allowed, out = costs < np.float64(limit), np.full(len(costs), -1)
    rows, columns = np.flatnonzero(allowed.any(1)), np.flatnonzero(allowed.any(0))
    largest = float(np.abs(costs).max(where=allowed, initial=0))
    # One more match is worth this much, which is more than any chain of exchanges can cost.
    chain, part = 2 * (min(len(rows), len(columns)) + 1), costs[rows].take(columns, 1)
    if largest * chain > _LARGEST_CAP:  # A power of two changes no digit.
        scale = 2.0 ** -math.ceil(math.log2(8 * chain))
        part, limit, largest = part * scale, limit * scale, largest * scale
    cap = min(limit, chain * (largest or 1))
    if not len(rows):
        return out
    matches = _by_paths(part[None], cap)[0] if limit == math.inf and not allowed.all() else None
    if matches is None or matches[0] == rectangle.UNSOLVED:
        matches = _by_transport(part, cap)
    out[rows[matches >= 0]] = columns[matches[matches >= 0]]
    return out


def match_arrays(costs: Array, limit: float) -> Array:
    """The column (B, N) of each row of `costs` (B, N, M), or -1.

    No cost may be NaN or minus infinity.
    """
    out = _by_paths(costs, limit)
    for k in np.flatnonzero(out[:, 0] == rectangle.UNSOLVED):
        out[k] = _with_care(costs[k], limit)
    return out
