"""The few best partners of every point under the other side's potentials, in linear memory.

This is the one step of the shortlist solver that concerns all pairs. So it is the step that runs on
a device, and that ranks share.
"""

import math
from typing import NamedTuple

from torch_robot import _distributed
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.products import uses_products
from torch_robot.transport.exact.multiscale.bounded_search import (
    BoundedDeviceSearch,
    BoundedTileSearch,
    can_bound,
)
from torch_robot.transport.exact.multiscale.device_search import (
    KeopsSearch,
    MendedSearch,
    TorchSearch,
    TritonSearch,
)
from torch_robot.transport.exact.multiscale.host_search import TileSearch, TreeSearch
from torch_robot.transport.exact.multiscale.partner_search import Search
from torch_robot.transport.exact.multiscale.sharded_search import ShardedSearch
from torch_robot.transport.problem import Problem

_COMPILED = {"triton": TritonSearch, "keops": KeopsSearch}


class Searcher(NamedTuple):
    """How to search: with which back end, and whether all ranks take part."""

    backend: str = "numba"
    sharded: bool = False
    by_tree: bool = False
    bounded_from: float = math.inf  # Bounds from principal axes are tried from this many pairs on.

    def start(self, problem: Problem, cap: float) -> Search:
        if self.sharded and min(problem.shape[1:]) >= _distributed.rank_and_size()[1]:
            return ShardedSearch(problem, cap, self._replace(sharded=False).start)
        bounded = math.prod(problem.shape) >= self.bounded_from and can_bound(problem)
        if self.backend == "numba" and self.by_tree:
            return TreeSearch(problem, cap)
        if self.backend == "numba":
            return (BoundedTileSearch if bounded else TileSearch)(problem, cap)
        if self.backend == "torch" or (self.backend == "triton" and uses_products(problem)):
            whole = TorchSearch if self.backend == "torch" else MendedSearch
            return BoundedDeviceSearch(problem, cap, whole) if bounded else whole(problem, cap)
        self_test.require(self.backend, _COMPILED[self.backend].check, problem)
        return _COMPILED[self.backend](problem, cap)
