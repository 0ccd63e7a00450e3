"""Assignments that are solved on the inputs' device, by the auction kernel."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import download, no_autocast
from torch_robot.transport.checks import self_test
from torch_robot.transport.checks.numbers import explain, finite_if_valid
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.coupling import Coupling, Piece, entries_of
from torch_robot.transport.exact.batch_solver import solve_exact
from torch_robot.transport.exact.plan_cost import cost_on_device, costs_of_entries
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem, on_cpu
from torch_robot.transport.route import Route, on_matrix
from torch_robot.transport.solution import Evaluation, Solution, Wanted

if TYPE_CHECKING:
    from torch_robot.kernels.gpu.auction import Auctioned

_LEAST_GAP = {torch.float32: 2.0**-20, torch.float64: 2.0**-36}  # A smaller one is rounding.
_MARGIN = 0.9  # The kernel aims at this share of the gap, which leaves room for rounding.
_STEPS_PER_POINT = 256  # The default budget. Ordinary clouds take under 20.
_LEAST_BUDGET = 2**14


class UnfinishedError(Exception):
    """The kernel ran out of steps or of digits. The CPU's solvers have more of both."""


def default_budget(size: int) -> int:
    return max(_STEPS_PER_POINT * size, _LEAST_BUDGET)


def _run_kernel(
    problem: Problem, caps: Tensor, gap: float, budget: int, stored: bool
) -> "Auctioned":
    from torch_robot.kernels.gpu import auction

    if not stored:
        x, y = (points.expand(len(caps), -1, -1) for points in problem.points)
        return auction.between_points(x, y, problem.norm, problem.p, caps, gap, budget)
    return auction.on_matrices(torch_matrix.pairwise(problem, may_wait=False), caps, gap, budget)


def _completed(columns: Tensor, rows: Tensor) -> Tensor:
    """A permutation (B, N), from a matching whose unmatched points are paired off in order."""
    free_columns = (rows >= 0).to(torch.uint8).argsort(dim=1, stable=True)
    turn = (columns < 0).cumsum(1).sub_(1).clamp_(min=0)
    return columns.where(columns >= 0, free_columns.gather(1, turn))


