"""scikit-learn's convention for estimators, kept without importing it."""

import copy
import dataclasses
import functools
import math
import sys
from typing import Any, TypeVar

import numpy as np
from torch import nn

from torch_robot import _checks, _scale
from torch_robot.kernels.cpu.jit import Array
from torch_robot.stats.learners import ModuleRegressor, Regressor, predictions

Self = TypeVar("Self", bound="Wrapper")


@functools.cache
def _with_runtime_error(kind: type[Exception]) -> type[Exception]:
    return type(kind.__name__, (kind, RuntimeError), {"__reduce__": lambda e: (kind, e.args)})


def _not_fitted(message: str) -> Exception:
    """A `RuntimeError`, which is scikit-learn's `NotFittedError` too where that is in use."""
    errors = sys.modules.get("sklearn.exceptions")
    return (RuntimeError if errors is None else _with_runtime_error(errors.NotFittedError))(message)


def _column_names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", [None]))
    return names if all(isinstance(name, str) for name in names) else None


def check_columns(name: str, table: Any, expected: Any) -> None:
    """Refuse a table whose columns are named otherwise than the `expected` ones."""
    given = _column_names(table)
    if given is not None and expected is not None and given != list(expected):
        raise ValueError(
            f"{name} has the columns {given}, but the fit has {list(expected)}. Select those, in "
            "that order."
        )


def checked_features(name: str, values: Any, least: int = 1) -> Array:
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
    points = _scale.checked_sample(name, values, least).cpu().double().numpy(force=True)
    return points[:, None] if points.ndim == 1 else points


def checked_targets(name: str, values: Any, size: int, to_fit: bool = True) -> Array:
    if values is None:
        raise ValueError(
            f"{name} is missing: this requires y to be passed, but the target y is None."
        )
    targets = _scale.checked_sample(name, values, least=4 if to_fit else 1, varied=to_fit)
    if len(targets) != size or targets.ndim > 2:
        raise ValueError(
            f"{name} must have shape ({size},) or ({size}, K), a row for each row of features; "
            f"got {tuple(targets.shape)}."
        )
    return targets.cpu().double().numpy(force=True)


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

    def _remember(self, given: Any, features: Array, targets: Array) -> None:
        """What `predict` must be given, and what it must return."""
        self._shape, self._like, self.n_features_in_ = (
            features.shape[1:],
            targets[:0],
            features.shape[1],
        )
        self.__dict__.pop("feature_names_in_", None)
        if (names := _column_names(given)) is not None:
            self.feature_names_in_ = np.array(names, object)

    def _finish(self, fitted: Regressor, rounds: int, converged: bool) -> None:
        self._fitted, self.n_iter_, self.converged_ = fitted, rounds, converged
        self.estimator_ = fitted.module if isinstance(fitted, ModuleRegressor) else fitted
        if not converged:
            _checks.warn(
                f"{type(self).__name__} was still changing after max_iter={rounds} rounds. "
                "Raise max_iter or tol.",
                _checks.ConvergenceWarning,
            )

    def _rows(self, features: Any) -> Array:
        if not self.__sklearn_is_fitted__():
            raise _not_fitted(f"This {type(self).__name__} has not been fitted. Call fit first.")
        check_columns("features", features, getattr(self, "feature_names_in_", None))
        rows = checked_features("features", features)
        if rows.shape[1:] != self._shape:
            raise ValueError(
                f"features must have rows of shape {self._shape}; got {rows.shape[1:]}. Reshape "
                f"your data: X has {rows[0].size} features, but {type(self).__name__} is expecting "
                f"{math.prod(self._shape)} features as input."
            )
        return rows

    def predict(self, features: Any) -> Array:
        """A NumPy array (N,) or (N, K), like the targets."""
        rows = self._rows(features)
        return predictions(self._fitted, rows, self._like)

    def score(self, features: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared, averaged over the targets' columns. Outliers in `y` count in full."""
        guess = self.predict(features)
        truth = checked_targets("y", y, len(guess), to_fit=False).reshape(len(guess), -1)
        mean = functools.partial(np.average, axis=0, weights=sample_weight)
        missed, total = (
            mean((truth - guess.reshape(truth.shape)) ** 2),
            mean((truth - mean(truth)) ** 2),
        )
        return float(
            np.where(total > 0, 1 - missed / np.where(total, total, 1), missed == 0).mean()
        )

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        """What scikit-learn asks of anything in a pipeline or a search. Only it calls this."""
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())
