"""What the Sinkhorn loop asks of a back end."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_robot._precision import product
from torch_robot.transport.cost.partners import c_transform
from torch_robot.transport.cost.tiles import CostTiles

Self = TypeVar("Self", bound="Backend")


class Scaling(NamedTuple):
    """The plan exp(u[i] + v[j] - beta * cost[i, j]). Shapes: (B, N), (B, M), (B,)."""

    u: Tensor
    v: Tensor
    beta: Tensor

    def transposed(self) -> "Scaling":
        return Scaling(self.v, self.u, self.beta)


class Moments(NamedTuple):
    """Sums over each row of a plan. Shapes: (B, N), and (B, N, D) for the gradient in x."""

    kept: Tensor
    lost: Tensor
    cost: Tensor
    gradient: Tensor | None


def exponents(tile: Tensor, v: Tensor, beta: Tensor) -> Tensor:
    """v[j] - beta * tile[i, j], in the type of the tile."""
    v, beta = v.to(tile.dtype), beta.to(tile.dtype)
    return torch.addcmul(v[:, None], tile, beta[:, None, None], value=-1)


def log_of_sum(terms: Tensor, axis: int) -> Tensor:
    """`logsumexp` in four launches, where torch's takes nine."""
    return terms.amax(axis) - terms.log_softmax(axis).amax(axis)


class Backend(ABC):
    """Reductions over the rows of a capped cost matrix.

    A back end supplies the two that the loop repeats. Those that run once go through the tiles of
    `costs`, unless it knows better. Arguments may be of any float type, and sums are taken in that
    of the problem.
    """

    def __init__(self, costs: CostTiles) -> None:
        self.costs, self.problem, self.cap = costs, costs.problem, costs.cap
        self.dtype = costs.cap.dtype

    @abstractmethod
    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        """log sum_j exp(v[j] - beta * cost[i, j]). Shapes: (B, M), (B,) -> (B, N)."""

    @abstractmethod
    def moments(self, plan: Scaling, gradient: bool = False) -> Moments: ...

    def _with(self: Self, costs: CostTiles) -> Self:
        return type(self)(costs)

    def transposed(self: Self) -> Self:
        return self._with(self.costs.transposed())

    def widened(self: Self, dtype: torch.dtype) -> Self:
        costs = self.costs.widened(dtype)
        return self if costs is self.costs else self._with(costs)

    def c_transform(self, g: Tensor) -> Tensor:
        return c_transform(self.costs, g)

    def masses(self, rows: slice, tile: Tensor, plan: Scaling, kept: bool) -> Tensor:
        """One tile of the plan, or of its part under the cap."""
        mass = self.logs(rows, tile, plan, kept=False).exp_()
        return mass.masked_fill_(tile >= self.cap[:, None, None], 0) if kept else mass

    def logs(self, rows: slice, tile: Tensor, plan: Scaling, kept: bool) -> Tensor:
        """The logarithms of `masses`."""
        logs = exponents(tile, plan.v, plan.beta).add_(plan.u[:, rows, None].to(self.dtype))
        return logs.masked_fill_(tile >= self.cap[:, None, None], -torch.inf) if kept else logs

    def apply(self, plan: Scaling, values: Tensor, kept: bool) -> Tensor:
        """The plan times `values`. Shapes: (B, M, K) -> (B, N, K)."""
        values = values.to(self.cap)
        return self.costs.map(
            lambda rows, tile: product(self.masses(rows, tile, plan, kept), values)
        )

    def dense(self, plan: Scaling, kept: bool) -> Tensor:
        return self.costs.map(lambda rows, tile: self.masses(rows, tile, plan, kept))
