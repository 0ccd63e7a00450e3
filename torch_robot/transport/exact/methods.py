"""Running each exact kernel on a batch in which every point has mass."""

from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import assignment, flow, line
from torch_robot.kernels.cpu.budget import LIMIT, SPENT
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import CAP
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.near_pairs import NearPairs
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem

# Work, in elementary operations, from which a solve may last long enough to want Ctrl-C.
_LONG_WORK = 2e7


def _run(task: Callable[[int, int], None], plans: Plans, work: float, progress: bool) -> None:
    batch, budget = len(plans.units), plans.budget
    if work < _LONG_WORK:
        spread(task, batch, work)
        return
    with tqdm(desc="exact", unit=" steps", unit_scale=True, disable=not progress) as bar:
        spread(
            task,
            batch,
            work,
            watch=lambda: bar.update(int(budget[:, SPENT].sum()) - bar.n),
            cancel=lambda: budget[:, LIMIT].fill(0),
        )


def is_assignment(plans: Plans, n: int) -> bool:
    """Whether the batch has n points of equal mass on both sides."""
    return 2 * n == plans.units.shape[1] and not np.count_nonzero(plans.units - n)


def solve_line(problem: Problem, plans: Plans) -> None:
    batch, n, m = problem.shape
    points = np.empty((batch, n + m))
    points[:, :n], points[:, n:] = (as_array(side)[..., 0] for side in problem.points)

    def task(start: int, stop: int) -> None:
        part = points[start:stop]
        line.solve_sorted(part, part.argsort(-1), n, *plans.select(start, stop)[:4])

    spread(task, batch, 50 * points.size)


def _lift(costs: Array, plans: Plans) -> tuple[Array, Array]:
    """Make costs non-negative, as the kernels assume. Returns them, and what was added (B,)."""
    lift = -np.minimum(costs.min((1, 2)), 0).astype(np.float64)
    plans.summary[:, CAP] += lift
    return (costs + lift[:, None, None] if lift.any() else costs), lift


def _refuse_overflow(costs: Array, plans: Plans) -> None:
    caps = plans.summary[:, CAP]
    if np.inf in caps.tolist() and costs.max((1, 2))[caps == np.inf].max().item() * 2 == np.inf:
        raise overflow_error(costs.dtype)


def solve_dense(problem: Problem, plans: Plans, progress: bool) -> None:
    n, costs, lift = problem.shape[1], cost_array(problem), None
    _refuse_overflow(costs, plans)
    if not problem.is_metric:
        costs, lift = _lift(costs, plans)
    assigning = is_assignment(plans, n)

    def task(start: int, stop: int) -> None:
        part = plans.select(start, stop)
        if assigning:
            spare = np.empty_like(costs[0])
            while assignment.solve_dense(costs[start:stop], spare, *part):
                pass
        else:
            while flow.solve_dense(costs[start:stop], *part):
                pass

    _run(task, plans, 4 * costs.size, progress)
    if lift is not None:
        plans.real[:, 1, :n] -= lift[:, None]


def solve_sparse(near: NearPairs, n: int, plans: Plans, progress: bool) -> None:
    """Solve a batch of one from its pairs under the cap."""
    lift = -near.cost.min(initial=0.0)
    plans.summary[:, CAP] += lift
    near = near._replace(cost=near.cost + lift) if lift else near
    kernel = assignment.solve_sparse if is_assignment(plans, n) else flow.solve_sparse

    def task(start: int, stop: int) -> None:
        while kernel(*near, n, *(array[0] for array in plans)):
            pass

    _run(task, plans, 100 * len(near.cost), progress)
    plans.real[:, 1, :n] -= lift
