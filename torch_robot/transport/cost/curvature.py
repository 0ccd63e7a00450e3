"""The product of the value's Hessian with a direction, summed over the kept pairs of a plan.

The gradient is the sum of `mass * grad(cost)` over the pairs. Along a direction it changes by
`mass * hessian(cost) @ direction`, and if the plan is entropic also by `d(mass) * grad(cost)`.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import send, widest_float
from torch_robot.transport.cost.products import chunks, lengths
from torch_robot.transport.problem import Problem


class Direction(NamedTuple):
    """A change of each problem's inputs, or of its gradients. None stands for no change."""

    x: Tensor | None = None  # (B, N, D)
    y: Tensor | None = None  # (B, M, D)
    matrix: Tensor | None = None  # (B, N, M)
    lam: Tensor | None = None  # (B,)


class _Pairs(NamedTuple):
    """A list of E kept pairs. The last two fields are (E, D), and None for a cost matrix."""

    batch: Tensor
    row: Tensor
    column: Tensor
    mass: Tensor
    cost_change: Tensor  # The change of the cap is subtracted, since it moves all pairs alike.
    gradient: Tensor | None  # The gradient of the cost in x.
    gradient_change: Tensor | None


def _derivatives(differences: Tensor, moves: Tensor, norm: int, p: float) -> tuple[Tensor, Tensor]:
    """The gradient of `|gaps| ** p`, and its Hessian times `moves`. All are (E, D).

    Where points coincide both are zero, except for the squared Euclidean cost, which is smooth.
    """
    if (norm, p) == (2, 2):
        return 2 * differences, 2 * moves
    distances = lengths(differences, norm)[:, None]
    apart, distances = distances > 0, distances.where(distances > 0, 1)
    unit = differences / distances if norm == 2 else differences.sign()
    along = unit * (unit * moves).sum(1, keepdim=True)
    change = (p - 1) * along + (moves - along if norm == 2 else 0)
    slope = p * distances ** (p - 1) * apart
    return slope * unit, slope / distances * change


class PlanCurvature:
    """`pieces` gives the rows, columns and masses (B, E) of the kept plan, a part at a time."""

    def __init__(
        self,
        problem: Problem,
        pieces: Callable[[], Iterable[tuple[Tensor, Tensor, Tensor]]],
        direction: Direction,
    ) -> None:
        self._problem, self._pieces, self._device = problem, pieces, problem.like.device
        self._dtype = widest_float(self._device)
        self._direction = Direction._make(
            None if change is None else change.to(self._device).to(self._dtype)
            for change in direction
        )

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self._dtype, device=self._device)

    def _described(self, batch: Tensor, row: Tensor, column: Tensor, mass: Tensor) -> _Pairs:
        problem, (dx, dy, d_matrix, d_lam) = self._problem, self._direction
        cost_change = torch.zeros_like(mass) if d_lam is None else -2 * d_lam[batch]
        if not problem.is_metric:
            if d_matrix is not None:
                cost_change = cost_change + d_matrix[batch, row, column]
            return _Pairs(batch, row, column, mass, cost_change, None, None)
        x, y = (points.expand(problem.shape[0], -1, -1) for points in problem.points)
        differences = x[batch, row].to(self._dtype) - y[batch, column].to(self._dtype)
        moves = torch.zeros_like(differences) if dx is None else dx[batch, row]
        moves = moves if dy is None else moves - dy[batch, column]
        gradient, change = _derivatives(differences, moves, problem.norm, problem.p)
        cost_change = cost_change + (gradient * moves).sum(1)
        return _Pairs(batch, row, column, mass, cost_change, gradient, change)

    def _pairs(self) -> Iterator[_Pairs]:
        for rows, columns, masses in self._pieces():
            for part in chunks(masses.nonzero(), max(self._problem.dimension, 1)):
                k, entry = part.unbind(1)
                index = torch.stack([k, rows[k, entry].long(), columns[k, entry].long()])
                mass = send(masses[k, entry].to(self._dtype), self._device)
                batch, row, column = send(index, self._device)
                yield self._described(batch, row, column, mass)

    def marginal_changes(self) -> tuple[Tensor, Tensor]:
        """The sums of `mass * d(cost)` over each row (B, N) and each column (B, M)."""
        batch, n, m = self._problem.shape
        rows, columns = self._zeros(batch, n), self._zeros(batch, m)
        for pairs in self._pairs():
            change = pairs.mass * pairs.cost_change
            rows = rows.index_put((pairs.batch, pairs.row), change, accumulate=True)
            columns = columns.index_put((pairs.batch, pairs.column), change, accumulate=True)
        return rows, columns

    def product(self, entropic: tuple[Tensor, Tensor, Tensor] | None = None) -> Direction:
        """Compute the Hessian's product with the direction.

        For an `entropic` plan, give its eps (B,) and the changes of its potentials f and g.
        """
        sums = {
            name: self._zeros(*change.shape)
            for name, change in self._direction._asdict().items()
            if change is not None
        }

        def add(name: str, index: tuple[Tensor, ...], amounts: Tensor) -> None:
            if name in sums:
                sums[name] = sums[name].index_put(index, amounts, accumulate=True)

        for k, i, j, mass, cost_change, gradient, gradient_change in self._pairs():
            mass_change = torch.zeros_like(mass)
            if entropic is not None:
                eps, df, dg = entropic
                mass_change = mass * (df[k, i] + dg[k, j] - cost_change) / eps[k]
            add("matrix", (k, i, j), mass_change)
            add("lam", (k,), -2 * mass_change)  # That gradient is twice the rejected mass.
            if gradient is not None and gradient_change is not None:
                change = mass[:, None] * gradient_change + mass_change[:, None] * gradient
                add("x", (k, i), change)
                add("y", (k, j), -change)
        return Direction(**sums)
