"""An exact solution: at most N + M - 1 pairs under the cap, and the mass that is rejected."""

import copy
import sys
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, send, upload, widest_float
from torch_robot._types import Array
from torch_robot.transport.cost.listed import costs_of_pairs
from torch_robot.transport.cost.partners import price_massless
from torch_robot.transport.coupling import Coupling, Piece, SparseCoupling
from torch_robot.transport.exact.axes import low_rank
from torch_robot.transport.exact.plan_cost import (
    add_cost_of_matrix,
    add_cost_of_points,
    cost_on_device,
)
from torch_robot.transport.exact.plans import Plans, rejected_in_order
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Solution, Wanted


class SparsePlan(Solution, SparseCoupling):
    solver = "exact"

    def __init__(
        self, problem: Problem, plans: Plans, method: str, backend: str, costs: Array | None = None
    ) -> None:
        """Hold solved `plans`.

        Padding is priced only when that is asked for, from a copy of the points or from their
        `costs`.
        """
        self._problem, self._plans, self.method, self.backend = problem, plans, method, backend
        self.shape, self._n = problem.shape, problem.shape[1]
        self._value: Array | Tensor | None = None
        weighted = problem.a is not None or problem.b is not None
        self._padded: Problem | None = None
        if weighted and not plans.quanta.all():
            if costs is not None:
                problem = problem._replace(x=None, y=None, matrix=torch.from_numpy(costs))
            self._padded = problem.snapshot()

    def at_points(self, problem: Problem) -> "SparsePlan | None":
        moved = copy.copy(self)
        moved._problem, moved._value = self._problem._replace(x=problem.x, y=problem.y), None
        if self._padded is not None:
            moved._padded = moved._problem.snapshot()
        return moved if low_rank.holds_for(problem, self._problem, self._plans) else None

    def callable_cost(self, problem: Problem) -> Tensor:
        counts, like = self._plans.pair_count.astype(int).tolist(), problem.like
        pairs, mass = upload([self._plans.pairs, self._plans.mass], like)
        totals = [
            (mass[k, :count] * costs_of_pairs(problem.select(k, k + 1), *pairs[k, :, :count])).sum()
            for k, count in enumerate(counts)
        ]
        return torch.stack(totals)

    def _on_host(self, wanted: Wanted, at_cap: Array) -> Evaluation:
        problem, plans, value = self._problem, self._plans, at_cap
        grad_x = grad_y = grad_matrix = None
        if problem.is_metric:
            x, y = as_array(problem.points[0]), as_array(problem.points[1])
            metric = problem.norm, problem.p
            grad_x, grad_y = add_cost_of_points(value, x, y, plans, *metric, wanted.x, wanted.y)
        elif problem.matrix is not None:
            grad_matrix = add_cost_of_matrix(value, problem, plans, wanted.matrix)
        else:
            value += self._cost_of_callable().numpy(force=True)
        self._value = value
        return Evaluation(
            torch.from_numpy(value.astype("f" if problem.like.dtype == torch.float32 else "d")),
            torch.from_numpy(grad_x) if wanted.x else None,
            torch.from_numpy(grad_y) if wanted.y else None,
            torch.from_numpy(grad_matrix) if wanted.matrix else None,
            torch.from_numpy(plans.potential[:, : self._n]) if wanted.a else None,
            torch.from_numpy(plans.potential[:, self._n :]) if wanted.b else None,
            torch.from_numpy(2 * plans.lost) if wanted.lam else None,
        )

    def _on_device(self, wanted: Wanted, at_cap: Array) -> Evaluation:
        """Evaluate on the problem's device. Only the plan's entries are uploaded, in one copy."""
        problem, plans = self._problem, self._plans
        used = slice(max(int(plans.pair_count.max()), 1))
        arrays = [plans.pairs[:, :, used].astype(np.int32), plans.mass[:, used]]
        arrays += [
            at_cap,
            2 * plans.lost,
            plans.potential[:, : None if wanted.a or wanted.b else 1],
        ]
        pairs, mass, rejected_cost, slope, potential = upload(arrays, problem.like)
        if problem.is_metric or problem.matrix is not None:
            found = cost_on_device(problem, Piece(pairs[:, 0], pairs[:, 1], mass), wanted)
        else:
            found = Evaluation(self._cost_of_callable())
        self._value = value = found.value + rejected_cost
        return found._replace(
            value=value.clone(),
            a=potential[:, : self._n] if wanted.a else None,
            b=potential[:, self._n :] if wanted.b else None,
            lam=slope if wanted.lam else None,
        )

    @torch.no_grad()
    def _cost_of_callable(self) -> Tensor:
        return self.callable_cost(self._problem)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        at_cap = self._plans.lost * np.minimum(self._plans.cap, sys.float_info.max)
        return (self._on_host if self._problem.like.is_cpu else self._on_device)(wanted, at_cap)

    def all_rejected(self) -> bool:
        return 0 in self._plans.pair_count.tolist()

    def rejected_share(self) -> Tensor:
        return torch.from_numpy(self._plans.lost.copy())

    def iterations(self) -> int:
        return int(self._plans.steps.max())

    def _by_side(self, values: Array) -> tuple[Tensor, Tensor]:
        """Split `values` (B, N + M) into those of x and those of y."""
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
        if self._value is None:
            self.evaluate(Wanted())
        upper = self._value if isinstance(self._value, Tensor) else torch.from_numpy(self._value)
        return upper - upload([self._plans.slack], upper)[0], upper.clone()

    def coupling(self) -> Coupling:
        return self

    def rejected_entries(self) -> tuple[Tensor, Tensor] | None:
        return rejected_in_order(self._plans.quanta, self._plans.rejected, self._n)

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
