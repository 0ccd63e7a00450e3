"""Solving with equal points merged into one, and sharing the plan out among them again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.flow.arc_list import Flows
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.exact.plans import (
    Entries,
    Plans,
    blank_plans,
    is_more_than_rounding,
    pair_in_order,
)
from torch_robot.transport.problem import Problem

_SAMPLED_POINTS = 96  # Duplicates are looked for among this many points before all are compared.
_MAX_PAIR_FRACTION = 0.6  # Merge only if at most this fraction of the pairs remains.
_MAX_PAIR_FRACTION_OF_ASSIGNMENT = 0.15  # An assignment has quicker solvers, which merging loses.


def _split_flows(
    group: Array, flow: Array, label: Array, quanta: Array
) -> tuple[Array, Array, Array]:
    """Split each `flow` of a `group` among the points with that `label`, which have `quanta`.

    The points are laid end to end on an axis, group after group. Each flow takes the next interval
    of its group's stretch, and gets a piece of every point that this interval overlaps. Returns for
    each piece the index of its flow, its point and its size.

    Example:
        Flows of 3 and 1 leave a group of two points that have 2 each.

        >>> pieces = _split_flows(*np.array([[0, 0], [3, 1], [0, 0], [2, 2]]))
        >>> np.transpose(pieces).tolist()
        [[0, 0, 2], [0, 1, 1], [1, 1, 1]]
    """
    by_group, members = group.argsort(kind="stable"), label.argsort(kind="stable")
    group, flow = group[by_group], flow[by_group]
    group_size = np.zeros(label.max() + 1, np.int64)
    np.add.at(group_size, label, quanta)
    group_end, earlier_flows = group_size.cumsum(), flow.cumsum() - flow
    earlier_in_group = earlier_flows - earlier_flows[group.searchsorted(group)]
    start = (group_end - group_size)[group] + earlier_in_group
    # Rounded flows may overfill their group.
    intervals = np.minimum(np.stack([start, start + flow], 1), group_end[group, None])
    # Even spans are what the flows leave unused, and odd ones are the flows themselves.
    span, member, size = pair_in_order(np.diff(intervals.ravel(), prepend=0), quanta[members])
    used = span % 2 == 1
    return by_group[span[used] // 2], members[member[used]], size[used]


class Groups(NamedTuple):
    """For each point of x and of y, the number of its group of equal points."""

    of_rows: Array
    of_columns: Array

    @classmethod
    def of(cls, problem: Problem) -> "Groups":
        return cls._make(cells.label_equal(as_array(points[0])) for points in problem.points)

    @property
    def of_points(self) -> Array:
        """With the groups of y numbered after those of x."""
        return np.append(self.of_rows, self.of_rows.max() + 1 + self.of_columns)

    def merged(self, problem: Problem, quanta: Array) -> tuple[Problem, Array]:
        """The problem with one point for each group, and the groups' quanta."""
        heads = [np.empty(label.max() + 1, np.int64) for label in self]
        for head, label in zip(heads, self, strict=True):
            head[label] = np.arange(len(label))
        np.add.at(totals := np.zeros(sum(map(len, heads)), np.int64), self.of_points, quanta)
        return problem._replace(a=None, b=None).restrict(*map(torch.from_numpy, heads)), totals

    def split(self, flows: Flows, quanta: Array) -> Flows:
        """`flows` between groups, as flows between the points, which have `quanta`."""
        n = len(self.of_rows)
        piece, row, flow = _split_flows(flows.row, flows.quanta, self.of_rows, quanta[:n])
        piece, column, flow = _split_flows(flows.column[piece], flow, self.of_columns, quanta[n:])
        return Flows(row[piece], column, flow)


def _may_repeat(points: Array) -> bool:
    """Whether a few of `points` (N, D) share their sum, as equal ones must."""
    chosen = evenly(len(points), _SAMPLED_POINTS)
    sums = points[chosen if isinstance(chosen, slice) else chosen.numpy()].sum(1)
    sums.sort()
    return bool((sums[1:] == sums[:-1]).any())


def _record(merged: Plans, groups: Groups, plans: Plans) -> None:
    n, quanta, entries = len(groups.of_rows), plans.quanta[0], merged.entries(0)
    total = quanta[:n].sum()
    flows = Flows(entries.row, entries.column, np.rint(entries.mass * total).astype(np.int64))
    (row, column, flow), left = groups.split(flows, quanta), quanta.copy()
    np.subtract.at(left, np.append(row, n + column), np.tile(flow, 2))
    real = is_more_than_rounding(flow, np.minimum(quanta[row], quanta[n + column]), total)
    lost = (merged.rejected[0, groups.of_points] > 0) & is_more_than_rounding(left, quanta, total)
    plans.summary[:] = merged.summary
    plans.rewrite(n, Entries(row, column, flow / total).where(real), lost * (left / total))
    plans.potential[0] = merged.potential[0, groups.of_points]


def solve_merged(problem: Problem, plans: Plans, solve: Callable[[Problem, Plans], None]) -> bool:
    """Solve a batch of one with points through `solve`, if enough of them are equal."""
    _, n, m = problem.shape
    if not any(_may_repeat(as_array(points[0])) for points in problem.points):
        return False
    groups = Groups.of(problem)
    most = _MAX_PAIR_FRACTION_OF_ASSIGNMENT if plans.is_assignment(n) else _MAX_PAIR_FRACTION
    if (groups.of_rows.max() + 1) * (groups.of_columns.max() + 1) > most * n * m:
        return False
    smaller, quanta = groups.merged(problem, plans.quanta[0])
    solve(smaller, merged := blank_plans(quanta[None], plans.cap, plans.budget))
    _record(merged, groups, plans)
    return True
