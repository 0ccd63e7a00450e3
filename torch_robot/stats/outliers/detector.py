"""An outlier detector that is fitted once, and then scores each new row alone."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._robust.categories import Categories
from torch_robot._types import Array
from torch_robot.data import frames
from torch_robot.data.columns import Column, describe, is_frame, text_columns
from torch_robot.nn.features import frozen
from torch_robot.stats import learners, pairs, wrapper
from torch_robot.stats.outliers.far import far_outliers
from torch_robot.stats.outliers.parts import AT_ONCE, order

_NEIGHBOURS, _NEAREST_SHARE = 5, 0.1
_FEWEST_ANCHORS = 4
_WIDER_QUANTILE = 0.7  # This quantile of the deviations is the standard deviation of normal data.
_MOST_HELD = 20_000
_ROWS_AT_ONCE = 512
_ROUNDING = 1e-6  # Distances and scores that differ by less than this share count as equal.


@dataclass(eq=False)
class OutlierDetector(wrapper.Estimator):
    """Flag new rows that do not belong with a reference, which may itself have outliers.

    It is a scikit-learn outlier detector. A row's cost is its mean distance to the nearest tenth of
    the reference, plus that to the nearest five rows. The first term is the cost of partial
    transport from the row, and a small group of outliers in the reference cannot lower it much. The
    second finds gaps within the data. No row's score depends on the others in its batch.

    Far outliers of the reference are left out. A third of the rest sets the threshold, so that the
    rate of false alarms holds for any distribution, on average over references.

    In a DataFrame, a row is judged by its numbers within its categories.

    Args:
        false_alarms: The share of clean rows that may be flagged. Default: 0.05.
        lam: Rows of the reference farther than `2 * lam` from its centre are left out, and `inf`
            keeps all. Default: chosen from the reference, whose own tail is then kept too.
        standardize: Measure each column, and `lam`, in robust standard deviations. Default: for
            tables of up to 16 columns, and wherever one column would dominate the distance.
        features: A function or a module from a batch of samples to features (B, K), which are then
            compared in place of the samples. Default: None.

    Attributes:
        outliers_: Booleans (M,) for the rows of the reference that were left out.
        offset_: The score under which a row is flagged.
        lam_: The lam that was used.

    Example:
        >>> reference = torch.randn(500, 2)
        >>> reference[:50] += 20
        >>> OutlierDetector().fit(reference).predict([[0.0, 0.0], [20.0, 20.0]]).tolist()
        [1, -1]
    """

    false_alarms: float = 0.05
    _: KW_ONLY
    lam: float | None = None
    standardize: bool | None = None
    features: pairs.Features | None = None

    def _numbers(self, name: str, rows: Any) -> Tensor:
        """The user's `rows` as a tensor, with codes for categories."""
        if self._columns and is_frame(rows):
            rows = frames.encode(name, rows, [Column._make(column) for column in self._columns])
        elif self._text:
            raise TypeError(f"{name} must be a DataFrame, since the reference had categories.")
        return _robust.checked_sample(name, wrapper.as_scikit_learn_takes(name, rows))

    def _flat(self, samples: Tensor) -> Tensor:
        if self.features is not None:
            samples = pairs.features_of(samples, frozen(self.features))
        return samples.reshape(len(samples), -1).cpu().double()

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers and the codes of a table's `rows`."""
        numeric = [k for k in range(rows.shape[1]) if k not in self._text]
        return rows[:, numeric], rows[:, self._text]

    def _points(self, rows: Tensor) -> Tensor:
        if self._categories is not None:
            categories, (numbers, codes) = Categories(**self._categories), self._split(rows)
            rows = (
                categories.remove(numbers, codes) if numbers.numel() else categories.one_hot(codes)
            )
        return (rows - self._centre) / self._units

    def _measure(self, rows: Tensor, is_table: bool) -> None:
        """Fit what `_points` needs to `rows` (M, D)."""
        self._categories, self._centre, self._units = None, rows.new_zeros(()), rows.new_ones(())
        if self._text and self.features is None:
            numbers, codes = self._split(rows)
            fitted = Categories.of(numbers if numbers.numel() else codes[:, :1], codes)
            self._categories = dict(fitted.state_dict())
        sample = _robust.subsample(self._points(rows))
        self._centre = sample.median(0).values
        by_default = self.standardize is None and is_table and learners.has_mixed_units(sample)
        if self.standardize or by_default:
            # The median deviation alone is tiny where nearly half of a column are one value.
            wider = (sample - self._centre).abs().quantile(_WIDER_QUANTILE, 0)
            self._units = _robust.column_spreads(sample).maximum(wider)

    def _costs(self, rows: Tensor) -> Array:
        count, costs = max(round(_NEAREST_SHARE * len(self._anchors)), _NEIGHBOURS), []
        for part in rows.split(_ROWS_AT_ONCE):
            points = self._points(part).clamp(-1e150, 1e150)
            nearest = _robust.least_costs(points, self._anchors, count=count + 1)
            # A row of the reference is judged by the others, as a new row would be.
            is_anchor = nearest[:, :1] <= _ROUNDING * nearest[:, -1:]
            nearest = torch.where(is_anchor, nearest[:, 1:], nearest[:, :-1])
            costs.append(nearest.mean(1) + nearest[:, :_NEIGHBOURS].mean(1))
        return torch.cat(costs).numpy()

    def _threshold(self, held: Tensor, rate: float) -> float:
        """The cost that a new row like the `held` ones exceeds with a chance of at most `rate`."""
        if not (allowed := math.floor(rate * (len(held) + 1) + 1e-9)):
            _checks.warn(
                f"reference has too few rows for false_alarms={rate:g}, so nothing is flagged. "
                f"Give {math.ceil(3 / rate)} or more, or allow more false alarms."
            )
            return math.inf
        return float(np.sort(self._costs(held))[-allowed]) * (1 + _ROUNDING)

    @torch.no_grad()
    def fit(self, reference: Any, y: Any = None) -> "OutlierDetector":
        """Fit to a `reference` (M, ...), and return the detector. Pipelines pass a `y`, unused."""
        rate = _checks.positive("false_alarms", _checks.share("false_alarms", self.false_alarms))
        lam = None if self.lam is None else _checks.positive("lam", self.lam, infinite=True)
        if self.standardize is not None:
            _checks.flag("standardize", self.standardize)
        self.__dict__.pop("offset_", None)  # A fit that fails must not pass for the one before.
        columns = describe("reference", reference) if is_frame(reference) else []
        self._columns, self._text = list(map(tuple, columns)), text_columns(columns)
        samples = self._numbers("reference", reference)
        if len(samples) < _FEWEST_ANCHORS:
            raise ValueError(f"reference has {len(samples)} samples, and needs {_FEWEST_ANCHORS}.")
        self._remember_columns(reference, samples.shape[1:] or (1,))
        rows, is_table = self._flat(samples), samples.ndim <= 2
        self._measure(rows, is_table)
        only_categories = len(self._text) == rows.shape[1]
        left_out, self.lam_ = far_outliers(self._points(rows), math.inf if only_categories else lam)
        rows = rows[~left_out][order(rows[~left_out])]
        held = max(len(rows) // 3, len(rows) - AT_ONCE, math.ceil(1 / rate - 1e-9) - 1)
        held = held if held <= len(rows) - _FEWEST_ANCHORS else 0
        # The held-out rows must not affect the units, just as new rows do not.
        self._measure(rows[held:], is_table)
        self._anchors = self._points(rows[held:][:AT_ONCE])
        self.outliers_ = left_out.numpy()
        self.offset_ = -self._threshold(rows[: min(held, _MOST_HELD)], rate)
        return self

    @torch.no_grad()
    def score_samples(self, x: Any) -> Array:
        """Minus the cost of each row of `x`, as a NumPy array (N,). Outliers have low scores."""
        self._check_fitted()
        samples = self._numbers("x", x)
        self._check_shape("x", samples.shape[1:] or (1,))
        return -self._costs(self._flat(samples))

    def decision_function(self, x: Any) -> Array:
        """The scores (N,) of `x` less `offset_`, which are negative for outliers."""
        return self.score_samples(x) - self.offset_

    def predict(self, x: Any) -> Any:
        """For each row of `x`, 1 if it belongs with the reference, and -1 if it is an outlier."""
        return np.where(self.decision_function(x) < 0, -1, 1)

    def fit_predict(self, reference: Any, y: Any = None) -> Any:
        """Fit to a `reference`, and `predict` its own rows. Pipelines pass a `y`, unused."""
        return self.fit(reference).predict(reference)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "offset_")

    def __sklearn_tags__(self) -> Any:
        """What scikit-learn asks of anything in a pipeline or a search. Only it calls this."""
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(
            "outlier_detector", TargetTags(required=False), input_tags=InputTags(sparse=True)
        )
