"""A score of how far one sample's distribution is from a reference's, which may have outliers."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._repr import Brief
from torch_robot.data.columns import Column, text_columns
from torch_robot.nn.features import frozen
from torch_robot.stats import pairs
from torch_robot.stats.outliers.far import far_outliers
from torch_robot.stats.outliers.points import Declared, within_categories
from torch_robot.stats.splits import split_divergence

_FEWEST = 8


@dataclass(frozen=True, repr=False)
class Divergence(Brief):
    """The result of `divergence`.

    Attributes:
        value: The score. It is zero on average if both samples have one distribution, so it may be
            negative.
        standard_error: Its standard error, from the noise of the samples and of the splits.
        rejected: The share of the reference that was left out.
        lam: Half the distance from the centre within which the reference was always kept.
    """

    value: float
    standard_error: float
    rejected: float
    lam: float


def _table_points(
    x: Tensor, reference: Tensor, columns: list[Column]
) -> tuple[Tensor, Tensor, Tensor]:
    """Both tables as points, and the points by which the reference's outliers are judged."""
    text = text_columns(columns)
    numbers = [k for k in range(len(columns)) if k not in text]
    units = _robust.column_spreads(_robust.subsample(reference)).to(reference)[numbers]
    x_points, reference_points = (
        torch.cat([side[:, numbers] / units, pairs.one_hot(side, columns)], 1)
        for side in (x, reference)
    )
    _, judged, only_categories = within_categories(reference, reference, Declared(text))
    if only_categories:  # A category is no outlier, however rare it is.
        return x_points, reference_points, torch.zeros_like(judged[:, :1])
    units = _robust.column_spreads(_robust.subsample(judged)).to(judged)
    return x_points, reference_points, judged / units


@torch.no_grad()
def divergence(
    x: Any,
    reference: Any,
    lam: float | None = None,
    features: pairs.Features | None = None,
    *,
    batch_size: int = 256,
    splits: int = 8,
    seed: int = 0,
) -> Divergence:
    """Score a sample against a reference that may have outliers. Lower is better.

    It leaves out the far outliers of the reference, splits both samples into batches at random, and
    averages the quantity of `MinibatchRobustLoss` over the halves of those:

        (W(x1, y1) + W(x2, y2) - W(x1, x2) - W(y1, y2)) / 2

    A plain distance between samples is least for a sample that is too narrow, whereas this score is
    least for the right distribution. Nothing is left out of `x`, so a generator pays for its own
    junk. Scores are comparable if they have the same reference and the same batch size.

    In DataFrames, each number is measured in robust standard deviations of the reference, and two
    different categories are one apart.

    Args:
        x: The sample to score (N, ...), such as generated data.
        reference: The real data (M, ...), of which up to about 30% may be outliers.
        lam: Points of the reference farther than `2 * lam` from its centre are left out, and `inf`
            keeps all. Default: chosen from the reference, whose own tail is then kept too.
        features: A function or a module from a batch of samples to features (B, K), which are then
            compared in place of the samples. Default: None.
        batch_size: The size of a batch, unless a sample is smaller. Default: 256.
        splits: How often the larger sample is split, or more often if it is small. Default: 8.
        seed: For the splits. Default: 0.

    Returns:
        A `Divergence`.

    Raises:
        ValueError: If a sample has fewer than eight points, or one that is not finite.

    Example:
        >>> real = torch.randn(500, 20)
        >>> real[:50] += 30
        >>> right, narrow = (divergence(s * torch.randn(500, 20), real) for s in (1, 0.7))
        >>> right.value < narrow.value - 3 * narrow.standard_error, right.rejected
        (True, 0.1)
    """
    lam = None if lam is None else _checks.positive("lam", lam, infinite=True)
    piece = _checks.count("batch_size", batch_size, least=4) // 2
    splits, seed = _checks.count("splits", splits), _checks.count("seed", seed, least=0)
    x, reference, columns = pairs.from_frames(x, reference)
    x, reference = pairs.checked_pair(x, reference, False, least=_FEWEST)
    if features is not None:
        network = frozen(features)
        x, reference = (pairs.features_of(side, network) for side in (x, reference))
    x, reference = (side.reshape(len(side), -1) for side in (x, reference))
    judged = reference
    if columns and features is None:
        x, reference, judged = _table_points(x, reference, columns)
    left_out, lam = far_outliers(judged, lam)
    value, error = split_divergence(x, reference[~left_out], piece, splits, seed)
    return Divergence(value, error, int(left_out.sum()) / len(reference), lam)
