"""Multiscale column generation: solving in linear memory, on a short list of pairs that grows.

An optimal plan has fewer than N + M pairs. A search finds each point's best partners under the
present potentials, which proves a lower bound. A solve on the listed pairs gives a real plan, which
is an upper bound. The two take turns until the bounds meet, starting from a coarser level's result.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best
from torch_robot.kernels.cpu.support.record import WASTEFUL_CAP
from torch_robot.transport.exact.multiscale.finest import Finest
from torch_robot.transport.exact.multiscale.levels import Coarser, Level, Solved, Start
from torch_robot.transport.exact.multiscale.list_solver import ListSolver
from torch_robot.transport.exact.multiscale.pair_list import PairList
from torch_robot.transport.exact.multiscale.searcher import Searcher
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.watch import Watch
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Route

# The number of partners that are listed for a point doubles once in this many rounds.
_ROUNDS_TO_DOUBLE = 6
_MOST_PARTNERS = 64  # It grows up to this.
_RANDOM_PARTNERS = 6
_STALLED = 0.5  # A round has stalled if over this share of the violated rows remain.
_EXCHANGES = 8  # It then lists this many more partners for each of them.
_POOR = 0.05  # A list is poor while more than this share of the rows have better pairs outside it.
_SHRINK = 30  # In a round on a poor list, the solve's tolerance falls by only this factor.
_COARSE_GAIN = 30  # A coarse level is done once it has closed its first gap by this factor.
_FEW_VIOLATED = 0.3  # Without a gap, it is done once under this share of the rows could improve.
_EXACT = 2.0**-42  # The last tolerance of all is this share of a typical cost in the plan.
_BLURRED = 2.0**-30  # A solve is repeated if rounding could hide this share of the kept cost.


class _Pricing(NamedTuple):
    """What one search over all pairs found."""

    solved: Solved  # The plan, with the better of the lower bounds that the search proves.
    rows: Best
    columns: Best | None  # None if the columns did not search.
    f: Array  # The row potentials under which the columns searched.
    violated: Array  # (N,): which rows have a better pair than any that is listed.


class _Rounds:
    """Column generation on one level. `final` says that no finer level follows.

    Each round searches all pairs under the present potentials, which proves a lower bound. It then
    lists the violated pairs, and solves on the list, which lowers the upper bound.

    For example, say that the listed plan costs 1.10, and the search proves 1.00. With a gap of 1%
    that is not enough, so the list grows. It is solved to a tolerance that starts at half the slack
    of 0.10. If the plan then costs 1.02 and the next search proves 1.015, the level is done.
    """

    def __init__(
        self, level: Level, start: Start, gap: float, final: bool, solver: ListSolver
    ) -> None:
        self._level, self._start, self._final, self._solver = level, start, final, solver
        self._list, self._search = PairList(level, start.flows), level.search()
        self._gap, self._scale, self._f, self._g = gap, start.scale, start.f, start.g
        self._round, self._violated_share = 0, 1.0
        self._asked = self._tolerance = math.inf  # The last solve's tolerance, as asked and as met.

    def _is_enough(self, solved: Solved) -> bool:
        return solved.slack <= self._gap * max(solved.scale - solved.slack, 0)

    def _allowance(self) -> float:
        """How much a search may overlook."""
        return self._gap * self._scale / 8

    def _finest_tolerance(self, solved: Solved) -> float:
        return _EXACT * self._list.typical_cost(solved)

    def _price(self) -> Solved | _Pricing:
        """Search all pairs. Returns a `Solved` as soon as the level is done."""
        pairs, search, g, first = self._list, self._search, self._g, self._round == 0
        listed, search.cap = pairs.row_minima(g), pairs.cap
        count = search.partners(self._violated_share < _POOR) << self._round // _ROUNDS_TO_DOUBLE
        count, f = min(count, _MOST_PARTNERS), self._f if first else listed
        rows, f, search_columns = search.of_both(f, g, count, self._allowance())
        solved = pairs.bounds(rows.value[:, 0], g)._replace(untouched=first)
        # A sample stands for its level only roughly in any case.
        if first and not self._final and self._gap:
            error = solved.relative_gap if self._level.in_tree_order else 0.3
            self._gap = max(0.8 * self._gap, error / _COARSE_GAIN)
        if self._is_enough(solved):
            return solved
        finest = self._finest_tolerance(solved)
        violated = pairs.beaten(rows, g, listed - finest)
        if not violated.any() and self._tolerance <= 2 * finest:
            return solved._replace(slack=0.0, untouched=False)
        # Far points can make up all of a gap. An exact solve needs a good start for the others too.
        if not (self._final or self._gap or first) and violated.mean() < _FEW_VIOLATED:
            return solved
        # The columns' search would now add few pairs, and their bound serves only a gap.
        if not (self._gap or first or search.is_slow) and violated.mean() < _POOR:
            return _Pricing(solved, rows, None, f, violated)
        columns = search_columns()
        if (other := pairs.bounds(f, columns.value[:, 0])).slack < solved.slack:
            solved = other._replace(untouched=first)
        return solved if self._is_enough(solved) else _Pricing(solved, rows, columns, f, violated)

    def _tolerances(self, found: _Pricing) -> tuple[float, float, float]:
        """The first, last and finest tolerance of a solve. It ends no higher than the last did."""
        solved, rows, violated = found.solved, found.rows, self._violated_share
        begin, floor = solved.slack / 2, self._finest_tolerance(solved)
        if self._round == 0 and not self._level.in_tree_order:  # Then the first plan is arbitrary.
            widths = (rows.value[:, -1] - rows.value[:, 0])[rows.partner[:, -1] >= 0]
            begin = min(begin, float(np.median(widths[widths > 0]))) if widths.any() else begin
        needed = max(0.7 * self._gap * min(solved.scale, 2 * self._scale or math.inf), floor)
        shrink = _SHRINK ** ((1 if violated > _POOR else 3) * (1 + self._search.is_slow))
        end = min(max(needed, begin / shrink), self._asked / (1 if violated else 2))
        end = float(max(end, floor))
        return (begin if begin > 1.4 * end else end), end, floor

    def _improve(self, found: _Pricing) -> None:
        """List the pairs that the search found, and solve on the list."""
        pairs, first = self._list, self._round == 0
        before, self._violated_share = self._violated_share, float(found.violated.mean())
        if not first and self._violated_share > _STALLED * before:
            pairs.add_exchanges(found.violated, self._g, _EXCHANGES)
        pairs.add(found.rows, found.violated | first, found.columns, None if first else found.f)
        if first and self._search.is_slow:
            pairs.add_at_random(_RANDOM_PARTNERS)
        tolerances = self._tolerances(found)
        given = pairs, found.solved.g, self._violated_share, tolerances
        self._g, self._tolerance = self._solver.solve(*given)
        self._asked, self._scale, self._round = tolerances[1], pairs.scale(), self._round + 1

    def run(self) -> Solved:
        pairs, f, g = self._list, self._f, self._g
        if self._level.problem.is_metric and pairs.cost() == 0:
            return pairs.bounds(np.zeros_like(f), np.zeros_like(g))._replace(untouched=True)
        self._scale = min(self._scale, pairs.scale())
        if self._start.may_do:
            solved = pairs.bounds(self._search.of_rows(g, 1, self._allowance()).value[:, 0], g)
            if self._is_enough(solved):
                return solved._replace(untouched=True)
        while isinstance(found := self._price(), _Pricing):
            self._solver.watch.note(gap=f"{found.solved.relative_gap:.1e}")
            self._improve(found)
        return found


def _solve_level(
    level: Level, gap: float, limits: Limits, solver: ListSolver, final: bool = True
) -> Solved:
    _, n, m = level.problem.shape
    if max(n, m) <= limits.coarsest_side:
        start = Start(level.plan_in_order(), np.zeros(n), np.zeros(m), 0.0)
    else:
        coarser = Coarser(level, limits)
        solved = _solve_level(coarser.level, gap, limits, solver, final=False)
        level, start = level._replace(cap=solved.cap), coarser.start_from(solved)
    return _Rounds(level, start, gap, final, solver).run()


def _solve_sharply(level: Level, gap: float, limits: Limits, solver: ListSolver) -> Solved:
    """Solve, and again at a lower cap if the rounding of large potentials blurs the kept costs.

    No chain of kept pairs costs as much as that cap, so the same plans are optimal under it.
    """
    solved = first = _solve_level(level, gap, limits, solver)
    while level.moved is None and solved.blur > max(gap, _BLURRED) * solved.scale > 0:
        enough = 2 * sum(level.problem.shape[1:]) * float(abs(solved.cost[solved.kept]).max())
        if WASTEFUL_CAP * enough > solved.cap:
            break
        solved = _solve_level(level._replace(cap=enough), 0.0, limits, solver)
    if solved is first or solved.flows.quanta[solved.kept].sum() == level.supply.sum():
        return solved
    # Rejected mass is priced at the first cap.
    return solved._replace(f=first.f, g=first.g, slack=first.slack)


def solve_shortlist(
    problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool
) -> str:
    least = limits.bounded_from if route.backend == "numba" else limits.bounded_from_on_device
    searcher = Searcher(route.backend, route.sharded, bounded_from=least)
    planar = problem.is_metric and problem.dimension <= 2
    for k in range(problem.shape[0]):
        one = plans.select(k, k + 1)
        finest = Finest(problem.select(k, k + 1), one, searcher)
        with Watch.over(one, progress) as watch:
            solver = ListSolver(watch, planar and not one.is_assignment(problem.shape[1]))
            finest.record(_solve_sharply(finest.level, route.gap, limits, solver))
    return "shortlist"
