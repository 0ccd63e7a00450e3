"""P-values that hold whichever rows are junk.

Without the junk, the rows of both samples would be in random order of any score that treats them
alike. Nobody knows which rows are junk, so as many of the sample's highest rows are deleted, and of
the reference's lowest. Every statistic here is then at most what the clean rows would give.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_robot._types import Array

Mask = NDArray[np.bool_]
_DRAWS, _CUTS = 19_999, 24


class Junk(NamedTuple):
    """The most junk rows that each side may have."""

    sample: int
    reference: int


def _without_junk(scores: Array, in_sample: Mask, junk: Junk) -> Mask:
    """Sort `in_sample` from the highest score down, and delete the rows that could be junk.

    Ties keep their order.
    """
    labels = in_sample[np.argsort(-scores, kind="stable")]
    lowest = np.flatnonzero(~labels)[::-1][: junk.reference]
    return np.delete(labels, np.append(np.flatnonzero(labels)[: junk.sample], lowest))


def _cuts(total: int) -> Array:
    """The cuts, each a number of highest rows among which the sample's are counted.

    Most are small.
    """
    both = np.append(np.geomspace(1, total, _CUTS), np.linspace(1, total, _CUTS))
    return np.unique(both.round().astype(int))


def _statistics(counts: Array, cuts: Array) -> Array:
    """A rank sum and the largest surplus, from the sample's `counts` (..., C) above the cuts."""
    total, tops = cuts[-1], cuts[:-1]
    surplus = counts[..., :-1] - tops * counts[..., -1:] / total
    standardised = (surplus / np.sqrt(tops * (total - tops)))[..., tops <= total / 2]
    return np.stack([surplus @ np.diff(cuts), standardised.max(-1)])


def _least_rank(table: Array, statistics: Array) -> Array:
    """Count the draws in `table` that are as high in each statistic, and take the least count."""
    pairs = zip(table, statistics, strict=True)
    return np.min([len(row) - row.searchsorted(s - 1e-9 * (1 + abs(s))) for row, s in pairs], 0)


@functools.lru_cache(maxsize=16)
def _null(count: int, total: int) -> tuple[Array, Array]:
    """Sorted draws of both statistics for random orders, and of their `_least_rank`."""
    cuts, random = _cuts(total), np.random.default_rng(0)
    counts = random.multivariate_hypergeometric(np.diff(cuts, prepend=0), count, _DRAWS)
    statistics = _statistics(counts.cumsum(1), cuts)
    table = np.sort(statistics, 1)
    return table, np.sort(_least_rank(table, statistics))


def of_scores(scores: Array, in_sample: Mask, junk: Junk) -> float:
    """The p-value for the sample having higher `scores`, on the whole or in a part."""
    labels = _without_junk(scores, in_sample, junk)
    if labels.all() or not labels.any():
        return 1.0
    (table, ranks), cuts = _null(int(labels.sum()), len(labels)), _cuts(len(labels))
    rank = _least_rank(table, _statistics(labels.cumsum()[cuts - 1], cuts))
    return float(1 + ranks.searchsorted(rank + 1, "right")) / (1 + _DRAWS)


def _of_rank_sum(values: Array, in_sample: Mask, junk: Junk) -> float:
    """Wilcoxon's test. Its true tail is lighter than the normal one wherever that is under 4%."""
    labels = _without_junk(values, in_sample, junk)
    n, m = int(labels.sum()), int((~labels).sum())
    excess = labels.cumsum()[~labels].sum() - n * m / 2 - 0.5
    return math.erfc(excess / math.sqrt(n * m * (n + m + 1) / 6)) / 2


def _of_share(members: Mask, in_sample: Mask, junk: Junk) -> float:
    """Fisher's exact test, for a category that is more common in the sample."""
    from scipy.stats import hypergeom  # Slow to import.

    n, m = in_sample.sum() - junk.sample, (~in_sample).sum() - junk.reference
    own = max(members[in_sample].sum() - junk.sample, 0)
    return float(hypergeom.sf(own - 1, n + m, own + min(members[~in_sample].sum(), m), n))


def of_column(values: Array, is_text: bool, in_sample: Mask, junk: Junk) -> float:
    """The p-value for a change in the shares of categories, or in numbers' place or spread."""
    levels, counts = np.unique(values, return_counts=True)
    found = []
    if not is_text:
        deviations = abs(values - np.median(values))
        views = values, -values, deviations, -deviations
        found = [_of_rank_sum(view, in_sample, junk) for view in views]
        levels = levels[2 * counts > len(values)]  # Ranks say little about a value that most have.
    for level in levels:
        found += [_of_share(side, in_sample, junk) for side in (values == level, values != level)]
    return min(len(found) * min(found), 1.0)
