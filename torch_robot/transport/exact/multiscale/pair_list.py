"""The short list of one level, with the plan that it carries."""

import math

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import arc_list, push_relabel
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.kernels.cpu.flow.push_relabel import Network
from torch_robot.kernels.cpu.geometry.best import Best
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.listed import listed_costs
from torch_robot.transport.exact.multiscale.levels import Level, Solved
from torch_robot.transport.exact.watch import Watch

# Differences under this share of their terms are rounding. It exceeds what the solve allows itself.
_ROUNDING = 2.0**-47


def _ways_to_reject(n: int, m: int, cap: float) -> Network:
    rows, columns = (n, m + 1) if cap < math.inf else (0, 0)
    return Network(
        np.append(np.minimum(np.arange(n + 1), rows), rows + columns),
        np.concatenate([np.full(rows, m), np.arange(columns)], dtype=np.int32),
        np.concatenate([np.full(rows, cap), np.zeros(columns)]),
        np.zeros(rows + columns, np.int64),
    )


def _pairs_of(best: Best, chosen: Array) -> tuple[Array, Array, Array]:
    """The `chosen` points, their partners and the costs."""
    found = (best.partner >= 0) & chosen[:, None]
    return found.nonzero()[0].astype(np.int32), best.partner[found], best.cost[found]


class PairList:
    """Potentials are those of the level's points. The row and column for rejection are implied."""

    def __init__(self, level: Level, flows: Flows) -> None:
        (_, n, m), (row, column, quanta), cap = level.problem.shape, flows, level.cap
        cost, real = np.where(row < n, cap, 0.0), (row < n) & (column < m)
        cost[real] = np.minimum(listed_costs(level.problem, row[real], column[real]), cap)
        if not np.isfinite(cost).all():
            raise overflow_error(level.problem.like.dtype)
        self._n, self._m, self._cap, self._total = n, m, cap, float(level.supply.sum())
        self._problem = level.problem
        self._net = arc_list.extended(_ways_to_reject(n, m, cap), m + 1, row, column, cost, quanta)
        self._read_plan()

    def _read_plan(self) -> None:
        net, used = self._net, np.flatnonzero(self._net.flow)
        row = (net.first.searchsorted(used, "right") - 1).astype(np.int32)
        self._flows, self._costs = Flows(row, net.column[used], net.flow[used]), net.cost[used]

    def _mean(self, values: Array) -> float:
        return float((self._flows.quanta / self._total * values).sum())

    def cost(self) -> float:
        return self._mean(self._costs)

    def scale(self) -> float:
        """What a gap is a fraction of: the kept cost, or the value if that is nearer to zero.

        Rejected mass adds a constant to the value, which can be nearly all of it and has no
        gradient. A gap relative to the value alone would then say nothing about the gradient.
        """
        kept = self._mean(np.where(self._costs < self._cap, self._costs, 0))
        return min(abs(kept), abs(self.cost()))

    def typical_cost(self, solved: Solved) -> float:
        """A size that is not zero: from the plan's kept pairs if it can be, or else the list's."""
        for costs in (solved.cost, self._net.cost):
            if len(sizes := abs(costs[(costs != 0) & (costs < self._cap)])):
                return float(np.median(sizes))
        return min(self._cap, 1.0)

    def bounds(self, f: Array, g: Array) -> Solved:
        """The plan with the feasible potentials f and g.

        Its cost exceeds their value by the mean of its reduced costs, which are small numbers.
        """
        flows, cost = self._flows, self._costs
        left, right = np.append(f, -g.max())[flows.row], np.append(g, g.max())[flows.column]
        reduced = cost - left - right - _ROUNDING * (abs(cost) + abs(left) + abs(right))
        slack = self._mean(np.maximum(reduced, 0))
        return Solved(flows, cost, f, g, self.cost(), self.scale(), slack)

    def row_minima(self, g: Array) -> Array:
        """Each row's least listed `cost - g`."""
        f = np.empty(self._n)
        arc_list.row_minima(self._net, np.append(g, g.max()), f)
        return f

    @staticmethod
    def beaten(best: Best, potential: Array, listed: Array) -> Array:
        """The points whose `listed` minimum is above their best partner's `cost - potential`."""
        cost, partner = best.cost[:, 0], best.partner[:, 0]
        offer = potential[partner]
        return (partner >= 0) & (cost - offer + _ROUNDING * (abs(cost) + abs(offer)) < listed)

    def add(self, rows: Best, chosen: Array, columns: Best, f: Array | None) -> None:
        """List the partners of the `chosen` rows, and of the columns: all that gain under `f`."""
        gaining = np.ones(self._m, bool)
        if f is not None:
            listed = np.full(self._m + 1, np.inf)
            arc_list.column_minima(self._net, f, listed)
            gaining = self.beaten(columns, f, listed[:-1])
        (i, j, by_row), (h, k, by_column) = _pairs_of(rows, chosen), _pairs_of(columns, gaining)
        self._extend(*(np.concatenate(both) for both in ((i, k), (j, h), (by_row, by_column))))

    def add_at_random(self, count: int) -> None:
        """Points that tie all list the same few partners. Random pairs give them ways round."""
        rng, total = np.random.default_rng(len(self._net.cost)), count * max(self._n, self._m)
        i, j = ((rng.permutation(total) % size).astype(np.int32) for size in (self._n, self._m))
        cost = listed_costs(self._problem, i, j)
        self._extend(*(field[cost < self._cap] for field in (i, j, cost)))

    def _extend(self, row: Array, column: Array, cost: Array) -> None:
        no_flows = np.empty(0, np.int64)
        self._net = arc_list.extended(self._net, self._m + 1, row, column, cost, no_flows)

    def solve(self, g: Array, tolerances: tuple[float, float], watch: Watch) -> Array:
        """Improve the plan from the potentials `g`, and return the new ones."""
        # The shift leaves most columns with small potentials, which keep their digits.
        g = np.append(g, g.max()) - np.median(g)
        watch.run(
            lambda *_: push_relabel.balance(self._net, g, *tolerances, watch.budget),
            100 * len(self._net.cost),
        )
        self._read_plan()
        return g[:-1]
