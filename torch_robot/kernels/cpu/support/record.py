"""The record in which every exact solver returns one problem's solution.

Points are numbered with the n rows first, then the m columns. Solvers count mass in integer
`quanta`, one number for each point. Under a cap they add up to the same total on both sides.
"""

from typing import NamedTuple

import numpy as np
from numba import float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.arrays import leading
from torch_robot.kernels.cpu.support.jit import inline, routine, step

NEGLIGIBLE = 2.0**-48  # A flow under this share of all mass is dropped as rounding.
NEGLIGIBLE_OF_POINT = 1e-6  # Such a flow is still kept if it is this share of a point's own mass.
# Rounding errors grow with the cap. If it is this many times higher than it needs to be, the
# problem is solved again at a lower one.
WASTEFUL_CAP = 1024
# The entries of `Plan.summary`.
CAP = 0  # The cap as the user gave it. Kernels leave it alone.
WORKING_CAP = 1  # The cap of the next solve while that is pending, and then of the last one.
PENDING = 2  # One while the problem has still to be solved.
LOST = 3  # The rejected mass.
COUNT = 4  # The number of pairs that move mass under the cap.
HIGHEST_COST = 5  # The highest cost among those pairs.
CHEAPEST, NEXT_CHEAPEST = 6, 7  # Their two lowest costs that are not zero.
SLACK = 8  # By how much the plan's cost may exceed the optimum, beyond rounding.
# It is infinite where too few pairs lie under the working cap to move a given mass.
SHARP = 9  # One if the solver found that its rounding hid no detail, whatever the working cap.
MOVED = 10  # The share of the lighter side that has to move, if that is given instead of a cap.
ROWS, COLUMNS = 11, 12  # The sizes of a packed problem. They are zero for one that is not packed.
SUMMARY_SIZE = 13
# The rows of the array in which a plan's real numbers travel together.
MASS, POTENTIAL, REJECTED = range(3)


class Plan(NamedTuple):
    pairs: Array  # (2, n + m): row and column of each pair that moves mass under the cap.
    mass: Array  # (n + m,): zero on entry, and after the last pair.
    potential: Array  # (n + m,)
    rejected: Array  # (n + m,): the share of each point's mass; zero on entry.
    summary: Array
    quanta: Array
    rows: int
    total: float


@routine
def open_plan(pairs: Array, real: Array, summary: Array, quanta: Array, rows: int) -> Plan:
    """An empty plan. `real` is (3, n + m), and takes the masses, potentials and rejected shares."""
    total, count = 0, rows + int(summary[COLUMNS]) if summary[COLUMNS] else len(quanta)
    for i in range(rows):
        total += quanta[i]
    for k in range(len(quanta)):
        real[MASS, k] = real[REJECTED, k] = 0.0
    summary[LOST] = summary[COUNT] = summary[HIGHEST_COST] = summary[SHARP] = summary[SLACK] = 0.0
    summary[CHEAPEST] = summary[NEXT_CHEAPEST] = np.inf
    mass, potential, rejected = real[MASS, :count], real[POTENTIAL, :count], real[REJECTED, :count]
    return Plan(pairs, mass, potential, rejected, summary, quanta[:count], rows, float64(total))


@routine
def own_matrix(matrix: Array, summary: Array) -> Array:
    """The costs of a problem, which fill only the front of its `matrix` if it is packed."""
    rows, columns = int(summary[ROWS]) or len(matrix), int(summary[COLUMNS]) or matrix.shape[1]
    return leading(matrix, rows, columns)


@step
def quanta_to_move(plan: Plan) -> int:
    """The number of quanta that have to move, in a problem whose mass is given."""
    of_rows = of_columns = 0
    for point in range(len(plan.quanta)):
        if point < plan.rows:
            of_rows += plan.quanta[point]
        else:
            of_columns += plan.quanta[point]
    return max(int(plan.summary[MOVED] * min(of_rows, of_columns)), 1)


@inline
def is_dust(plan: Plan, flow: int, quanta: int) -> bool:
    return flow <= NEGLIGIBLE * plan.total and flow <= NEGLIGIBLE_OF_POINT * quanta


@inline
def move(plan: Plan, row: int, column: int, flow: int, cost: float) -> None:
    """Record a flow under the cap."""
    if not is_dust(plan, flow, min(plan.quanta[row], plan.quanta[plan.rows + column])):
        slot = int(plan.summary[COUNT])
        plan.pairs[0, slot], plan.pairs[1, slot], plan.mass[slot] = row, column, flow / plan.total
        plan.summary[COUNT] += 1
        plan.summary[HIGHEST_COST] = max(plan.summary[HIGHEST_COST], cost)
        if 0 < cost < plan.summary[NEXT_CHEAPEST]:
            plan.summary[NEXT_CHEAPEST] = max(plan.summary[CHEAPEST], cost)
            plan.summary[CHEAPEST] = min(plan.summary[CHEAPEST], cost)


@step
def reject(plan: Plan, point: int, flow: int) -> None:
    """Record that `flow` of a point's mass moves at the cap."""
    if not is_dust(plan, flow, plan.quanta[point]):
        plan.rejected[point] += flow / plan.quanta[point]
        if point < plan.rows:
            plan.summary[LOST] += flow


@step
def close_plan(plan: Plan, cap: float) -> bool:
    """Finish a plan solved at `cap`. True if it is to be solved again, at a lower working cap."""
    plan.summary[LOST] /= plan.total
    # If the cap rejects nothing, no chain of the plan's pairs costs this much. So no optimal plan
    # would reject anything at this cap either.
    enough = len(plan.quanta) * plan.summary[HIGHEST_COST]
    idle = plan.summary[SLACK if plan.summary[MOVED] else LOST] == 0
    again = idle and 0 < WASTEFUL_CAP * enough < cap
    plan.summary[WORKING_CAP] = enough if again else cap
    plan.summary[PENDING] = again
    if idle and enough == 0:
        for k in range(len(plan.quanta)):
            plan.potential[k] = 0.0
    return again
