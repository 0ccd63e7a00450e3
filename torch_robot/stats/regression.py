"""Regression that drops outliers before each fit."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_robot import _checks, _scale
from torch_robot.kernels.cpu.jit import Array
from torch_robot.stats import learners, wrapper
from torch_robot.stats.trimmed import resistant_residuals
from torch_robot.transport import solve

Mask = NDArray[np.bool_]
# A resistant start keeps the rows within this many deviations. It costs efficiency, so its end is
# preferred only if the scale there is under that share of the other's, or less for few rows,
_START_WITHIN, _CLEARLY_SMALLER = 2.5, 0.8
# or if it drops rows this many deviations away, which tilt the fit at that significance.
_FAR, _SIGNIFICANCE = 6, 0.01
# After this many rounds no more rows are dropped, so that those on the border come to rest.
_DROPPING_ROUNDS = 20
# An estimator memorises if its residuals on rows that it has seen are under this share of others'.
_MEMORISED, _FOLDS = 0.5, 5


class _Round(NamedTuple):
    model: learners.Regressor
    kept: Mask  # The rows that it was fitted to.
    residuals: Array
    lam: float
    number: int
    converged: bool


def _trimmed_scale(residuals: Array) -> float:
    return float(np.sqrt(np.sort(residuals**2)[: len(residuals) // 2 + 1].mean()))


class Cleaning:
    """The rounds on one data set. `fresh` makes an estimator that has not been fitted."""

    def __init__(
        self, x: Array, y: Array, fresh: Callable[[], learners.Regressor], held_out: bool
    ) -> None:
        self.x, self.y, self.fresh, self.width = x, y, fresh, x[0].size + 1
        self.folds = np.random.default_rng(0).permutation(len(y)) % _FOLDS
        self.held_out = held_out and len(y) >= 2 * _FOLDS and self._memorises()
        self.normal = torch.special.ndtri(torch.from_numpy((np.arange(len(y)) + 0.5) / len(y)))
        # Below this, residuals are the rounding error of a perfect fit.
        self.floor = 1e-6 * np.quantile(abs(y - np.median(y)), 0.75) + 1e-300

    def _fitted(self, model: learners.Regressor, rows: Mask) -> Array:
        model.fit(self.x[rows], self.y[rows])
        return (self.y - learners.predictions(model, self.x, self.y)).ravel()

    def _memorises(self) -> bool:
        residuals = abs(self._fitted(self.fresh(), seen := self.folds > 0))
        return bool(np.median(residuals[seen]) <= _MEMORISED * np.median(residuals[~seen]))

    def _residuals(self, model: learners.Regressor, kept: Mask) -> Array:
        residuals = self._fitted(model, kept)
        for fold in range(_FOLDS * self.held_out):
            unseen = self.folds == fold
            residuals[unseen] = self._fitted(self.fresh(), kept & ~unseen)[unseen]
        return residuals

    def _spread(self, residuals: Array) -> float:
        """A robust deviation. A fit takes up a part of the noise, which this allows for."""
        free = max(1 - self.width / len(residuals), 0.5)
        gaps = abs(residuals - np.median(residuals))
        return max(_scale.MAD_TO_DEVIATION * float(np.median(gaps)) / free**0.5, self.floor)

    def run(self, kept: Mask, lam: float | None, max_iter: int, tol: float) -> _Round:
        model, history = self.fresh(), list[_Round]()
        afresh = not isinstance(model, learners.ModuleRegressor)  # That one trains on each round.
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
            spread = allowance * _scale.MAD_TO_DEVIATION * np.median(abs(residuals))
            yield abs(residuals) <= max(_START_WITHIN * spread, 1e-6)

    def is_better(self, new: _Round, old: _Round) -> bool:
        from scipy.special import chdtri  # Slow to import.

        bar = min(_CLEARLY_SMALLER, 1 - (self.width / len(self.y)) ** 0.5)
        if _trimmed_scale(new.residuals) < bar * _trimmed_scale(old.residuals):
            return True
        spread, dropped = self._spread(new.residuals[new.kept]), old.kept & ~new.kept
        if not dropped.any() or np.median(abs(new.residuals[dropped])) < _FAR * spread:
            return False
        gain = (old.residuals**2 - new.residuals**2)[old.kept & new.kept].sum()
        return bool(gain > chdtri(self.width, _SIGNIFICANCE) * spread**2)


@dataclass(eq=False)
class RobustRegressor(wrapper.Wrapper):
    """The paper's pre-processing: fit, drop residuals that a normal law cannot absorb, and repeat.

    It starts from all rows, and again from those that resistant linear fits keep, since leverage
    points hide from the first. An estimator that memorises is judged by held-out residuals.

    Args:
        estimator: Anything with `fit` and `predict`, or a torch module. Least squares by default.
        lam: In the targets' units. By default a robust deviation of the kept residuals.
        tol: It stops when predictions move by less than this share of that deviation.

    After `fit`: `estimator_`, the mask `outliers_` (N,), `lam_`, `n_iter_` and `converged_`.
    """

    _: KW_ONLY
    max_iter: int = 50
    tol: float = 0.01

    def fit(self, features: Any, targets: Any) -> "RobustRegressor":
        """Shapes: (N, D) or (N,), and (N,)."""
        x = wrapper.checked_features("features", features, least=4)
        y = wrapper.checked_targets("targets", targets, len(x))
        if y[0].size != 1:
            raise ValueError(f"targets must be one number a row; got shape {y.shape}.")
        settings = (
            None if self.lam is None else _checks.positive("lam", self.lam, infinite=True),
            _checks.count("max_iter", self.max_iter),
            _checks.positive("tol", self.tol),
        )
        cleaning = Cleaning(
            x, y, lambda: self._fresh_estimator(learners.LeastSquares()), self.estimator is not None
        )
        best = cleaning.run(np.ones(len(y), bool), *settings)
        for start in cleaning.resistant_starts():
            if (best.kept & ~start).any():
                other = cleaning.run(start, *settings)
                best = other if cleaning.is_better(other, best) else best
        self.outliers_, self.lam_ = ~best.kept, best.lam
        self._remember(features, x, y)
        self._finish(best.model, best.number, best.converged)
        return self
