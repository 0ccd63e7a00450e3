"""Solving in linear memory, on a short list of pairs that a search keeps improving.

An optimal plan has fewer than N + M pairs. A search finds each point's best partners under the
present potentials, which proves a lower bound. A solve on the listed pairs gives a real plan, which
is an upper bound. The two take turns until the bounds meet, starting from a coarser level's result.
"""

import math

import numpy as np

from torch_robot.transport.cost.search import Searcher
from torch_robot.transport.exact.levels import Coarser, Level, Merged, Solved, Start
from torch_robot.transport.exact.pair_list import PairList
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.watch import Watch
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Limits, Route

# Where rounds go on and on, the partners listed for a point double every few, up to a limit.
_ROUNDS_TO_DOUBLE, _MOST_PARTNERS = 6, 64
_RANDOM_PARTNERS = 6
# Within a round the solve's tolerance falls by only this factor while the list is still poor, which
# is while more than that share of the rows have better pairs.
_SHRINK, _POOR = 30, 0.05
# A coarse level need be only this many times nearer to its optimum than it started.
_COARSE_GAIN = 30
# The last tolerance of all is this share of a typical cost in the plan.
_EXACT = 2.0**-42


class _Rounds:
    """Improves the plan of one level. `final` says that no finer level follows."""

    def __init__(self, level: Level, start: Start, gap: float, final: bool, watch: Watch) -> None:
        self._level, self._start, self._final, self._watch = level, start, final, watch
        self._list, self._search = PairList(level, start.flows), level.search()
        self._gap, self._value, self._eps = gap, abs(start.value), math.inf

    def _is_enough(self, solved: Solved) -> bool:
        return solved.slack <= self._gap * abs(solved.lower)

    def _allowance(self) -> float:
        """What a search may overlook."""
        return self._gap * self._value / 8

    def _relax(self, first: Solved) -> None:
        """Set a coarse level's gap. A sample stands for its level only roughly in any case."""
        error = first.slack / (abs(first.upper) or 1) if self._level.in_tree_order else 0.3
        self._gap = max(0.8 * self._gap, error / _COARSE_GAIN)

    def _tolerances(
        self, solved: Solved, begin: float, violated: float, floor: float
    ) -> tuple[float, float]:
        """The first and last tolerance of the next solve. It ends no higher than the last did."""
        needed = max(0.7 * self._gap * min(abs(solved.upper), 2 * self._value or math.inf), floor)
        shrink = _SHRINK ** ((1 if violated > _POOR else 3) * (1 + self._search.is_slow))
        end = min(max(needed, begin / shrink), self._eps if violated else self._eps / 2)
        end = self._eps = float(max(end, floor))
        return (begin if begin > 1.4 * end else end), end

    def run(self) -> Solved:
        pairs, search, f, g = self._list, self._search, self._start.f, self._start.g
        if self._level.problem.is_metric and pairs.cost() == 0:
            return pairs.bounds(np.zeros_like(f), np.zeros_like(g))._replace(untouched=True)
        self._value = min(self._value, abs(pairs.cost()))
        if self._start.may_do:
            solved = pairs.bounds(search.of_rows(g, 1, self._allowance()).value[:, 0], g)
            if self._is_enough(solved):
                return solved._replace(untouched=True)
        turn, share = 0, 1.0
        while True:
            listed = pairs.row_minima(g)
            count = min(search.partners(share < _POOR) << turn // _ROUNDS_TO_DOUBLE, _MOST_PARTNERS)
            rows, f, of_columns = search.of_both(listed if turn else f, g, count, self._allowance())
            solved = pairs.bounds(rows.value[:, 0], g)
            if not turn and not self._final:
                self._relax(solved)
            if self._is_enough(solved):
                return solved._replace(untouched=not turn)
            violated, floor = pairs.beaten(rows, g, listed), _EXACT * pairs.typical_cost(solved)
            if self._eps <= 2 * floor and not violated.any():
                return solved._replace(slack=0.0)
            columns = of_columns()
            solved = min(solved, pairs.bounds(f, columns.value[:, 0]), key=lambda s: s.slack)
            if self._is_enough(solved):
                return solved._replace(untouched=not turn)
            self._watch.note(gap=f"{solved.slack / (abs(solved.upper) or 1):.1e}")

            pairs.add(rows, violated | (not turn), columns, f if turn else None)
            if search.is_slow and not turn:
                pairs.add_at_random(_RANDOM_PARTNERS)
            begin = solved.slack / 2
            widths = (rows.value[:, -1] - rows.value[:, 0])[rows.partner[:, -1] >= 0]
            if not turn and not self._level.in_tree_order and widths.any():
                begin = min(begin, float(np.median(widths[widths > 0])))  # The plan is arbitrary.
            tolerances = self._tolerances(solved, begin, share := float(violated.mean()), floor)
            g = pairs.solve(solved.g, tolerances, self._watch)
            self._value, turn = abs(pairs.cost()), turn + 1


def _solve_level(level: Level, gap: float, limits: Limits, watch: Watch, final: bool) -> Solved:
    _, n, m = level.problem.shape
    if max(n, m) <= limits.coarsest_side:
        start = Start(level.plan_in_order(), np.zeros(n), np.zeros(m), 0.0)
    else:
        coarser = Coarser(level, limits)
        start = coarser.start_from(_solve_level(coarser.level, gap, limits, watch, final=False))
    return _Rounds(level, start, gap, final, watch).run()


def solve_shortlist(
    problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool
) -> str:
    searcher = Searcher(route.backend, route.shared)
    for k in range(problem.shape[0]):
        one = plans.select(k, k + 1)
        merged = Merged(problem.select(k, k + 1), one.units[0], float(one.cap[0]), searcher)
        with Watch.over(one, progress) as watch:
            merged.record(_solve_level(merged.level, route.gap, limits, watch, final=True), one)
    return "shortlist"
