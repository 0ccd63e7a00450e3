"""Smaller versions of one problem, and carrying their solutions back to it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_robot._devices import as_array, upload
from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import arc_list
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.transport.cost import cells
from torch_robot.transport.exact.fetched import fetch
from torch_robot.transport.exact.multiscale.partner_search import Search
from torch_robot.transport.exact.multiscale.searcher import Searcher
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem

_CELL = 4  # A side that is coarsened by cells shrinks this many times from one level to the next.
_SAMPLE = 8  # A side that is coarsened by sampling shrinks this many times.


def _between(problem: Problem, x: Array, y: Array) -> Problem:
    left, right = torch.from_numpy(x[None]), torch.from_numpy(y[None])
    return problem._replace(shape=(1, len(x), len(y)), x=left, y=right)


class Level(NamedTuple):
    """One problem, whose weights are held apart as the quanta `supply` (N,) and `demand` (M,)."""

    problem: Problem
    supply: Array
    demand: Array
    cap: float
    searcher: Searcher
    moved: int | None = None  # The quanta that have to move, if the cap is to follow from that.

    @property
    def in_tree_order(self) -> bool:
        return self.searcher.by_tree

    def search(self, problem: Problem | None = None) -> Search:
        return self.searcher.start(problem or self.problem, self.cap)

    def _border(self) -> tuple[int, int]:
        """The quanta of the row and of the column for rejection."""
        return self.demand.sum() - (self.moved or 0), self.supply.sum() - (self.moved or 0)

    def hand_down(self, flows: Flows, row_first: Array, column_first: Array) -> Flows:
        """Split flows between groups of this level's points into flows between single points."""
        spare_demand, spare_supply = self._border()
        return arc_list.hand_down(
            flows,
            np.append(row_first, len(self.supply)),
            np.append(self.supply, spare_demand),
            np.append(column_first, len(self.demand)),
            np.append(self.demand, spare_supply),
        )

    def hand_down_in(self, orders: list[Array], flows: Flows, firsts: list[Array]) -> Flows:
        """Do as `hand_down` for groups that lie together in the `orders` of rows and columns."""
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
        of_row, of_column = self._border()
        if self.moved is None:
            flows: Any = (0, 1), (0, 1), np.array([of_column, of_row])
        else:
            flows = (0, 0, 1), (0, 1, 0), np.array([self.moved, of_column, of_row])
        rows, columns, first = *np.array(flows[:2], np.int32), np.zeros(1, np.int64)
        return self.hand_down(Flows(rows, columns, flows[2]), first, first)


class Solved(NamedTuple):
    """A plan of a level, and feasible potentials whose value is `slack` below its cost."""

    flows: Flows
    cost: Array  # The cost of each flow.
    kept: Array  # Whether each flow is kept.
    f: Array
    g: Array
    cap: float
    scale: float  # What a gap is a fraction of. See `PairList.scale`.
    slack: float
    blur: float  # How much of the kept cost the rounding of the potentials could hide.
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
        fine, (_, n, m) = self._fine._replace(cap=solved.cap), self._fine.problem.shape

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
