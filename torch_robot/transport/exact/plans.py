"""The arrays that the exact kernels read and fill for a batch."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_robot.kernels.cpu.budget import LIMIT
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import CAP
from torch_robot.transport.checks.numbers import explain
from torch_robot.transport.problem import Problem

_TOTAL_UNITS = 2**61
_UNLIMITED = 2**62


class Plans(NamedTuple):
    """Points are numbered with the N rows first, then the M columns."""

    units: Array  # (B, N + M): masses as integers, with equal totals on both sides.
    pairs: Array  # (B, 2, N + M): row and column of the pairs that move mass under the cap.
    real: Array  # (B, 3, N + M): the pairs' masses, and the points' potentials and rejected shares.
    summary: Array  # (B, 4): see `kernels.cpu.plan`.
    budget: Array  # (B, 2): see `kernels.cpu.budget`.

    def select(self, start: int, stop: int) -> "Plans":
        if stop - start == len(self.units):
            return self
        return Plans(*(array[start:stop] for array in self))


def _quantised(weights: Array) -> Array:
    """Integers in the proportions of `weights` (B, N), positive where those are."""
    scaled = weights * (_TOTAL_UNITS / weights.sum(-1, keepdims=True))
    units = np.ceil(scaled).astype(np.int64)
    units[np.arange(len(units)), units.argmax(-1)] += _TOTAL_UNITS - units.sum(-1)
    return units


def _fill_units(problem: Problem, units: Array) -> None:
    _, n, m = problem.shape
    if problem.a is None and problem.b is None:
        units[:, :n], units[:, n:] = m, n
        return
    a, b = (
        np.ones((1, size)) if weights is None else weights.double().numpy(force=True)
        for weights, size in ((problem.a, n), (problem.b, m))
    )
    if not all(w.min() >= 0 and 0 < w.sum(-1).min() <= w.sum() < np.inf for w in (a, b)):
        explain(problem)  # Even with validate=False, since the kernels index by these numbers.
    # Weights that are equal but for padding get small exact units, as if none had been given.
    even_a, even_b = (((w == w.max(-1, keepdims=True)) | (w == 0)).all(-1) for w in (a, b))
    even = (even_a & even_b)[:, None]
    count_a, count_b = ((w > 0).sum(-1, keepdims=True) for w in (a, b))
    units[:, :n] = np.where(even, (a > 0) * count_b, _quantised(a))
    units[:, n:] = np.where(even, (b > 0) * count_a, _quantised(b))


def blank_plans(batch: int, points: int, max_iter: int | None) -> Plans:
    plans = Plans(
        np.empty((batch, points), np.int64),
        np.zeros((batch, 2, points), np.int64),
        np.zeros((batch, 3, points)),
        np.zeros((batch, 4)),
        np.zeros((batch, 2), np.int64),
    )
    plans.budget[:, LIMIT] = min(max_iter or _UNLIMITED, _UNLIMITED)
    return plans


def new_plans(problem: Problem, max_iter: int | None) -> Plans:
    """Unsolved plans with the masses and caps of `problem`."""
    batch, n, m = problem.shape
    plans, lam = blank_plans(batch, n + m, max_iter), problem.lam
    _fill_units(problem, plans.units)
    plans.summary[:, CAP] = 2 * (lam.numpy(force=True) if isinstance(lam, Tensor) else lam)
    return plans
