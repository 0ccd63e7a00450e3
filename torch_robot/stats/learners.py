"""scikit-learn's convention for regressors, and the simple ones that serve as defaults."""

import copy
import dataclasses
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_robot import _checks, _random, _scale
from torch_robot.kernels.cpu.jit import Array

Self = TypeVar("Self", bound="Wrapper")
_RIDGE, _LANDMARKS = 1e-3, 1000


class Regressor(Protocol):
    def fit(self, features: Array, targets: Array, /) -> Any: ...

    def predict(self, features: Array, /) -> Any: ...


def checked_features(name: str, values: Any, least: int = 1) -> Array:
    points = _scale.checked_sample(name, values, least).cpu().double().numpy(force=True)
    return points[:, None] if points.ndim == 1 else points


def checked_targets(name: str, values: Any, size: int) -> Array:
    targets = _scale.checked_sample(name, values, least=4, varied=True)
    if len(targets) != size or targets.ndim > 2:
        raise ValueError(
            f"{name} must have shape ({size},) or ({size}, K), a row for each row of features; "
            f"got {tuple(targets.shape)}."
        )
    return targets.cpu().double().numpy(force=True)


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
        self.coef_ = np.linalg.lstsq(flat - centre, targets - level, rcond=None)[0]
        self.intercept_ = level - centre @ self.coef_

    def predict(self, features: Array) -> Array:
        return features.reshape(len(features), -1) @ self.coef_ + self.intercept_


class KernelRidge:
    """With a Gaussian kernel as wide as the typical distance between points."""

    def _kernel(self, features: Array) -> Tensor:
        points = torch.from_numpy(features).flatten(1) - self._centre
        return torch.cdist(points, self._landmarks).div(self._width).square().neg().exp()

    def fit(self, features: Array, targets: Array) -> None:
        sample = _scale.subsample(torch.from_numpy(features))[:_LANDMARKS]
        self._centre, self._level = sample.mean(0), targets.mean(0)
        self._landmarks = sample - self._centre
        self._width = _scale.bulk_radius(torch.pdist(self._landmarks), 0.5) or 1.0
        across, within = self._kernel(features), self._kernel(sample.numpy())
        system = across.T @ across + _RIDGE * len(features) * within
        system.diagonal().add_(1e-10 * len(features))
        self._weights = torch.linalg.solve(
            system, across.T @ torch.from_numpy(targets - self._level)
        )

    def predict(self, features: Array) -> Array:
        return (self._kernel(features) @ self._weights).numpy() + self._level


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


@dataclasses.dataclass(eq=False)
class Wrapper:
    """Settings are fields, `fit` works on a copy of `estimator`, and results end in `_`."""

    estimator: Any = None
    lam: float | None = None

    def _fresh_estimator(self, default: Regressor) -> Regressor:
        if self.estimator is None:
            return default
        if isinstance(self.estimator, nn.Module):
            return ModuleRegressor(copy.deepcopy(self.estimator))
        if not (hasattr(self.estimator, "fit") and hasattr(self.estimator, "predict")):
            raise TypeError(
                f"estimator must have fit and predict, or be a torch module; got {self.estimator}."
            )
        return copy.deepcopy(self.estimator)

    def _finish(
        self, fitted: Regressor, features: Array, targets: Array, rounds: int, converged: bool
    ) -> None:
        self._fitted, self._shape, self._like = fitted, features.shape[1:], targets[:0]
        self.estimator_ = fitted.module if isinstance(fitted, ModuleRegressor) else fitted
        self.n_iter_, self.converged_ = rounds, converged
        if not converged:
            _checks.warn(
                f"{type(self).__name__} was still changing after max_iter={rounds} rounds. "
                "Raise max_iter or tol.",
                _checks.ConvergenceWarning,
            )

    def predict(self, features: Any) -> Array:
        """A NumPy array (N,) or (N, K), like the targets."""
        if not hasattr(self, "_fitted"):
            raise RuntimeError(f"This {type(self).__name__} has not been fitted. Call fit first.")
        rows = checked_features("features", features)
        if rows.shape[1:] != self._shape:
            raise ValueError(
                f"features must have rows of shape {self._shape}; got {rows.shape[1:]}."
            )
        return predictions(self._fitted, rows, self._like)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        inner = (
            self.estimator.get_params() if deep and hasattr(self.estimator, "get_params") else {}
        )
        return own | {f"estimator__{name}": value for name, value in inner.items()}

    def set_params(self: Self, **settings: Any) -> Self:
        for name, value in sorted(settings.items()):
            if _checks.one_of("The setting", name, self.get_params()).startswith("estimator__"):
                self.estimator.set_params(**{name.removeprefix("estimator__"): value})
            else:
                setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        """What scikit-learn asks of anything in a pipeline or a search. Only it calls this."""
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())
