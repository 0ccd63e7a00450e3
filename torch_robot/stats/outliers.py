"""Finding the points of a sample that a reference, or the sample's own bulk, cannot account for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _default_lam, _pair_costs, _samples, _spreads
from torch_robot._pair_costs import Cost
from torch_robot._repr import Brief
from torch_robot.stats import outlier_points
from torch_robot.stats.outlier_points import Features
from torch_robot.transport import solve, solve_cost
from torch_robot.transport.cost.pair import check_cost

_BATCH = 1024  # lam suits batches of at most this size.
_FAR_SMALLER = 8  # A sample this many times smaller than the reference is filled up from it.
# Without a reference, and for ranks, this many points are solved at once.
_AT_ONCE = 4096
_NEIGHBOURS = 3  # For ranks, a point's potential gains the mean over this many neighbours,
_SMOOTHINGS = 2  # this many times over.
# For ranks the cap is this many typical costs, which only keeps absurd values from others' digits.
_LOOSE_CAP = 100
_EXPECTED = 0.1
_BEYOND_TAIL = 0.002  # The share of an exponential tail that is flagged.
_STEP_IN_TAIL = 0.5  # In a tail, neighbours may be this share of their way to the centre apart.
_FEW_FOR_TAIL = 100  # A sample of this size shows little of its tail, so twice as much is measured.
_MOST_ROUNDS = 30  # Of following a tail.
_SCORED_NEIGHBOURS = 10
_FOLDS = 3  # For `estimated_share`, each third of the reference is held out in turn.


@dataclass(frozen=True, repr=False)
class Outliers(Brief):
    """The result of `find_outliers`.

    Attributes:
        flags: Booleans (N,), which are true for the outliers.
        scores: Numbers (N,) from 0 to 1, which are higher for more outlying points.
        lam: Half the cap that was used.
        converged: Whether every solve converged.
        p_values: With `false_alarms`, a p-value (N,) for each point. Otherwise None.
    """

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


def _chosen_lam(points: Tensor, contamination: float, size: int, cost: Cost) -> float:
    sample, cost = _samples.subsample(points), _pair_costs.on_subsamples(cost, points)
    return _default_lam.suitable_lam(sample, contamination, min(size, _BATCH), cost)


def _by_rejection(x: Tensor, reference: Tensor, lam: float, cost: Cost) -> Outliers:
    result = solve(x, reference, lam, cost=cost)
    f, g = result.potentials
    scores = torch.maximum((f + g.max()) / (2 * lam), result.rejected_x).clamp(0, 1)
    return Outliers(result.rejected_x > 0.5, scores, lam, result.converged)


def _against(x: Tensor, reference: Tensor, lam: float | None, cost: Cost) -> Outliers:
    filler, rest = _held_out(reference, _filling(x, reference))
    lam = lam or _chosen_lam(reference, 0, len(x) + len(filler), cost)
    found = _by_rejection(torch.cat([x, filler]), rest, lam, cost)
    return Outliers(found.flags[: len(x)], found.scores[: len(x)], lam, found.converged)


def _core(x: Tensor, contamination: float, cost: Cost) -> Tensor:
    """The points of a sample of `x` that are nearest to its centre."""
    sample = _samples.subsample(x)
    radii = _pair_costs.costs_to_centre(sample, _pair_costs.on_subsamples(cost, x))
    return (
        sample[radii <= radii.quantile(_default_lam.bulk_share(contamination))]
        .to(x.dtype)
        .to(x.device)
    )


def _nearest(points: Tensor, others: Tensor, cost: Cost, count: int = 1) -> Tensor:
    """The `count` least costs (N, count) from each of the `points` to the `others`."""
    parts = (_pair_costs.pair_costs(part, others, cost) for part in points.split(_BATCH))
    return torch.cat([part.topk(min(count, len(others)), 1, False).values for part in parts])


def _radii(x: Tensor, cost: Cost) -> Tensor:
    radii = _pair_costs.costs_to_centre(x.cpu().double(), _pair_costs.on_subsamples(cost, x))
    return radii.to(x.dtype).to(x.device)


def _spacing(x: Tensor, cost: Cost) -> float:
    """The usual cost to the nearest point that differs. For counts, that is a step of one."""
    costs = _pair_costs.pair_costs(x[:_BATCH], x[:_BATCH], cost).fill_diagonal_(0)
    return costs.where(costs > 0, math.inf).amin(1).median().nan_to_num(posinf=0).item()


def _with_tail(x: Tensor, kept: Tensor, cap: float, cost: Cost) -> Tensor:
    """The mask `kept`, and the points of `x` that only continue the tail of the kept ones.

    Those are linked to them by short steps, and their radii are no larger than that tail leads
    one to expect. The first test stops at a gap, and the second at a trail of outliers.
    """
    radii, spacing = _radii(x, cost), _spacing(x, cost)
    shortest = max(cap, 1.01 * spacing, radii[radii > 0].median().item())
    steps = (_STEP_IN_TAIL * radii).clamp(min=shortest)
    for _ in range(_MOST_ROUNDS):
        if kept.all():
            break
        linked = kept.clone()
        linked[~kept] = _nearest(x[~kept], x[kept], cost)[:, 0] <= steps[~kept]
        # The kept points may end abruptly, so the tail is measured on some beyond them too.
        edge = _spreads.bulk_radius(radii[kept], 0.9)
        near = radii <= edge + (1 + _FEW_FOR_TAIL / len(x)) * max(edge, shortest)
        end = _spreads.end_of_tail(radii[kept | linked & near], _BEYOND_TAIL, spacing)
        joining = linked & ~kept & (radii <= end)
        if not joining.any():
            break
        kept = kept | joining
    return kept


def _isolation(x: Tensor, contamination: float, cost: Cost) -> Tensor:
    """The mean cost from each point to the nearest other points of the bulk."""
    radii = _radii(x, cost)
    bulk = radii <= radii.cpu().quantile(_default_lam.bulk_share(contamination))
    nearest = _nearest(x, x[bulk], cost, _SCORED_NEIGHBOURS + 1)
    return torch.where(bulk, nearest[:, 1:].mean(1), nearest[:, :-1].mean(1)).clamp(min=0)


def _cleaned(x: Tensor, given_lam: float | None, cost: Cost) -> Outliers:
    """Against the core, and then against all that it accounts for, so that tails have their own."""
    lam = given_lam or _chosen_lam(x, _EXPECTED, len(x), cost)
    first, reference = x[_batches(x)[0]], _core(x, _EXPECTED, cost)[:_AT_ONCE]
    kept = ~_by_rejection(first, reference, lam, cost).flags
    reference = first[kept] if kept.any() else reference
    flags, lengths, converged = [], [], True
    for batch in _batches(x):
        found = _by_rejection(part := x[batch], reference, lam, cost)
        kept, converged = ~found.flags, converged and found.converged
        lengths.append(_isolation(part, _EXPECTED, cost))
        follows_tail = given_lam is None and kept.any()
        flags.append(~(_with_tail(part, kept, 2 * lam, cost) if follows_tail else kept))
    flagged, isolation = _rejoined(flags, x), 1 / (1 + 2 * lam / _rejoined(lengths, x))
    return Outliers(flagged, (flagged + isolation) / 2, lam, converged)


def _prices(points: Tensor, reference: Tensor, lam: float | None, cost: Cost, bad: int) -> Tensor:
    """What more mass at and around each point would cost. It treats all points alike.

    If a count of them is known to be `bad`, that many of the most expensive then lose half their
    weight, which frees their clean neighbours' partners. The prices of both solves are added.
    """
    order = _order(points, seed=2)
    points, reference = points[order], reference[_order(reference)[: _samples.MOST_POINTS]]
    costs = _pair_costs.pair_costs(points, reference, cost)
    some = costs[:: len(costs) // 64 + 1].flatten().cpu().double()
    lam = lam or _LOOSE_CAP * (_spreads.bulk_radius(some[some.isfinite()].abs(), 0.5) or 1) / 2
    near = _pair_costs.pair_costs(points, points, cost).topk(
        min(_NEIGHBOURS + 1, len(points)), 1, False
    )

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


def _ranks(scores: Tensor) -> Tensor:
    """The share of the `scores` that are lower than each."""
    return torch.searchsorted(scores.sort().values, scores).to(scores.dtype) / len(scores)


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


def known_share(
    x: Tensor, reference: Tensor | None, share: float, lam: float | None, cost: Cost
) -> Outliers:
    """Flag the `share` of the points `x` (N, D) that have the highest scores."""
    trusted = _core(x, share, cost) if reference is None else reference
    scores = _ranked(x, trusted, _filling(x, trusted), lam, cost, share)[0]
    if reference is None:  # Potentials find groups of outliers, and neighbours find single ones.
        isolation = _rejoined([_isolation(x[batch], share, cost) for batch in _batches(x)], x)
        scores = (_ranks(scores) + _ranks(isolation)) / 2
    places = scores.argsort(descending=True, stable=True).argsort()
    return Outliers(places < round(share * len(x)), scores, lam or math.inf, True)


def _excess(p_values: Tensor, levels: tuple[float, ...]) -> float:
    """The share of outliers that explains how many `p_values` are below one of the `levels`."""
    below = [(p_values <= level).float().mean().item() for level in levels]
    return max((share - level) / (1 - level) for share, level in zip(below, levels, strict=True))


@torch.no_grad()
def estimated_share(x: Tensor, reference: Tensor) -> float:
    """The share of outliers in `x` (N, D), from how many more have small p-values than should.

    Potentials see a surplus among the data, and nearest neighbours see a gap, which in few
    dimensions the potentials' noise can hide. The larger of the two estimates counts.
    """
    x, reference, p_values = x[_batches(x)[0]], reference[_order(reference)[:_AT_ONCE]], []
    for fold in range(_FOLDS):
        held = torch.arange(len(reference), device=x.device) % _FOLDS == fold
        prices = _prices(torch.cat([x, reference[held]]), reference[~held], None, "euclidean", 0)
        p_values.append((prices[len(x) :] >= prices[: len(x), None]).float().mean(1))
    usual = _nearest(reference, reference, "euclidean", 2)[:, 1]
    by_distance = (usual >= _nearest(x, reference, "euclidean")).float().mean(1)
    return max(_excess(torch.cat(p_values), (0.02, 0.05, 0.1)), _excess(by_distance, (0.01,)), 0)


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
    features: Features | None = None,
) -> Outliers:
    """Flag the points of a sample that do not belong with a clean reference, or with the rest.

    A point is flagged if transport to the reference rejects most of its mass. That happens far from
    the reference, and to a surplus where the sample is denser than it. The score is the point's
    potential over the cap.

    Without a reference the bulk of the sample stands in, and a tail that continues it is not
    flagged. The score then grows with the mean distance to the ten nearest points of the bulk.

    In a table, text and yes/no columns are categories. A row is judged by its other columns within
    its categories, so being rare does not make it an outlier.

    Args:
        x: The sample (N, ...): a tensor, an array or a DataFrame. Identifiers and dates in a
            DataFrame are ignored.
        reference: Trusted points (M, ...) of the same kind. Default: None.
        lam: Half the cap. Default: chosen from the data, or no cap with either of the next two.
        false_alarms: Flag by p-values instead, so that this share of clean points is flagged. A
            third of the reference is held out to calibrate them. Default: None.
        contamination: Flag this share of `x` instead, those with the highest scores. Default: None.
        cost: As in `solve`. Default: `"euclidean"`.
        standardize: Measure each column of a table, and `lam`, in robust standard deviations.
            Default: not done, with a warning if one column dominates the distance.
        features: A function or a module from a batch of points to features (B, K). Points are then
            compared by their values and their features together. Default: None.

    Returns:
        `Outliers`.

    Raises:
        ValueError: If a point is not finite, or the reference is too small for `false_alarms`.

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
    x, basis, only_categories = outlier_points.prepare(
        x, reference, lam, cost, standardize, features
    )
    if false_alarms is not None:
        rate = _checks.positive("false_alarms", _checks.share("false_alarms", false_alarms))
        return _calibrated(x, basis, rate, lam, cost)
    if contamination is not None:
        share = _checks.share("contamination", contamination, below=0.5 if reference is None else 1)
        return known_share(x, None if reference is None else basis, share, lam, cost)
    if reference is not None:
        return _against(x, basis, lam, cost)
    found = _cleaned(x, lam, cost)
    return replace(found, flags=torch.zeros_like(found.flags)) if only_categories else found
