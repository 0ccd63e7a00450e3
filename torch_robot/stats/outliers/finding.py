"""Finding the points of a sample that a reference, or the sample's own bulk, cannot account for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torch_robot import _checks
from torch_robot._robust.costs import Cost
from torch_robot.stats.outliers import points
from torch_robot.stats.outliers.cleaning import cleaned
from torch_robot.stats.outliers.ranking import calibrated, known_share
from torch_robot.stats.outliers.rejection import against
from torch_robot.stats.outliers.result import Outliers
from torch_robot.stats.pairs import Features
from torch_robot.transport.cost.pair import check_cost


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
    kinds: Mapping[Any, str] | None = None,
) -> Outliers:
    """Flag the points of a sample that do not belong with a clean reference, or with the rest.

    A point is flagged if transport to the reference rejects most of its mass. That happens far from
    the reference, and to a surplus where the sample is denser than it. The score is the point's
    potential over the cap.

    Without a reference the bulk of the sample stands in, and a tail that continues it is not
    flagged. The score then grows with the mean distance to the ten nearest points of the bulk.

    In a table, text and yes/no columns are categories. A row is judged by its other columns within
    its categories, so being rare does not make it an outlier. Nor does a missing value in a
    DataFrame. It is filled from similar rows, so the row is judged by the values that it has.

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
        kinds: `"number"`, `"category"` or `"skip"` for any of a table's columns, by name or, in an
            array, by index. Default: guessed from the values.

    Returns:
        `Outliers`.

    Raises:
        ValueError: If a point is infinite, a tensor or an array has NaN, or the reference is too
            small for `false_alarms`.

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
    x, reference, declared = points.from_tables(x, reference, kinds)
    x, basis, only_categories = points.prepare(
        x, reference, lam, cost, standardize, features, declared
    )
    if false_alarms is not None:
        rate = _checks.positive("false_alarms", _checks.share("false_alarms", false_alarms))
        return calibrated(x, basis, rate, lam, cost)
    if contamination is not None:
        share = _checks.share("contamination", contamination, below=0.5 if reference is None else 1)
        return known_share(x, None if reference is None else basis, share, lam, cost)
    if reference is not None:
        return against(x, basis, lam, cost)
    found = cleaned(x, lam, cost)
    return replace(found, flags=torch.zeros_like(found.flags)) if only_categories else found
