"""From users' tables and images to the points between which `find_outliers` measures distances."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _pair_costs, _samples, _spreads
from torch_robot._categories import Categories, discrete_columns, fills_in
from torch_robot.nn.features import frozen
from torch_robot.stats.pairs import Features, checked_pair, features_of, from_frames, text_columns

_MEASURED_POINTS = 1024  # The median distance is taken among this many.


class Points(NamedTuple):
    x: Tensor  # (N, D)
    basis: Tensor  # (M, D): the reference, or else x again.
    only_categories: bool


def _each(change: Callable[[Tensor], Tensor], x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    changed = change(x)
    return changed, changed if basis is x else change(basis)


def within_categories(x: Tensor, basis: Tensor, text: list[int]) -> Points:
    both = x if basis is x else torch.cat([x, basis])
    if not (discrete := discrete_columns(both, text)):
        return Points(x, basis, False)
    others = [k for k in range(x.shape[1]) if k not in discrete]
    if (basis[:, others] == basis[0, others]).all() and (x[:, others] == basis[0, others]).all():
        one_hot = Categories.of(both[:, :1], both[:, discrete]).one_hot
        return Points(*_each(lambda rows: one_hot(rows[:, discrete]), x, basis), True)
    known = basis
    if basis is not x:
        sides = [(rows[:, others], rows[:, discrete]) for rows in (basis, x)]
        known = torch.cat([basis, x[fills_in(*sides)]])
    remove = Categories.of(known[:, others], known[:, discrete]).remove
    return Points(*_each(lambda rows: remove(rows[:, others], rows[:, discrete]), x, basis), False)


def _standardized(x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    if x.ndim > 2:
        raise ValueError(f"standardize is for tables (N, D); got {tuple(x.shape)}.")
    sample = _samples.subsample(basis)
    centre, spreads = (
        value.to(x.dtype).to(x.device)
        for value in (sample.median(0).values, _spreads.column_spreads(sample))
    )
    return _each(lambda rows: (rows.view(len(rows), -1) - centre) / spreads, x, basis)


def _by_median_distance(x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    distances = torch.pdist(_samples.subsample(basis)[:_MEASURED_POINTS])
    unit = (_spreads.bulk_radius(distances, 0.5) if len(distances) else 0) or 1
    return _each(lambda points: points / unit, x, basis)


def prepare(
    x: Any,
    reference: Any,
    lam: float | None,
    cost: _pair_costs.Cost,
    standardize: bool | None,
    features: Features | None,
    discrete: Collection[int] = (),
) -> Points:
    """The arguments are those of `find_outliers`, and columns that are known to be `discrete`."""
    features = None if features is None else frozen(features)
    if standardize is not None:
        _checks.flag("standardize", standardize)
    x, reference, columns = from_frames(x, reference)
    text = [*text_columns(columns), *discrete]
    x, basis = given = checked_pair(x, reference, lam is None or bool(standardize))
    # A lam in the data's units, or a cost of the user's own, is meant for the columns as they are.
    as_given = (lam is not None and not standardize) or cost not in ("euclidean", "manhattan")
    only_categories = False
    if text or not as_given:
        x, basis, only_categories = within_categories(x, basis, text)
    if standardize and not only_categories:
        x, basis = _standardized(x, basis)
    elif standardize is None and not (callable(cost) or only_categories):
        _spreads.warn_if_dominated(basis, "Pass standardize=True, or False to silence this.")
    x, basis = _each(lambda points: points.reshape(len(points), -1), x, basis)
    if features is not None:
        learnt = _each(lambda points: features_of(points, features), *given)
        sides = zip(_by_median_distance(x, basis), _by_median_distance(*learnt), strict=True)
        x, basis = (torch.cat(parts, 1) for parts in sides)
    return Points(x, basis, only_categories)
