"""What the rules of both the exact solvers and Sinkhorn know about a problem."""

import math
from functools import cached_property

from torch_robot import _distributed
from torch_robot._devices import is_cuda
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.cost.products import uses_products
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem


class Case:
    """A problem with its options and limits. Its costs are sampled once, and only if needed."""

    def __init__(
        self, problem: Problem, options: Options, limits: Limits, assignment: bool
    ) -> None:
        self.problem, self.options, self.limits = problem, options, limits
        self.batch, self.n, self.m = problem.shape
        self.all_pairs, self.assignment = self.n * self.m, assignment
        # The exact solver drops the points without mass. Counting them synchronises the device, so
        # that is left to problems large enough for the count to matter.
        if (problem.a is not None or problem.b is not None) and options.solver != "sinkhorn":
            least = min(limits.exact_pairs_off_cpu, limits.exact_pairs, limits.matrix_pairs)
            if self.all_pairs > least or max(self.n, self.m) > limits.exact_side:
                self.n, self.m = problem.support()
        self.pairs = self.n * self.m
        ranks = _distributed.rank_and_size()[1] if options.distributed else 1
        self.sharded = 1 < ranks <= min(self.n, self.m)

    @cached_property
    def near_share(self) -> float:
        """The estimated share of pairs under the cap, or infinity if a problem has no cap."""
        problem = self.problem
        if problem.mass is None:
            return math.inf if problem.is_uncapped else near_pairs.estimate_share(problem)
        listable = problem.like.is_cpu and problem.is_metric and self.options.solver != "sinkhorn"
        return near_pairs.estimate_share(problem) if listable else math.inf

    def few_are_near(self, most: float, share: float) -> bool:
        return most > 0 and self.near_share < share and self.near_share * self.pairs <= most

    def backend(self) -> str:
        """The back end for passes over all pairs."""
        problem, limits, name = self.problem, self.limits, self.options.backend
        if name in ("keops", "geomloss", "triton") and not problem.is_metric:
            raise ValueError(
                f"backend={name!r} needs points and a named cost for this problem. "
                "For a matrix or a callable use backend='auto', 'numba' or 'torch'."
            )
        if name != "auto":
            return name
        if problem.like.is_cpu:
            return "numba"
        narrow = problem.is_metric and problem.dimension <= limits.streamed_dimension
        large = self.batch * self.all_pairs >= limits.streamed_from
        streams = is_cuda(problem.like.device) and narrow and large and not uses_products(problem)
        return limits.compiled[0] if streams and limits.compiled else "torch"


def never_waits(problem: Problem, options: Options, limits: Limits) -> bool:
    """Whether the call is promised to read nothing from the device, as a CUDA graph needs."""
    if options.backend != "triton" or options.validate or options.distributed:
        return False
    if problem.mass is not None or problem.unbalanced or not limits.allows_no_waits:
        return False
    if options.solver == "sinkhorn":
        return options.max_iter is not None
    _, n, m = problem.shape
    ready = problem.is_metric or problem.matrix is not None
    return ready and problem.a is None and problem.b is None and n == m <= limits.device_side
