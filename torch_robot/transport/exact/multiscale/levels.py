"""Smaller versions of one problem, and carrying their solutions back to it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_robot._devices import as_array, upload
from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import arc_list
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.listed import listed_costs
from torch_robot.transport.cost.near_pairs import has_tree
from torch_robot.transport.exact.duplicates import Groups
from torch_robot.transport.exact.fetched import fetch
from torch_robot.transport.exact.multiscale.partner_search import Search
from torch_robot.transport.exact.multiscale.searcher import Searcher
from torch_robot.transport.exact.plans import Entries, Plans, is_more_than_rounding, pair_in_order
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem

_CELL = 4  # From one level to the next, a side shrinks this many times by cells,
_SAMPLE = 8  # or this many times by sampling.


def _between(problem: Problem, x: Array, y: Array) -> Problem:
    left, right = torch.from_numpy(x[None]), torch.from_numpy(y[None])
    return problem._replace(shape=(1, len(x), len(y)), x=left, y=right)


class Level(NamedTuple):
    """One problem without its weights, which are the quanta `supply` (N,) and `demand` (M,)."""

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
        return arc_list.hand_down(
            flows,
            np.append(row_first, len(self.supply)),
            np.append(self.supply, total),
            np.append(column_first, len(self.demand)),
            np.append(self.demand, total),
        )

    def hand_down_in(self, orders: list[Array], flows: Flows, firsts: list[Array]) -> Flows:
        """The same for groups that lie together in the `orders` of the rows and of the columns."""
        ordered = self._replace(supply=self.supply[orders[0]], demand=self.demand[orders[1]])
        *ends, quanta = ordered.hand_down(flows, *firsts)
        row, column = (
            np.append(order, len(order)).astype(np.int32)[end]
            for order, end in zip(orders, ends, strict=True)
        )
        return Flows(row, column, quanta)

    def left_by(self, flows: Flows) -> tuple[Array, Array]:
        """The supply and demand that `flows` between real points do not meet."""
        supply, demand = self.supply.copy(), self.demand.copy()
        np.subtract.at(supply, flows.row, flows.quanta)
        np.subtract.at(demand, flows.column, flows.quanta)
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
    scale: float  # What a gap is a fraction of. See `PairList.scale`.
    slack: float
    untouched: bool = False  # Whether the start was good enough as it was.

    @property
    def relative_gap(self) -> float:
        """The slack as a fraction of the scale, and at most one."""
        return self.slack / (max(self.scale, self.slack) or 1)


class Start(NamedTuple):
    flows: Flows
    f: Array
    g: Array
    scale: float  # An estimate of `Solved.scale`, or zero.
    may_do: bool = False  # Whether it is likely to be good enough as it is.


class Finest:
    """A problem as a `level`, in which equal points are one, and cells of a tree lie together."""

    def __init__(self, problem: Problem, quanta: Array, cap: float, searcher: Searcher) -> None:
        problem = problem._replace(a=None, b=None, given=None).map(torch.Tensor.detach)
        self._quanta, (_, n, m) = quanta, problem.shape
        self.level = self._given = Level(problem, quanta[:n], quanta[n:], cap, searcher)
        self._groups = Groups(np.arange(n), np.arange(m))
        if problem.matrix is not None or searcher.backend != "numba":
            return
        groups = Groups.of(problem)
        by_tree = (
            has_tree(problem) and max(side.abs().max().item() for side in problem.points) < 1e100
        )
        if by_tree:
            problem, clouds = (
                problem.converted(torch.float64),
                groups.merged(problem, quanta)[0].points,
            )
            places = (cells.in_tree_order(as_array(cloud[0]))[1].argsort() for cloud in clouds)
            groups = Groups._make(place[label] for place, label in zip(places, groups, strict=True))
        self._groups, (problem, quanta) = groups, groups.merged(problem, quanta)
        supply, demand = np.split(quanta, [problem.shape[1]])
        self.level = Level(problem, supply, demand, cap, searcher._replace(by_tree=by_tree))

    def _without_cycles(self, solved: Solved) -> Flows:
        """The plan's pairs under the cap, without any cycle."""
        level, (_, n, m) = self.level, self.level.problem.shape
        real = (solved.flows.row < n) & (solved.flows.column < m) & (solved.cost < level.cap)
        row, column, quanta = kept = Flows(*(field[real] for field in solved.flows))
        lost_x, lost_y = level.left_by(kept)
        i, j = np.flatnonzero(lost_x), np.flatnonzero(lost_y)
        flows = Flows(
            np.concatenate([row, i, np.full(len(j) + 1, n)], dtype=np.int32),
            np.concatenate([column, np.full(len(i), m), j, [m]], dtype=np.int32),
            np.concatenate([quanta, lost_x[i], lost_y[j], [quanta.sum()]]),
        )
        cost = np.concatenate([solved.cost[real], np.full(len(i), level.cap), np.zeros(len(j) + 1)])
        arc_list.cancel_cycles(flows, cost, n + 1, m + 1)
        return Flows(*(field[(flows.row < n) & (flows.column < m)] for field in flows))

    def record(self, solved: Solved, plans: Plans) -> None:
        """Write the level's solution into `plans`, in terms of the points that were given."""
        given, (_, n, m) = self._given, self._given.problem.shape
        kept = self._groups.split(self._without_cycles(solved), self._quanta)
        # Results pair the rejected mass off in order. Short of the optimum, that can beat the cap.
        rest = Flows(*pair_in_order(*given.left_by(kept)))
        gain = given.cap - listed_costs(given.problem, rest.row, rest.column)
        i, j, quanta = (np.concatenate(both) for both in zip(kept, rest, strict=True))
        total, lighter = given.supply.sum(), np.minimum(given.supply[i], given.demand[j])
        entries, under = Entries(i, j, quanta / total), np.append(kept.quanta >= 0, gain > 0)
        real = is_more_than_rounding(quanta, lighter, total)
        plans.rewrite(n, entries.where(real & under), entries.where(real & ~under).by_point(n, m))
        plans.potential[0] = np.append(solved.f, solved.g)[self._groups.of_points]
        plans.slack[0] = max(solved.slack - np.maximum(gain, 0) @ (rest.quanta / total), 0)
        plans.pending[0] = False


class _Cells(NamedTuple):
    """Blocks of `size` points in `order`, and the heaviest point of each."""

    order: Array
    size: int
    heads: Array
    quanta: Array


def _cells_by_costs(problem: Problem, quanta: Array, size: int) -> _Cells:
    order = cells.order_by_costs(problem) if size > 1 else np.arange(len(quanta))
    blocks = np.pad(quanta[order], (0, -len(quanta) % size)).reshape(-1, size)
    return _Cells(
        order, size, order[np.arange(0, len(quanta), size) + blocks.argmax(1)], blocks.sum(1)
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
        return fine._replace(problem=problem, supply=self._rows.quanta, demand=self._columns.quanta)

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
            return Start(flows, np.zeros(n), g, solved.scale, solved.untouched)
        rows, columns = self._heads
        f = prices(fine.problem.restrict(slice(None), columns), solved.g, np.inf)
        g = prices(fine.problem.restrict(rows, slice(None)).transposed(), solved.f, highest)
        flows = fine.hand_down_in([self._rows.order, self._columns.order], solved.flows, firsts)
        return Start(flows, f, g, solved.scale)
