"""Points too light for the kernels' integer masses, yet far enough to count.

A weight is rounded up to a multiple of 2 ** -61, which a huge cost can turn into a real error. Such
points cannot move the potentials of the others, so to them the rest is a reservoir with fixed
prices. They are solved again among themselves and that reservoir, at the scale of their own mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.exact.plans import TOTAL_QUANTA, Entries, Plans, host_weights
from torch_robot.transport.problem import Problem, with_all_digits

_LIGHT = 2**30  # A weight of fewer quanta than this has a relative error above 1e-9.
_FAR = 2.0**16  # That error matters for a point whose cost is this many times the usual one.
_MOST = 2048  # At most this many points a side are corrected, the farthest first.
_STRIP = 2**22


def _capped(problem: Problem, rows: Array, columns: Array, cap: float) -> Array:
    if not len(rows) or not len(columns):
        return np.empty((len(rows), len(columns)))
    part = problem.restrict(torch.from_numpy(rows), torch.from_numpy(columns))
    costs = cost_array(with_all_digits(part) if part.is_metric else part)
    return np.minimum(costs[0], cap, dtype=np.float64)


def _far_and_light(problem: Problem, quanta: Array, other_quanta: Array, cap: float) -> Array:
    """The rows to mend, judged by their cost to the heaviest column."""
    rows = np.flatnonzero(quanta)
    light = quanta[rows] < _LIGHT
    if not light.any():
        return rows[:0]
    costs = abs(_capped(problem, rows, np.array([other_quanta.argmax()]), cap)[:, 0])
    far = np.flatnonzero(light & (costs > _FAR * np.median(costs[~light])))
    return rows[far[np.argsort(-costs[far])[:_MOST]]]


class _Side(NamedTuple):
    """The K light points of one side. Each field has one more entry, for the reservoir."""

    partner: Array  # The best partner among the other side's heavy points.
    cost: Array  # The capped cost to that partner.
    price: Array  # That cost less the partner's potential.


def _side(problem: Problem, rows: Array, heavy: Array, g: Array, cap: float) -> _Side:
    """Find the best partner of each of the light `rows` among the `heavy` columns."""
    partner, cost = np.zeros(len(rows) + 1, np.int64), np.zeros(len(rows) + 1)
    for top in range(0, len(rows), height := max(_STRIP // len(heavy), 1)):
        costs = _capped(problem, rows[top : top + height], heavy, cap)
        choice, strip = (costs - g[heavy]).argmin(1), slice(top, top + len(costs))
        partner[strip], cost[strip] = heavy[choice], costs[np.arange(len(costs)), choice]
    return _Side(partner, cost, cost - np.append(g[partner[:-1]], 0))


def _with_reservoir(among: Array, of_rows: Array, of_columns: Array) -> Array:
    return np.block([[among, of_rows[:-1, None]], [of_columns]])


def _mend(problem: Problem, plans: Plans, solve: Callable[[Problem], Plans]) -> None:
    """Replace the entries of the far, light points in a batch of one.

    For example, a row of weight 1e-30 at a cost of 1e25 adds 1e-5 to the value. The kernels rounded
    its weight up to 4e-19, which adds 4e6. Here it trades with the reservoir alone, so it sends
    exactly 1e-30 to the column with the least `cost - g`.
    """
    (_, n, m), cap, flipped = problem.shape, plans.cap[0], problem.transposed()
    (quanta_x, quanta_y), (f, g) = np.split(plans.quanta[0], [n]), np.split(plans.potential[0], [n])
    rows = _far_and_light(problem, quanta_x, quanta_y, cap)
    columns = _far_and_light(flipped, quanta_y, quanta_x, cap)
    if not len(rows) + len(columns):
        return
    x = _side(problem, rows, np.setdiff1d(np.flatnonzero(quanta_y), columns), g, cap)
    y = _side(flipped, columns, np.setdiff1d(np.flatnonzero(quanta_x), rows), f, cap)

    # The small problem. Its reservoir is the last row and column, and has mass to spare.
    a, b = (side[0] / side.sum() for side in host_weights(problem))
    total, among = 2 * (a[rows].sum() + b[columns].sum()), _capped(problem, rows, columns, cap)
    shares = (np.append(side, total - side.sum()) / total for side in (a[rows], b[columns]))
    prices = _with_reservoir(among, x.price, y.price)
    light_a, light_b, matrix = (torch.from_numpy(array[None]) for array in (*shares, prices))
    solved = solve(
        Problem((1, len(rows) + 1, len(columns) + 1), np.inf, light_a, light_b, matrix=matrix)
    )

    # Mass from or to the reservoir moves between a light point and its best heavy partner.
    i, j, mass = solved.entries(0)
    from_reservoir, to_reservoir = i == len(rows), j == len(columns)
    row = np.where(from_reservoir, y.partner[j], np.append(rows, 0)[i])
    column = np.where(to_reservoir, x.partner[i], np.append(columns, 0)[j])
    new, real = Entries(row, column, mass * total), ~(from_reservoir & to_reservoir)
    at_cap = _with_reservoir(among, x.cost, y.cost)[i, j] >= cap

    old, lost = plans.entries(0), plans.rejected[0] * np.concatenate([a, b])
    old = old.where(~np.isin(old.row, rows) & ~np.isin(old.column, columns))
    lost[rows] = lost[n + columns] = 0
    kept = Entries(*map(np.concatenate, zip(old, new.where(real & ~at_cap), strict=True)))
    plans.rewrite(n, kept, lost + new.where(real & at_cap).by_point(n, m))
    light_f, light_g = np.split(solved.potential[0], [len(rows) + 1])
    f[rows], g[columns] = light_f[:-1] + light_g[-1], light_g[:-1] + light_f[-1]


def mend_light_points(problem: Problem, plans: Plans, solve: Callable[[Problem], Plans]) -> None:
    """Give far, light points their true mass in `plans`. `solve` is the exact solver."""
    quanta = plans.quanta
    rounded = quanta[:, : problem.shape[1]].sum(1) == TOTAL_QUANTA
    for k in np.flatnonzero(rounded & ((quanta > 0) & (quanta < _LIGHT)).any(1)).tolist():
        _mend(problem.select(k, k + 1), plans.select(k, k + 1), solve)
