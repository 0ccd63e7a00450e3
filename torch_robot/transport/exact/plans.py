"""The arrays that the exact kernels read and fill for a batch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import record
from torch_robot.kernels.cpu.support.budget import STEP_LIMIT, STEPS, WORK, WORK_LIMIT
from torch_robot.transport.checks.numbers import explain
from torch_robot.transport.problem import Problem

TOTAL_QUANTA = 2**61
UNLIMITED = 2**62
# The summary and the budget with which a problem starts.
_PENDING = np.eye(record.SUMMARY_SIZE)[[record.PENDING]]
_UNSPENT = np.zeros((1, 4), np.int64)
_UNSPENT[0, [STEP_LIMIT, WORK_LIMIT]] = UNLIMITED


class Entries(NamedTuple):
    """Pairs of one problem, and the mass that each moves."""

    row: Array
    column: Array
    mass: Array

    def where(self, chosen: Array) -> "Entries":
        return Entries(self.row[chosen], self.column[chosen], self.mass[chosen])

    def by_point(self, n: int, m: int) -> Array:
        """The mass that they move for each point. Shape: (n + m,)."""
        points = np.concatenate([self.row, n + self.column])
        return np.bincount(points, np.tile(self.mass, 2), n + m).astype(np.float64)


def is_more_than_rounding(flow: Array, of_point: Array, total: int) -> Array:
    """Whether each `flow` counts, beside the `total` mass or beside the mass of its own point."""
    return (flow > record.NEGLIGIBLE * total) | (flow >= record.NEGLIGIBLE_OF_POINT * of_point)


def pair_in_order(supply: Array, demand: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and quanta of the plan that pairs two sides off in their given order."""
    rows, columns = np.flatnonzero(supply), np.flatnonzero(demand)
    if not len(rows) or not len(columns):
        return rows[:0], columns[:0], supply[:0]
    given, taken = supply[rows].cumsum(), demand[columns].cumsum()
    ends = np.union1d(given, taken)
    ends = ends[ends <= min(given[-1], taken[-1])]
    return (
        rows[given.searchsorted(ends)],
        columns[taken.searchsorted(ends)],
        np.diff(ends, prepend=0),
    )


def rejected_in_order(quanta: Array, rejected: Array, n: int) -> tuple[Tensor, Tensor]:
    """Indices (3, E) and masses of pairs for the `rejected` shares (B, N + M) of the `quanta`.

    Any pairing of rejected mass costs the cap, so the two sides are paired off in order.
    """
    parts = []
    for k, (own, share) in enumerate(zip(quanta, rejected, strict=True)):
        lost = np.rint(share * own).astype(np.int64)
        rows, columns, flows = pair_in_order(lost[:n], lost[n:])
        parts.append((np.full_like(rows, k), rows, columns, flows / own[:n].sum()))
    *indices, mass = (np.concatenate(field) for field in zip(*parts, strict=True))
    return torch.from_numpy(np.stack(indices)), torch.from_numpy(mass)


