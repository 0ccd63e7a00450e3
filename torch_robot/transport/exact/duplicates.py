"""Solving with equal points merged into one, and sharing the plan out among them again."""

from collections.abc import Callable

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import DUST, DUST_OF_POINT
from torch_robot.transport.cost import cells
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.exact.plans import Entries, Plans, blank_plans, pair_in_order
from torch_robot.transport.problem import Problem

# Only so many points are looked at before all are. Merging pays if it leaves at most this share of
# the pairs, or that share for an assignment, which has quicker solvers.
_GLANCE, _WORTHWHILE, _WORTHWHILE_IF_ASSIGNING = 96, 0.6, 0.15


def _repeats(points: Array) -> bool:
    """Whether a few of `points` (N, D) share their sum, as equal ones must."""
    chosen = evenly(len(points), _GLANCE)
    sums = points[chosen if isinstance(chosen, slice) else chosen.numpy()].sum(1)
    sums.sort()
    return bool((sums[1:] == sums[:-1]).any())


def _share_out(group: Array, flow: Array, label: Array, units: Array) -> tuple[Array, Array, Array]:
    """Split each `flow` of a `group` among the points with that `label`, which have `units`.

    Returns for each piece the index of its flow, its point, and its size.
    """
    room = np.zeros(label.max() + 1, np.int64)
    np.add.at(room, label, units)
    # A group's flows come first, and what they leave of its mass last. Rounding may overfill it.
    order, members = group.argsort(kind="stable"), label.argsort(kind="stable")
    group, flow, ends = group[order], flow[order], room.cumsum()
    before = flow.cumsum() - flow
    begins = (ends - room)[group] + before - before[group.searchsorted(group)]
    begins, stops = np.minimum(begins, ends[group]), np.minimum(begins + flow, ends[group])
    spans = np.diff(np.stack([begins, stops], 1).ravel(), prepend=0)
    span, member, size = pair_in_order(spans, units[members])
    real = span % 2 == 1
    return order[span[real] // 2], members[member[real]], size[real]


def _hand_down(merged: Plans, labels: list[Array], plans: Plans) -> None:
    n, units, (row, column, mass) = len(labels[0]), plans.units[0], merged.entries(0)
    total, groups = units[:n].sum(), np.append(labels[0], labels[0].max() + 1 + labels[1])
    flow = np.rint(mass * total).astype(np.int64)
    piece, row, flow = _share_out(row, flow, labels[0], units[:n])
    piece, column, flow = _share_out(column[piece], flow, labels[1], units[n:])
    row, left = row[piece], units.copy()
    np.subtract.at(left, np.append(row, n + column), np.tile(flow, 2))
    real = (flow > DUST * total) | (
        flow >= DUST_OF_POINT * np.minimum(units[row], units[n + column])
    )
    lost = (merged.rejected[0, groups] > 0) & (
        (left > DUST * total) | (left >= DUST_OF_POINT * units)
    )
    plans.summary[:] = merged.summary
    plans.rewrite(n, Entries(row, column, flow / total).where(real), lost * (left / total))
    plans.potential[0] = merged.potential[0, groups]


def solve_merged(problem: Problem, plans: Plans, solve: Callable[[Problem, Plans], None]) -> bool:
    """Solve a batch of one with points through `solve`, if enough of them are equal."""
    (_, n, m), units = problem.shape, plans.units[0]
    clouds = [as_array(points[0]) for points in problem.points]
    if not any(map(_repeats, clouds)):
        return False
    labels, counts = zip(*map(cells.label_equal, clouds), strict=True)
    share = _WORTHWHILE_IF_ASSIGNING if plans.is_assignment(n) else _WORTHWHILE
    if counts[0] * counts[1] > share * n * m:
        return False
    totals = np.zeros(sum(counts), np.int64)
    np.add.at(totals, np.append(labels[0], counts[0] + labels[1]), units)
    heads = [torch.from_numpy(np.unique(label, return_index=True)[1]) for label in labels]
    merged = blank_plans(totals[None], plans.cap, plans.budget)
    solve(problem._replace(a=None, b=None).restrict(*heads), merged)
    _hand_down(merged, list(labels), plans)
    return True
