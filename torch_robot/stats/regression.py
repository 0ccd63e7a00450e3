"""Regression that drops outliers before each fit."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_robot import _checks, _robust
from torch_robot._types import Array
from torch_robot.stats import learners, wrapper
from torch_robot.stats.trimmed import resistant_residuals
from torch_robot.transport import solve

Mask = NDArray[np.bool_]
_START_WITHIN = 2.5  # A resistant start keeps the rows within this many deviations.
# The resistant start's result wins if its scale is under this share of the other's.
_CLEARLY_SMALLER = 0.8
_FAR = 6  # It also wins if it drops rows that are this many deviations away and tilt the fit.
_SIGNIFICANCE = 0.01  # The significance level for that tilt.
# After this many rounds no more rows are dropped, so that those on the border come to rest.
_DROPPING_ROUNDS = 20
# An estimator memorises if its residuals on seen rows are under this share of those on others.
_MEMORISED = 0.5
_FOLDS = 5
_MANY_EQUAL = 1 / 3  # If this share of the targets is equal, the residuals' spread gets a floor.
_MOST_APART = 0.3  # At most this share of targets can be outliers beside a constant.


class _Round(NamedTuple):
    model: learners.Regressor
    kept: Mask  # The rows that the model was fitted to.
    residuals: Array
    lam: float
    number: int
    converged: bool


def _trimmed_scale(residuals: Array) -> float:
    return float(np.sqrt(np.sort(residuals**2)[: len(residuals) // 2 + 1].mean()))


def _least_spread(y: Array) -> float:
    """A floor for the spread of the residuals.

    Where many targets are equal, as ratings and counts are, a constant fits those exactly, and all
    others would look like outliers. The floor is then the usual step away from that value. But
    a few targets that lie far off, in no regular steps, are outliers. Otherwise the floor is the
    rounding error of a perfect fit.
    """
    values, counts = np.unique(y, return_counts=True)
    mode, share = values[place := counts.argmax()], counts.max() / len(y)
    rounding = 1e-6 * np.quantile(abs(y - np.median(y)), 0.75) + 1e-13 * abs(np.median(y)) + 1e-300
    if not _MANY_EQUAL <= share < 1 or counts.max() < 3:
        return rounding
    deviations, steps = abs(y - mode)[y != mode], np.diff(values[max(place - 2, 0) : place + 3])
    usual = np.median(deviations[deviations <= 20 * np.quantile(deviations, 0.1)])
    regular = deviations.min() == 1 or np.isclose(steps[1:], steps[:-1]).any()
    apart = deviations.min() > usual / 2 and share > 1 - _MOST_APART
    return rounding if apart and not regular else max(rounding, usual)


class Cleaning:
    """The rounds of dropping rows and fitting, on one data set.

    `fresh` makes an estimator that has not been fitted.

    The estimator gets the rows of `table` if there is one, and else those of `x`.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        fresh: Callable[[], learners.Regressor],
        held_out: bool,
        table: Any = None,
    ) -> None:
        self.table = x if table is None else table
        self.x, self.y, self.fresh, self.width = x, y, fresh, x[0].size + 1
        self.folds = np.random.default_rng(0).permutation(len(y)) % _FOLDS
        self.held_out = held_out and len(y) >= 2 * _FOLDS and self._memorises()
        self.normal = torch.special.ndtri(torch.from_numpy((np.arange(len(y)) + 0.5) / len(y)))
        self.floor = _least_spread(y.ravel())

    def _fitted(self, model: learners.Regressor, rows: Mask) -> Array:
        model.fit(self.table[rows], self.y[rows])
        return (self.y - learners.predictions(model, self.table, self.y)).ravel()

    def _memorises(self) -> bool:
        residuals = abs(self._fitted(self.fresh(), seen := self.folds > 0))
        return bool(np.median(residuals[seen]) <= _MEMORISED * np.median(residuals[~seen]))

    def _residuals(self, model: learners.Regressor, kept: Mask) -> Array:
        residuals = self._fitted(model, kept)
        if not self.held_out:
            return residuals
        for fold in range(_FOLDS):
            unseen = self.folds == fold
            residuals[unseen] = self._fitted(self.fresh(), kept & ~unseen)[unseen]
        return residuals

    def _spread(self, residuals: Array) -> float:
        """A robust deviation. A fit takes up a part of the noise, which this allows for."""
        free = max(1 - self.width / len(residuals), 0.5)
        deviations = abs(residuals - np.median(residuals))
        return max(_robust.MAD_TO_DEVIATION * float(np.median(deviations)) / free**0.5, self.floor)

    def run(self, kept: Mask, lam: float | None, max_iter: int, tol: float) -> _Round:
        model, history = self.fresh(), list[_Round]()
        # A torch module goes on training in each round.
        afresh = not isinstance(model, learners.ModuleRegressor)
        for count in range(1, max_iter + 1):
            residuals = self._residuals(model, kept)
            centred = residuals - np.median(residuals[kept])
            spread = self._spread(residuals[kept])
            # A point on the border can go in and out for ever, so any earlier round counts. An
            # estimator that draws at random never repeats itself, but the rows that it keeps do.
            converged = any(
                (residuals - old.residuals).std() + abs((residuals - old.residuals).mean())
                < tol * spread
                or (afresh and (old.kept != kept).mean() <= tol * self.held_out)
                for old in history
            )
            history.append(_Round(model, kept, residuals, lam or spread, count, converged))
            if converged:
                break
            rejected = solve(centred, spread * self.normal, history[-1].lam).rejected_x.numpy() == 1
            # Central residuals are rejected only for being too many, which is no fault.
            kept = ~rejected | (abs(centred) <= spread) | kept & (count >= _DROPPING_ROUNDS)
        return history[-1]

    def resistant_starts(self) -> Iterator[Mask]:
        for residuals in resistant_residuals(self.x, self.y.ravel()):
            # The best half of a few rows fits better than the noise allows.
            allowance = 1 + 5 / (len(residuals) - self.width)
            spread = allowance * _robust.MAD_TO_DEVIATION * np.median(abs(residuals))
            yield abs(residuals) <= _START_WITHIN * max(spread, self.floor)

    def is_better(self, new: _Round, old: _Round) -> bool:
        from scipy.special import chdtri  # Slow to import.

        bar = min(_CLEARLY_SMALLER, 1 - (self.width / len(self.y)) ** 0.5)
        if max(_trimmed_scale(new.residuals), self.floor) < bar * _trimmed_scale(old.residuals):
            return True
        spread, dropped = self._spread(new.residuals[new.kept]), old.kept & ~new.kept
        if not dropped.any() or np.median(abs(new.residuals[dropped])) < _FAR * spread:
            return False
        gain = (old.residuals**2 - new.residuals**2)[old.kept & new.kept].sum()
        return bool(gain > chdtri(self.width, _SIGNIFICANCE) * spread**2)


