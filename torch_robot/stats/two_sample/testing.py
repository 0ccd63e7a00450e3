"""From the user's two samples to the p-values of the whole and of each column."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._repr import Brief
from torch_robot.data import frames
from torch_robot.data.columns import Column, text_columns
from torch_robot.nn.features import frozen
from torch_robot.stats import pairs
from torch_robot.stats.two_sample import ranks
from torch_robot.stats.two_sample.ranks import Junk
from torch_robot.stats.two_sample.scores import SHARES, scores_of
from torch_robot.transport.cost import cells

_FEWEST = 6
_WIDEST_TABLE = 200  # More columns than this are pixels or features, which share one unit.
_FARTHEST = 1e3  # Coordinates are cut off at this many units, so that junk cannot overflow.
# The chance that the held-out rows have more of the reference's junk than is allowed for.
_UNLUCKY = 0.002


@dataclass(frozen=True, repr=False)
class TwoSampleTest(Brief):
    """The result of `two_sample_test`.

    Attributes:
        p_value: A small one says that the samples differ by more than the junk can explain.
        row_scores: Numbers (N,) from 0 to 1, which are highest for the rows of `x` that show the
            difference most. Junk may score high too.
        column_p_values: A p-value for each column alone, shaped like one row of `x` or of its
            features. They are adjusted for their number. A column that was not used has 1.
    """

    p_value: float
    row_scores: Tensor
    column_p_values: Tensor


def _junk(contamination: Any, n: int, m: int) -> Junk:
    shares = contamination if isinstance(contamination, (tuple, list)) else (contamination, 0)
    if len(shares) != 2:
        raise ValueError(f"contamination must be one share, or two; got {contamination!r}.")
    of_x, of_reference = (_checks.share("contamination", share, below=0.5) for share in shares)
    return Junk(math.floor(of_x * n + 1e-9), math.floor(of_reference * m + 1e-9))


def _without_shared_rows(x: Tensor, reference: Tensor, junk: Junk) -> Tensor:
    """The reference without the rows that `x` was evidently taken from, which would not be random.

    By chance, rows repeat within the samples at least as often as between them.
    """
    rows = torch.cat([x, reference]).reshape(len(x) + len(reference), -1)
    groups = torch.from_numpy(cells.label_equal(rows.cpu().numpy()[None])[0]).long()
    of_x, of_reference = (
        side.bincount(minlength=len(rows)) for side in groups.split([len(x), len(reference)])
    )
    is_shared = (of_x == 1) & (of_reference == 1)
    if is_shared.sum() <= junk.sample + 3 * ((of_x > 1).sum() + (of_reference > 1).sum()) + 3:
        return reference
    _checks.warn(
        f"x and reference share {int(is_shared.sum())} rows, which are left out of the reference. "
        "The test needs independent samples."
    )
    return reference[~is_shared[groups[len(x) :]].to(reference.device)]


def _points(rows: Tensor, columns: list[Column], is_table: bool) -> Tensor:
    """The `rows` (N, D) of both samples, centred and in robust units, with categories one-hot."""
    text = text_columns(columns)
    numbers = rows[:, [k for k in range(rows.shape[1]) if k not in text]] if text else rows
    if numbers.shape[1]:
        sample = _robust.subsample(numbers)
        centre = sample.median(0).values
        if is_table and numbers.shape[1] <= _WIDEST_TABLE:
            units = _robust.column_spreads(sample)
        else:
            units = sample.new_tensor(_robust.bulk_radius((sample - centre).norm(dim=1), 0.5) or 1)
        numbers = ((numbers - centre.to(rows)) / units.to(rows)).clamp(-_FARTHEST, _FARTHEST)
    categories = pairs.one_hot(rows, columns)
    return torch.cat([numbers, 2 * (categories - categories.mean(0))], 1).float()


def _of_rows(
    points: Tensor, n: int, junk: Junk, random: np.random.Generator
) -> tuple[float, Tensor]:
    """The least weighted p-value of the scores, and that score for the first `n` points."""
    from scipy.stats import hypergeom, rankdata  # Slow to import.

    m = len(points) - n
    held = min(m // 3, max(2 * n, 64))
    references = n + random.permutation(m)
    pool = random.permutation(np.append(np.arange(n), references[:held]))
    scores = scores_of(*(points[torch.from_numpy(k)] for k in (pool, references[held:]))).numpy()
    if junk.reference:
        junk = junk._replace(reference=int(hypergeom.ppf(1 - _UNLUCKY, m, junk.reference, held)))
    found = [
        ranks.of_scores(score, pool < n, junk) / share
        for score, share in zip(scores, SHARES.values(), strict=True)
    ]
    levels = rankdata(scores[np.argmin(found)]) / (len(pool) + 1)
    return min(found), torch.from_numpy(levels[pool.argsort()[:n]])


def _of_columns(
    rows: Tensor, text: list[int], n: int, junk: Junk, random: np.random.Generator
) -> Tensor:
    """The p-value of each column, times their number. The first `n` rows are the sample."""
    order = random.permutation(len(rows))  # It breaks ties.
    found = [
        ranks.of_column(values[order], k in text, order < n, junk)
        for k, values in enumerate(rows.cpu().numpy().T)
    ]
    return torch.from_numpy(np.minimum(len(found) * np.array(found), 1))


def _in_given_order(p_values: Tensor, columns: list[Column], frame: Any) -> Tensor:
    by_name = {column.name: p for column, p in zip(columns, p_values.tolist(), strict=True)}
    return p_values.new_tensor([by_name.get(frames.plain(name), 1) for name in frame.columns])


@torch.no_grad()
def two_sample_test(
    x: Any,
    reference: Any,
    contamination: float | tuple[float, float] = 0.05,
    *,
    features: pairs.Features | None = None,
    seed: int = 0,
) -> TwoSampleTest:
    """Test whether a sample has the distribution of a reference, although some rows may be junk.

    The null hypothesis is that all rows but the junk are independent draws from one distribution.
    The junk may lie anywhere. The chance of a p-value under 0.05 is then at most 0.05, at any size
    and in any dimension. A change in fewer rows than may be junk cannot be detected.

    The columns of a table may have any units, and a DataFrame may have categories.

    Args:
        x: The sample (N, ...): a tensor, an array or a DataFrame.
        reference: The points to compare with (M, ...). Three times as many as in `x` are enough.
        contamination: The largest share of `x` that may be junk. A pair also gives that of the
            reference, which must otherwise be clean. Default: 0.05.
        features: A function or a module from a batch of samples to features (B, K), which are then
            compared in place of the samples. Default: None.
        seed: For the split of the reference, and for breaking ties. Default: 0.

    Returns:
        A `TwoSampleTest`.

    Raises:
        ValueError: If a sample has fewer than six points, or one that is not finite.

    Warns:
        UserWarning: If `x` was taken from the reference, which then loses those rows.

    Example:
        >>> x, reference = torch.randn(200, 3), torch.randn(600, 3)
        >>> x[:10] = 999
        >>> two_sample_test(x, reference).p_value > 0.05
        True
        >>> x[:, 1] += 1
        >>> (two_sample_test(x, reference).column_p_values < 0.01).tolist()
        [False, True, False]
    """
    random, given = np.random.default_rng(_checks.count("seed", seed, least=0)), x
    x, reference, columns = pairs.from_frames(x, reference)
    x, reference = pairs.checked_pair(x, reference, False, least=_FEWEST)
    junk, n = _junk(contamination, len(x), len(reference)), len(x)
    reference = _without_shared_rows(x, reference, junk)
    is_too_small = len(reference) < max(_FEWEST, 2 * junk.reference + 1)
    if features is not None:
        network, columns = frozen(features), []
        both = pairs.features_of(torch.cat([x, reference]), network)
        x, reference = both[:n], both[n:]
    rows = torch.cat([x, reference]).reshape(n + len(reference), -1)
    if is_too_small:  # The samples are all but the same rows.
        by_rows, row_scores, adjusted = 1.0, x.new_full((n,), 0.5), x.new_ones(rows.shape[1])
    else:
        by_rows, row_scores = _of_rows(_points(rows, columns, x.ndim <= 2), n, junk, random)
        adjusted = _of_columns(rows, text_columns(columns), n, junk, random)
    by_columns = adjusted.min().item() / (1 - sum(SHARES.values()))
    p_value = min(min(by_rows, by_columns) + (_UNLUCKY if junk.reference else 0), 1.0)
    if columns:
        adjusted = _in_given_order(adjusted, columns, given)
    else:
        adjusted = adjusted.view(x.shape[1:] or 1)
    return TwoSampleTest(p_value, *(t.to(x.dtype).to(x.device) for t in (row_scores, adjusted)))
