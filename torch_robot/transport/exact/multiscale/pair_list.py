"""The short list of one level, with the plan that it carries."""

import math

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import arc_list, crossover, push_relabel
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.kernels.cpu.flow.push_relabel import Network
from torch_robot.kernels.cpu.geometry.best import Best
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.listed import listed_costs
from torch_robot.transport.exact.multiscale.levels import Level, Solved
from torch_robot.transport.exact.watch import Watch

# Differences under this share of their terms are rounding. It exceeds what the solve allows itself.
_ROUNDING = 2.0**-47
_DRAWS = 8  # `add_exchanges` draws this many pairs for each one that it lists.
_WORK_PER_PAIR = 1000  # A rough figure, which tells whether a solve may take long.


def _ways_to_reject(n: int, m: int, cap: float, mass_is_given: bool) -> Network:
    """List the pairs through which mass is rejected.

    With a given mass, the last row and column hold no more than is rejected, and have no pair with
    each other.
    """
    rows, columns = (n, m + (not mass_is_given)) if cap < math.inf else (0, 0)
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
    """The listed pairs of a level.

    Its potentials are those of the level's points, and the row and column for rejection are
    implied.

    If the mass to move is given, `cap` is its dual variable, which each solve updates.
    """

    def __init__(self, level: Level, flows: Flows) -> None:
        (_, n, m), (row, column, quanta), cap = level.problem.shape, flows, level.cap
        real, self._mass_is_given = (row < n) & (column < m), level.moved is not None
        listed = listed_costs(level.problem, row[real], column[real])
        if self._mass_is_given and cap == math.inf:
            cap = float(listed.max()) or 1.0
        cost = np.where(row < n, cap, 0.0)
        cost[real] = listed if self._mass_is_given else np.minimum(listed, cap)
        if not np.isfinite(cost).all():
            raise overflow_error(level.problem.like.dtype)
        self._n, self._m, self.cap, self._total = n, m, cap, float(level.supply.sum())
        self._problem, self.points = level.problem, n + m
        rejections = _ways_to_reject(n, m, cap, self._mass_is_given)
        self._net = arc_list.extended(rejections, m + 1, row, column, cost, quanta)
        self._read_plan()

    def __len__(self) -> int:
        return len(self._net.cost)

    def _read_plan(self) -> None:
        net, used = self._net, np.flatnonzero(self._net.flow)
        row = (net.first.searchsorted(used, "right") - 1).astype(np.int32)
        self._flows, self._costs = Flows(row, net.column[used], net.flow[used]), net.cost[used]
        real = (row < self._n) & (self._flows.column < self._m)
        self._kept = real & (self._mass_is_given | (self._costs < self.cap))

    def _mean(self, values: Array) -> float:
        return float((self._flows.quanta / self._total * values).sum())

    def cost(self) -> float:
        return self._mean(self._costs)

    def scale(self) -> float:
        """What a gap is a fraction of: the kept cost, or the value if that is nearer to zero.

        Rejected mass adds a constant to the value, which can be nearly all of it and has no
        gradient. A gap relative to the value alone would then say nothing about the gradient.
        """
        return min(abs(self._mean(np.where(self._kept, self._costs, 0))), abs(self.cost()))

    def typical_cost(self, solved: Solved) -> float:
        """A typical cost that is not zero.

        It comes from the plan's kept pairs if it can, and otherwise from the list.
        """
        if len(sizes := abs(solved.cost[solved.kept & (solved.cost != 0)])):
            return float(np.median(sizes))
        costs, cap = self._net.cost, math.inf if self._mass_is_given else self.cap
        sizes = abs(costs[(costs != 0) & (costs < cap) & (self._net.column < self._m)])
        return float(np.median(sizes)) if len(sizes) else min(cap, 1.0)

    def bounds(self, f: Array, g: Array) -> Solved:
        """The plan with the feasible potentials f and g.

        Its cost exceeds their value by the mean of its reduced costs, which are small numbers.
        """
        flows, cost, kept = self._flows, self._costs, self._kept
        f, g = np.ascontiguousarray(f), np.ascontiguousarray(g)  # Searches load whole vectors.
        left, right = np.append(f, -g.max())[flows.row], np.append(g, g.max())[flows.column]
        rounding = _ROUNDING * (abs(cost) + abs(left) + abs(right))
        slack = self._mean(np.maximum(cost - left - right - rounding, 0))
        blur = self._mean(np.where(kept, rounding, 0))
        return Solved(flows, cost, kept, f, g, self.cap, self.scale(), slack, blur)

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

    def add(self, rows: Best, chosen: Array, columns: Best | None, f: Array | None) -> None:
        """List the partners of the `chosen` rows, and those of columns that gain under `f`."""
        if columns is None:
            self._extend(*_pairs_of(rows, chosen))
            return
        gaining = np.ones(self._m, bool)
        if f is not None:
            listed = np.full(self._m + 1, np.inf)
            arc_list.column_minima(self._net, f, listed)
            gaining = self.beaten(columns, f, listed[:-1])
        (i, j, by_row), (h, k, by_column) = _pairs_of(rows, chosen), _pairs_of(columns, gaining)
        self._extend(*(np.concatenate(both) for both in ((i, k), (j, h), (by_row, by_column))))

    def add_at_random(self, count: int) -> None:
        """List random pairs.

        Points that tie all list the same few partners, and need ways round them.
        """
        rng, total = np.random.default_rng(len(self._net.cost)), count * max(self._n, self._m)
        i, j = ((rng.permutation(total) % size).astype(np.int32) for size in (self._n, self._m))
        self._add_pairs(i, j)

    def add_exchanges(self, chosen: Array, g: Array, count: int) -> None:
        """List `count` more partners for each `chosen` row, at all distances from its present one.

        Rows that are alike, as a far cluster's are, all find the same few best columns. What they
        need is to exchange the columns that they have, or to shift to columns nearby. So half of
        the pairs lead to the partners of other chosen rows, and half to any column. Each is the
        best under `g` of several that are drawn.
        """
        used = self._kept & np.append(chosen, False)[self._flows.row]
        row, column = self._flows.row[used], self._flows.column[used]
        if len(row) < 2:
            return
        rng, shape = np.random.default_rng(len(self)), (count // 2, len(row), _DRAWS)

        def around(places: Array, size: int) -> Array:
            steps = (size ** rng.random(shape)).astype(int) * rng.choice([-1, 1], shape)
            return (places[:, None] + steps) % size

        j = np.append(column[around(np.arange(len(row)), len(row))], around(column, self._m))
        i, j = np.tile(row.repeat(_DRAWS), 2 * shape[0]), j.astype(np.int32)
        values = (listed_costs(self._problem, i, j) - g[j]).reshape(-1, _DRAWS)
        best = values.argmin(1) + np.arange(0, len(i), _DRAWS)
        self._add_pairs(i[best], j[best])

    def _add_pairs(self, row: Array, column: Array) -> None:
        cost = listed_costs(self._problem, row, column)
        self._extend(*(field[cost < self.cap] for field in (row, column, cost)))

    def _extend(self, row: Array, column: Array, cost: Array) -> None:
        no_flows = np.empty(0, np.int64)
        self._net = arc_list.extended(self._net, self._m + 1, row, column, cost, no_flows)

    def _reduced(self, g: Array) -> tuple[Network, Array]:
        """The list with its costs reduced by `g`, and the potentials that were taken off.

        Solvers work on these small numbers, so their tolerances need not follow the rounding of
        large costs and potentials.
        """
        # The shift leaves most columns with small potentials, which keep their digits.
        g = np.append(g, g.max()) - np.median(g)
        return self._net._replace(cost=arc_list.reduced_costs(self._net, g)), g

    def _take_in(self, g: Array) -> Array:
        """Read the plan of a solve that ended at `g`, and return the real columns' potentials."""
        if self._mass_is_given:
            self.cap = max(self.cap - g[-1] + g[:-1].max(), 0.0)
            self._net.cost[self._net.column == self._m] = self.cap
        self._read_plan()
        return g[:-1]

    def push(
        self, g: Array, tolerances: tuple[float, float], most_work: float, watch: Watch
    ) -> tuple[Array, float] | None:
        """Improve the plan by push-relabel from the potentials `g`.

        Returns the new ones and the tolerance met, or None if it had to be stopped.
        """
        (net, g), change = self._reduced(g), np.zeros(self._m + 1)
        net = net._replace(flow=net.flow.copy())  # The flows are a plan only at the end of a phase.
        given = net, change, *tolerances, watch.budget
        with watch.at_most(most_work) as stopped:
            watch.run(lambda *_: push_relabel.balance(*given), _WORK_PER_PAIR * len(self))
        if stopped.any():
            return None
        self._net = self._net._replace(flow=net.flow)
        return self._take_in(g + change), tolerances[1]

    def pivot(
        self, g: Array, tolerance: float, most_work: float, watch: Watch
    ) -> tuple[Array, float] | None:
        """Do as `push` does, by the network simplex.

        Its plan has improved even if it is stopped.
        """
        (net, g), change, met = self._reduced(g), np.zeros(self._m + 1), []
        flows, cost = self._flows._replace(quanta=self._flows.quanta.copy()), net.cost[net.flow > 0]
        arc_list.cancel_cycles(flows, cost, self._n + 1, self._m + 1)
        given = net, flows, cost, change, tolerance, watch.budget
        with watch.at_most(most_work) as stopped:
            watch.run(lambda *_: met.append(crossover.optimise(*given)), _WORK_PER_PAIR * len(self))
        if stopped.any():
            self._read_plan()
            return None
        return self._take_in(g + change), met[0]
