"""scikit-learn's convention for estimators, kept without importing it."""

import copy
import dataclasses
import functools
import math
import sys
import warnings
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_robot import _checks, _memory, _robust
from torch_robot._types import Array
from torch_robot.data.columns import is_frame
from torch_robot.nn.features import copy_of
from torch_robot.stats.learners import ModuleRegressor, Regressor, predictions

Self = TypeVar("Self", bound="Estimator")
_FEW_LEVELS = 12
_TRIED_ROWS = 256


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


def dense(name: str, values: Any) -> Any:
    """`values`, or a dense copy if they are a sparse matrix of SciPy's or torch's."""
    is_tensor = isinstance(values, Tensor) and values.layout != torch.strided
    if not (is_tensor or hasattr(values, "toarray")):
        return values
    if not _memory.fits(size := 32 * math.prod(values.shape)):
        way_out = "Reduce its columns first, as scikit-learn's TruncatedSVD does."
        raise _memory.refusal(f"{name} is sparse, and working on it densely", size, way_out)
    return values.to_dense() if is_tensor else values.toarray()


def as_scikit_learn_takes(name: str, values: Any) -> Any:
    """Return `values` in dense form.

    What scikit-learn refuses is refused here too, in the words that its checks look for.
    """
    values = dense(name, values)
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give {name} real and imaginary columns.")
    if values.ndim == 1:
        raise ValueError(
            f"{name} is a flat array, which may be one row or one column. Reshape your data, as "
            f"{name}[None] or {name}[:, None]."
        )
    if len(values) and not values.size:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={values.shape}) while a minimum of 1 is required."
        )
    return values.astype(float) if values.dtype == object else values


def checked_features(name: str, values: Any, least: int = 1) -> Array:
    points = (
        _robust.checked_sample(name, dense(name, values), least).cpu().double().numpy(force=True)
    )
    return points[:, None] if points.ndim == 1 else points


def as_table(features: Any) -> Any:
    """`features` as a DataFrame, a Series or an array, whose rows a mask can select."""
    features = dense("features", features)
    if hasattr(features, "iloc") or isinstance(features, np.ndarray):
        return features
    return (
        features.numpy(force=True) if isinstance(features, Tensor) else np.array(features, object)
    )


def numbers_in(table: Any) -> Array:
    """A stand-in (N, D) for a table with text or missing values, for the linear fits to start from.

    Gaps are filled with the median. Text of few different values is one-hot, and else left out.
    """
    found = []
    for column in np.asarray(table, object).reshape(len(table), -1).T:
        try:
            numbers = column.astype(float)
        except (TypeError, ValueError):
            levels, codes = np.unique(column.astype(str), return_inverse=True)
            found += [codes == k for k in range(1, len(levels)) if len(levels) <= _FEW_LEVELS]
        else:
            if (finite := np.isfinite(numbers)).any():
                found.append(np.where(finite, numbers, np.median(numbers[finite])))
    return np.column_stack(found or [np.zeros(len(table))]).astype(float)


def checked_targets(name: str, values: Any, size: int, to_fit: bool = True) -> Array:
    if values is None:
        raise ValueError(
            f"{name} is missing: this requires y to be passed, but the target y is None."
        )
    targets = _robust.checked_sample(name, values, least=4 if to_fit else 1)
    if len(targets) != size or targets.ndim > 2:
        raise ValueError(
            f"{name} must have shape ({size},) or ({size}, K), a row for each row of features; "
            f"got {tuple(targets.shape)}."
        )
    return targets.cpu().double().numpy(force=True)


@dataclasses.dataclass(eq=False)
class Estimator:
    """A base whose settings are fields, and whose results of `fit` have names that end in `_`."""

    def _remember_columns(self, given: Any, shape: tuple[int, ...]) -> None:
        """Note the names of the `given` table's columns, and the `shape` of its rows."""
        self._shape, self.n_features_in_ = tuple(shape), shape[0]
        self.__dict__.pop("feature_names_in_", None)
        if (names := _column_names(given)) is not None:
            self.feature_names_in_ = np.array(names, object)
            self.n_features_in_ = len(names)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise _not_fitted(f"This {type(self).__name__} has not been fitted. Call fit first.")

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self._shape:
            raise ValueError(
                f"{name} must have rows of shape {self._shape}; got {tuple(shape)}. Reshape "
                f"your data: X has {math.prod(shape)} features, but {type(self).__name__} is "
                f"expecting {math.prod(self._shape)} features as input."
            )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name. With `deep`, those of an `estimator` too, as `estimator__name`."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        inner: Any = own.get("estimator")
        nested = inner.get_params() if deep and hasattr(inner, "get_params") else {}
        return own | {f"estimator__{name}": value for name, value in nested.items()}

    def set_params(self: Self, **settings: Any) -> Self:
        """Change the `settings` that `get_params` names, and return the estimator."""
        for name, value in sorted(settings.items()):
            if _checks.one_of("The setting", name, self.get_params()).startswith("estimator__"):
                inner = self.get_params()["estimator"]
                inner.set_params(**{name.removeprefix("estimator__"): value})
            else:
                setattr(self, name, value)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")