@dataclass(eq=False)
class RobustRegressor(wrapper.Wrapper):
    """Regression that drops outliers, around any estimator.

    It fits, drops the rows whose residuals cannot be transported to a normal distribution within
    the cap, and repeats. It starts from all rows, and again from those that resistant linear fits
    keep, since leverage points hide from the first. An estimator that memorises is judged by
    held-out residuals.

    Args:
        estimator: Anything with `fit` and `predict`, or a torch module. It is copied. Default:
            least squares.
        lam: Half the cap, in the targets' units. Default: a robust deviation of the kept residuals.
        max_iter: The most rounds, at which it warns. Default: 50.
        tol: It stops when predictions move by less than this share of that deviation. Default:
            0.01.

    Attributes:
        estimator_: The fitted copy.
        outliers_: Booleans (N,) for the rows that were dropped.
        lam_: The lam of the last round.
        n_iter_: The number of rounds.
        converged_: Whether the rounds converged.

    Example:
        >>> x = np.arange(20.0)
        >>> RobustRegressor().fit(x, 2 * x + 500 * (x == 7)).predict([10.0]).round().tolist()
        [20.0]
    """

    _: KW_ONLY
    max_iter: int = 50
    tol: float = 0.01

    def _features(self, features: Any) -> tuple[Array, Any]:
        """The features as numbers, and as a table for the estimator if they are more than that."""
        try:
            return wrapper.checked_features("features", features, least=4), None
        except (TypeError, ValueError):
            table = wrapper.as_table(features) if self._takes_tables else np.empty(())
            if table.ndim not in (1, 2) or len(table) < 4 or not table.size:
                raise
        return wrapper.numbers_in(table), table

    def fit(self, features: Any, targets: Any) -> "RobustRegressor":
        """Fit to `features` (N, D) or (N,) and `targets` (N,), and return the regressor.

        The features may hold text and NaN if `estimator` takes them.
        """
        x, table = self._features(features)
        y = wrapper.checked_targets("targets", targets, len(x))
        if y[0].size != 1:
            raise ValueError(f"targets must be one number a row; got shape {y.shape}.")
        settings = (
            None if self.lam is None else _checks.positive("lam", self.lam, infinite=True),
            _checks.count("max_iter", self.max_iter),
            _checks.positive("tol", self.tol),
        )
        if table is None and self._needs_names(features, x, y):
            table = features
        cleaning = Cleaning(
            x,
            y,
            lambda: self._fresh_estimator(learners.LeastSquares()),
            self.estimator is not None,
            table,
        )
        best = cleaning.run(np.ones(len(y), bool), *settings)
        for start in cleaning.resistant_starts():
            if (best.kept & ~start).any():
                other = cleaning.run(start, *settings)
                best = other if cleaning.is_better(other, best) else best
        self.outliers_, self.lam_ = ~best.kept, best.lam
        self._remember(features, x, y, table)
        self._finish(best.model, best.number, best.converged)
        return self
