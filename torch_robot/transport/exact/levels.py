"""Smaller versions of one problem, and carrying their solutions back to it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_robot._devices import as_array, upload
from torch_robot.kernels.cpu import shortlist
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import DUST, DUST_OF_POINT
from torch_robot.kernels.cpu.shortlist import Flows
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.listed import listed_costs
from torch_robot.transport.cost.near_pairs import has_tree
from torch_robot.transport.cost.search import Searcher
from torch_robot.transport.cost.search.interface import Search
from torch_robot.transport.exact.fetched import fetch
from torch_robot.transport.exact.plans import Entries, Plans, pair_in_order
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Limits

# From one level to the next a side shrinks this many times: by cells, and by sampling.
_CELL, _SAMPLE = 4, 8


def _between(problem: Problem, x: Array, y: Array) -> Problem:
    left, right = torch.from_numpy(x[None]), torch.from_numpy(y[None])
    return problem._replace(shape=(1, len(x), len(y)), x=left, y=right)


class Level(NamedTuple):
    """One problem without its weights, which are the units `supply` (N,) and `demand` (M,)."""

    problem: Problem
    supply: Array
    demand: Array
    cap: float
    searcher: Searcher

    @property
    def in_tree_order(self) -> bool:
        return self.searcher.by_tree

    def search(self, problem: Problem | None = None) -> Search:
        return self.searcher.start(problem or self.problem, self.cap)

    def hand_down(self, flows: Flows, row_first: Array, column_first: Array) -> Flows:
        """Flows between groups of this level's points, as flows between the points themselves."""
        total = self.supply.sum()
        return shortlist.hand_down(
            flows,
            np.append(row_first, len(self.supply)),
            np.append(self.supply, total),
            np.append(column_first, len(self.demand)),
            np.append(self.demand, total),
        )

    def hand_down_in(self, orders: list[Array], flows: Flows, firsts: list[Array]) -> Flows:
        """The same for groups that lie together in the `orders` of the rows and of the columns."""
        ordered = self._replace(supply=self.supply[orders[0]], demand=self.demand[orders[1]])
        *ends, units = ordered.hand_down(flows, *firsts)
        row, column = (
            np.append(order, len(order)).astype(np.int32)[end]
            for order, end in zip(orders, ends, strict=True)
        )
        return Flows(row, column, units)

    def left_by(self, flows: Flows) -> tuple[Array, Array]:
        """The supply and demand that `flows` between real points do not meet."""
        supply, demand = self.supply.copy(), self.demand.copy()
        np.subtract.at(supply, flows.row, flows.units)
        np.subtract.at(demand, flows.column, flows.units)
        return supply, demand

    def plan_in_order(self) -> Flows:
        """A plan that takes no notice of the costs."""
        ends, first = np.arange(2, dtype=np.int32), np.zeros(1, np.int64)
        return self.hand_down(Flows(ends, ends, np.full(2, self.supply.sum())), first, first)


class Solved(NamedTuple):
    """A plan of a level, and feasible potentials whose value is `slack` below its cost, `upper`."""

    flows: Flows
    cost: Array  # Of each flow.
    f: Array
    g: Array
    upper: float
    slack: float
    untouched: bool = False  # Whether the start was good enough as it was.

    @property
    def lower(self) -> float:
        return self.upper - self.slack


class Start(NamedTuple):
    flows: Flows
    f: Array
    g: Array
    value: float  # An estimate, or zero.
    may_do: bool = False  # Whether it is likely to be good enough as it is.


class Merged:
    """A problem as a `level`, in which equal points are one, and cells of a tree lie together."""

    def __init__(self, problem: Problem, units: Array, cap: float, searcher: Searcher) -> None:
        problem = problem._replace(a=None, b=None, given=None).map(torch.Tensor.detach)
        self._given = Level(
            problem, units[: problem.shape[1]], units[problem.shape[1] :], cap, searcher
        )
        self._labels = [np.arange(size) for size in problem.shape[1:]]
        self.level = self._given
        if problem.matrix is None and searcher.backend == "numba":
            clouds = [as_array(points[0]) for points in problem.points]
            tree = has_tree(problem) and max(abs(cloud).max() for cloud in clouds).item() < 1e100
            x, y = (self._merge(side, cloud, tree) for side, cloud in enumerate(clouds))
            supply, demand = np.zeros(len(x), np.int64), np.zeros(len(y), np.int64)
            np.add.at(supply, self._labels[0], self._given.supply)
            np.add.at(demand, self._labels[1], self._given.demand)
            self.level = Level(
                _between(problem, x, y), supply, demand, cap, searcher._replace(by_tree=tree)
            )

    def _merge(self, side: int, points: Array, tree: bool) -> Array:
        label, count = cells.label_equal(points)
        if count < len(points):
            chosen = np.empty(count, np.int64)
            chosen[label] = np.arange(len(points))
            points = points[chosen]
        if tree:
            points, order = cells.in_tree_order(points)
            label = order.argsort()[label]
        self._labels[side] = label
        return points

    def _without_cycles(self, solved: Solved) -> Flows:
        """The plan with no cycle, and no pair at the cap but those that stand for rejection."""
        level, (_, n, m) = self.level, self.level.problem.shape
        real = (solved.flows.row < n) & (solved.flows.column < m) & (solved.cost < level.cap)
        row, column, units = kept = Flows(*(field[real] for field in solved.flows))
        lost_x, lost_y = level.left_by(kept)
        i, j = np.flatnonzero(lost_x), np.flatnonzero(lost_y)
        flows = Flows(
            np.concatenate([row, i, np.full(len(j) + 1, n)], dtype=np.int32),
            np.concatenate([column, np.full(len(i), m), j, [m]], dtype=np.int32),
            np.concatenate([units, lost_x[i], lost_y[j], [units.sum()]]),
        )
        cost = np.concatenate([solved.cost[real], np.full(len(i), level.cap), np.zeros(len(j) + 1)])
        shortlist.cancel_cycles(flows, cost, n + 1, m + 1)
        return flows

    def record(self, solved: Solved, plans: Plans) -> None:
        """Write the level's solution into `plans`, in terms of the points that were given."""
        given, (_, n, m) = self._given, self._given.problem.shape
        orders = [label.argsort(kind="stable") for label in self._labels]
        firsts = [sizes.cumsum() - sizes for sizes in map(np.bincount, self._labels)]
        flows = given.hand_down_in(orders, self._without_cycles(solved), firsts)
        kept = Flows(*(field[(flows.row < n) & (flows.column < m)] for field in flows))
        # Results pair the rejected mass off in order. Short of the optimum, that can beat the cap.
        rest = Flows(*pair_in_order(*given.left_by(kept)))
        gain = given.cap - listed_costs(given.problem, rest.row, rest.column)
        i, j, units = (np.concatenate(both) for both in zip(kept, rest, strict=True))
        total, lighter = given.supply.sum(), np.minimum(given.supply[i], given.demand[j])
        entries, under = Entries(i, j, units / total), np.append(kept.units >= 0, gain > 0)
        real = (entries.mass > DUST) | (units >= DUST_OF_POINT * lighter)
        plans.rewrite(n, entries.where(real & under), entries.where(real & ~under).by_point(n, m))
        plans.potential[0] = np.concatenate([solved.f[self._labels[0]], solved.g[self._labels[1]]])
        plans.slack[0] = max(solved.slack - np.maximum(gain, 0) @ (rest.units / total), 0)
        plans.pending[0] = False


