"""Finding the points of a sample that a reference, or the sample's own bulk, cannot account for."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _scale
from torch_robot._repr import Brief
from torch_robot._scale import Cost
from torch_robot.transport import solve, solve_cost
from torch_robot.transport.checks.arguments import common_device
from torch_robot.transport.cost.pair import check_cost

# lam suits batches of at most this size, and a sample far smaller than the reference is filled up
# to it. Alone, each of its points would have to spread over all the reference.
_BATCH, _FAR_SMALLER = 1024, 8
# Without a reference, and for ranks, this many points are solved at once.
_AT_ONCE = 4096
# For ranks, a point's potential gains the mean of those of this many neighbours, that many times.
_NEIGHBOURS, _SMOOTHINGS = 3, 2
# For ranks the cap is this many typical costs, which only keeps absurd values from others' digits.
_LOOSE_CAP = 100
_EXPECTED = 0.1


@dataclass(frozen=True, repr=False)
class Outliers(Brief):
    """For each point (N,): a flag, a score from 0 to 1, and with `false_alarms` a p-value."""

    flags: Tensor
    scores: Tensor
    lam: float
    converged: bool
    p_values: Tensor | None = None


def _order(points: Tensor, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randperm(len(points), generator=generator, device="cpu").to(points.device)


def _batches(points: Tensor) -> tuple[Tensor, ...]:
    """Indices of parts that are alike, in whatever order the points came."""
    return _order(points).tensor_split(math.ceil(len(points) / _AT_ONCE))


def _rejoined(parts: list[Tensor], points: Tensor) -> Tensor:
    return torch.cat(parts)[_order(points).argsort()]


def _held_out(reference: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` of its points, and the others."""
    if count == 0:
        return reference[:0], reference
    order = _order(reference, seed=1)
    return reference[order[:count]], reference[order[count:]]


