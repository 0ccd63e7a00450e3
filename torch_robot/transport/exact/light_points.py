"""Points too light for the kernels' integer masses, yet far enough to count.

A weight is rounded up to a multiple of 2 ** -61, which a huge cost can turn into a real error. Such
points cannot move the potentials of the others, so to them the rest is a reservoir with fixed
prices. They are solved again among themselves and that reservoir, at the scale of their own mass.
"""

from collections.abc import Callable

import numpy as np
import torch

from torch_robot.kernels.cpu.jit import Array
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.exact.plans import TOTAL_UNITS, Entries, Plans, host_weights
from torch_robot.transport.problem import Problem, with_all_digits

# Fewer units than this leave a relative error above 1e-9,
_LIGHT = 2**30
# which counts for a point this many times as costly as is usual. The farthest few are mended.
_FAR, _MOST = 2.0**16, 2048
_STRIP = 2**22


def _capped(problem: Problem, rows: Array, columns: Array, cap: float) -> Array:
    if not len(rows) or not len(columns):
        return np.empty((len(rows), len(columns)))
    part = problem.restrict(torch.from_numpy(rows), torch.from_numpy(columns))
    costs = cost_array(with_all_digits(part) if part.is_metric else part)
    return np.minimum(costs[0], cap, dtype=np.float64)


def _far_and_light(problem: Problem, units: Array, other_units: Array, cap: float) -> Array:
    """The rows to mend, judged by their cost to the heaviest column."""
    rows = np.flatnonzero(units)
    light = units[rows] < _LIGHT
    if not light.any():
        return rows[:0]
    costs = abs(_capped(problem, rows, np.array([other_units.argmax()]), cap)[:, 0])
    far = np.flatnonzero(light & (costs > _FAR * np.median(costs[~light])))
    return rows[far[np.argsort(-costs[far])[:_MOST]]]


def _best_of(problem: Problem, rows: Array, columns: Array, g: Array, cap: float) -> Array:
    """For each of `rows`, the one of `columns` with the least cost - g, its cost and that price."""
    best = np.empty((3, len(rows)))
    for top in range(0, len(rows), height := max(_STRIP // len(columns), 1)):
        costs = _capped(problem, rows[top : top + height], columns, cap)
        choice = (costs - g[columns]).argmin(1)
        cost = np.take_along_axis(costs, choice[:, None], 1)[:, 0]
        best[:, top : top + height] = columns[choice], cost, cost - g[columns[choice]]
    return best


def _mend(problem: Problem, plans: Plans, solve: Callable[[Problem], Plans]) -> None:
    (_, n, m), cap, flipped = problem.shape, plans.cap[0], problem.transposed()
    units_x, units_y = np.split(plans.units[0], [n])
    rows = _far_and_light(problem, units_x, units_y, cap)
    columns = _far_and_light(flipped, units_y, units_x, cap)
    if not len(rows) + len(columns):
        return
    f, g = np.split(plans.potential[0], [n])
    to = _best_of(problem, rows, np.setdiff1d(np.flatnonzero(units_y), columns), g, cap)
    back = _best_of(flipped, columns, np.setdiff1d(np.flatnonzero(units_x), rows), f, cap)
    # The reservoir is the last row and column, with mass to spare for itself.
    among = _capped(problem, rows, columns, cap)
    prices = np.block([[among, to[2, :, None]], [back[2], 0]])
    a, b = (side[0] / side.sum() for side in host_weights(problem))
    total = 2 * (a[rows].sum() + b[columns].sum())
    light_a, light_b = (
        torch.from_numpy(np.append(side, total - side.sum())[None] / total)
        for side in (a[rows], b[columns])
    )
    matrix = torch.from_numpy(prices[None])
    shape = 1, len(rows) + 1, len(columns) + 1
    solved = solve(Problem(shape, np.inf, light_a, light_b, matrix=matrix))

    i, j, mass = solved.entries(0)
    from_reservoir, to_reservoir = i == len(rows), j == len(columns)
    row = np.where(from_reservoir, np.append(back[0], 0)[j], np.append(rows, 0)[i])
    column = np.where(to_reservoir, np.append(to[0], 0)[i], np.append(columns, 0)[j])
    new = Entries(row.astype(np.int64), column.astype(np.int64), mass * total)
    real = ~(from_reservoir & to_reservoir)
    at_cap = np.block([[among, to[1, :, None]], [back[1], 0]])[i, j] >= cap
    old, lost = plans.entries(0), plans.rejected[0] * np.concatenate([a, b])
    old = old.where(~np.isin(old.row, rows) & ~np.isin(old.column, columns))
    lost[rows] = lost[n + columns] = 0
    kept = Entries(*map(np.concatenate, zip(old, new.where(real & ~at_cap), strict=True)))
    plans.rewrite(n, kept, lost + new.where(real & at_cap).by_point(n, m))
    light_f, light_g = np.split(solved.potential[0], [len(rows) + 1])
    f[rows], g[columns] = light_f[:-1] + light_g[-1], light_g[:-1] + light_f[-1]


def mend_light_points(problem: Problem, plans: Plans, solve: Callable[[Problem], Plans]) -> None:
    """Give far, light points their true mass in `plans`. `solve` is the exact solver."""
    units = plans.units
    rounded = units[:, : problem.shape[1]].sum(1) == TOTAL_UNITS
    for k in np.flatnonzero(rounded & ((units > 0) & (units < _LIGHT)).any(1)).tolist():
        _mend(problem.select(k, k + 1), plans.select(k, k + 1), solve)
