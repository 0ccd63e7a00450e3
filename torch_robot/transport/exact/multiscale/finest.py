"""A given problem as the finest level, and that level's solution as its plan."""

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.flow import arc_list
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.listed import listed_costs
from torch_robot.transport.cost.near_pairs import has_tree
from torch_robot.transport.exact.multiscale.levels import Level, Solved
from torch_robot.transport.exact.multiscale.searcher import Searcher
from torch_robot.transport.exact.plans import (
    Entries,
    Plans,
    is_more_than_rounding,
    pair_in_order,
)
from torch_robot.transport.problem import Problem


def _cell_numbers(points: Array, by_tree: bool) -> Array:
    """Number `points` (N, D) so that equal ones share a number.

    With `by_tree`, the points of a cell get consecutive numbers.
    """
    label = cells.label_equal(points[None])[0]
    if not by_tree:
        return label
    distinct = np.empty((label.max() + 1, points.shape[1]))
    distinct[label] = points
    return cells.in_tree_order(distinct)[1].argsort()[label]


class Finest:
    """A problem as a `level`, in which equal points are one, and cells of a tree lie together."""

    def __init__(self, problem: Problem, plans: Plans, searcher: Searcher) -> None:
        problem = problem._replace(a=None, b=None, given=None).map(torch.Tensor.detach)
        (_, n, m), self._plans = problem.shape, plans
        sides = np.split(plans.quanta[0], [n])
        moved = plans.quanta_to_move(n) if plans.moved[0] else None
        self.level = self._given = Level(
            problem, sides[0], sides[1], float(plans.cap[0]), searcher, moved
        )
        self._labels, by_tree = [np.arange(n), np.arange(m)], False
        if has_points := problem.matrix is None and searcher.backend == "numba":
            by_tree = has_tree(problem) and all(
                t.abs().max().item() < 1e100 for t in problem.points
            )
            self._labels = [_cell_numbers(as_array(t[0]), by_tree) for t in problem.points]
        # The points of each number lie together in `_orders`, from their entry in `_firsts` on.
        self._orders = [label.argsort(kind="stable") for label in self._labels]
        self._firsts = [np.append(0, np.bincount(label).cumsum()[:-1]) for label in self._labels]
        if has_points:
            each = list(zip(sides, self._orders, self._firsts, strict=True))
            problem = problem.restrict(
                *(torch.from_numpy(order[first]) for _, order, first in each)
            )
            supply, demand = (np.add.reduceat(side[order], first) for side, order, first in each)
            self.level = self.level._replace(
                problem=problem.converted(torch.float64) if by_tree else problem,
                supply=supply,
                demand=demand,
                searcher=searcher._replace(by_tree=by_tree),
            )

    def _without_cycles(self, solved: Solved) -> Flows:
        """The plan's kept pairs, without any cycle."""
        level, (_, n, m) = self.level, self.level.problem.shape
        row, column, quanta = kept = Flows(*(field[solved.kept] for field in solved.flows))
        lost_x, lost_y = level.left_by(kept)
        i, j = np.flatnonzero(lost_x), np.flatnonzero(lost_y)
        # Without flow between the last row and column, no cycle can change the kept mass.
        between = quanta.sum() if level.moved is None else 0
        flows = Flows(
            np.concatenate([row, i, np.full(len(j) + 1, n)], dtype=np.int32),
            np.concatenate([column, np.full(len(i), m), j, [m]], dtype=np.int32),
            np.concatenate([quanta, lost_x[i], lost_y[j], [between]]),
        )
        rejections = np.full(len(i), solved.cap), np.zeros(len(j) + 1)
        cost = np.concatenate([solved.cost[solved.kept], *rejections])
        arc_list.cancel_cycles(flows, cost, n + 1, m + 1)
        return Flows(*(field[(flows.row < n) & (flows.column < m)] for field in flows))

    def record(self, solved: Solved) -> None:
        """Write the level's solution into the plans, in terms of the points that were given."""
        given, (_, n, _), plans = self._given, self._given.problem.shape, self._plans
        kept = given.hand_down_in(self._orders, self._without_cycles(solved), self._firsts)
        total, slack = given.supply.sum(), solved.slack
        if given.moved is None:
            # Results pair the rejected mass off in order. Short of the optimum, that can gain.
            rest = Flows(*pair_in_order(*given.left_by(kept)))
            gain = given.cap - listed_costs(given.problem, rest.row, rest.column)
            slack -= np.maximum(gain, 0) @ (rest.quanta / total)
            both = zip(kept, rest, strict=True)
            kept = Flows(*(np.append(field, more[gain > 0]) for field, more in both))
        lighter = np.minimum(given.supply[kept.row], given.demand[kept.column])
        real, lost = is_more_than_rounding(kept.quanta, lighter, total), given.left_by(kept)
        left = np.concatenate(lost)
        left = np.where(is_more_than_rounding(left, plans.quanta[0], total), left / total, 0)
        plans.rewrite(n, Entries(kept.row, kept.column, kept.quanta / total).where(real), left)
        plans.potential[0] = np.append(solved.f[self._labels[0]], solved.g[self._labels[1]])
        plans.slack[0], plans.pending[0] = max(slack, 0), False