def _filling(x: Tensor, reference: Tensor) -> int:
    few = _FAR_SMALLER * len(x) < min(len(reference), 2 * _BATCH)
    return min(len(reference) // 3, _BATCH) - len(x) if few else 0


def _default_lam(points: Tensor, contamination: float, size: int, cost: Cost) -> float:
    sample, cost = _scale.subsample(points), _scale.on_subsamples(cost, points)
    return _scale.suitable_lam(sample, contamination, min(size, _BATCH), cost)


def _by_rejection(x: Tensor, reference: Tensor, lam: float, cost: Cost) -> Outliers:
    result = solve(x, reference, lam, cost=cost)
    f, g = result.potentials
    scores = torch.maximum((f + g.max()) / (2 * lam), result.rejected_x).clamp(0, 1)
    return Outliers(result.rejected_x > 0.5, scores, lam, result.converged)


def _against(x: Tensor, reference: Tensor, lam: float | None, cost: Cost) -> Outliers:
    filler, rest = _held_out(reference, _filling(x, reference))
    lam = lam or _default_lam(reference, 0, len(x) + len(filler), cost)
    found = _by_rejection(torch.cat([x, filler]), rest, lam, cost)
    return Outliers(found.flags[: len(x)], found.scores[: len(x)], lam, found.converged)


def _core(x: Tensor, contamination: float, cost: Cost) -> Tensor:
    """The points of a sample of `x` that are nearest to its centre."""
    sample = _scale.subsample(x)
    radii = _scale.costs_to_centre(sample, _scale.on_subsamples(cost, x))
    return (
        sample[radii <= radii.quantile(_scale.bulk_share(contamination))].to(x.dtype).to(x.device)
    )


def _cleaned(x: Tensor, lam: float | None, cost: Cost) -> Outliers:
    """Against the core, and then against all that it accounts for, so that tails have their own."""
    lam = lam or _default_lam(x, _EXPECTED, len(x), cost)
    first, reference = x[_batches(x)[0]], _core(x, _EXPECTED, cost)[:_AT_ONCE]
    kept = ~_by_rejection(first, reference, lam, cost).flags
    reference = first[kept] if kept.any() else reference
    parts = [_by_rejection(x[batch], reference, lam, cost) for batch in _batches(x)]
    flags, scores = (
        _rejoined([getattr(p, name) for p in parts], x) for name in ("flags", "scores")
    )
    return Outliers(flags, scores, lam, all(part.converged for part in parts))


def _prices(points: Tensor, reference: Tensor, lam: float | None, cost: Cost, bad: int) -> Tensor:
    """What more mass at and around each point would cost. It treats all points alike.

    If a count of them is known to be `bad`, the dearest so many then lose half their weight, which
    frees their clean neighbours' partners. The prices of both solves are added.
    """
    order = _order(points, seed=2)
    points, reference = points[order], reference[_order(reference)[: _scale.MOST_POINTS]]
    costs = _scale.pair_costs(points, reference, cost)
    some = costs[:: len(costs) // 64 + 1].flatten().cpu().double()
    lam = lam or _LOOSE_CAP * (_scale.bulk_radius(some[some.isfinite()].abs(), 0.5) or 1) / 2
    near = _scale.pair_costs(points, points, cost).topk(min(_NEIGHBOURS + 1, len(points)), 1, False)

    def smoothed(weights: Tensor | None) -> Tensor:
        f, g = solve_cost(costs, lam, a=weights, solver="exact").potentials
        prices = f + g.max()
        for _ in range(_SMOOTHINGS):
            prices = prices + prices[near.indices[:, 1:]].mean(1).nan_to_num()
        return prices

    prices = smoothed(None)
    if bad:
        weights = torch.ones_like(prices).index_fill_(0, prices.topk(bad).indices, 0.5)
        prices = prices + smoothed(weights / weights.sum())
    return prices[order.argsort()]


def _scaled(scores: Tensor) -> Tensor:
    low, high = scores.aminmax()
    return ((scores - low) / (high - low)).nan_to_num()


def _ranked(
    x: Tensor, reference: Tensor, held: int, lam: float | None, cost: Cost, share: float = 0
) -> tuple[Tensor, Tensor]:
    """Scores, and p-values among `held` points of the reference that join the sample."""
    known, rest = _held_out(reference, held)
    scores, p_values = [], []
    for batch in _batches(x):
        prices = _prices(torch.cat([x[batch], known]), rest, lam, cost, round(share * len(batch)))
        ours, theirs = prices.split([len(batch), held])
        as_high = held - torch.searchsorted(theirs.sort().values, ours)
        p_values.append((1 + as_high).to(x.dtype) / (1 + held))
        scores.append(ours - (theirs if held else ours).median())
    return _scaled(_rejoined(scores, x)), _rejoined(p_values, x)


def _calibrated(
    x: Tensor, reference: Tensor, rate: float, lam: float | None, cost: Cost
) -> Outliers:
    least = math.ceil(1 / rate - 1e-9) - 1
    if len(reference) < 3 * least:
        raise ValueError(
            f"false_alarms={rate:g} needs a reference of {3 * least} points or more; got "
            f"{len(reference)}. Give more, or allow more false alarms."
        )
    held = max(min(len(reference) // 3, _AT_ONCE // 2), least)
    scores, p_values = _ranked(x, reference, held, lam, cost)
    return Outliers(p_values <= rate * (1 + 1e-6), scores, lam or math.inf, True, p_values)


def _known_share(
    x: Tensor, reference: Tensor | None, share: float, lam: float | None, cost: Cost
) -> Outliers:
    reference = _core(x, share, cost) if reference is None else reference
    scores = _ranked(x, reference, _filling(x, reference), lam, cost, share)[0]
    places = scores.argsort(descending=True, stable=True).argsort()
    return Outliers(places < round(share * len(x)), scores, lam or math.inf, True)


def _standardized(x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    if x.ndim > 2:
        raise ValueError(f"standardize is for tables (N, D); got {tuple(x.shape)}.")
    sample = _scale.subsample(basis)
    centre, spreads = (
        value.to(x.dtype).to(x.device)
        for value in (sample.median(0).values, _scale.column_spreads(sample))
    )
    return (x.view(len(x), -1) - centre) / spreads, (basis.view(len(basis), -1) - centre) / spreads


def _samples(x: Any, reference: Any, scaled: bool) -> tuple[Tensor, Tensor]:
    """`x`, and the reference or else `x` again, in one type. `scaled` data must have a scale."""
    device = common_device({"x": x, "reference": reference})
    if reference is None:
        return (x := _scale.checked_sample("x", x, 4, True, device)), x
    x = _scale.checked_sample("x", x, device=device)
    reference = _scale.checked_sample("reference", reference, 4 if scaled else 1, scaled, device)
    if x[0].numel() != reference[0].numel():
        raise ValueError(
            "x and reference must hold points of one shape; "
            f"got {tuple(x.shape[1:])} and {tuple(reference.shape[1:])}."
        )
    dtype = torch.promote_types(x.dtype, reference.dtype)
    return x.to(dtype).contiguous(), reference.to(dtype).contiguous()


@torch.no_grad()
def find_outliers(
    x: Any,
    reference: Any = None,
    lam: float | None = None,
    *,
    false_alarms: float | None = None,
    contamination: float | None = None,
    cost: Cost = "euclidean",
    standardize: bool | None = None,
) -> Outliers:
    """Flag the points of `x` (N, ...) that do not belong with a clean `reference`, or the rest.

    By default a point is flagged if most of its mass is rejected. That happens far from the
    reference, and to a surplus where `x` is denser than it. The score is then its potential over
    the cap: the cost that more mass there would add, and 1 where mass is rejected.

    Args:
        reference: Without one, the bulk around the centre of `x` stands in.
        lam: Chosen from the data by default. With the next two there is no cap by default.
        false_alarms: Flag by p-values instead, so that this share of clean points is flagged. A
            third of the reference is held out to calibrate them.
        contamination: Flag this share of `x` instead, those with the highest scores.
        cost: As in `solve`.
        standardize: Measure each column of a table, and `lam`, in robust standard deviations. By
            default that is not done, with a warning if one column rules the distance.

    Example:
        >>> find_outliers([0.1, 0.3, 0.2, 0.0, 9.0, 0.4, 0.2, 0.1]).flags.nonzero().tolist()
        [[4]]
    """
    if false_alarms is not None and (contamination is not None or reference is None):
        raise ValueError(
            "false_alarms needs a clean reference to calibrate on, and does not go with "
            "contamination. Give a reference, or use contamination alone."
        )
    lam, cost = None if lam is None else _checks.positive("lam", lam), check_cost(cost)
    x, basis = _samples(x, reference, lam is None or bool(standardize))
    if standardize is None and not callable(cost):
        _scale.warn_if_ruled(basis, "Pass standardize=True, or False to silence this.")
    elif _checks.flag("standardize", standardize or False):
        x, basis = _standardized(x, basis)
    x, basis = x.reshape(len(x), -1), basis.reshape(len(basis), -1)
    if false_alarms is not None:
        rate = _checks.positive("false_alarms", _checks.share("false_alarms", false_alarms))
        return _calibrated(x, basis, rate, lam, cost)
    if contamination is not None:
        share = _checks.share("contamination", contamination, below=0.5 if reference is None else 1)
        return _known_share(x, None if reference is None else basis, share, lam, cost)
    return _cleaned(x, lam, cost) if reference is None else _against(x, basis, lam, cost)
