"""Moving a mass that is no whole number of points, as a blend of two assignments.

The best assignments of k - 1 and of k pairs are both optimal at one cap, and so is any blend of the
two. They differ along one path, which carries the fraction.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import record
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, routine, step

FEWER, ENOUGH = 0, 1  # The assignments of k - 1 and of k pairs.


class Assignments(NamedTuple):
    match: Array  # (2, n): each row's column, or -1.
    cost: Array  # (2, n)


@routine
def new_assignments(n: int) -> Assignments:
    return Assignments(empty((2, n), np.int64), empty((2, n), np.float64))


@inline
def pairs_wanted(plan: record.Plan) -> int:
    """The number k, which is the plan's mass in points, rounded up."""
    return -(-record.quanta_to_move(plan) // plan.quanta[0])


@step
def record_blend(both: Assignments, resolution: float, plan: record.Plan) -> None:
    """Write the blend of `both` assignments to `plan`.

    The solve's rounding was in proportion to `resolution`.
    """
    n, whole = plan.rows, plan.quanta[0]
    last = (record.quanta_to_move(plan) - 1) % whole + 1
    for point in range(2 * n):
        plan.rejected[point] = 1.0
    for i in range(n):
        own = whole if both.match[FEWER, i] == both.match[ENOUGH, i] else last
        for k in range(2):
            j, flow = both.match[k, i], own if k == ENOUGH else whole - own
            if j >= 0 and flow:
                record.move(plan, i, j, flow, both.cost[k, i])
                plan.rejected[i] -= flow / whole
                plan.rejected[n + j] -= flow / whole
    for point in range(2 * n):
        left, plan.rejected[point] = int64(plan.rejected[point] * whole), 0.0
        record.reject(plan, point, left)
    plan.summary[record.WORKING_CAP], plan.summary[record.PENDING] = resolution, 0
