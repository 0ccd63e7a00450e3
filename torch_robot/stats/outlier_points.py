"""From users' tables and images to the points between which `find_outliers` measures distances."""

import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _checks, _frames, _pair_costs, _samples, _spreads
from torch_robot._categories import Categories, discrete_columns, scarce_in
from torch_robot.nn.features import evaluate, frozen
from torch_robot.transport.checks.arguments import common_device
from torch_robot.transport.checks.column_order import column_names, in_order_of

Features = Callable[[Tensor], Any]
_FEATURE_BATCH = 256
_MEASURED_POINTS = 1024  # The median distance is taken among this many.


class Points(NamedTuple):
    x: Tensor  # (N, D)
    basis: Tensor  # (M, D): the reference, or else x again.
    only_categories: bool


def _from_frames(x: Any, reference: Any) -> tuple[Any, Any, list[int]]:
    """Both as numbers if all that are given are DataFrames, and which columns are text."""
    if not _frames.is_frame(x) or not (reference is None or _frames.is_frame(reference)):
        return x, reference, []
    if reference is None:
        columns = _frames.describe("x", x)
    elif list(x.columns) == list(reference.columns):
        columns = _frames.describe("x", sys.modules["pandas"].concat([x, reference]))
        reference = _frames.encode("reference", reference, columns)
    else:  # They share no names, and are compared by position.
        return x, reference, []
    text = [k for k, column in enumerate(columns) if column.levels is not None]
    return _frames.encode("x", x, columns), reference, text


def _checked(x: Any, reference: Any, scaled: bool) -> tuple[Tensor, Tensor]:
    """`x`, and the reference or else `x` again, in one type. `scaled` data must have a scale."""
    device = common_device({"x": x, "reference": reference})
    if reference is None:
        return (x := _samples.checked_sample("x", x, 4, True, device)), x
    x = _samples.checked_sample("x", x, device=device)
    reference = _samples.checked_sample("reference", reference, 4 if scaled else 1, scaled, device)
    if x[0].numel() != reference[0].numel():
        raise ValueError(
            "x and reference must hold points of one shape; "
            f"got {tuple(x.shape[1:])} and {tuple(reference.shape[1:])}."
        )
    dtype = torch.promote_types(x.dtype, reference.dtype)
    return x.to(dtype).contiguous(), reference.to(dtype).reshape(-1, *x.shape[1:]).contiguous()


def _each(change: Callable[[Tensor], Tensor], x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    changed = change(x)
    return changed, changed if basis is x else change(basis)


def _within_categories(x: Tensor, basis: Tensor, text: list[int]) -> Points:
    both = x if basis is x else torch.cat([x, basis])
    if not (discrete := discrete_columns(both, text)):
        return Points(x, basis, False)
    others = [k for k in range(x.shape[1]) if k not in discrete]
    if (basis[:, others] == basis[0, others]).all() and (x[:, others] == basis[0, others]).all():
        one_hot = Categories.of(both[:, :1], both[:, discrete]).one_hot
        return Points(*_each(lambda rows: one_hot(rows[:, discrete]), x, basis), True)
    # A category that the reference has too few rows of is measured on the sample's own.
    known = (
        basis
        if basis is x
        else torch.cat([basis, x[scarce_in(basis[:, discrete], x[:, discrete])]])
    )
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


def _features_of(points: Tensor, features: Features) -> Tensor:
    """Shapes: (N, ...) -> (N, K). A `frozen` module gets the points on its own device."""
    home = next(features.parameters(), points) if isinstance(features, nn.Module) else points
    parts = []
    for batch in points.split(_FEATURE_BATCH):
        each = [part.reshape(len(batch), -1) for part in evaluate(features, batch.to(home.device))]
        parts.append(torch.cat(each, 1).to(points.dtype).to(points.device))
    if not (found := torch.cat(parts)).isfinite().all():
        raise ValueError("features gave NaN or infinite values. Check the range that it expects.")
    return found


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
    x = in_order_of("x", x, "reference", column_names(reference))
    x, reference, text = _from_frames(x, reference)
    text += discrete
    x, basis = given = _checked(x, reference, lam is None or bool(standardize))
    # A lam in the data's units, or a cost of the user's own, is meant for the columns as they are.
    as_given = (lam is not None and not standardize) or cost not in ("euclidean", "manhattan")
    only_categories = False
    if text or not as_given:
        x, basis, only_categories = _within_categories(x, basis, text)
    if standardize and not only_categories:
        x, basis = _standardized(x, basis)
    elif standardize is None and not (callable(cost) or only_categories):
        _spreads.warn_if_dominated(basis, "Pass standardize=True, or False to silence this.")
    x, basis = _each(lambda points: points.reshape(len(points), -1), x, basis)
    if features is not None:
        learnt = _each(lambda points: _features_of(points, features), *given)
        sides = zip(_by_median_distance(x, basis), _by_median_distance(*learnt), strict=True)
        x, basis = (torch.cat(parts, 1) for parts in sides)
    return Points(x, basis, only_categories)
