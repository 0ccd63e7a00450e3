"""A cost matrix with one more row and column, which take the mass that finds no partner.

Each dustbin has the whole mass of the other side, and costs lam a unit. What the two do not need
passes between them for free. Leaving a pair unmatched then costs 2 * lam, as under a cap, but every
real pair keeps some entropic mass, and so a gradient. This is the matching layer of SuperGlue
(Sarlin et al., 2020), whose scores are minus the costs, and whose dustbin score is -2 * lam.

With a `mass`, each dustbin holds that much less, so at least that much moves between real points.
Without lam, nothing may pass between the dustbins, and exactly that much moves.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robot._devices import widest_float
from torch_robot.kernels.cpu.sinkhorn.schedule import TOL
from torch_robot.transport.api import transport
from torch_robot.transport.checks.numbers import blocked_error, check_values
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.entropic.temperature import default_eps
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem

# A forbidden pair is solved as one that costs this many times eps more than the two dustbins.
_FORBIDDING = 200


def _masses(problem: Problem) -> tuple[Tensor, Tensor]:
    """The weights (B, N) and (B, M) as they count, with their graph."""
    (batch, n, m), dtype = problem.shape, widest_float(problem.like.device)

    def counted(given: Tensor | None, size: int) -> Tensor:
        if given is None:
            return problem.like.new_full((batch, size), 1 / max(size, 1), dtype=dtype)
        given = given.to(dtype).where(given > 0, 0).expand(batch, size)
        return given if problem.unbalanced else given / given.sum(1, keepdim=True)

    return counted(problem.a, n), counted(problem.b, m)


def _with_border(problem: Problem, lam: Tensor, eps: Tensor | float) -> Tensor:
    """The costs (B, N + 1, M + 1), all finite. `lam` and `eps` are (B, 1, 1)."""
    (batch, n, m), costs = problem.shape, problem.like.expand(problem.shape)
    allowed, corner = costs < math.inf, torch.zeros_like(lam)
    forbidding = 2 * lam.detach()
    if problem.mass is not None:
        finite = costs.detach().where(allowed, 0)
        least = finite.amin((1, 2), keepdim=True).clamp(max=0)
        # No chain of exchanges can make the last of the mass cost more than this.
        dearest = min(n, m) * (finite.amax((1, 2), keepdim=True) - least)
        forbidding = forbidding.maximum(dearest)
        if problem.has_fixed_mass:
            corner = _FORBIDDING * eps - least
    costs = costs.where(allowed, forbidding + _FORBIDDING * eps)
    last_row = torch.cat([lam.expand(batch, 1, m), corner], 2)
    return torch.cat([torch.cat([costs, lam.expand(batch, n, 1)], 2), last_row], 1)


def plan_with_dustbins(problem: Problem, options: Options, log: bool) -> Tensor:
    """The differentiable plan (B, N + 1, M + 1) in the units of the weights, or its logarithm."""
    like, batch, eps = problem.like, problem.shape[0], options.eps
    given_lam = 0.0 if problem.has_fixed_mass else problem.lam
    lam = (like.new_ones(batch) * given_lam).to(like.dtype)[:, None, None]
    if not lam.isfinite().all():
        raise ValueError(
            "With dustbins=True or a mass, unmatched mass costs lam a unit, so it must be finite."
        )
    if like.numel() or problem.mass is not None:
        check_values(problem._replace(lam=1.0))  # A learnt lam may turn negative, as costs may.
    problem = with_finite_padding(problem)
    if eps is None:
        eps = default_eps(problem) if like.numel() else 1.0
    temperature = eps.detach().to(like).reshape(-1, 1, 1) if isinstance(eps, Tensor) else eps
    allowed = problem.like.expand(problem.shape) < math.inf
    costs = _with_border(problem, lam, temperature)

    a, b = _masses(problem)
    of_x, of_y = a.sum(1, keepdim=True), b.sum(1, keepdim=True)
    moved = 0.0 if problem.mass is None else (of_x.new_ones(batch) * problem.mass)[:, None]
    spare_x, spare_y = (of_x - moved).clamp(min=0), (of_y - moved).clamp(min=0)
    total = of_x + spare_y
    # The dustbins then get a unit of mass, which the total scales back to zero.
    nothing = total == 0
    a, b = (
        torch.cat([own, other + nothing], 1) / (total + nothing)
        for own, other in ((a, spare_y), (b, spare_x))
    )
    # The lighter side can be a tiny share of all the mass, and is held to the tolerance too.
    lighter = (2 * (moved if problem.has_fixed_mass else of_x.minimum(of_y)) / total).detach()
    lighter = lighter.clamp(max=1)
    tol = (options.tol or TOL) * lighter.where(lighter > 0, 1).min().item()
    bordered = Problem((batch, costs.shape[1], costs.shape[2]), math.inf, a, b, matrix=costs)
    result = transport(bordered, True, options._replace(eps=eps, tol=tol, validate=False))

    if problem.mass is not None and (result.plan()[:, :-1, :-1] * ~allowed).sum((1, 2)).max() > tol:
        raise blocked_error()
    total, allowed = total.to(like.dtype)[..., None], pad(allowed, (0, 1, 0, 1), value=True)
    if not log:
        return (total * result.plan(differentiable=True)).where(allowed, 0)
    logs = result.log_plan(differentiable=True) + total.where(total > 0, 1).log()
    return logs.where(allowed & (total > 0), -math.inf)
