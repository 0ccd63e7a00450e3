"""An exact solution: at most N + M - 1 pairs under the cap, and the mass that is rejected."""

import copy
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, send, upload, widest_float
from torch_robot.kernels.cpu import distances
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.cost.listed import costs_of_pairs
from torch_robot.transport.cost.partners import price_massless
from torch_robot.transport.exact.plans import Plans, pair_in_order
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Piece, Solution, Wanted

_NOT_YET = np.empty(0)


class SparsePlan(Solution):
    solver = "exact"

    def __init__(self, problem: Problem, plans: Plans, method: str, backend: str) -> None:
        self._problem, self._plans, self.method, self.backend = problem, plans, method, backend
        self._n = problem.shape[1]
        self._value: Array = _NOT_YET
        weighted = problem.a is not None or problem.b is not None
        self._padded = problem.snapshot() if weighted and not plans.units.all() else None

    def _kept(self) -> tuple[Array, Array, Array, Array]:
        """Problem, row, column and mass of each pair under the cap."""
        plans = self._plans
        k, e = plans.mass.nonzero()
        return k, plans.row[k, e], plans.column[k, e], plans.mass[k, e]

    def _add_metric_cost(self, wanted: Wanted) -> tuple[Array, Array]:
        """Add the kept pairs' cost to the value. Returns the gradients, empty unless wanted."""
        problem, plans, batch = self._problem, self._plans, self._problem.shape[0]
        x, y = as_array(problem.points[0]), as_array(problem.points[1])
        grad_x = np.zeros((batch * wanted.x, *x.shape[1:]), x.dtype)
        grad_y = np.zeros((batch * wanted.y, *y.shape[1:]), y.dtype)
        given = (x, y, plans.pairs, plans.real, problem.norm, problem.p)
        task = partial(distances.pair_costs, *given, self._value, grad_x, grad_y)
        spread(task, batch, batch * x[0].size)
        return grad_x, grad_y

    def _add_matrix_cost(self, wanted: Wanted) -> Array | None:
        """The same for a given matrix, whose gradient is the kept plan."""
        matrix, shape = self._problem.like.numpy(force=True), self._problem.shape
        k, rows, columns, mass = self._kept()
        costs = np.broadcast_to(matrix, shape)[k, rows, columns]
        self._value += np.bincount(k, mass * costs, shape[0])
        if not wanted.matrix:
            return None
        gradient = np.zeros(shape, matrix.dtype)
        gradient[k, rows, columns] = mass
        return gradient

    def callable_cost(self, problem: Problem) -> Tensor:
        counts, like = self._plans.pair_count.astype(int).tolist(), problem.like
        pairs, mass = upload([self._plans.pairs, self._plans.mass], like)
        totals = [
            (mass[k, :count] * costs_of_pairs(problem.select(k, k + 1), *pairs[k, :, :count])).sum()
            if count
            else like.new_zeros(())
            for k, count in enumerate(counts)
        ]
        return torch.stack(totals)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        problem, plans = self._problem, self._plans
        self._value = plans.lost * np.minimum(plans.cap, sys.float_info.max)
        grad_x = grad_y = grad_matrix = None
        if problem.is_metric:
            grad_x, grad_y = self._add_metric_cost(wanted)
        elif problem.matrix is not None:
            grad_matrix = self._add_matrix_cost(wanted)
        else:
            with torch.no_grad():
                self._value += self.callable_cost(problem).numpy(force=True)
        value = self._value.astype("f" if problem.like.dtype == torch.float32 else "d")
        return Evaluation(
            torch.from_numpy(value),
            torch.from_numpy(grad_x) if wanted.x else None,
            torch.from_numpy(grad_y) if wanted.y else None,
            torch.from_numpy(grad_matrix) if wanted.matrix else None,
            torch.from_numpy(plans.potential[:, : self._n]) if wanted.a else None,
            torch.from_numpy(plans.potential[:, self._n :]) if wanted.b else None,
            torch.from_numpy(2 * plans.lost) if wanted.lam else None,
        )

    def all_rejected(self) -> bool:
        return 0 in self._plans.pair_count.tolist()

    def iterations(self) -> int:
        return int(self._plans.steps.max())

    def _by_side(self, values: Array) -> tuple[Tensor, Tensor]:
        """From one entry for each point (B, N + M) to those of x and those of y."""
        copy = torch.from_numpy(values.copy())
        return copy[:, : self._n], copy[:, self._n :]

    def potentials(self) -> tuple[Tensor, Tensor]:
        f, g = self._by_side(self._plans.potential)
        if self._padded is None:
            return f, g
        device = self._padded.like.device
        f, g = (send(side.to(widest_float(device)), device) for side in (f, g))
        return price_massless(self._padded, f, g)

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self._by_side(self._plans.rejected)

    def bracket(self) -> tuple[Tensor, Tensor]:
        if self._value is _NOT_YET:
            self.evaluate(Wanted())
        return torch.from_numpy(self._value - self._plans.slack), torch.from_numpy(
            self._value.copy()
        )

    def _entries(self, kept: bool) -> tuple[Tensor, Tensor]:
        """Indices (3, E) and masses of the plan. Any pairing of rejected mass costs the cap."""
        parts, n = [self._kept()], self._n
        for k in () if kept else np.flatnonzero(self._plans.lost):
            units = self._plans.units[k]
            lost = np.rint(self._plans.rejected[k] * units).astype(np.int64)
            rows, columns, flows = pair_in_order(lost[:n], lost[n:])
            parts.append((np.full_like(rows, k), rows, columns, flows / units[:n].sum()))
        *indices, mass = (np.concatenate(field) for field in zip(*parts, strict=True))
        return torch.from_numpy(np.stack(indices)), torch.from_numpy(mass)

    def pieces(self) -> Iterator[Piece]:
        plans = self._plans
        yield Piece(*map(torch.from_numpy, (plans.row, plans.column, plans.mass)))

    def kept(self, cap: Tensor) -> tuple[Tensor, Tensor]:
        # The cap can dwarf the kept mass's cost, so that is not found by a subtraction.
        free = copy.copy(self)
        free._plans = self._plans._replace(summary=self._plans.summary.copy())
        free._plans.lost[:] = 0
        free.evaluate(Wanted())
        return free.bracket()[1].cpu().double(), torch.from_numpy(self._plans.mass.sum(1))

    def plan(self, kept: bool = False) -> Tensor:
        return self.sparse_plan(kept).to_dense()

    def sparse_plan(self, kept: bool = False) -> Tensor:
        indices, mass = self._entries(kept)
        return torch.sparse_coo_tensor(
            indices, mass, self._problem.shape, device="cpu", check_invariants=False
        )

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        indices, mass = self._entries(kept)
        k, rows, columns = send(indices, values.device)
        rows, columns = (columns, rows) if transpose else (rows, columns)
        batch, n, m = self._problem.shape
        out = values.new_zeros(batch, m if transpose else n, values.shape[2])
        moved = send(mass.to(values.dtype), values.device)[:, None] * values[k, columns]
        return out.index_put((k, rows), moved, accumulate=True)
