"""From users' tables and images to the points between which `find_outliers` measures distances."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._robust.categories import Categories, discrete_columns, fills_in
from torch_robot._types import plain
from torch_robot.data.columns import checked_kinds, kinds_of_array, places_of, text_columns
from torch_robot.nn.features import frozen
from torch_robot.stats.pairs import Features, checked_pair, features_of, from_frames
from torch_robot.transport.checks.arguments import as_points

_MEASURED_POINTS = 1024  # The median distance is taken among this many.


class Points(NamedTuple):
    x: Tensor  # (N, D)
    basis: Tensor  # (M, D): the reference, or else x again.
    only_categories: bool


class Declared(NamedTuple):
    """The places of the columns whose kind is known, and need not be guessed."""

    categories: Collection[int] = ()
    numbers: Collection[int] = ()


def from_tables(x: Any, reference: Any, kinds: Any) -> tuple[Any, Any, Declared]:
    """Encode DataFrames and fill their gaps. Also returns what their types and `kinds` declare."""
    names = list(map(plain, getattr(x, "columns", ())))
    x, reference, columns = from_frames(x, reference, kinds, gaps=True)
    if columns:
        numbers = places_of("number", checked_kinds(kinds, names), columns)
        return x, reference, Declared(text_columns(columns), numbers)
    if kinds is None:
        return x, reference, Declared()
    kinds = kinds_of_array(kinds, tuple(as_points("x", x).shape[1:]))
    return x, reference, Declared(places_of("category", kinds), places_of("number", kinds))


def _each(change: Callable[[Tensor], Tensor], x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    changed = change(x)
    return changed, changed if basis is x else change(basis)


def within_categories(x: Tensor, basis: Tensor, declared: Declared) -> Points:
    """Remove the effects of each row's categories from its numbers, and drop the categories."""
    both = x if basis is x else torch.cat([x, basis])
    if not (discrete := discrete_columns(both, *declared)):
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
    sample = _robust.subsample(basis)
    centre, spreads = (
        value.to(x.dtype).to(x.device)
        for value in (sample.median(0).values, _robust.column_spreads(sample))
    )
    return _each(lambda rows: (rows.view(len(rows), -1) - centre) / spreads, x, basis)


def _by_median_distance(x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    distances = torch.pdist(_robust.subsample(basis)[:_MEASURED_POINTS])
    unit = (_robust.bulk_radius(distances, 0.5) if len(distances) else 0) or 1
    return _each(lambda points: points / unit, x, basis)


def prepare(
    x: Any,
    reference: Any,
    lam: float | None,
    cost: _robust.Cost,
    standardize: bool | None,
    features: Features | None,
    declared: Declared,
) -> Points:
    """Turn the results of `from_tables` into points, by the options of `find_outliers`."""
    features = None if features is None else frozen(features)
    if standardize is not None:
        _checks.flag("standardize", standardize)
    x, basis = given = checked_pair(x, reference, lam is None or bool(standardize))
    # A lam in the data's units, or a cost of the user's own, is meant for the columns as they are.
    as_given = (lam is not None and not standardize) or cost not in ("euclidean", "manhattan")
    only_categories = False
    if declared.categories or not as_given:
        x, basis, only_categories = within_categories(x, basis, declared)
    if standardize and not only_categories:
        x, basis = _standardized(x, basis)
    elif standardize is None and not (callable(cost) or only_categories):
        _robust.warn_if_dominated(basis, "Pass standardize=True, or False to silence this.")
    x, basis = _each(lambda points: points.reshape(len(points), -1), x, basis)
    if features is not None:
        learnt = _each(lambda points: features_of(points, features), *given)
        sides = zip(_by_median_distance(x, basis), _by_median_distance(*learnt), strict=True)
        x, basis = (torch.cat(parts, 1) for parts in sides)
    return Points(x, basis, only_categories)
