"""Moving a given mass, as capped transport with one more point on each side.

The new row gives y the mass that x does not, and the new column takes what x has left, both for
free. A cost above any gain keeps them from each other, so the rest has to pass between x and y.

The kernels move a given mass without this copy of the matrix. It serves the rare problems that need
a method which knows only a cap, such as the refinement of costs with a very wide range.
"""

from collections.abc import Callable

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.transport.exact.plans import Plans, blank_plans
from torch_robot.transport.problem import Problem


def largest_finite(costs: Array) -> Array:
    """The largest size of a finite cost in each of the matrices (B, N, M), or one if it is zero."""
    largest = np.abs(costs).max((1, 2), where=np.isfinite(costs), initial=0).astype(np.float64)
    return np.where(largest > 0, largest, 1)


def above_any_chain(largest: Array, points: int) -> Array:
    """A cap that no chain of allowed pairs reaches, so that it rejects only mass with no way."""
    most = np.finfo(np.float64).max / 32
    return 4 * points * np.minimum(largest, most / points)


def solve_with_border(
    matrix: Array, plans: Plans, solve: Callable[[Problem, Plans], object]
) -> None:
    """Fill in `plans`, a batch of one, from its `matrix` (1, N, M) through a capped `solve`."""
    _, n, m = matrix.shape
    largest, moved = largest_finite(matrix), plans.quanta_to_move(n)
    costs = np.pad(matrix, ((0, 0), (0, 1), (0, 1)))
    costs[0, n, m] = 2 * min(largest[0], np.finfo(costs.dtype).max / 8)
    of_x, of_y = plans.quanta[0, :n].sum(), plans.quanta[0, n:].sum()
    quanta = np.insert(plans.quanta, [n, n + m], [of_y - moved, of_x - moved], 1)
    solved = blank_plans(quanta, above_any_chain(largest, n + m), plans.budget)
    solve(Problem(costs.shape, solved.cap[0] / 2, matrix=torch.from_numpy(costs)), solved)
    entries = solved.entries(0)
    total = (of_x + of_y - moved) / of_x
    plans.rewrite_from_balanced(n, entries._replace(mass=entries.mass * total))
    plans.potential[:] = np.delete(solved.potential, [n, -1], 1)
    plans.slack[:], plans.pending[:] = np.inf if solved.lost[0] else 0, False
