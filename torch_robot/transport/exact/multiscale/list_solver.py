"""Choosing between the two solvers of a list, by the work that each has needed so far.

The network simplex is exact, and its work follows the number of rows that have to change. But each
pivot takes longer on a larger level, above all in an assignment. Push-relabel has about the same
work for each point at any size, and is slow where costs have heavy tails or many near ties. Coarse
levels show cheaply which of the two suits the problem. Either is stopped when it has overrun what
the other should need, so a wrong choice wastes only a few times the work of the right one.
"""

from torch_robot._types import Array
from torch_robot.transport.exact.multiscale.pair_list import PairList
from torch_robot.transport.exact.watch import Watch

_GROWTH = 0.75  # The simplex's work for one row grows as this power of the number of points.
_FEWEST_ROWS = 1 / 16  # It needs about as much work for fewer than this share of the rows.
_PER_POINT = 8000  # Push-relabel is expected to need at least this much work for each point.
_PER_POINT_IN_PLANE = 32_000  # It needs this much with unequal masses in 2-D, where paths are long.
_WORTH = 2  # An exact solve saves rounds, so it is worth this many times more work.
_OVERRUN = 2  # A solver that was stopped is expected to need this many times the work that it had.


class ListSolver:
    def __init__(self, watch: Watch, has_long_paths: bool) -> None:
        self.watch, self._least = watch, _PER_POINT_IN_PLANE if has_long_paths else _PER_POINT
        self._by_simplex, self._by_pushes = 0.0, float(self._least)

    def solve(
        self, pairs: PairList, g: Array, violated: float, tolerances: tuple[float, float, float]
    ) -> tuple[Array, float]:
        """Improve the plan from the potentials `g`. Returns the new ones, and the tolerance met.

        `violated` is the share of the rows that have just found better pairs. The `tolerances` are
        the first and last of push-relabel, and the finest that is of any use.
        """
        (first, last, finest), watch, found = tolerances, self.watch, None
        size = max(violated, _FEWEST_ROWS) * pairs.points ** (1 + _GROWTH)
        while found is None:
            by_simplex, by_pushes = self._by_simplex * size, self._by_pushes * pairs.points
            before = watch.work
            if by_simplex <= _WORTH * by_pushes:
                found = pairs.pivot(g, finest, _OVERRUN * _WORTH * by_pushes, watch)
                self._by_simplex = (watch.work - before) * (1 if found else _OVERRUN) / size
            else:
                found = pairs.push(g, (first, last), by_simplex, watch)
                work = (watch.work - before) * (1 if found else _OVERRUN)
                self._by_pushes = max(work / pairs.points, self._least)
        return found