class _Cells(NamedTuple):
    """Blocks of `size` points in `order`, and the heaviest point of each."""

    order: Array
    size: int
    heads: Array
    units: Array


def _cells_by_costs(problem: Problem, units: Array, size: int) -> _Cells:
    order = cells.order_by_costs(problem) if size > 1 else np.arange(len(units))
    blocks = np.pad(units[order], (0, -len(units) % size)).reshape(-1, size)
    return _Cells(
        order, size, order[np.arange(0, len(units), size) + blocks.argmax(1)], blocks.sum(1)
    )


class Coarser:
    """The `level` above a given one: the centroids of its cells, or else one point from each."""

    def __init__(self, fine: Level, limits: Limits) -> None:
        self._fine, sizes, coarsest = fine, fine.problem.shape[1:], limits.coarsest_side
        factor = _CELL if fine.in_tree_order else _SAMPLE
        # A much longer side shrinks alone, until the two are alike.
        self._factors = [factor if n > max(coarsest, max(sizes) // factor) else 1 for n in sizes]
        self.level = self._by_centroids() if fine.in_tree_order else self._by_heads()
        problem, searcher = self.level.problem, fine.searcher
        if not searcher.by_tree and math.prod(problem.shape) <= limits.fetched_pairs:
            away = not problem.like.is_cpu
            problem = fetch(problem._replace(lam=fine.cap / 2), False) if away else problem
            self.level = self.level._replace(problem=problem, searcher=Searcher())

    def _by_centroids(self) -> Level:
        fine = self._fine
        x, y = (as_array(points[0]) for points in fine.problem.points)
        x, supply = cells.centroids(x, fine.supply, self._factors[0])
        y, demand = cells.centroids(y, fine.demand, self._factors[1])
        return fine._replace(problem=_between(fine.problem, x, y), supply=supply, demand=demand)

    def _by_heads(self) -> Level:
        fine = self._fine
        self._rows = _cells_by_costs(fine.problem, fine.supply, self._factors[0])
        self._columns = _cells_by_costs(fine.problem.transposed(), fine.demand, self._factors[1])
        self._heads = upload([self._rows.heads, self._columns.heads], fine.problem.like)
        problem = fine.problem.restrict(*self._heads)
        return fine._replace(problem=problem, supply=self._rows.units, demand=self._columns.units)

    def start_from(self, solved: Solved) -> Start:
        """A start for the finer level, whose points are priced by the coarse potentials."""
        fine, (_, n, m) = self._fine, self._fine.problem.shape

        def prices(problem: Problem, potential: Array, most: float) -> Array:
            return np.minimum(fine.search(problem).of_rows(potential, 1).value[:, 0], most)

        highest = solved.g.max() if fine.cap < np.inf else np.inf
        firsts = [np.arange(0, size, k) for size, k in zip((n, m), self._factors, strict=True)]
        if fine.in_tree_order:
            coarse_rows = self.level.problem._replace(shape=(1, len(solved.f), m), y=fine.problem.y)
            g = prices(coarse_rows.transposed(), solved.f, highest)
            flows = fine.hand_down(solved.flows, *firsts)
            return Start(flows, np.zeros(n), g, solved.upper, solved.untouched)
        rows, columns = self._heads
        f = prices(fine.problem.restrict(slice(None), columns), solved.g, np.inf)
        g = prices(fine.problem.restrict(rows, slice(None)).transposed(), solved.f, highest)
        flows = fine.hand_down_in([self._rows.order, self._columns.order], solved.flows, firsts)
        return Start(flows, f, g, solved.upper)
