"""A count of iterations and its limit, shared between a running kernel and Python.

Python reads the count to show progress, and sets the limit to zero to stop the kernel.
"""

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.jit import inline

SPENT, LIMIT = 0, 1


@inline
def spend(budget: Array) -> bool:
    """Count one iteration, and tell whether it was allowed."""
    budget[SPENT] += 1
    return budget[SPENT] <= budget[LIMIT]


@inline
def exhausted(budget: Array) -> bool:
    return budget[SPENT] > budget[LIMIT]
