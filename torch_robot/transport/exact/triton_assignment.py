"""Exact assignment that stays on the inputs' device, through the Triton kernel."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import download
from torch_robot.kernels.cpu import detail, plan
from torch_robot.transport.checks import self_test
from torch_robot.transport.checks.numbers import explain, finite_if_sound
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.cost.gradient import direction, pull_weights
from torch_robot.transport.exact.batches import solve_exact
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.route import BY_MATRIX, Limits
from torch_robot.transport.solution import Evaluation, Piece, Solution, Wanted

# The side of the corner of each matrix that is read along with the checks.
_CORNER = 8


class TooWideError(Exception):
    """The costs span a wider range than the kernel resolves. The CPU solver refines them."""


class TritonAssignment(Solution):
    """Nothing here reads from the device, but for `validate` and `sparse_plan`."""

    solver, backend, method = "exact", "triton", "assignment"

    def __init__(self, problem: Problem, validate: bool) -> None:
        from torch_robot.kernels.gpu.assignment import assign

        self._problem, n = problem.map(Tensor.detach), problem.shape[1]
        costs = torch_matrix.pairwise(self._problem, may_wait=validate)
        self._caps = problem.caps(costs.dtype)
        # Any cap above the dearest pair rejects nothing, and a low one keeps rounding small.
        enough = 2 * costs.abs().amax((1, 2)) + torch.finfo(costs.dtype).tiny
        caps = torch.minimum(self._caps, enough)
        owners, self._g = assign(costs, caps)
        paid = costs.gather(1, owners.clamp(min=0)[:, None])[:, 0]
        self._kept_y = (owners >= 0) & (paid < caps[:, None])
        self._paid = torch.where(self._kept_y, paid, self._caps[:, None])
        # Rejected rows are paired off with the free columns in order, to make a permutation.
        matched = torch.zeros_like(owners).scatter_add_(
            1, owners.clamp(min=0), (owners >= 0).long()
        )
        free_rows, turn = matched.argsort(dim=1, stable=True), (owners < 0).cumsum(1) - 1
        self._rows = torch.where(owners >= 0, owners, free_rows.gather(1, turn.clamp(min=0)))
        self._columns = self._rows.argsort(dim=1)
        self._mass, self._stuck = self._kept_y.to(costs.dtype) / n, False
        if validate:
            self._validate(costs, caps)

    @classmethod
    def checked(cls, problem: Problem, validate: bool) -> "TritonAssignment":
        """The solution, once the kernel for this size has passed its test."""
        block = max(1 << (problem.shape[1] - 1).bit_length(), 32)
        self_test.require("triton", cls.check, problem, size=block // 2 + 1)
        return cls(problem, validate)

    @staticmethod
    def check(problem: Problem) -> None:
        """Raise unless the kernel agrees with the CPU solver."""
        ours = TritonAssignment(problem, validate=False).evaluate(Wanted())
        truth = solve_exact(on_cpu(problem), Options(), BY_MATRIX, Limits()).evaluate(Wanted())
        # Only the values: where plans tie, their gradients differ.
        torch.testing.assert_close(ours.value.cpu(), truth.value, rtol=1e-5, atol=1e-6)

    def _by_row(self, values: Tensor) -> Tensor:
        """From one entry for each column to one for each row."""
        return torch.take_along_dim(
            values, self._columns.view(*values.shape[:2], *[1] * (values.ndim - 2)), 1
        )

    def _pulls(self) -> Tensor:
        """The gradient in the row that is matched to each column. Shape: (B, N, D)."""
        problem, (x, y) = self._problem, self._problem.points
        gaps = torch.take_along_dim(x, self._rows[..., None], 1) - y
        weights = pull_weights(problem, self._mass, self._paid)[..., None]
        return torch.where(self._kept_y[..., None], weights * direction(gaps, problem.norm), 0)

    def _spread(self, mass: Tensor) -> Tensor:
        return mass.new_zeros(self._problem.shape).scatter_(1, self._rows[:, None], mass[:, None])

    def evaluate(self, wanted: Wanted) -> Evaluation:
        result = Evaluation(
            self._paid.mean(1),
            matrix=self._spread(self._mass) if wanted.matrix else None,
            lam=2 * (~self._kept_y).to(self._paid.dtype).mean(1) if wanted.lam else None,
        )
        if not (wanted.x or wanted.y):
            return result
        pulls = self._pulls()
        return result._replace(
            x=self._by_row(pulls) if wanted.x else None, y=-pulls if wanted.y else None
        )

    def iterations(self) -> int:
        return self._problem.shape[1]  # One search for each row.

    def callable_cost(self, problem: Problem) -> Tensor:
        raise AssertionError("A callable without a matrix is solved on the CPU.")

    def _validate(self, costs: Tensor, caps: Tensor) -> None:
        """Check the inputs, the range of the costs and for a zero gradient, all in one read."""
        kept = self._paid.where(self._kept_y & (self._paid > 0), torch.inf)
        cheapest = kept.topk(min(2, kept.shape[1]), largest=False).values[:, -1]
        figures = torch.stack([self._caps, caps, cheapest, self._mass.sum(1)])
        corner = costs[:, :_CORNER, :_CORNER]
        sign, read, sample = download([finite_if_sound(self._problem), figures, corner])
        if not math.isfinite(sign.item()):
            explain(self._problem)
        summary = np.zeros((len(sample), plan.SUMMARY_SIZE))
        summary[:, [plan.CAP, plan.WORKING_CAP, plan.NEXT_CHEAPEST]] = read[:3].T
        problem = self._problem
        rounded = problem.is_metric and problem.norm == 2 and costs.dtype == torch.float32
        if np.isinf(read[1]).any() or detail.find_unseen(
            sample, summary, False, rounded, summary[:, 0].copy()
        ):
            raise TooWideError
        self._stuck = not read[3].all()

    def all_rejected(self) -> bool:
        return self._stuck

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._by_row(self._paid - self._g), self._g

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self._by_row(~self._kept_y), ~self._kept_y

    def bracket(self) -> tuple[Tensor, Tensor]:
        return self._paid.mean(1), self._paid.mean(1)

    def pieces(self) -> Iterator[Piece]:
        columns = torch.arange(self._rows.shape[1], device=self._rows.device)
        yield Piece(self._rows, columns.expand_as(self._rows), self._mass)

    def plan(self, kept: bool = False) -> Tensor:
        whole = torch.full_like(self._mass, 1 / self._mass.shape[1])
        return self._spread(self._mass if kept else whole)

    def sparse_plan(self) -> Tensor:
        return self.plan().to_sparse()

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        mass = self._mass[..., None] if kept else 1 / values.shape[1]
        if transpose:
            return mass * torch.take_along_dim(values, self._rows[..., None], 1)
        return self._by_row(mass * values)
