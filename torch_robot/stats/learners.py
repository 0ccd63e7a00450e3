"""The simple regressors that serve as defaults. Pickles rely on their names and attributes."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_robot import _random, _robust
from torch_robot._types import Array

_RIDGE, _LANDMARKS, _ROWS_AT_ONCE = 1e-3, 1000, 8192
# Up to this many columns, each is taken to have units of its own.
_NARROW_TABLE = 16


class Regressor(Protocol):
    def fit(self, features: Array, targets: Array, /) -> Any: ...

    def predict(self, features: Array, /) -> Any: ...


def has_mixed_units(sample: Tensor) -> bool:
    """Whether the columns of a `subsample` seem to be a table's, and not like pixels."""
    return sample.shape[1] <= _NARROW_TABLE or _robust.dominant_column(sample) is not None


def column_units(features: Array) -> Array:
    """What to divide each column by: its spread in a table, and one where they are like pixels."""
    sample = _robust.subsample(torch.from_numpy(features))
    mixed = has_mixed_units(sample)
    return _robust.column_spreads(sample).numpy() if mixed else np.ones(sample.shape[1])


def predictions(estimator: Regressor, features: Array, like: Array) -> Array:
    """The estimator's predictions, each shaped like a row of `like`."""
    values = np.asarray(estimator.predict(features), float).reshape(-1, *like.shape[1:])
    if not np.isfinite(values).all():
        raise ValueError("estimator predicted NaN or infinite values. Check its settings.")
    return values


class LeastSquares:
    def fit(self, features: Array, targets: Array) -> None:
        flat = features.reshape(len(features), -1)
        centre, level = flat.mean(0), targets.mean(0)
        # Columns of one size, or the solver would take a narrow one for rounding error.
        sizes = abs(flat - centre).max(0)
        sizes[sizes <= 1e-12 * abs(centre)] = np.inf
        scaled = np.linalg.lstsq((flat - centre) / sizes, targets - level, rcond=None)[0]
        self.coef_ = (scaled.T / sizes).T
        self.intercept_ = level - centre @ self.coef_

    def predict(self, features: Array) -> Array:
        return features.reshape(len(features), -1) @ self.coef_ + self.intercept_


class KernelRidge:
    """With a Gaussian kernel as wide as the typical distance between points."""

    _units: Any = 1.0

    def _points(self, features: Array) -> Tensor:
        return torch.from_numpy(features.reshape(len(features), -1) / self._units)

    def _kernel(self, points: Tensor) -> Tensor:
        distances = torch.cdist(points - self._centre, self._landmarks)
        return distances.div_(self._width).square_().neg_().exp_()

    def fit(self, features: Array, targets: Array) -> None:
        self._units, self._level = column_units(features), targets.mean(0)
        sample = _robust.subsample(points := self._points(features))[:_LANDMARKS]
        self._centre = sample.mean(0)
        self._landmarks = sample - self._centre
        self._width = _robust.bulk_radius(torch.pdist(self._landmarks), 0.5) or 1.0
        system = _RIDGE * len(points) * self._kernel(sample)
        wanted = torch.from_numpy(targets - self._level)
        system.diagonal().add_(1e-10 * len(points))
        sums = wanted.new_zeros(len(sample), *wanted.shape[1:])
        for rows, values in zip(
            points.split(_ROWS_AT_ONCE), wanted.split(_ROWS_AT_ONCE), strict=True
        ):
            across = self._kernel(rows).T
            system += across @ across.T
            sums += across @ values
        self._weights = torch.linalg.solve(system, sums)

    def predict(self, features: Array) -> Array:
        parts = self._points(features).split(_ROWS_AT_ONCE)
        return (
            torch.cat([self._kernel(rows) @ self._weights for rows in parts]).numpy() + self._level
        )


class ModuleRegressor:
    """A torch module fitted by full-batch Adam on squared error. Each fit goes on from the last."""

    def __init__(self, module: nn.Module, steps: int = 200, rate: float = 1e-2) -> None:
        self.module, self._steps, self._rate = module, steps, rate

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(next(self.module.parameters()))

    def fit(self, features: Array, targets: Array) -> None:
        inputs, wanted = self._tensor(features), self._tensor(targets)
        optimizer = torch.optim.Adam(self.module.train().parameters(), self._rate)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self._steps)
        with _random.seeded(0, inputs.device), torch.enable_grad():
            for _ in range(self._steps):
                optimizer.zero_grad()
                (self.module(inputs).view_as(wanted) - wanted).square().mean().backward()
                optimizer.step()
                decay.step()
        # Later fits only adjust to new labels.
        self._rate = min(self._rate, 2e-3)

    @torch.no_grad()
    def predict(self, features: Array) -> Array:
        return self.module.eval()(self._tensor(features)).cpu().double().numpy(force=True)
