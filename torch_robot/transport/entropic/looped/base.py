"""The solution that a compiled loop leaves, on the CPU or on a GPU.

At these sizes a call costs what its Python and its launches cost. So the value, the dense plan and
the commonest gradients come straight from the loop's own arrays, and only other questions set up a
`SoftPlan`.
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn import entries
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.coupling import LinearMap
from torch_robot.transport.entropic.backends.interface import Backend, Scaling
from torch_robot.transport.entropic.derivatives.implicit import ImplicitPlan
from torch_robot.transport.entropic.forwarding import Forwarding
from torch_robot.transport.entropic.marginal import marginals_of
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate
from torch_robot.transport.entropic.soft_plan import NO_MASS, SoftPlan, shortfall_of
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted


class Request(NamedTuple):
    eps: float | Tensor  # (B, 1)
    tol: float
    max_iter: int
    start: Tensor | None = None  # (B, M): a potential of y.
    is_symmetric: bool = False  # Whether the problem is between a cloud and itself.
    may_wait: bool = True
    progress: bool = False


def given_entries(problem: Problem, eps: float | Tensor) -> list[float | Tensor]:
    """The first entries of the records, each as one number or with one for each problem."""
    softness = [0.0 if rho is None else 1 / rho for rho in (problem.rho_x, problem.rho_y)]
    return [2 * problem.lam, eps[:, 0] if isinstance(eps, Tensor) else eps, *softness]


class Looped(Forwarding):
    def __init__(self, problem: Problem, request: Request) -> None:
        self._problem, self._request = problem, request
        self.padded: Problem | None = None  # As for a `SoftPlan`.

    @property
    @abstractmethod
    def records(self) -> Array:
        """A row for each problem, with the columns of `entries`. It reads the device."""

    @abstractmethod
    def _entry(self, entry: int) -> Tensor:
        """One column (B,) of the records, where the problem is."""

    @abstractmethod
    def _potentials(self) -> tuple[Tensor, Tensor, Tensor]:
        """f, g and `next_g`, as in an `Iterate`."""

    @abstractmethod
    def _scaling(self) -> Scaling:
        """The scaling of the plan, in the problem's type."""

    @abstractmethod
    def _backend_for(self, problem: Problem) -> Backend:
        """The back end that answers other questions."""

    @abstractmethod
    def _gradients(self, wanted: Wanted) -> dict[str, Tensor]:
        """Those of the wanted gradients in the points that the loop's own kernels can give."""

    @abstractmethod
    def _rejected_shares(self) -> Array:
        """`rejected_share` on the CPU."""

    @abstractmethod
    def vouches_for_input(self) -> bool:
        """Whether the solve has shown that all the numbers of the problem are valid."""

    @cached_property
    def worst(self) -> list[float]:
        """The highest of each entry of the records."""
        records = self.records
        return (records[0] if len(records) == 1 else records.max(0)).tolist()

    @property
    def eps(self) -> Tensor:  # type: ignore[override]
        return self._entry(entries.EPS)

    @property
    def g(self) -> Tensor:
        return self._potentials()[1]

    @cached_property
    def inner(self) -> SoftPlan:
        problem, request = with_finite_padding(self._problem), self._request
        by_row = self._backend_for(problem)
        rows, columns = marginals_of(problem, by_row, by_row.transposed())
        last = Iterate(*self._potentials(), self._entry(entries.ERROR)[:, None], iterations=0)
        goal = Goal(self.eps[:, None], request.tol, request.max_iter, None)
        solution = SoftPlan(rows, columns, last, goal, self.backend)
        solution.padded = self.padded
        return solution

    def balanced_potential(self) -> Tensor:
        return self.inner.balanced_potential()

    def iterations(self) -> int:
        return int(self.worst[entries.ITERATIONS])

    def shortfall(self) -> str | None:
        error, noise = self.worst[entries.ERROR], self.worst[entries.ROUNDING]
        return shortfall_of(error, noise, self._request.tol, self._request.max_iter)

    def following(self, problem: Problem) -> LinearMap:
        return ImplicitPlan(problem, _OwnPlan(self), self._scaling(), self._problem.like.dtype)

    def _evaluated(self, value: Tensor, wanted: Wanted) -> Evaluation:
        own = self._gradients(wanted) if wanted.x or wanted.y else {}
        if wanted.matrix:
            own["matrix"] = self.dense_plan(kept=True)
        if sum(wanted) == len(own):
            return Evaluation(value, **own)
        others = self.inner.evaluate(wanted._replace(**dict.fromkeys(own, False)))
        return others._replace(value=value, **own)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        return self._evaluated(self._entry(entries.VALUE), wanted)

    def all_rejected(self) -> bool:
        least = NO_MASS if self._problem.is_penalised else 0
        return bool(1 - self._rejected_shares().max() <= least)

    def rejected_share(self) -> Tensor:
        return torch.from_numpy(self._rejected_shares())


class _OwnPlan(LinearMap):
    """The plan of a `Looped`. Its dense form comes from the loop's arrays, with no `SoftPlan`."""

    def __init__(self, solution: Looped) -> None:
        self._solution = solution

    def plan(self, kept: bool = False) -> Tensor:
        return self._solution.dense_plan(kept)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        return self._solution.coupling().apply(values, transpose, kept)
