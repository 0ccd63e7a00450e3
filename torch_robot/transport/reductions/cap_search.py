"""Moving a given mass, through the capped problem whose plan keeps just that much.

The least cost of moving a mass is convex in it. A solve under a cap gives a point of that curve,
and the cap is the slope there. So a tangent bounds the cost from below, and a blend of two plans
from above. This secant search solves at the slope between its two best plans, until the bounds
meet.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import send, widest_float
from torch_robot.kernels.cpu.sinkhorn.schedule import TOL
from torch_robot.transport.checks.numbers import blocked_error
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.samples import sample
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.reductions.blend import Part
from torch_robot.transport.reductions.partial import Partial
from torch_robot.transport.route import Route
from torch_robot.transport.solution import Solution

Solve = Callable[[Problem, Options, Tensor | None], Solution]
_ROUNDING = 1e-13
_SAMPLE = 64  # The first cap is the median cost among this many points a side.
_NEARLY_ZERO = 2.0**-60  # This share of the first cap stands for zero.
# The first solves only locate the cap, so they stop at this gap.
_FIRST_GAP = 1e-3
# A gap under this is given up for an exact solve.
_FINEST_GAP = 1e-9


class _Point(NamedTuple):
    """A kept plan for each problem (B,): its mass and cost, and the cap and number of its solve."""

    mass: Tensor
    cost: Tensor
    cap: Tensor
    solve: Tensor

    def where(self, chosen: Tensor, other: "_Point") -> "_Point":
        return _Point._make(torch.where(chosen, *pair) for pair in zip(self, other, strict=True))


class _Search:
    """The state of the search, as doubles (B,) on the CPU.

    The plan `low` keeps too little mass, and `high` keeps enough.
    """

    def __init__(self, problem: Problem, tol: float, gap: float) -> None:
        most = torch.minimum(*problem.totals(widest_float(problem.like.device))).cpu().double()
        mass = problem.mass.cpu() if isinstance(problem.mass, Tensor) else problem.mass
        self.mass, self._tol, self._gap = most.clamp(max=mass), tol, gap
        zero = torch.zeros_like(most)
        self.low = self.tangent = _Point(zero, zero, zero, zero - 1)  # The empty plan.
        self.high = self.low._replace(mass=zero + math.inf)  # None is known yet.
        self.lower, self._growth = zero - math.inf, 2.0

    def share_of_high(self, low: _Point, high: _Point) -> Tensor:
        return ((self.mass - low.mass) / (high.mass - low.mass)).clamp(max=1)

    def blended(self, low: _Point, high: _Point) -> Tensor:
        cost = low.cost.lerp(high.cost, self.share_of_high(low, high))
        return cost.where(high.solve >= 0, math.inf)

    @property
    def upper(self) -> Tensor:
        return self.blended(self.low, self.high)

    def is_open(self) -> Tensor:
        return ~(self.upper - self.lower <= self._gap * self.lower.abs())

    def add(self, point: _Point, slack: Tensor) -> Tensor:
        """Take in a solve that is within `slack` of its optimum.

        Returns which problems its plan has helped.
        """
        lower = point.cost - slack + point.cap * (self.mass - point.mass)
        self.tangent = point.where(lower >= self.lower, self.tangent)
        self.lower = self.lower.maximum(lower)
        enough = point.mass >= self.mass * (1 - self._tol)
        low, high = point.where(~enough, self.low), point.where(enough, self.high)
        helped = (self.blended(low, high) < self.upper) | (high.solve < 0)
        self.low, self.high = low.where(helped, self.low), high.where(helped, self.high)
        return helped

    def next_cap(self) -> Tensor:
        low, high = self.low, self.high
        self._growth = min(self._growth**2, 2.0**32)
        raised = low.cap + (self._growth - 1) * low.cap.abs()
        return torch.where(high.solve < 0, raised, (high.cost - low.cost) / (high.mass - low.mass))


def _first_cap(problem: Problem) -> Tensor:
    costs = pairwise(sample(with_finite_padding(problem), _SAMPLE, by_mass=False)).flatten(1)
    usable = costs.where(costs.isfinite() & (costs != 0), math.nan).cpu().double()
    return usable.nanmedian(1).values.nan_to_num(1)


def _under_cap(problem: Problem, cap: Tensor) -> Problem:
    device = problem.like.device
    lam = cap.item() / 2 if len(cap) == 1 else send((cap / 2).to(widest_float(device)), device)
    return problem.with_terms(lam)


def _parts(solutions: dict[int, Solution], shares: list[tuple[_Point, Tensor]]) -> list[Part]:
    parts = [
        Part(torch.stack([share * (point.solve == k) for point, share in shares]).sum(0), solution)
        for k, solution in solutions.items()
    ]
    return [part for part in parts if part.share.any()]


def _inner_options(options: Options, route: Route) -> Options:
    first_gap = max(route.gap / 2, _FIRST_GAP) if route.gap else options.gap
    inner = options._replace(solver=route.solver, gap=first_gap)
    if route.solver == "exact" and options.solver != "exact":  # These were meant for Sinkhorn.
        return inner._replace(eps=None, tol=None, max_iter=None)
    return inner


def _next_gap(gap: float, goal: float, still_open: Tensor, helped: Tensor) -> float:
    """The gap for the next solve.

    It may be rough while the search's own relative gap, `still_open`, is wide.
    """
    fitting = max(goal / 2, still_open.nan_to_num(1, 1).min().item() / 16)
    gap = min(fitting, gap if helped.all() else gap / 4)
    return gap if gap > _FINEST_GAP else 0.0


@torch.no_grad()
def search(
    problem: Problem,
    options: Options,
    route: Route,
    start: Tensor | None,
    solve: Solve,
    bracket: Callable[[Problem], tuple[Tensor, Tensor]],
) -> Partial:
    """Solve by the solver of `route`, and to its gap. `bracket` is for an entropic result."""
    exact, tol, inner = route.solver == "exact", options.tol or TOL, _inner_options(options, route)
    state = _Search(problem, *((_ROUNDING, route.gap or _ROUNDING) if exact else (tol, tol)))
    cap = first = _first_cap(problem)
    solutions: dict[int, Solution] = {}
    for count in itertools.count():
        if not (cap < torch.finfo(problem.like.dtype).max / 4).all():
            raise blocked_error()
        solution = solutions[count] = solve(_under_cap(problem, cap), inner, start)
        cost, mass = solution.kept(cap)
        point = _Point(mass, cost, cap, torch.full_like(cap, count))
        lower, upper = torch.stack(solution.bracket()).cpu().double() if inner.gap else (cost, cost)
        helped = state.add(point, upper - lower)
        needed = torch.cat([state.low.solve, state.high.solve, state.tangent.solve]).tolist()
        solutions = {k: kept for k, kept in solutions.items() if k in needed}
        # Where an exact solve does not help, only rounding is left between the bounds.
        unfinished = state.is_open() & (helped | (upper > lower))
        if not unfinished.any():
            break
        if inner.gap:
            still_open = ((state.upper - state.lower) / state.lower).abs()[unfinished]
            gap = _next_gap(inner.gap, route.gap, still_open, helped[unfinished])
            inner = inner._replace(gap=gap)
        if not exact:
            inner = inner._replace(eps=solution.eps)
            start = None if inner.backend == "geomloss" else solution.potentials()[1]
        cap = state.next_cap().where(unfinished, cap)
        cap = cap.where(cap != 0, _NEARLY_ZERO * first.abs())

    share, lam = state.share_of_high(state.low, state.high), state.tangent.cap / 2
    parts = _parts(solutions, [(state.low, 1 - share), (state.high, share)])
    priced = _parts(solutions, [(state.tangent, torch.ones_like(share))])
    if exact:
        ends = torch.stack([state.lower.minimum(state.upper), state.upper])
        return Partial(problem, parts, priced, lam, state.upper, ends)
    prove = functools.partial(bracket, problem.snapshot())
    return Partial(problem, parts, priced, lam, state.lower, prove)
