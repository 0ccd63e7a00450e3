"""Choosing between the two solvers of a list, by the work that each has needed so far.

The network simplex is exact, and its work follows the number of rows that have to change. But each
pivot takes longer on a larger level, above all in an assignment. Push-relabel has about the same
work for each point at any size, and is slow where costs have heavy tails or many near ties. Coarse
levels show cheaply which of the two suits the problem.
"""

from torch_robot._types import Array
from torch_robot.transport.exact.multiscale.pair_list import PairList
from torch_robot.transport.exact.watch import Watch

_GROWTH = 0.75  # The simplex's work for one row grows as this power of the number of points.
_FEWEST_ROWS = 1 / 16  # It needs about as much work for fewer than this share of the rows.
# Push-relabel is expected to need at least this much work for each point.
_PER_POINT_OF_ASSIGNMENT = 8000
_PER_POINT = 32_000
_WORTH = 2  # An exact solve saves rounds, so it is worth this many times more work.
_OVERRUN = 2  # The simplex is stopped at this many times the work that it is worth.


class ListSolver:
    def __init__(self, watch: Watch, is_assignment: bool) -> None:
        self.watch, self._least = watch, _PER_POINT_OF_ASSIGNMENT if is_assignment else _PER_POINT
        self._by_simplex, self._by_pushes = 0.0, float(self._least)

    def solve(
        self, pairs: PairList, g: Array, violated: float, tolerances: tuple[float, float, float]
    ) -> tuple[Array, float]:
        """Improve the plan from the potentials `g`. Returns the new ones, and the tolerance met.

        `violated` is the share of the rows that have just found better pairs. The `tolerances` are
        the first and last of push-relabel, and the finest that is of any use.
        """
        (first, last, finest), watch = tolerances, self.watch
        size = max(violated, _FEWEST_ROWS) * pairs.points ** (1 + _GROWTH)
        worth = _WORTH * self._by_pushes * pairs.points
        if self._by_simplex * size <= worth:
            before, found = watch.work, pairs.pivot(g, finest, _OVERRUN * worth, watch)
            self._by_simplex = (watch.work - before) / size * (1 if found else _OVERRUN)
            if found:
                return found
        before, g = watch.work, pairs.push(g, (first, last), watch)
        self._by_pushes = max((watch.work - before) / pairs.points, self._least)
        return g, last
