"""The back end in plain torch, which also defines what every back end does."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.problem import Problem

# Entries in one tile: within a CPU's last cache, or enough to keep a GPU busy.
_TILE_CPU, _TILE_GPU = 2**20, 2**25
# A cost matrix is kept up to the first size, and up to the second in an eighth of free memory.
_ALWAYS_KEPT, _KEPT_BYTES = 2**24, 2**28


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


def _free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    try:
        return os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Only Linux tells.
        return float("inf")


class Tiled:
    """Reductions over the rows of a capped cost matrix, made in tiles and kept if it is small.

    Arguments may be of any float type, and sums are taken in that of the problem.
    """

    name = "torch"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dtype = problem, problem.like.dtype
        self.cap = problem.caps(self.dtype)
        batch, n, m = problem.shape
        size = batch * n * m * self.dtype.itemsize
        small = size <= _ALWAYS_KEPT or size <= min(_KEPT_BYTES, _free_bytes(self.cap.device) / 8)
        self._keeps = small
        self._kept: Tensor | None = None

    def transposed(self) -> "Tiled":
        other = type(self)(self.problem.transposed())
        if self._kept is not None:
            other._kept = self._transposed_costs(self._kept)
        return other

    def widened(self, dtype: torch.dtype) -> "Tiled":
        """The same reductions, with costs computed in `dtype` where they are ours to compute."""
        problem = self.problem
        if dtype == self.dtype or (problem.matrix is None and problem.function is not None):
            return self
        wide = {name: tensor.to(dtype) for name, tensor in problem.tensors().items()}
        return type(self)(problem.with_tensors(wide))

    def _transposed_costs(self, costs: Tensor) -> Tensor:
        return costs.mT

    def _costs(self, problem: Problem) -> Tensor:
        costs = torch_matrix.pairwise(problem, may_wait=self._keeps or self.cap.is_cpu)
        # Not `minimum`, so that the NaN of padding goes too.
        return torch.fmin(costs, self.cap[:, None, None])

    def strips(self) -> list[slice]:
        batch, n, m = self.problem.shape
        height = max((_TILE_CPU if self.cap.is_cpu else _TILE_GPU) // (batch * m), 1)
        # A product reads all of y for each strip, so strips must not be too thin.
        if self.problem.x is not None:
            height = max(height, min(self.problem.x.shape[2] // 2, 512))
        return [slice(top, top + height) for top in range(0, n, height)]

    def kept_costs(self) -> Tensor | None:
        if self._keeps and self._kept is None:
            self._kept = self._costs(self.problem)
        return self._kept

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Each strip of rows with its capped costs (B, rows, M)."""
        kept = self.kept_costs()
        for rows in self.strips():
            if kept is None:
                yield rows, self._costs(self.problem.restrict(rows, slice(None)))
            else:
                yield rows, kept[:, rows]

    def _exponents(self, costs: Tensor, v: Tensor, beta: Tensor) -> Tensor:
        v, beta = v.to(self.dtype), beta.to(self.dtype)
        return torch.addcmul(v[:, None], costs, beta[:, None, None], value=-1)

    def masses(self, rows: slice, costs: Tensor, plan: Scaling, kept: bool) -> Tensor:
        """One tile of the plan, or of its part under the cap."""
        exponents = self._exponents(costs, plan.v, plan.beta)
        mass = exponents.add_(plan.u[:, rows, None].to(self.dtype)).exp_()
        return mass.masked_fill_(costs >= self.cap[:, None, None], 0) if kept else mass

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        """log sum_j exp(v[j] - beta * cost[i, j]). Shapes: (B, M), (B,) -> (B, N)."""
        parts = []
        for _, costs in self.tiles():
            exponents = self._exponents(costs, v, beta)
            top = exponents.amax(2, keepdim=True)
            # The floor keeps exp away from subnormal numbers, which are slow.
            parts.append(exponents.sub_(top).clamp_(min=-80).exp_().sum(2).log_() + top[..., 0])
        return torch.cat(parts, dim=1)

    def c_transform(self, g: Tensor) -> Tensor:
        """min_j cost[i, j] - g[j]. Shapes: (B, M) -> (B, N)."""
        return torch.cat([(costs - g[:, None]).amin(2) for _, costs in self.tiles()], dim=1)

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        sums, pulls = [], []
        for rows, costs in self.tiles():
            mass = self.masses(rows, costs, plan, kept=False)
            near = torch.where(costs < self.cap[:, None, None], mass, 0)
            sums.append(torch.stack([near.sum(2), (mass - near).sum(2), (mass * costs).sum(2)]))
            if gradient:
                part = self.problem.restrict(rows, slice(None))
                pulls.append(torch_matrix.pull(part, torch_matrix.pull_weights(part, near, costs)))
        kept, lost, cost = torch.cat(sums, dim=2)
        return Moments(kept, lost, cost, torch.cat(pulls, dim=1) if gradient else None)

    def apply(self, plan: Scaling, values: Tensor, kept: bool) -> Tensor:
        """The plan times `values`. Shapes: (B, M, K) -> (B, N, K)."""
        values = values.to(self.cap)
        parts = [self.masses(rows, costs, plan, kept) @ values for rows, costs in self.tiles()]
        return torch.cat(parts, dim=1)

    def dense(self, plan: Scaling, kept: bool) -> Tensor:
        return torch.cat([self.masses(rows, costs, plan, kept) for rows, costs in self.tiles()], 1)