class Plans(NamedTuple):
    """The plans of a batch. Points are numbered with the N rows first, then the M columns.

    The fields are packed, because each array that a kernel takes adds to the cost of a call.
    Everything else goes through the properties, which are views that can be written to.
    """

    quanta: Array  # (B, N + M): masses as integers. Under a cap, both sides have one total.
    pairs: Array  # (B, 2, N + M)
    real: Array  # (B, 3, N + M)
    summary: Array  # (B, record.SUMMARY_SIZE)
    budget: Array  # (B, 4)

    @property
    def row(self) -> Array:
        """The row of each pair that moves mass under the cap.

        Shape: (B, N + M), like the next four.
        """
        return self.pairs[:, 0]

    @property
    def column(self) -> Array:
        return self.pairs[:, 1]

    @property
    def mass(self) -> Array:
        """The mass of each pair, and zero after the last one."""
        return self.real[:, record.MASS]

    @property
    def potential(self) -> Array:
        return self.real[:, record.POTENTIAL]

    @property
    def rejected(self) -> Array:
        """The share of each point's mass that moves at the cap."""
        return self.real[:, record.REJECTED]

    @property
    def cap(self) -> Array:
        """Twice lam. Shape: (B,), like all that follow."""
        return self.summary[:, record.CAP]

    @property
    def working_cap(self) -> Array:
        """The cap that kernels solve at. They lower it where that changes no plan."""
        return self.summary[:, record.WORKING_CAP]

    @property
    def pending(self) -> Array:
        return self.summary[:, record.PENDING]

    @property
    def lost(self) -> Array:
        """The mass that moves at the cap."""
        return self.summary[:, record.LOST]

    @property
    def slack(self) -> Array:
        """By how much the plan may cost more than the optimum."""
        return self.summary[:, record.SLACK]

    @property
    def pair_count(self) -> Array:
        return self.summary[:, record.COUNT]

    @property
    def moved(self) -> Array:
        """The share of the lighter side that has to move, or zero if the cap decides that."""
        return self.summary[:, record.MOVED]

    @property
    def rows(self) -> Array:
        """The number of rows of a packed problem, and zero for any other."""
        return self.summary[:, record.ROWS]

    @property
    def steps(self) -> Array:
        """Bids, augmentations and pivots so far."""
        return self.budget[:, STEPS]

    @property
    def step_limit(self) -> Array:
        return self.budget[:, STEP_LIMIT]

    @property
    def work(self) -> Array:
        return self.budget[:, WORK]

    @property
    def work_limit(self) -> Array:
        return self.budget[:, WORK_LIMIT]

    def with_quanta(self, quanta: Array) -> "Plans":
        """Pending plans for other masses, with the same terms and the same budget."""
        plans = blank_plans(quanta, self.cap, self.budget)
        plans.moved[:] = self.moved
        return plans

    def select(self, start: int, stop: int) -> "Plans":
        if stop - start == len(self.quanta):
            return self
        return Plans(*(array[start:stop] for array in self))

    def entries(self, k: int) -> Entries:
        """The pairs under the cap in problem k."""
        count = int(self.pair_count[k])
        return Entries(self.row[k, :count], self.column[k, :count], self.mass[k, :count])

    def rewrite(self, n: int, kept: Entries, lost: Array) -> None:
        """Give a batch of one the pairs `kept`, and for each point the rejected mass `lost`."""
        count, points = len(kept.mass), len(lost)
        self.mass[0, count:] = 0
        self.row[0, :count], self.column[0, :count], self.mass[0, :count] = kept
        whole = lost + kept.by_point(n, points - n)
        self.rejected[0] = lost / np.where(whole > 0, whole, 1)
        self.pair_count[0], self.lost[0] = count, max(lost[:n].sum(), lost[n:].sum())

    def rewrite_from_balanced(self, n: int, entries: Entries) -> None:
        """Do as `rewrite` does, from a plan whose extra row and column take the rejected mass."""
        m = self.quanta.shape[1] - n
        rejected = (entries.row == n) | (entries.column == m)
        lost = np.delete(entries.where(rejected).by_point(n + 1, m + 1), [n, -1])
        self.rewrite(n, entries.where(~rejected), lost)

    def quanta_to_move(self, n: int) -> int:
        """The number of quanta that have to move, in a batch of one whose mass is given."""
        lighter = min(self.quanta[0, :n].sum(), self.quanta[0, n:].sum())
        return max(int(self.moved[0] * lighter), 1)

    def limit_steps(self, max_iter: int | None) -> None:
        if max_iter is not None:
            self.step_limit[:] = min(max_iter, UNLIMITED)

    def check_steps(self) -> None:
        if (self.steps > self.step_limit).any():
            raise RuntimeError(
                f"The exact solver reached max_iter={self.step_limit[0]} before it was finished. "
                "Raise max_iter, or leave it out: the solver always ends."
            )

    def reopen(self) -> None:
        """Make the plans pending, at their own caps."""
        self.working_cap[:], self.pending[:] = self.cap, True

    def is_assignment(self, n: int) -> bool:
        """Whether the batch has n points of equal mass on both sides."""
        quanta = self.quanta
        return 2 * n == quanta.shape[1] and not np.count_nonzero(quanta - quanta[:, :1])


def quantised(weights: Array) -> Array:
    """Integers in the proportions of `weights` (B, N), positive where those are."""
    scaled = weights * (TOTAL_QUANTA / weights.sum(-1, keepdims=True))
    quanta = np.ceil(scaled).astype(np.int64)
    quanta[np.arange(len(quanta)), quanta.argmax(-1)] += TOTAL_QUANTA - quanta.sum(-1)
    return quanta


def host_weights(problem: Problem) -> list[Array]:
    """The weights a and b as arrays in double precision, not normalised."""

    def on_host(weights: Tensor | None, size: int) -> Array:
        return np.ones((1, size)) if weights is None else weights.cpu().double().numpy(force=True)

    return [on_host(problem.a, problem.shape[1]), on_host(problem.b, problem.shape[2])]


def _quanta(problem: Problem) -> Array:
    batch, n, m = problem.shape
    quanta = np.empty((batch, n + m), np.int64)
    if problem.a is None and problem.b is None:
        quanta[:, :n], quanta[:, n:] = m, n
        return quanta
    a, b = host_weights(problem)
    if not all(w.min() >= 0 and 0 < w.sum(-1).min() <= w.sum() < np.inf for w in (a, b)):
        explain(problem)  # Even with validate=False, since the kernels index by these numbers.
    # Weights that are equal but for padding get small exact quanta, as if none had been given.
    even_a, even_b = (((w == w.max(-1, keepdims=True)) | (w == 0)).all(-1) for w in (a, b))
    even = (even_a & even_b)[:, None]
    if not even.all():
        quanta[:, :n], quanta[:, n:] = quantised(a), quantised(b)
    if even.any():
        count_a, count_b = ((w > 0).sum(-1, keepdims=True) for w in (a, b))
        np.copyto(quanta[:, :n], (a > 0) * count_b, where=even)
        np.copyto(quanta[:, n:], (b > 0) * count_a, where=even)
    return quanta


def blank_plans(quanta: Array, cap: Array | float, budget: Array | None = None) -> Plans:
    """Pending plans for the masses `quanta`. With a `budget`, their steps count against it."""
    batch, points = quanta.shape
    summary = _PENDING.repeat(batch, 0)
    summary[:, record.CAP] = summary[:, record.WORKING_CAP] = cap
    if budget is None:
        budget = _UNSPENT.repeat(batch, 0)
    pairs, real = np.zeros((batch, 2, points), np.int64), np.zeros((batch, 3, points))
    return Plans(np.ascontiguousarray(quanta), pairs, real, summary, budget)


def new_plans(problem: Problem, max_iter: int | None) -> Plans:
    """Pending plans with the masses and caps of `problem`."""
    lam = problem.lam.numpy(force=True) if isinstance(problem.lam, Tensor) else problem.lam
    plans = blank_plans(_quanta(problem), 2 * lam)
    plans.limit_steps(max_iter)
    return plans
