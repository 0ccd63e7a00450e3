"""An entropic plan in Gibbs form: two scaling vectors, from which a back end makes the rest."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_robot._devices import no_autocast
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.coupling import Coupling, GibbsTerm, LinearMap, Piece
from torch_robot.transport.entropic.backends.fused import Fused
from torch_robot.transport.entropic.backends.interface import Backend, Scaling
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.entropic.derivatives.implicit import ImplicitPlan
from torch_robot.transport.problem import Problem


class GibbsPlan(Coupling):
    """The plan of a `scaling`, evaluated by back ends that sum over its rows and its columns."""

    def __init__(self, by_row: Backend, by_column: Backend, scaling: Scaling) -> None:
        self._backend, self._transposed, self._scaling = by_row, by_column, scaling
        self.shape, self._whole = by_row.problem.shape, scaling

    @staticmethod
    def of(term: GibbsTerm) -> "GibbsPlan":
        """The plan of `term` between the points of its problem, without its share."""
        _, n, m = term.problem.shape
        scaling = Scaling(term.u[:, :n], term.v[:, :m], term.beta)
        device = term.problem.like.device
        scaling = Scaling._make(part.to(device) for part in scaling)
        a, b = ((side > -torch.inf).float() for side in scaling[:2])
        problem = term.problem._replace(lam=term.cap.to(device) / 2, a=a, b=b)
        problem = with_finite_padding(problem).converted(term.cap.dtype)
        on_cpu = problem.like.is_cpu
        backend = (Fused if on_cpu else Plain)(CostTiles(problem, stored=False, by_numba=on_cpu))
        plan = GibbsPlan(backend, backend.transposed(), scaling)
        plan._whole = Scaling(term.u, term.v, term.beta)
        return plan

    def gibbs_terms(self) -> list[GibbsTerm]:
        share = torch.ones(self.shape[0], dtype=torch.float64, device="cpu")
        return [GibbsTerm(share, *self._whole, self._backend.cap, self._backend.problem)]

    def plan(self, kept: bool = False) -> Tensor:
        with no_autocast(self._scaling.u.device):
            return self._backend.dense(self._scaling, kept)

    def log_plan(self, kept: bool = False) -> Tensor:
        backend, scaling = self._backend, self._scaling
        with no_autocast(scaling.u.device):
            return backend.costs.map(lambda rows, tile: backend.logs(rows, tile, scaling, kept))

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        scaling = self._scaling.transposed() if transpose else self._scaling
        values = values.to(scaling.v.device).where(scaling.v[..., None] > -torch.inf, 0)
        with no_autocast(values.device):
            return (self._transposed if transpose else self._backend).apply(scaling, values, kept)

    def pieces(self) -> Iterator[Piece]:
        i, j = (torch.arange(size, device=self._scaling.u.device) for size in self.shape[1:])
        for rows, tile in self._backend.costs:
            mass = self._backend.masses(rows, tile, self._scaling, kept=True).flatten(1)
            row, column = torch.meshgrid(i[rows], j, indexing="ij")
            yield Piece(row.flatten().expand_as(mass), column.flatten().expand_as(mass), mass)

    def following(self, problem: Problem) -> LinearMap:
        return ImplicitPlan(problem, self, self._scaling, self._backend.dtype)
