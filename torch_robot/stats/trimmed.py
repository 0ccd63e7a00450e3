"""Least trimmed squares: the linear fit to the best half of the rows, which leverage cannot tilt.

It follows the plan of Rousseeuw and Van Driessen (2006). Fitting to the half with the least
residuals never raises their sum. So many small random subsets take two such steps, and the best few
go on to the end.
"""

import numpy as np

from torch_robot._types import Array

_SUBSETS = 500  # Random starts of the search.
_FINALISTS = 10  # This many of the best starts run to the end.
_MOST_STEPS = 20
_MOST_ROWS = 1500  # The search uses at most this many rows.
_MOST_WORK = 2e8  # Subsets are dropped to stay within this many operations.
_RECENTRINGS, _LEAST_SPREAD = 3, 0.05


def _fits(design: Array, y: Array, rows: Array) -> Array:
    """Least squares (S, P) on each set of `rows` (S, H)."""
    part = design[rows]
    gram = part.swapaxes(1, 2) @ part
    gram += np.eye(gram.shape[1]) * (1e-12 * gram + 1e-18)
    return np.linalg.solve(gram, part.swapaxes(1, 2) @ y[rows][..., None])[..., 0]


def _best_half(design: Array, y: Array, fits: Array, half: int) -> tuple[Array, Array]:
    """For each of `fits` (S, P), the rows (S, H) with the least squares, and their sum."""
    squares = (y - fits @ design.T) ** 2
    rows = squares.argpartition(half - 1, axis=1)[:, :half]
    return rows, np.take_along_axis(squares, rows, 1).sum(1)


def _sizes(values: Array) -> Array:
    deviations = abs(values - np.median(values, 0))
    sizes = np.where((usual := np.median(deviations, 0)) > 0, usual, deviations.max(0))
    return np.where(sizes > 0, sizes, 1)


def _standard(values: Array) -> Array:
    return ((values - np.median(values, 0)) / _sizes(values)).clip(-1e8, 1e8)


def _from_densest_half(values: Array) -> Array:
    """Each value's distance from the shortest half of its column, in lengths of that half.

    A far group cannot move that half.
    """
    ordered, half = np.sort(values, 0), len(values) // 2
    start = (ordered[half:] - ordered[: len(values) - half]).argmin(0)[None]
    low, high = (np.take_along_axis(ordered, end, 0) for end in (start, start + half))
    return (values - (low + high) / 2) / np.where(high > low, high - low, 2)


def _trimmed_fit(design: Array, y: Array, central: Array) -> Array:
    (size, width), random = design.shape, np.random.default_rng(0)
    half = (size + width + 1) // 2
    count = int(np.clip(_MOST_WORK / (half * width**2), _FINALISTS, _SUBSETS))
    subsets = random.random((count, size)).argpartition(width, axis=1)[:, :width]
    # With many columns, hardly any random subset is clean. A subset whose targets, or whose
    # features, lie close together may be.
    ranks = y.argsort()
    close = np.stack([ranks[:half], ranks[(size - half) // 2 :][:half], ranks[-half:]])
    fits, totals = np.vstack([_fits(design, y, subsets), _fits(design, y, close), central]), y[:0]
    for step in range(_MOST_STEPS):
        before, (rows, totals) = totals, _best_half(design, y, fits, half)
        if step == 2:
            rows, totals = rows[best := totals.argsort()[:_FINALISTS]], totals[best]
        fits = _fits(design, y, rows)
        if totals.shape == before.shape and np.allclose(totals, before, atol=0):
            break
    return fits[totals.argmin()]


def resistant_residuals(features: Array, y: Array) -> list[Array]:
    """Residuals (N,) of two fits; none if the rows are too few.

    One is the trimmed fit. The other is to the half with the most central features, because where
    a feature has a weak effect, a line through far rows can fit a half better than the true one.
    """
    design = np.column_stack([np.ones(len(y)), _standard(features.reshape(len(y), -1))])
    y, unit, width = _standard(y), _sizes(y), design.shape[1]
    some = np.random.default_rng(0).permutation(len(y))[: max(_MOST_ROWS, 10 * width)]
    if len(some) < 3 * width:
        return []
    # In fourth powers one far column stands out among many that are not.
    remoteness = (_from_densest_half(design[some]) ** 4).sum(1)
    rows = some[remoteness.argsort()[: (len(some) + width + 1) // 2]]
    for _ in range(_RECENTRINGS):
        deviations = (design[some] - design[rows].mean(0)) / design[rows].std(0).clip(_LEAST_SPREAD)
        rows = some[np.square(deviations).sum(1).argsort()[: len(rows)]]
    central = _fits(design, y, rows[None])
    fits = _trimmed_fit(design[some], y[some], central), central[0]
    return [unit * (y - design @ fit) for fit in fits]
