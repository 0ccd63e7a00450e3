"""Iterative refinement: solving over any range of costs, a few dozen binary digits at a time.

A solve leaves potentials that are right to within a `blur`. No optimal plan uses a pair whose
reduced cost, cost - f - g, exceeds the blur times the number of points. So those pairs are dropped,
and the rest are solved again on their reduced costs, at that much smaller scale.

Invariant: a pair's reduced cost is exactly `coarse + fine`. Potentials are rounded to a grid, on
which `coarse` lies too, so their sums are exact. `fine` holds the cost's digits below the grid.
"""

import math
from collections.abc import Callable

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.graph import ROUNDING
from torch_robot.transport.cost.near_pairs import NearPairs
from torch_robot.transport.exact.plans import Entries, Plans, blank_plans

_SHARP = 2.0**-20  # Refinement ends once the blur is this share of the finest detail.
_LEAST_BLUR = 1e-290  # It also ends at this blur, which is about to underflow.


def _descend(
    pairs: NearPairs, n: int, start: Plans, finest: float, solve: Callable[[Array, Plans], None]
) -> Plans:
    """The last level's plan for a batch of one, with the potentials of all levels added up.

    The fields of `pairs` broadcast together, and no mass may be left unmoved.
    """
    coarse, fine = np.zeros_like(pairs.cost), pairs.cost
    level, total = start, np.zeros_like(start.potential[0])
    while (blur := 2 * ROUNDING * level.working_cap[0]) > max(_SHARP * finest, _LEAST_BLUR):
        grid, limit = 2.0 ** math.floor(math.log2(blur) - 2), 4 * len(total) * blur
        # The shift leaves most points with small potentials, which keep their digits in the sum.
        f, g = np.split(level.potential[0], [n])
        f, g = (np.rint(side / grid) * grid for side in (f + np.median(g), g - np.median(g)))
        total += np.concatenate([f, g])
        rest = np.fmod(fine, grid)
        coarse += (fine - rest) - (f[pairs.row] + g[pairs.column])
        coarse[coarse > limit] = np.inf
        fine, level = rest, blank_plans(start.quanta, limit, start.budget)
        solve(coarse + fine, level)
        level.check_steps()
    level.potential[0] += total
    return level


def refine_matrix(
    costs: Array, plans: Plans, finest: float, solve: Callable[[Array, Plans], None]
) -> None:
    """Sharpen a batch of one that was solved from `costs` (N, M) in double precision."""
    (n, m), cap = costs.shape, plans.cap[0]
    pairs = NearPairs(np.arange(n)[:, None], np.arange(m), np.minimum(costs, cap))
    level = _descend(pairs, n, plans, finest, solve)
    if level is not plans:
        entries = level.entries(0)
        at_cap = costs[entries.row, entries.column] >= cap
        plans.rewrite(n, entries.where(~at_cap), entries.where(at_cap).by_point(n, m))
        plans.potential[:] = level.potential


def refine_list(
    near: NearPairs,
    n: int,
    plans: Plans,
    finest: float,
    solve: Callable[[NearPairs, int, Plans], None],
) -> None:
    """Do as `refine_matrix` does, from the pairs under the cap.

    One more row and column take the rejected mass.
    """
    m, total = plans.quanta.shape[1] - n, plans.quanta[0, :n].sum()
    pairs = NearPairs(
        np.concatenate([near.row, np.arange(n), np.full(m + 1, n)], dtype=np.int32),
        np.concatenate([near.column, np.full(n, m), np.arange(m + 1)], dtype=np.int32),
        np.concatenate([near.cost, np.full(n, plans.cap[0]), np.zeros(m + 1)]),
    )
    extra = [n, n + m]
    start = blank_plans(np.insert(plans.quanta, extra, total, 1), plans.working_cap, plans.budget)
    start.potential[:] = np.insert(plans.potential, extra, 0, 1)

    def solve_level(costs: Array, level: Plans) -> None:
        alive = costs < level.cap[0]
        solve(NearPairs(pairs.row[alive], pairs.column[alive], costs[alive]), n + 1, level)

    level = _descend(pairs, n + 1, start, finest, solve_level)
    if level is not start:
        row, column, mass = level.entries(0)
        plans.rewrite_from_balanced(n, Entries(row, column, 2 * mass))
        plans.potential[:] = np.delete(level.potential, [n, -1], 1)
