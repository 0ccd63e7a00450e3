"""The solution of an unbalanced problem with no points on one side, or on both."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot.transport.coupling import Coupling, Piece
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Solution, Wanted


class Empty(Solution, Coupling):
    """A solution in which nothing moves, so each unit of mass on the other side costs lam."""

    backend, method = "torch", "empty"

    def __init__(self, problem: Problem, solver: str) -> None:
        self._problem, self.solver, self.shape = problem.snapshot(), solver, problem.shape
        dtype = widest_float(problem.like.device)
        self.lam = self._lam = problem.caps(dtype) / 2
        self._total = torch.add(*problem.totals(dtype))

    def _zeros(self, *shape: int) -> Tensor:
        return self._lam.new_zeros(len(self._lam), *shape)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        (_, n, m), dimension = self._problem.shape, self._problem.dimension
        points = self._zeros(n, dimension), self._zeros(m, dimension)
        gradients = *points, self.plan(), *self.potentials(), self._total, self._zeros()
        chosen = (found if want else None for found, want in zip(gradients, wanted, strict=False))
        return Evaluation(self._lam * self._total, *chosen)

    def callable_cost(self, problem: Problem) -> Tensor:
        return torch.add(*(points[..., :0].sum((1, 2)) for points in problem.points))

    def all_rejected(self) -> bool:
        return False

    def rejected_share(self) -> Tensor:
        return self._zeros()

    def iterations(self) -> int:
        return 0

    def potentials(self) -> tuple[Tensor, Tensor]:
        f, g = (self._zeros(size) + self._lam[:, None] for size in self._problem.shape[1:])
        return f, g

    def rejected(self) -> tuple[Tensor, Tensor]:
        def with_mass(weights: Tensor | None, size: int) -> Tensor:
            return self._zeros(size) + (1 if weights is None else weights > 0)

        problem = self._problem
        return with_mass(problem.a, problem.shape[1]), with_mass(problem.b, problem.shape[2])

    def bracket(self) -> tuple[Tensor, Tensor]:
        return self._lam * self._total, self._lam * self._total

    def plan(self, kept: bool = False) -> Tensor:
        matrix = self._problem.matrix
        return self._zeros(*self._problem.shape[1:]) + (0 if matrix is None else matrix)

    def coupling(self) -> Coupling:
        return self

    def pieces(self) -> Iterator[Piece]:
        nothing = self._zeros(1)
        yield Piece(nothing.long(), nothing.long(), nothing)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        plan = self.plan().to(values)
        return (plan.mT if transpose else plan) @ values

    def following(self, problem: Problem) -> "Empty":
        following = Empty(problem, self.solver)
        following._problem = problem  # Its plan is then joined to the graph of the matrix.
        return following
