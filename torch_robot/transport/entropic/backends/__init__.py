"""The back ends of the Sinkhorn loop, and the one for a route."""

from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.compiled import Compiled, Keops, Triton
from torch_robot.transport.entropic.backends.fused import Fused
from torch_robot.transport.entropic.backends.interface import Backend
from torch_robot.transport.entropic.backends.near import Near, near_pairs_of_batch
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.entropic.backends.shared import Shared
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Costs, Limits, Route

_COMPILED: dict[str, type[Compiled]] = {"triton": Triton, "keops": Keops}


def build(problem: Problem, route: Route, limits: Limits) -> Backend:
    """GeomLoss has a loop of its own, whose result is checked with the device's usual back end."""
    by_numba = route.backend == "numba" or (route.backend == "geomloss" and problem.like.is_cpu)
    costs = CostTiles(problem, route.costs is Costs.STORED, by_numba)
    if route.costs is Costs.NEAR:
        return Near(costs, near_pairs_of_batch(problem, limits.listed_pairs))
    kind: type[Backend] = Fused if by_numba else Plain
    if route.backend in _COMPILED:
        kind = _COMPILED[route.backend]
        self_test.require(route.backend, kind.check, problem)
    return Shared(costs, kind) if route.shared else kind(costs)
