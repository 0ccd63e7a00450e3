"""The scale of the costs that the default temperature is a share of.

A plan depends on the costs only through crossings, c[i, j] + c[k, l] - c[i, l] - c[k, j], so the
scale is their typical size. An offset on a row or a column, as from moving a cloud when p = 2,
changes none of them. Costs that stand far above all the others only forbid their pairs, and are
left out.
"""

import torch
from torch import Tensor

from torch_robot._devices import no_autocast, widest_float
from torch_robot.transport.cost.samples import at_levels, sample, scattered
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.problem import Problem

_EPS_SHARE = 0.01  # The default eps, as a share of the scale.
_POINTS, _CROSSINGS, _FEWEST_CROSSINGS = 512, 1024, 16
# The powers of 1 / 1.1673, which spread points evenly over four dimensions.
_STEPS = (0.8566748838545029, 0.733891856627126, 0.6287067210378087, 0.5385972572236101)
_EMPTY_OCTAVES = 3  # Costs forbid their pairs if this many empty octaves lie below them.
_OCTAVES = 256
# A sampled cost, or a corner of a crossing, takes about 64 bytes. So this many take 128 MiB.
_SAMPLED_AT_ONCE = 2**21
_OUTLIER = 20  # A crossing is an outlier at this many times the median.


def _ordinary(sizes: Tensor, enough: Tensor) -> Tensor:
    """Mark the `sizes` (B, N, M) under the first gap with more than `enough` (B, 1) below it."""
    flat = sizes.flatten(1)
    depth = (flat.amax(1, keepdim=True) / flat).log2().nan_to_num(_OCTAVES, _OCTAVES)
    octave = _OCTAVES - depth.clamp(max=_OCTAVES).long()
    counts = flat.new_zeros(len(flat), _OCTAVES + 1 + _EMPTY_OCTAVES)
    below = counts.scatter_add_(1, octave, (flat > 0).to(flat.dtype)).cumsum(1)
    at_break = (below[:, _EMPTY_OCTAVES:] == below[:, :-_EMPTY_OCTAVES]) & (
        below[:, :-_EMPTY_OCTAVES] > enough
    )
    last = (at_break.cumsum(1) == 0).sum(1, keepdim=True)
    return (octave <= last).view_as(sizes)


def _drawn(weights: Tensor, keys: Tensor, levels: Tensor) -> Tensor:
    """Draw points (B, 2, K) in proportion to `weights`.

    They are ordered by their `keys`, so that the order of the input does not matter.
    """
    order = keys.argsort(1)
    return order.gather(1, at_levels(weights.gather(1, order), levels)).view(len(order), 2, -1)


def _corners(costs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Draw the flat positions (B, 4, K) of crossings.

    The draw does not depend on offsets, or on the order of the points.
    """
    centred = costs - (costs * b[:, None]).sum(2, keepdim=True)
    centred -= (centred * a[..., None]).sum(1, keepdim=True)
    spread = centred.abs_()
    i, k, j, h = (scattered(_CROSSINGS, a, step) for step in _STEPS)
    # Each crossing comes with its mirror image, so that x and y can trade places.
    rows = _drawn(a, (spread * b[:, None]).sum(2), torch.cat([i, j, k, h]))
    columns = _drawn(b, (spread * a[..., None]).sum(1), torch.cat([j, i, h, k]))
    return (rows[:, :, None] * costs.shape[2] + columns[:, None]).flatten(1, 2)


def _scale_of_sample(problem: Problem, may_wait: bool) -> Tensor:
    part, widest = sample(problem, _POINTS, by_mass=True), widest_float(problem.like.device)
    rounding = torch.finfo(widest if part.is_metric else part.like.dtype).eps
    by_numba = part.like.is_cpu and may_wait
    costs = CostTiles(part, True, by_numba, may_wait).widened(widest).matrix()
    assert costs is not None
    a, b = part.weights(widest)
    mass = a[..., None] * b[:, None]
    costs = costs.where(mass > 0, 0)
    points = (a > 0).sum(1, keepdim=True) + (b > 0).sum(1, keepdim=True)
    ordinary = _ordinary(costs.abs(), enough=points)
    mass *= ordinary
    mean = ((mass * costs.abs()).sum((1, 2)) / mass.sum((1, 2)))[:, None]

    corners = _corners(costs, a, b)
    four, allowed = (t.flatten(1).gather(1, corners.flatten(1)) for t in (costs, ordinary))
    four, allowed = four.view_as(corners), allowed.view_as(corners).all(1)
    sizes = ((four[:, 0] - four[:, 1]) - (four[:, 2] - four[:, 3])).abs()
    real = allowed & (sizes > max(4 * rounding, 2.0**-36) * four.abs().amax(1))
    count = real.sum(1, keepdim=True)
    median = sizes.where(real, torch.inf).sort(1).values.gather(1, count // 2)
    usual = real & (sizes <= _OUTLIER * median)
    typical = sizes.where(usual, 0).sum(1, keepdim=True) / usual.sum(1, keepdim=True)
    # With hardly any crossings, few pairs are under the cap or allowed, or every plan is optimal.
    scale = torch.where(count >= _FEWEST_CROSSINGS, typical, mean)
    return torch.where(scale > 0, scale, 1)


def cost_scale(problem: Problem, may_wait: bool = True) -> Tensor:
    """A positive cost (B, 1) for each problem. Padding must be finite."""
    batch, n, m = problem.shape
    step = _SAMPLED_AT_ONCE // max(min(n, _POINTS) * min(m, _POINTS), 8 * _CROSSINGS)
    parts = (problem.select(start, min(start + step, batch)) for start in range(0, batch, step))
    return torch.cat([_scale_of_sample(part, may_wait) for part in parts])


@torch.no_grad()
def default_eps(problem: Problem, may_wait: bool = True) -> Tensor:
    """A temperature (B,) for each problem. Padding must be finite."""
    with no_autocast(problem.like.device):
        return _EPS_SHARE * cost_scale(problem, may_wait)[:, 0]
