"""Counts of steps and of work, with their limits, shared between a running kernel and Python.

Steps are what `max_iter` limits. Python reads them to show progress, and stops a kernel by making
their limit negative. Work is an estimate of nanoseconds that is the same in every run. It decides
when a method has stalled, and has to hand its problem over to another.
"""

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.jit import inline

STEPS, STEP_LIMIT, WORK, WORK_LIMIT = range(4)


@inline
def exhausted(budget: Array) -> bool:
    return budget[STEPS] > budget[STEP_LIMIT] or budget[WORK] > budget[WORK_LIMIT]


@inline
def spend(budget: Array) -> bool:
    """Count one step, and tell whether it was allowed."""
    budget[STEPS] += 1
    return not exhausted(budget)


@inline
def charge(budget: Array, work: int) -> None:
    budget[WORK] += work
