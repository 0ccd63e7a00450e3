"""Small problems, which one compiled loop solves from start to end if its floats allow."""

import math

import torch
from torch import Tensor

from torch_robot.kernels.cpu.sinkhorn import entries
from torch_robot.transport.entropic.looped.base import Looped, Request
from torch_robot.transport.entropic.looped.device import OnDevice
from torch_robot.transport.entropic.looped.host import OnHost
from torch_robot.transport.entropic.precision import WORTH_TRYING, in_double, in_single_range
from torch_robot.transport.entropic.soft_plan import TOO_NOISY
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Route

__all__ = ["Looped", "Request", "solve", "takes_as_given"]

_FINEST_SINGLE_TOL = 4e-6


def takes_as_given(problem: Problem, route: Route) -> bool:
    """Whether the loop may get the problem unchecked, and with its padding as it is."""
    has_numbers = not any(
        isinstance(t, Tensor) for t in (problem.lam, problem.rho_x, problem.rho_y)
    )
    kind = OnHost if route.backend == "numba" else OnDevice
    return route.in_one_loop and has_numbers and kind.takes_as_given(problem)


def solve(problem: Problem, request: Request, route: Route) -> Looped | None:
    """Solve in one compiled loop.

    The result is None for bad input, and for costs beyond the range or the digits of the loop.
    """
    if not request.may_wait:
        return OnDevice.trusted(problem, request)
    is_single = problem.like.dtype == torch.float32
    if is_single and request.tol < _FINEST_SINGLE_TOL:
        return solve(in_double(problem), request, route)
    found = (OnHost if route.backend == "numba" else OnDevice.trusted)(problem, request)
    highest, rounding = found.worst[entries.HIGHEST], found.worst[entries.ROUNDING]
    if not math.isfinite(highest + rounding + found.worst[entries.ERROR]):
        return None
    if not is_single:
        return found if rounding <= TOO_NOISY else None
    if not in_single_range(problem, highest, min(found.records[:, entries.EPS].tolist())):
        return None
    # This bound counts each cost once, and that of `rounding_error` twice.
    if rounding <= min(WORTH_TRYING / 2 * request.tol, TOO_NOISY):
        return found
    return solve(in_double(problem), request, route)
