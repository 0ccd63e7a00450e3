"""An exact solution: at most N + M - 1 pairs under the cap, and the mass that is rejected."""

import sys
from collections.abc import Collection
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import distances
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import COUNT, LOST
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution

# A callable gives whole matrices, so matched pairs are read off the diagonals of small ones.
_DIAGONAL = 256


def _pair_in_order(supply: Array, demand: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and masses of the plan that pairs two sides off in their given order."""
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


class ExactSolution(Solution):
    solver, backend = "exact", "numba"

    def __init__(self, problem: Problem, plans: Plans, caps: Array) -> None:
        self._problem, self._plans, self._caps = problem, plans, caps
        self._n = problem.shape[1]

    def _kept(self) -> tuple[Array, Array, Array, Array]:
        """Problem, row, column and mass of each pair under the cap."""
        pairs, mass = self._plans.pairs, self._plans.real[:, 0]
        k, e = mass.nonzero()
        return k, pairs[k, 0, e], pairs[k, 1, e], mass[k, e]

    def _add_metric_cost(self, wanted: Collection[str], results: dict[str, Array]) -> None:
        problem, plans, batch = self._problem, self._plans, self._problem.shape[0]
        x, y = as_array(problem.points[0]), as_array(problem.points[1])
        results["x"] = np.empty((batch * ("x" in wanted), *x.shape[1:]), x.dtype)
        results["y"] = np.empty((batch * ("y" in wanted), *y.shape[1:]), y.dtype)
        given = (x, y, plans.pairs, plans.real, problem.norm, problem.p)
        task = partial(distances.pair_costs, *given, self._value, results["x"], results["y"])
        spread(task, batch, batch * x[0].size)

    def _add_matrix_cost(self, wanted: Collection[str], results: dict[str, Array]) -> None:
        matrix, shape = self._problem.like.numpy(force=True), self._problem.shape
        k, rows, columns, mass = self._kept()
        if "matrix" in wanted:
            results["matrix"] = np.zeros(shape, matrix.dtype)
            results["matrix"][k, rows, columns] = mass
        costs = np.broadcast_to(matrix, shape)[k, rows, columns]
        self._value += np.bincount(k, mass * costs, shape[0])

    def callable_cost(self, problem: Problem) -> Tensor:
        totals = []
        for k, count in enumerate(self._plans.summary[:, COUNT].astype(int)):
            one, total = problem.select(k, k + 1), problem.like.new_zeros(())
            pairs = torch.from_numpy(self._plans.pairs[k, :, :count]).split(_DIAGONAL, 1)
            masses = torch.from_numpy(self._plans.real[k, 0, :count]).split(_DIAGONAL)
            for (rows, columns), mass in zip(pairs, masses, strict=True):
                costs = call_cost(one.restrict(rows, columns))[0].diagonal()
                total = total + (mass.to(costs) * costs).sum()
            totals.append(total)
        return torch.stack(totals)

    def evaluate(self, wanted: Collection[str]) -> dict[str, Tensor]:
        problem, lost, real = self._problem, self._plans.summary[:, LOST], self._plans.real
        self._value = lost * np.minimum(self._caps, sys.float_info.max)
        results = {"a": real[:, 1, : self._n], "b": real[:, 1, self._n :], "lam": lost + lost}
        if problem.is_metric:
            self._add_metric_cost(wanted, results)
        elif problem.matrix is not None:
            self._add_matrix_cost(wanted, results)
        else:
            with torch.no_grad():
                self._value += self.callable_cost(problem).numpy(force=True)
        results["value"] = self._value.astype("f" if problem.like.dtype == torch.float32 else "d")
        return {name: torch.from_numpy(results[name]) for name in ("value", *wanted)}

    def all_rejected(self) -> bool:
        return 0 in self._plans.summary[:, COUNT].tolist()

    def _sides(self, field: int) -> tuple[Tensor, Tensor]:
        values = torch.from_numpy(self._plans.real[:, field].copy())
        return values[:, : self._n], values[:, self._n :]

    def potentials(self) -> tuple[Tensor, Tensor]:
        f, g = self._sides(1)
        padding = torch.from_numpy(self._plans.units == 0)
        no_x, no_y = padding[:, : self._n], padding[:, self._n :]
        # Low enough to be feasible against any cost that is not negative.
        low_f = -g.masked_fill(no_y, -torch.inf).amax(1, keepdim=True)
        f = torch.where(no_x, low_f, f)
        return f, torch.where(no_y, -f.amax(1, keepdim=True), g)

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self._sides(2)

    def bracket(self) -> tuple[Tensor, Tensor]:
        return torch.tensor(self._value), torch.tensor(self._value)

    def _entries(self, kept: bool) -> tuple[Tensor, Tensor]:
        """Indices (3, E) and masses of the plan. Any pairing of rejected mass costs the cap."""
        parts, n = [self._kept()], self._n
        for k in () if kept else np.flatnonzero(self._plans.summary[:, LOST]):
            units = self._plans.units[k]
            lost = np.rint(self._plans.real[k, 2] * units).astype(np.int64)
            rows, columns, flows = _pair_in_order(lost[:n], lost[n:])
            parts.append((np.full_like(rows, k), rows, columns, flows / units[:n].sum()))
        *indices, mass = (np.concatenate(field) for field in zip(*parts, strict=True))
        return torch.from_numpy(np.stack(indices)), torch.from_numpy(mass)

    def sparse_plan(self) -> Tensor:
        indices, mass = self._entries(kept=False)
        return torch.sparse_coo_tensor(indices, mass, self._problem.shape, check_invariants=False)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        indices, mass = self._entries(kept)
        k, rows, columns = indices.to(values.device)
        rows, columns = (columns, rows) if transpose else (rows, columns)
        batch, n, m = self._problem.shape
        out = values.new_zeros(batch, m if transpose else n, values.shape[2])
        moved = mass.to(values.dtype).to(values.device)[:, None] * values[k, columns]
        return out.index_put((k, rows), moved, accumulate=True)
