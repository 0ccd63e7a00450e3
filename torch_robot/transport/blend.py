"""A solution whose plan is a weighted sum of the kept plans of others."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import send
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Piece, Solution


def scaled(share: Tensor, values: Tensor) -> Tensor:
    """Each problem's `values` (B, ...) times its `share` (B,), which is a double on the CPU."""
    share = send(share.to(values.dtype), values.device)
    return share.view(-1, *[1] * (values.ndim - 1)) * values


class Part(NamedTuple):
    share: Tensor  # (B,)
    solution: Solution


def weighted_sum(parts: list[Part], field: Callable[[Solution], Tensor]) -> Tensor:
    first, *others = (scaled(part.share, field(part.solution)) for part in parts)
    return sum((term.to(first) for term in others), first)


class Blend(Solution):
    """Mass that the parts reject stays where it is. They may have points beyond `shape`, last."""

    def __init__(self, shape: tuple[int, int, int], parts: list[Part]) -> None:
        self._shape, self._parts, last = shape, parts, parts[-1].solution
        self.solver, self.backend, self.eps = last.solver, last.backend, last.eps
        self.method = " and ".join(
            sorted({name for part in parts for name in part.solution.method.split(" and ")})
        )
        self.converged = all(part.solution.converged for part in parts)

    def iterations(self) -> int:
        return max(part.solution.iterations() for part in self._parts)

    def callable_cost(self, problem: Problem) -> Tensor:
        return weighted_sum(self._parts, lambda solution: solution.callable_cost(problem))

    def pieces(self) -> Iterator[Piece]:
        _, n, m = self._shape
        for share, solution in self._parts:
            for row, column, mass in solution.pieces():
                yield Piece(row, column, scaled(share, mass) * ((row < n) & (column < m)))

    def sparse_plan(self) -> Tensor:
        indices, masses = [], []
        for piece in self.pieces():
            k, e = piece.mass.nonzero().unbind(1)
            indices.append(torch.stack([k, piece.row[k, e], piece.column[k, e]]).cpu())
            masses.append(piece.mass[k, e].cpu().double())
        return torch.sparse_coo_tensor(
            torch.cat(indices, 1),
            torch.cat(masses),
            self._shape,
            device="cpu",
            check_invariants=False,
        )
