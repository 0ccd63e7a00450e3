"""Searching on the tensors' own device, from which only the short lists come back."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import download, upload
from torch_robot._types import Array
from torch_robot.kernels import keops
from torch_robot.kernels.cpu.geometry.best import Best, ranked
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.listed import costs_of_pairs
from torch_robot.transport.cost.products import middle
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.cost.torch_matrix import TorchCosts, trusted_costs
from torch_robot.transport.exact.multiscale.partner_search import Both, Search
from torch_robot.transport.problem import Problem


class DeviceSearch(Search):
    """A search with one upload and one download a call.

    The host ranks the lists again in double precision.
    """

    @abstractmethod
    def candidates(self, g: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` good columns for each row, with the best among them, and their costs."""

    def partners(self, nearly_done: bool) -> int:
        return 4 if nearly_done else 16

    @cached_property
    def _mirror(self) -> "DeviceSearch":
        return type(self)(self.problem.transposed(), self.cap)

    def _ranked(self, partner: Array, cost: Array, potential: Array) -> Best:
        best = ranked(partner, cost, cost - potential[partner], self._limit(potential))
        if self.cap == np.inf and (best.partner[:, 0] < 0).any():
            raise overflow_error(self.problem.like.dtype)
        return best

    @torch.no_grad()
    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        (offers,) = upload([g], self.problem.like)
        partner, cost = self.candidates(offers, min(count, len(g)))
        on_host = download([partner.int(), cost])
        return self._ranked(on_host[0], on_host[1], g)

    @torch.no_grad()
    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        offers, limit = upload([g, np.array([self._limit(g)])], self.problem.like)
        column, by_row = self.candidates(offers, min(count, len(g)))
        prices = (by_row - offers[column]).amin(1).minimum(limit)
        row, by_column = self._mirror.candidates(prices, min(count, len(f)))
        on_host = download([column.int(), by_row, row.int(), by_column])
        rows = self._ranked(on_host[0], on_host[1], g)
        f = rows.value[:, 0].copy()
        return rows, f, lambda: self._ranked(on_host[2], on_host[3], f)


class TorchSearch(DeviceSearch):
    """Searches in strips of the matrix, for any cost."""

    @cached_property
    def _costs(self) -> TorchCosts:
        return TorchCosts(self.problem)

    def candidates(self, g: Tensor, count: int) -> tuple[Tensor, Tensor]:
        partners, costs = [], []
        for rows in strips(self.problem):
            strip = self._costs.strip(rows)[0]
            partners.append((strip - g).topk(count, largest=False, sorted=False).indices)
            costs.append(strip.gather(1, partners[-1]))
        return torch.cat(partners), torch.cat(costs)


class MendedSearch(TorchSearch):
    """Searches by matrix products, whose rounding a Triton kernel mends.

    It is for many dimensions.
    """

    @cached_property
    def _costs(self) -> TorchCosts:
        return trusted_costs(self.problem, may_wait=False)


class _Streamed(DeviceSearch):
    """Searches by a kernel that holds no matrix, for named costs.

    The points are scaled to about one.
    """

    def __init__(self, problem: Problem, cap: float) -> None:
        super().__init__(problem, cap)
        (x,), (y,) = problem.points
        size = middle(torch.cat([x, y]).abs().amax(1), 0)
        self._unit = size.where(size > 0, 1).log2().round().exp2()
        self._x, self._y = x / self._unit, y / self._unit

    @abstractmethod
    def _columns(self, g: Tensor, count: int) -> Tensor: ...

    def candidates(self, g: Tensor, count: int) -> tuple[Tensor, Tensor]:
        unit = (self._unit**self.problem.p).clamp(min=torch.finfo(g.dtype).tiny)
        columns = self._columns(g / unit, count)
        rows = torch.arange(len(columns), device=g.device)[:, None].expand_as(columns)
        costs = costs_of_pairs(self.problem, rows.flatten(), columns.flatten())
        return columns, costs.view_as(columns)

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Raise unless this search finds the same best values as plain torch."""
        problem, g = problem.select(0, 1), np.sin(np.arange(problem.shape[2])) / 9
        ours, plain = (kind(problem, np.inf).of_rows(g, 4) for kind in (cls, TorchSearch))
        np.testing.assert_allclose(ours.value[:, 0], plain.value[:, 0], rtol=0, atol=1e-4)


class KeopsSearch(_Streamed):
    def _columns(self, g: Tensor, count: int) -> Tensor:
        return keops.best_columns(self._x, self._y, g, self.problem.norm, self.problem.p)[:, :count]


class TritonSearch(_Streamed):
    def _columns(self, g: Tensor, count: int) -> Tensor:
        from torch_robot.kernels.gpu.streamed_search import best_columns

        return best_columns(self._x, self._y, g, self.problem.norm, self.problem.p, count)
