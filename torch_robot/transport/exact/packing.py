"""Solving without padding and with equal points merged, and carrying the plans back."""

from typing import NamedTuple

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import packing
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem

_SAMPLED_POINTS = 96  # Duplicates are looked for among this many points before all are compared.


def may_repeat(problem: Problem) -> bool:
    """Whether a few points of some cloud share their sum, as equal ones must."""
    for clouds in map(as_array, problem.points):
        chosen = evenly(clouds.shape[1], _SAMPLED_POINTS)
        sums = clouds[:, chosen if isinstance(chosen, slice) else chosen.numpy()].sum(2)
        sums.sort()
        if (sums[:, 1:] == sums[:, :-1]).any():
            return True
    return False


class Packing(NamedTuple):
    """The packed form of a batch, as `kernels.cpu.geometry.packing` describes it."""

    problem: Problem  # The problem as it was given.
    given: Plans  # The plans of the given problem.
    place: Array
    plans: Plans  # The plans of the packed problems.
    is_assignment: Array  # (B,)

    @classmethod
    def of(cls, problem: Problem, given: Plans, merge: bool) -> "Packing":
        batch, n, m = problem.shape
        groups, place = np.empty((batch, (n + m) * merge), np.int64), np.empty_like(given.quanta)
        if merge:
            groups[:, :n], groups[:, n:] = (cells.label_equal(as_array(t)) for t in problem.points)
        plans, even = given.with_quanta(np.zeros_like(place)), np.empty(batch, bool)
        packing.place_points(groups, n, given.quanta, place, plans.quanta, plans.summary, even)
        return cls(problem, given, place, plans, even)

    def select(self, start: int, stop: int) -> "Packing":
        given, plans, part = (
            self.given.select(start, stop),
            self.plans.select(start, stop),
            slice(start, stop),
        )
        problem = self.problem.select(start, stop)
        return Packing(problem, given, self.place[part], plans, self.is_assignment[part])

    def costs(self) -> tuple[Array, Array]:
        """The given matrices (B or 1, N, M), and the packed ones with zeros after each."""
        problem = self.problem
        if problem.shares_costs:
            problem = problem._replace(shape=(1, *problem.shape[1:]), a=None, b=None)
        costs = cost_array(problem)
        out = np.zeros(self.problem.shape, costs.dtype)
        packing.pack_costs(costs, self.place, self.plans.summary, out)
        return costs, out

    def alone(self) -> tuple[Problem, Plans]:
        """For a batch of one, the packed problem at its own size, and pending plans for it."""
        n, (place,), rows = self.problem.shape[1], self.place, int(self.plans.rows[0])
        present, heads = np.flatnonzero(place >= 0), np.empty(place.max() + 1, np.int64)
        heads[place[present]] = present
        first, second = torch.from_numpy(heads).split([rows, len(heads) - rows])
        if heads[0] < n:
            problem = self.problem.restrict(first, second - n)
        else:
            problem = self.problem.transposed().restrict(first - n, second)
        return problem, self.given.with_quanta(self.plans.quanta[:, : len(heads)])

    def unpack(self, solved: Plans) -> None:
        """Fill in the given plans from the `solved` packed ones."""
        solved.rows[:] = self.plans.rows
        packing.unpack(self.place, self.problem.shape[1], *solved[:4], *self.given[:4])
