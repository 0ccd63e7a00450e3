"""Solving from a list of the pairs under the cap, by assignment or by network simplex."""

from torch_robot.kernels.cpu import assignment, flow
from torch_robot.transport.cost.near_pairs import NearPairs, list_pairs
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.problem import Problem


def _run_kernel(near: NearPairs, n: int, plans: Plans, progress: bool) -> None:
    """Solve a batch of one. Its costs are raised until none is negative."""
    lift = -near.cost.min(initial=0.0)
    plans.working_cap[:] += lift
    near = near._replace(cost=near.cost + lift) if lift else near
    kernel = assignment.solve_sparse if plans.is_assignment(n) else flow.solve_sparse

    def task(start: int, stop: int) -> None:
        while kernel(*near, n, *(array[0] for array in plans)):
            pass

    run_watched(task, plans, 100 * len(near.cost), progress)
    plans.potential[:, :n] -= lift


def solve_near(problem: Problem, plans: Plans, most_pairs: int, progress: bool) -> str:
    batch, n, _ = problem.shape
    for k in range(batch):
        near = list_pairs(problem.select(k, k + 1), float(plans.cap[k]), most_pairs)
        _run_kernel(near, n, plans.select(k, k + 1), progress)
    return "assignment" if plans.is_assignment(n) else "simplex"