class DeviceAuction(Solution, Coupling):
    """A solution by the auction, whose value and gradients take no read from the device."""

    solver, backend, method = "exact", "triton", "auction"

    def __init__(self, problem: Problem, gap: float, budget: int, stored: bool) -> None:
        self._problem, self.shape, like = problem.map(Tensor.detach), problem.shape, problem.like
        self._gap, caps = max(gap, _LEAST_GAP[like.dtype]), problem.caps(like.dtype)
        with no_autocast(like.device):
            self._found = _run_kernel(self._problem, caps, _MARGIN * self._gap, budget, stored)
        self._columns = _completed(self._found.columns, self._found.rows)
        self._rows = torch.arange(self.shape[1], device=like.device).expand_as(self._columns)
        costs = costs_of_entries(self._problem, self._rows, self._columns)
        self._kept = (costs < caps[:, None]) & (costs > -torch.inf)
        self._value = costs.where(self._kept, caps[:, None]).double().mean(1)
        self._mass = self._kept.to(like.dtype) / self.shape[1]
        self._kept_on_host: Tensor | None = None

    def _is_within_gap(self, scale: Tensor) -> Tensor:
        found = self._found
        # If the kept pairs cost nothing, no gap is small beside them. A gap of the size of rounding
        # must then do.
        rounding = (scale == 0) * (4 * self.shape[1]) * found.least_tolerance
        return found.gap <= self._gap * scale + rounding

    @cached_property
    def converged(self) -> bool:  # type: ignore[override]
        return bool(self._is_within_gap(self._found.scale).all())

    def read_outcome(self, validate: bool) -> bool:
        """Check the inputs if asked to, and return whether even the cheap pairs are resolved.

        This is one read, which also tells `converged` and `all_rejected`.
        """
        within = [self._is_within_gap(scale) for scale in (self._found.scale, self._found.typical)]
        sign = finite_if_valid(self._problem) if validate else self._value.new_zeros(())
        flags = torch.stack([*within, self._value.isfinite()]).all(1)
        on_host = download([sign, flags, self._kept.sum(1)])
        if not math.isfinite(on_host[0].item()):
            explain(self._problem)
        self.converged, resolved, finite = on_host[1].tolist()
        self._kept_on_host = torch.from_numpy(on_host[2])
        return resolved and finite

    def evaluate(self, wanted: Wanted) -> Evaluation:
        found = Evaluation(self._value)
        if wanted.x or wanted.y or wanted.matrix:
            found = cost_on_device(self._problem, next(self.pieces()), wanted)
        slope = 2 * (~self._kept).to(self._mass.dtype).mean(1) if wanted.lam else None
        return found._replace(value=self._value.clone(), lam=slope)

    def iterations(self) -> int:
        return int(self._found.steps.max())

    def callable_cost(self, problem: Problem) -> Tensor:
        raise AssertionError("A callable without a matrix is solved on the CPU.")

    def all_rejected(self) -> bool:
        return self._kept_on_host is not None and not self._kept_on_host.all()

    def rejected_share(self) -> Tensor:
        kept = self._kept.sum(1) if self._kept_on_host is None else self._kept_on_host
        return 1 - kept.double() / self.shape[1]

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._found.f, self._found.g

    def _by_column(self, values: Tensor) -> Tensor:
        """Move each row's entry of `values` (B, N, K) to the place of its matched column."""
        return torch.take_along_dim(values, self._columns.argsort(dim=1)[..., None], 1)

    def rejected(self) -> tuple[Tensor, Tensor]:
        return ~self._kept, self._by_column(~self._kept[..., None])[..., 0]

    def bracket(self) -> tuple[Tensor, Tensor]:
        lower = (self._found.f + self._found.g).mean(1)
        lower = lower.clamp(min=0) if self._problem.is_metric else lower
        return lower.minimum(self._value), self._value

    def pieces(self) -> Iterator[Piece]:
        yield Piece(self._rows, self._columns, self._mass)

    def plan(self, kept: bool = False) -> Tensor:
        mass = self._mass if kept else torch.full_like(self._mass, 1 / self.shape[1])
        return mass.new_zeros(self.shape).scatter_(2, self._columns[..., None], mass[..., None])

    def rejected_entries(self) -> tuple[Tensor, Tensor]:
        rejected = (~self._kept).to(self._mass) / self.shape[1]
        return entries_of([Piece(self._rows, self._columns, rejected)])

    def coupling(self) -> Coupling:
        return self

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        mass = self._mass[..., None] if kept else 1 / values.shape[1]
        if transpose:
            return self._by_column(mass * values)
        return mass * torch.take_along_dim(values, self._columns[..., None], 1)


def _check_points(problem: Problem, stored: bool = False) -> None:
    """Raise unless the kernel's value is the CPU's. Where plans tie, their gradients may differ."""
    ours = DeviceAuction(problem, 0, default_budget(0), stored).evaluate(Wanted())
    route = on_matrix(problem, limits := Limits(), assignment=True)
    truth = solve_exact(on_cpu(problem), Options(), route, limits).evaluate(Wanted())
    torch.testing.assert_close(ours.value.cpu(), truth.value.double(), rtol=1e-5, atol=1e-6)


def _check_matrices(problem: Problem) -> None:
    _check_points(problem._replace(matrix=torch_matrix.pairwise(problem)), stored=True)


def solve_by_auction(problem: Problem, options: Options, route: Route) -> Solution:
    """Solve on the device.

    `max_iter` limits the steps, and without it an unfinished solve is given up if the device may be
    read.
    """
    stored = bool(route.stored_share)
    self_test.require("triton", _check_matrices if stored else _check_points, problem)
    budget = options.max_iter or default_budget(problem.shape[1])
    solution = DeviceAuction(problem, route.gap, budget, stored)
    if not route.may_wait or solution.read_outcome(options.validate):
        return solution
    if options.max_iter is None:
        raise UnfinishedError
    if not solution.converged:
        _checks.warn(
            f"The auction stopped short of gap={route.gap:g}, with max_iter={budget}. Raise "
            "max_iter, or leave it out. The result's lower and upper still bracket the distance.",
            _checks.ConvergenceWarning,
        )
    return solution
