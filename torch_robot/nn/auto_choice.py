"""The lam of `"auto"`: measuring it on a batch of data, and the three numbers that store it.

The numbers are (w * lam, w, provisional lam), and all are zero before the first choice. A choice
that is made in training has the weight w = 1. A running average of models blends both of the first
two numbers, so their ratio is the lam of the training even if the average began before the choice.
"""

import functools
import logging
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _compat, _distributed, _robust
from torch_robot._devices import widest_float
from torch_robot.nn.screening_lam import screening_lam
from torch_robot.transport.checks.numbers import explain_points
from torch_robot.transport.cost.samples import at_levels

_CONTAMINATION = 0.1  # The share of outliers that the rule for a cap allows for.
_FEWEST_POINTS = 4
_MOST_PROBLEMS = 32  # Of a batch of problems, at most this many are measured.
_LEAST_WEIGHT = 1e-12  # A smaller weight is memory that a loader never filled.
_FEWEST_FOR_SCALE, _MOST_FOR_SCALE = 16, 48
_SCALE_LEVELS = 0.15, 0.3, 0.45  # They are under a half, since many pairs hold an outlier.
_log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """The side of a call that holds the data, and how to measure it."""

    name: str  # The name of the argument, for messages.
    clouds: Tensor  # (B, N, D), detached.
    weights: Tensor | None
    cost: Any  # A name or a callable.
    p: float
    screens: bool  # Whether lam only picks the outliers, and caps no cost.
    trains: bool  # Whether the call has a gradient. If not, its choice is provisional.
    needs_lam: bool  # Whether to raise if no lam can be chosen.


def read(numbers: list[float]) -> tuple[float | None, bool]:
    """Return the stored lam, or None if there is none, and whether it was chosen in training."""
    product, weight, provisional = numbers
    if weight > _LEAST_WEIGHT and product > 0:
        return product / weight, True
    return provisional if provisional > 0 else None, False


def read_traced(stored: Tensor) -> Tensor:
    """The lam that `read` gives, as a tensor. It is infinite if there is none."""
    product, weight, provisional = stored.detach().unbind()
    fallback = provisional.where(provisional > 0, math.inf)
    return (product / weight).where((weight > _LEAST_WEIGHT) & (product > 0), fallback)


def _evenly_weighted(batch: Batch, problem: int) -> Tensor:
    """Points (N, D) of equal weight that stand for one cloud of the batch, without its padding."""
    points = batch.clouds[problem % len(batch.clouds)]
    if batch.weights is None:
        return points
    weights = batch.weights[problem % len(batch.weights)].cpu().double()
    count = int((weights > 0).sum())
    levels = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    return points[at_levels(weights[None], levels)[0]]


def _lam_of_cloud(points: Tensor, batch: Batch) -> float:
    """Choose lam for `points` (N, D). It is NaN if they have no scale."""
    if len(points) < _FEWEST_POINTS or (points == points[0]).all():
        return math.nan
    sample = _robust.subsample(points)
    if batch.screens:
        return screening_lam(sample)
    cost = _robust.on_subsamples(batch.cost, points)
    return _robust.suitable_lam(sample, _CONTAMINATION, len(points), cost, batch.p, keep_tail=True)


@torch.no_grad()
def _measured(batch: Batch, with_all_ranks: bool) -> float:
    """The median lam over the clouds of the batch. It is NaN if none of them has a scale."""
    explain_points(batch.name, batch.clouds, batch.weights)
    problems = max(len(batch.clouds), 1 if batch.weights is None else len(batch.weights))
    clouds = (_evenly_weighted(batch, k) for k in range(min(problems, _MOST_PROBLEMS)))
    found = [_lam_of_cloud(points, batch) for points in clouds]
    lam = torch.tensor(found, dtype=torch.float64, device="cpu").nanmedian()
    if with_all_ranks and _distributed.rank_and_size()[1] > 1:
        device = batch.clouds.device
        lam = _distributed.gather(lam[None].to(widest_float(device)).to(device)).cpu().nanmedian()
    return lam.item()


def _updated(stored: Tensor, momentum: float, with_all_ranks: bool, batch: Batch) -> Tensor:
    lam, is_final = read(stored.tolist())
    chooses = lam is None or (batch.trains and not is_final)
    if not (chooses or momentum):
        return stored.clone()
    found = _measured(batch, with_all_ranks)
    if not 0 < found < math.inf:
        if chooses and batch.needs_lam:
            raise ValueError(
                f'lam="auto" needs at least {_FEWEST_POINTS} points of {batch.name} that differ, '
                "and finite costs between them. Start with a larger batch, or give lam as a number."
            )
        return stored.clone()
    if lam is None or chooses:
        lam, is_final = found, batch.trains
        until = "" if is_final else ", until a call with gradients"
        _log.info('"auto" chose lam=%.4g from a batch of %s%s.', lam, batch.name, until)
    else:
        lam += momentum * (found - lam)
    return stored.new_tensor([lam, 1, 0] if is_final else [0, 0, lam])


@torch.library.custom_op(
    "torch_robot::auto_lam",
    mutates_args=(),
    tags=(torch.Tag.cudagraph_unsafe,),
    schema="(Tensor stored, float momentum, bool with_all_ranks, str name, Tensor clouds, "
    "Tensor? weights, str cost, float p, bool screens, bool trains, bool needs_lam) -> Tensor",
)
def _operator(stored: Tensor, momentum: float, with_all_ranks: bool, *batch: Any) -> Tensor:
    """Update the stored numbers, as an operator for a call that is compiled or mapped."""
    return _updated(stored, momentum, with_all_ranks, Batch(*batch))


@_operator.register_fake
def _(stored: Tensor, *others: Any) -> Tensor:
    return torch.empty_like(stored)


@_operator.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, None]:
    """The rule for vmap. One lam serves all the mapped problems, so their clouds join the batch."""
    joined = [
        value if axis is None else value.movedim(axis, 0).flatten(0, 1)
        for value, axis in zip(args, in_dims, strict=True)
    ]
    return _operator(*joined), None


def updated(stored: Tensor, momentum: float, batch: Batch) -> Tensor:
    """The three numbers after a call on `batch`, which chooses lam or moves it by `momentum`."""
    # Validation may run on one rank alone, which must not wait for the others.
    arguments = stored.detach(), momentum, torch.is_grad_enabled()
    if not _compat.is_stand_in(batch.clouds):
        return _updated(*arguments, batch)
    if not callable(batch.cost):
        return _operator(*arguments, *batch)
    if _compat.is_transformed():
        raise RuntimeError(
            'With a callable cost, lam="auto" cannot be chosen inside vmap or torch.func. Make one '
            "call with gradients before, and leave momentum out."
        )
    return torch.compiler.disable(_updated)(*arguments, batch)


@functools.cache
def _distinct_pairs(size: int) -> Tensor:
    return torch.ones(size, size, dtype=torch.bool, device="cpu").triu(1).flatten().nonzero()[:, 0]


@torch.no_grad()
def typical_distances(batch: Batch) -> list[float] | None:
    """Quantiles of the distances within the first cloud, or None if it is too small to tell."""
    points = _evenly_weighted(batch, 0)
    if len(points) < _FEWEST_FOR_SCALE:
        return None
    points = points[:: math.ceil(len(points) / _MOST_FOR_SCALE)]
    costs = _robust.pair_costs(points, points, batch.cost).cpu().flatten()
    ordered = costs[_distinct_pairs(len(points))].sort().values
    return [ordered[int(level * len(ordered))].item() for level in _SCALE_LEVELS]
