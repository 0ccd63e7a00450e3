"""The result that users see."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _compat, _repr
from torch_robot._devices import send
from torch_robot.transport import dispatch
from torch_robot.transport.checks.arguments import as_tensor
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.sampling import draw_pairs
from torch_robot.transport.solution import Coupling, Solution

# The fields of a Problem and its Options. Torch 2.9 cannot carry named tuples over a graph break.
Unsolved = tuple[tuple[Any, ...], tuple[Any, ...]]


class Transport:
    """A solved problem, as `solve` and `solve_cost` return it.

    Shapes are given for one problem, and gain a leading axis B for a batch. Only `value` is
    differentiable in the inputs, unless a method is asked to be. The other fields are computed when
    first asked for. With `mass` or `unbalanced`, rejected mass stays put, and is in no plan.
    """

    def __init__(
        self, value: Tensor, solved: Solution | Unsolved, problem: Problem, batched: bool
    ) -> None:
        self._value, self._solved, self._batched = value, solved, batched
        self._shape, lam = problem.shape, problem.lam if problem.mass is None else None
        self._lam = lam.detach().clone() if isinstance(lam, Tensor) else lam
        # An entropic plan can be differentiated later, if its inputs are still as they were.
        entropic = isinstance(solved, Solution) and solved.solver != "exact"
        self._inputs = (problem, _compat.versions(problem.inputs())) if entropic else None

    @property
    def _solution(self) -> Solution:
        # The operator returns only what autograd needs, so other fields take a second solve.
        if not isinstance(self._solved, Solution):
            if _compat.is_transformed():
                raise RuntimeError("Inside vmap and torch.func only a Transport's value is known.")
            problem, options = Problem(*self._solved[0]), Options(*self._solved[1])
            self._solved = dispatch.solve_problem(problem, options)
            self._inputs = problem, _compat.versions(problem.inputs())
        return self._solved

    def _present(self, tensor: Tensor) -> Tensor:
        tensor, device = tensor.to(self._value.dtype), self._value.device
        tensor = tensor.to(device) if tensor.is_sparse else send(tensor, device)
        return tensor if self._batched else tensor[0]

    @property
    def value(self) -> Tensor:
        """The cost of the plan, or from Sinkhorn the entropic distance. Shape: ()."""
        return self._value

    @property
    def solver(self) -> str:
        """`"exact"` or `"sinkhorn"`."""
        return self._solution.solver

    @property
    def backend(self) -> str:
        """The back end that ran."""
        return self._solution.backend

    @property
    def method(self) -> str:
        """What ran: `"line"`, `"assignment"`, `"simplex"`, `"shortlist"` or `"sinkhorn"`.

        If the problems of a padded batch took different ones, they are joined by `" and "`.
        """
        return self._solution.method

    def _per_problem(self, values: Tensor) -> float | Tensor:
        return self._present(values.expand(self._shape[0])) if self._batched else values.item()

    @property
    def eps(self) -> float | Tensor | None:
        """Sinkhorn's temperature: a number, or (B,) for a batch. None if the solve was exact."""
        eps = self._solution.eps
        return None if eps is None else self._per_problem(eps)

    @property
    def lam(self) -> float | Tensor:
        """Half the cap: a number, or (B,) for a batch that was given a tensor or a `mass`.

        With a `mass` it is a `lam` at which this plan is the kept part of an optimal one.
        """
        lam = self._solution.lam if self._lam is None else self._lam
        assert lam is not None
        return self._per_problem(lam) if isinstance(lam, Tensor) else lam

    @property
    def iterations(self) -> int:
        """What `max_iter` counts, for the problem that took most."""
        return self._solution.iterations()

    @property
    def converged(self) -> bool:
        """Whether every problem of the batch met the tolerance."""
        return self._solution.converged

    @cached_property
    def potentials(self) -> tuple[Tensor, Tensor]:
        """The dual variables f (N,) and g (M,). If exact, f[i] + g[j] <= the capped cost."""
        f, g = self._solution.potentials()
        return self._present(f), self._present(g)

    @cached_property
    def _rejected(self) -> list[Tensor]:
        return [self._present(side).clamp(0, 1) for side in self._solution.rejected()]

    @property
    def rejected_x(self) -> Tensor:
        """The share of each point's mass, 0 to 1, that moves at the cap. Shape: (N,)."""
        return self._rejected[0]

    @property
    def rejected_y(self) -> Tensor:
        """The same for the points of y. Shape: (M,)."""
        return self._rejected[1]

    @cached_property
    def _bracket(self) -> list[Tensor]:
        return [self._present(end) for end in self._solution.bracket()]

    @property
    def lower(self) -> Tensor:
        """A lower bound on the exact distance, converged or not, up to rounding. Shape: ()."""
        return self._bracket[0]

    @property
    def upper(self) -> Tensor:
        """An upper bound on the exact distance, converged or not, up to rounding. Shape: ()."""
        return self._bracket[1]

    def _coupling(self, differentiable: bool) -> Coupling:
        solution = self._solution
        if not _checks.flag("differentiable", differentiable) or self._inputs is None:
            return solution
        problem, versions = self._inputs
        if _compat.versions(problem.inputs()) != versions:
            raise RuntimeError(
                "An input has been changed in place since this solve, so differentiable=True would "
                "give wrong gradients. Solve again."
            )
        return solution.following(problem)

    def plan(self, *, differentiable: bool = False) -> Tensor:
        """The mass moved between each pair, rejected mass included. Shape: (N, M).

        A `differentiable` plan passes gradients to costs, points, weights and `lam`, in memory that
        does not depend on the iterations. It must be entropic.
        """
        if differentiable and self.solver == "exact":
            raise ValueError(
                "differentiable=True needs an entropic plan, since small changes of the costs "
                "leave an exact one as it is. Solve with solver='sinkhorn'."
            )
        return self._present(self._coupling(differentiable).plan())

    def sparse_plan(self) -> Tensor:
        """`plan()` as a coalesced COO tensor.

        An exact plan has at most N + M - 1 entries. One that stopped at a gap may have a few more.
        """
        return self._present(self._solution.sparse_plan()).coalesce()

    def sample_pairs(
        self, n: int, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Rows (n,) and columns (n,) of pairs drawn from the kept plan, with replacement.

        Rejected mass is never drawn, so neither are outliers.
        """
        pieces, shape = self._solution.pieces(), (self._shape[0], _checks.count("n", n, least=0))
        rows, columns = send(draw_pairs(pieces, shape, generator), self._value.device)
        return (rows, columns) if self._batched else (rows[0], columns[0])

    def _carried(self, values: Any, transpose: bool, tracked: bool) -> tuple[Tensor, torch.Size]:
        """`values` as (B, M, K), and the shape that each point's had."""
        batch, n, m = self._shape
        size, values = n if transpose else m, as_tensor("values", values, self._value.device)
        may_be_batched = values.ndim == 3 or (values.ndim > 3 and self._batched)
        if not (may_be_batched and values.shape[:2] in ((1, size), (batch, size))):
            if values.shape[:1] != (size,):
                raise ValueError(
                    f"values must have shape ({size},), ({size}, K, ...) or ({batch}, {size}, K, "
                    f"...): one entry for each point of {'x' if transpose else 'y'}; "
                    f"got {tuple(values.shape)}."
                )
            values = values[None]
        flat = (values if tracked else values.detach()).unsqueeze(-1).flatten(2)
        return flat.to(self._value.dtype).expand(batch, size, -1), values.shape[2:]

    def apply_plan(
        self,
        values: Any,
        *,
        transpose: bool = False,
        kept: bool = False,
        differentiable: bool = False,
    ) -> Tensor:
        """`plan() @ values` without the dense plan. Shapes: (M, ...) -> (N, ...).

        `transpose` carries values from x to y instead. `kept` leaves out rejected mass. With
        `differentiable`, gradients reach `values`, and through an entropic plan its inputs too.
        In a batch, values whose first two axes are (B, M) are each problem's own.
        """
        values, each = self._carried(values, transpose, differentiable)
        moved = self._present(self._coupling(differentiable).apply(values, transpose, kept))
        return moved.reshape(*moved.shape[:-1], *each)

    def barycentric_map(
        self,
        values: Any,
        *,
        transpose: bool = False,
        kept: bool = False,
        differentiable: bool = False,
    ) -> Tensor:
        """For each point, the mean of `values` over where its mass goes; NaN if there is none.

        Arguments and shapes are those of `apply_plan`. With `values=y` it maps x onto y. Points
        with NaN pass on no gradient.
        """
        values, each = self._carried(values, transpose, differentiable)
        values = torch.nn.functional.pad(values, (0, 1), value=1)
        sums = self._present(self._coupling(differentiable).apply(values, transpose, kept))
        moves = sums[..., -1:] > 0
        means = (sums[..., :-1] / sums[..., -1:].where(moves, 1)).where(moves, torch.nan)
        return means.reshape(*means.shape[:-1], *each)

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"value": self._value, "lam": self._lam}
        if isinstance(self._solved, Solution):  # Else the other fields would take a solve.
            shown |= {"lam": self.lam} if self._lam is None else {}
            shown |= {"method": self.method, "backend": self.backend}
            shown |= {} if self.eps is None else {"eps": self.eps}
            shown |= {"converged": self.converged}
        if not self._batched and isinstance(self._lam, Tensor):
            shown["lam"] = self._lam[0]
        return f"Transport({_repr.arguments(shown)})"


def kept_plan(result: Transport) -> Tensor:
    """The differentiable plan of the mass that moves under the cap."""
    return result._present(result._coupling(differentiable=True).plan(kept=True))
