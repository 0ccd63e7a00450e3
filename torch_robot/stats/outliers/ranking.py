"""Ranking points by their potentials, for p-values or for a known share of outliers."""

import math

import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._robust.costs import Cost
from torch_robot.stats.outliers.bulk import core, isolation
from torch_robot.stats.outliers.parts import AT_ONCE, batches, filling, held_out, order, rejoined
from torch_robot.stats.outliers.result import Outliers
from torch_robot.transport import solve_cost

_NEIGHBOURS = 3  # A point's potential is smoothed by adding the mean over this many neighbours.
_SMOOTHINGS = 2  # That is done this many times.
# The cap is this many typical costs. It only keeps absurd values from rounding the others away.
_LOOSE_CAP = 100
_SCALE_POINTS = 128
_FOLDS = 3  # For `estimated_share`, each third of the reference is held out in turn.


def _prices(points: Tensor, reference: Tensor, lam: float | None, cost: Cost, bad: int) -> Tensor:
    """The price of more mass at and around each point, from the potentials.

    All points are treated alike.

    If a count of them is known to be `bad`, that many of the most expensive then lose half their
    weight, which frees their clean neighbours' partners. The prices of both solves are added.
    """
    shuffle = order(points, seed=2)
    points, reference = points[shuffle], reference[order(reference)[: _robust.MOST_POINTS]]
    costs = _robust.pair_costs(points, reference, cost)
    some = costs[:: len(costs) // 64 + 1].flatten().cpu().double()
    lam = lam or _LOOSE_CAP * (_robust.bulk_radius(some[some.isfinite()].abs(), 0.5) or 1) / 2
    near = _robust.pair_costs(points, points, cost).topk(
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
    return prices[shuffle.argsort()]


def _squashed(prices: Tensor, reference: Tensor, cost: Cost) -> Tensor:
    """Map `prices` into 0 to 1 in the same order, on a scale that only the reference sets."""
    some = reference[order(reference)[:_SCALE_POINTS]]
    typical = _robust.bulk_radius(_robust.pair_costs(some, some, cost).flatten().abs(), 0.5)
    return 0.5 + (prices / (typical or 1)).atan() / math.pi


def _ranks(scores: Tensor) -> Tensor:
    """The share of the `scores` that are lower than each."""
    return torch.searchsorted(scores.sort().values, scores).to(scores.dtype) / len(scores)


def _ranked(
    x: Tensor, reference: Tensor, held: int, lam: float | None, cost: Cost, share: float = 0
) -> tuple[Tensor, Tensor]:
    """Each point's price above the median, and its p-value among `held` points of the reference."""
    known, rest = held_out(reference, held)
    scores, p_values = [], []
    for batch in batches(x):
        prices = _prices(torch.cat([x[batch], known]), rest, lam, cost, round(share * len(batch)))
        ours, theirs = prices.split([len(batch), held])
        as_high = held - torch.searchsorted(theirs.sort().values, ours)
        p_values.append((1 + as_high).to(x.dtype) / (1 + held))
        scores.append(ours - (theirs if held else ours).median())
    return rejoined(scores, x), rejoined(p_values, x)


def calibrated(
    x: Tensor, reference: Tensor, rate: float, lam: float | None, cost: Cost
) -> Outliers:
    least = math.ceil(1 / rate - 1e-9) - 1
    if len(reference) < 3 * least:
        raise ValueError(
            f"false_alarms={rate:g} needs a reference of {3 * least} points or more; got "
            f"{len(reference)}. Give more, or allow more false alarms."
        )
    held = max(min(len(reference) // 3, AT_ONCE // 2), least)
    prices, p_values = _ranked(x, reference, held, lam, cost)
    # The price only orders the points that share a p-value.
    scores = (1 - p_values + _squashed(prices, reference, cost) / (1 + held)).clamp(0, 1)
    return Outliers(p_values <= rate * (1 + 1e-6), scores, lam or math.inf, True, p_values)


def surplus_prices(
    x: Tensor, reference: Tensor, share: float, lam: float | None, cost: Cost
) -> Tensor:
    """Numbers (N,) that are highest where `x`, with this `share` of outliers, has too much mass."""
    return _ranked(x, reference, filling(x, reference), lam, cost, share)[0]


def _without_reference(x: Tensor, share: float, lam: float | None, cost: Cost) -> Tensor:
    """Rank the points by their potentials, which find groups of outliers, and by their neighbours.

    The neighbours find single outliers.
    """
    lengths, centred = zip(*(isolation(x[batch], share, cost) for batch in batches(x)), strict=True)
    apart = _ranks(rejoined(list(lengths), x))
    if not any(centred):  # The central points could not stand in for a reference.
        return apart
    return (_ranks(surplus_prices(x, core(x, share, cost), share, lam, cost)) + apart) / 2


def known_share(
    x: Tensor, reference: Tensor | None, share: float, lam: float | None, cost: Cost
) -> Outliers:
    """Flag the `share` of the points `x` (N, D) that have the highest scores."""
    if reference is None:
        prices = scores = _without_reference(x, share, lam, cost)
    else:
        prices = surplus_prices(x, reference, share, lam, cost)
        scores = _squashed(prices, reference, cost)
    places = prices.argsort(descending=True, stable=True).argsort()
    return Outliers(places < round(share * len(x)), scores, lam or math.inf, True)


def _excess(p_values: Tensor, levels: tuple[float, ...]) -> float:
    """The share of outliers that explains how many `p_values` are below one of the `levels`."""
    below = [(p_values <= level).float().mean().item() for level in levels]
    return max((share - level) / (1 - level) for share, level in zip(below, levels, strict=True))


@torch.no_grad()
def estimated_share(x: Tensor, reference: Tensor) -> float:
    """Estimate the share of outliers in `x` (N, D) from its excess of small p-values.

    Potentials see a surplus among the data, and nearest neighbours see a gap, which in few
    dimensions the potentials' noise can hide. The larger of the two estimates counts.
    """
    x, reference, p_values = x[batches(x)[0]], reference[order(reference)[:AT_ONCE]], []
    for fold in range(_FOLDS):
        held = torch.arange(len(reference), device=x.device) % _FOLDS == fold
        prices = _prices(torch.cat([x, reference[held]]), reference[~held], None, "euclidean", 0)
        p_values.append((prices[len(x) :] >= prices[: len(x), None]).float().mean(1))
    usual = _robust.least_costs(reference, reference, "euclidean", 2)[:, 1]
    by_distance = (usual >= _robust.least_costs(x, reference, "euclidean")).float().mean(1)
    return max(_excess(torch.cat(p_values), (0.02, 0.05, 0.1)), _excess(by_distance, (0.01,)), 0)
