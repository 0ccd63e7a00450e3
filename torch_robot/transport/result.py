"""The result that users see."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat, _repr
from torch_robot._devices import send
from torch_robot.transport import dispatch
from torch_robot.transport.checks.arguments import as_tensor
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution

# The fields of a Problem and its Options. Torch 2.9 cannot carry named tuples over a graph break.
Unsolved = tuple[tuple[Any, ...], tuple[Any, ...]]


class Transport:
    """A solved problem, as `solve` and `solve_cost` return it.

    Shapes are given for one problem, and gain a leading axis B for a batch. Only `value` is
    differentiable in the inputs. The other fields are computed when first asked for.
    """

    def __init__(
        self,
        value: Tensor,
        solved: Solution | Unsolved,
        shape: tuple[int, int, int],
        batched: bool,
        lam: float | Tensor,
    ) -> None:
        self._value, self._solved, self._shape, self._batched = value, solved, shape, batched
        self._lam = lam.detach().clone() if isinstance(lam, Tensor) else lam

    @property
    def _solution(self) -> Solution:
        # The operator returns only what autograd needs, so other fields take a second solve.
        if not isinstance(self._solved, Solution):
            if _compat.is_transformed():
                raise RuntimeError("Inside vmap and torch.func only a Transport's value is known.")
            problem, options = self._solved
            self._solved = dispatch.solve_problem(Problem(*problem), Options(*options))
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
        """Half the cap: a number, or (B,) for a batch that was given a tensor."""
        return self._per_problem(self._lam) if isinstance(self._lam, Tensor) else self._lam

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

    def plan(self) -> Tensor:
        """The mass moved between each pair, rejected mass included. Shape: (N, M)."""
        return self._present(self._solution.plan())

    def sparse_plan(self) -> Tensor:
        """`plan()` as a coalesced COO tensor.

        An exact plan has at most N + M - 1 entries. One that stopped at a gap may have a few more.
        """
        return self._present(self._solution.sparse_plan()).coalesce()

    def _carried(self, values: Any, transpose: bool) -> tuple[Tensor, bool]:
        """`values` as (B, M, K), and whether they had no axis K."""
        batch, n, m = self._shape
        size, values = n if transpose else m, as_tensor("values", values, self._value.device)
        given, flat = tuple(values.shape), values.ndim == 1
        values = values[:, None] if flat else values
        if values.ndim < 2 or values.shape[:-1] not in ((size,), (1, size), (batch, size)):
            raise ValueError(
                f"values must have shape ({size},), ({size}, K) or ({batch}, {size}, K): one row "
                f"for each point of {'x' if transpose else 'y'}; got {given}."
            )
        return values.detach().to(self._value.dtype).expand(batch, size, -1), flat

    def apply_plan(self, values: Any, *, transpose: bool = False, kept: bool = False) -> Tensor:
        """`plan() @ values` without the dense plan. Shapes: (M,) -> (N,), or (M, K) -> (N, K).

        `transpose` carries values from x to y instead. `kept` leaves out rejected mass.
        """
        values, flat = self._carried(values, transpose)
        result = self._present(self._solution.apply(values, transpose, kept))
        return result[..., 0] if flat else result

    def barycentric_map(
        self, values: Any, *, transpose: bool = False, kept: bool = False
    ) -> Tensor:
        """For each point, the mean of `values` over where its mass goes; NaN if there is none.

        Arguments and shapes are those of `apply_plan`. With `values=y` it maps x onto y.
        """
        values, flat = self._carried(values, transpose)
        values = torch.cat([values, torch.ones_like(values[..., :1])], dim=-1)
        sums = self._present(self._solution.apply(values, transpose, kept))
        means = sums[..., :-1] / sums[..., -1:]
        return means[..., 0] if flat else means

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"value": self._value, "lam": self._lam}
        if isinstance(self._solved, Solution):  # Else the other fields would take a solve.
            shown |= {"method": self.method, "backend": self.backend}
            shown |= {} if self.eps is None else {"eps": self.eps}
            shown |= {"converged": self.converged}
        if not self._batched and isinstance(self._lam, Tensor):
            shown["lam"] = self._lam[0]
        return f"Transport({_repr.arguments(shown)})"
