"""The back ends of the Sinkhorn loop, and the one for a route."""

from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.products import uses_products
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.compiled import Compiled, Keops, Triton
from torch_robot.transport.entropic.backends.fused import Fused
from torch_robot.transport.entropic.backends.interface import Backend
from torch_robot.transport.entropic.backends.listed_pairs import Near, near_pairs_of_batch
from torch_robot.transport.entropic.backends.one_kernel import OneKernel
from torch_robot.transport.entropic.backends.partly_stored import PartlyStored
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.entropic.backends.sharded import Sharded
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Method, Route

_COMPILED: dict[str, type[Compiled]] = {"triton": Triton, "keops": Keops}


def build(problem: Problem, route: Route, limits: Limits) -> Backend:
    """Build the back end of `route`.

    GeomLoss has a loop of its own, whose result is checked with the device's usual back end.
    """
    by_numba = route.backend == "numba" or (route.backend == "geomloss" and problem.like.is_cpu)
    by_triton = route.backend == "triton"
    costs = CostTiles(problem, route.stored_share == 1, by_numba, not by_triton)
    if route.method is Method.LISTED_SINKHORN:
        return Near(costs, near_pairs_of_batch(problem, limits.listed_pairs))
    if route.method is Method.SHARED_SINKHORN:
        return OneKernel(costs)
    kind: type[Backend] = Fused if by_numba else Plain
    # In many dimensions the costs are matrix products, and Triton only mends their rounding.
    if route.backend in _COMPILED and not (by_triton and uses_products(problem)):
        kind = _COMPILED[route.backend]
        self_test.require(route.backend, kind.check, problem)
    if route.sharded:
        return Sharded(costs, kind)
    return (
        PartlyStored(costs, kind, route.stored_share) if 0 < route.stored_share < 1 else kind(costs)
    )