@dataclasses.dataclass(eq=False)
class Wrapper(Estimator):
    """An estimator whose `fit` works on a copy of the user's `estimator`."""

    estimator: Any = None
    lam: float | None = None
    _as_given = False  # Whether the fitted estimator gets the user's own table, and not an array.

    @property
    def _takes_tables(self) -> bool:
        return self.estimator is not None and not isinstance(self.estimator, nn.Module)

    def _needs_names(self, features: Any, x: Array, y: Array) -> bool:
        """Whether `features` is a DataFrame, and the estimator refuses its numbers `x` alone."""
        if not (self._takes_tables and is_frame(features)):
            return False
        some = slice(None, None, len(x) // _TRIED_ROWS + 1)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                copy.deepcopy(self.estimator).fit(x[some], y[some])
        except Exception:  # Estimators say so with any kind of exception.
            return True
        return False

    def _fresh_estimator(self, default: Regressor) -> Regressor:
        if self.estimator is None:
            return default
        if isinstance(self.estimator, nn.Module):
            return ModuleRegressor(copy_of(self.estimator))
        if not (hasattr(self.estimator, "fit") and hasattr(self.estimator, "predict")):
            raise TypeError(
                f"estimator must have fit and predict, or be a torch module; got {self.estimator}."
            )
        return copy.deepcopy(self.estimator)

    def _remember(self, given: Any, features: Array, targets: Array, table: Any = None) -> None:
        """Note what `predict` must be given, and what it must return."""
        self._remember_columns(given, features.shape[1:])
        self._like, self._as_given = targets[:0], table is not None
        if table is not None:
            self.n_features_in_ = math.prod(table.shape[1:])

    def _finish(self, fitted: Regressor, rounds: int, converged: bool) -> None:
        self._fitted, self.n_iter_, self.converged_ = fitted, rounds, converged
        self.estimator_ = fitted.module if isinstance(fitted, ModuleRegressor) else fitted
        if not converged:
            _checks.warn(
                f"{type(self).__name__} was still changing after max_iter={rounds} rounds. "
                "Raise max_iter or tol.",
                _checks.ConvergenceWarning,
            )

    def _rows(self, features: Any) -> Any:
        self._check_fitted()
        check_columns("features", features, getattr(self, "feature_names_in_", None))
        if self._as_given:
            return as_table(features)
        rows = checked_features("features", features)
        self._check_shape("features", rows.shape[1:])
        return rows

    def predict(self, features: Any) -> Array:
        """Predict from `features`, as a NumPy array (N,) or (N, K) like the targets."""
        rows = self._rows(features)
        return predictions(self._fitted, rows, self._like)

    def score(self, features: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared on `features` and the true `y`, averaged over the targets' columns.

        Outliers in `y` count in full. `sample_weight` (N,) weighs the rows, which are equal by
        default.
        """
        guess = self.predict(features)
        truth = checked_targets("y", y, len(guess), to_fit=False).reshape(len(guess), -1)
        mean = functools.partial(np.average, axis=0, weights=sample_weight)
        missed = mean((truth - guess.reshape(truth.shape)) ** 2)
        total = mean((truth - mean(truth)) ** 2)
        return float(
            np.where(total > 0, 1 - missed / np.where(total, total, 1), missed == 0).mean()
        )

    def get_metadata_routing(self) -> Any:
        """What scikit-learn may pass on to `fit` and `score`. Only it calls this."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def __sklearn_tags__(self) -> Any:
        """What scikit-learn asks of anything in a pipeline or a search. Only it calls this."""
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            "regressor",
            TargetTags(required=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(sparse=True),
        )
