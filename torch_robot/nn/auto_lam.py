"""The lam of `RobustWassersteinLoss("auto")`: the rule of `select_lambda` on one batch of data."""

import logging
import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat, _default_lam, _distributed, _pair_costs, _samples
from torch_robot._devices import widest_float
from torch_robot.transport.autograd.traced import needs_gradient
from torch_robot.transport.checks.numbers import explain_points
from torch_robot.transport.cost.samples import at_levels
from torch_robot.transport.problem import CostFunction, Problem

_CONTAMINATION = 0.1  # The share of outliers that the rule allows for.
_FEWEST_POINTS = 4
_MOST_PROBLEMS = 32  # Of a batch of problems, at most this many are measured.
_log = logging.getLogger(__name__)


def _of_cloud(points: Tensor, weights: Tensor | None, cost: _pair_costs.Cost, p: float) -> float:
    """For `points` (N, D). It is NaN if they have no scale."""
    if weights is not None:
        count, weights = int((weights > 0).sum()), weights.cpu().double()
        levels = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
        points = points[at_levels(weights[None], levels)[0]]
    if len(points) < _FEWEST_POINTS or (points == points[0]).all():
        return math.nan
    cost = _pair_costs.on_subsamples(cost, points)
    sample = _samples.subsample(points)
    return _default_lam.suitable_lam(sample, _CONTAMINATION, len(points), cost, p, keep_tail=True)


@torch.no_grad()
def _measure(
    name: str, clouds: Tensor, weights: Tensor | None, cost: _pair_costs.Cost, p: float
) -> Tensor:
    """The median over the `clouds` (B, N, D) and over the ranks, as a scalar beside the clouds."""
    explain_points(name, clouds, weights)
    count = min(max(len(clouds), 1 if weights is None else len(weights)), _MOST_PROBLEMS)
    found = [
        _of_cloud(
            clouds[k % len(clouds)], None if weights is None else weights[k % len(weights)], cost, p
        )
        for k in range(count)
    ]
    lam = torch.tensor(found, dtype=torch.float64, device="cpu").nanmedian()
    if _distributed.rank_and_size()[1] > 1:
        own = lam[None].to(widest_float(clouds.device)).to(clouds.device)
        lam = _distributed.gather(own).cpu().nanmedian()
    if not 0 < lam < math.inf:
        raise ValueError(
            f'lam="auto" needs at least {_FEWEST_POINTS} points of {name} that differ, and finite '
            "costs between them. Start with a larger batch, or give lam as a number."
        )
    _log.info('RobustWassersteinLoss("auto") chose lam=%.4g from the first batch of %s.', lam, name)
    return lam.to(widest_float(clouds.device)).to(clouds.device)


@torch.library.custom_op(
    "torch_robot::auto_lam", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _operator(name: str, clouds: Tensor, weights: Tensor | None, cost: str, p: float) -> Tensor:
    """For a first call that is compiled or mapped."""
    return _measure(name, clouds, weights, cost, p)


@_operator.register_fake
def _(name: str, clouds: Tensor, *others: Any) -> Tensor:
    return clouds.new_empty((), dtype=widest_float(clouds.device))


@_operator.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], name: str, *args: Any) -> tuple[Tensor, None]:
    """One lam serves all the mapped problems."""
    clouds, weights = (
        tensor if axis is None else tensor.movedim(axis, 0).flatten(0, 1)
        for tensor, axis in zip(args[:2], in_dims[1:], strict=False)
    )
    return _operator(name, clouds, weights, *args[2:]), None


def choose(problem: Problem, cost: str | CostFunction, p: float) -> float | Tensor:
    """From the side that needs no gradient, and from y if that is both sides or neither.

    The result is a number, except in compiled code.
    """
    if torch.compiler.is_exporting():
        raise RuntimeError('lam="auto" has not been chosen yet. Call the loss once before export.')
    tracing = _compat.is_stand_in(problem.like)
    x_is_learnt, y_is_learnt = (needs_gradient(points, tracing) for points in problem.points)
    name = "x" if y_is_learnt and not x_is_learnt else "y"
    clouds, weights = (
        (problem.points[0], problem.a) if name == "x" else (problem.points[1], problem.b)
    )
    clouds, weights = clouds.detach(), None if weights is None else weights.detach()
    if not callable(cost):
        lam = (_operator if tracing else _measure)(name, clouds, weights, cost, p)
    elif _compat.is_transformed():
        raise RuntimeError(
            'With a callable cost, lam="auto" cannot be chosen inside vmap or torch.func. Call the '
            "loss once before."
        )
    else:
        lam = (torch.compiler.disable(_measure) if tracing else _measure)(
            name, clouds, weights, cost, p
        )
    return lam if torch.compiler.is_compiling() else _compat.unwrapped(lam).item()
