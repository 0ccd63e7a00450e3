"""Domain adaptation, by transporting the joint distribution of features and labels."""

import copy
import inspect
import math
import sys
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._types import Array
from torch_robot.stats import learners, wrapper
from torch_robot.transport import solve_cost

# Larger domains are transported in random parts of at most this many points a side.
_AT_ONCE = 4096
# The cost without units is capped this far above what matching the features alone typically costs.
_LABEL_ROOM = 0.75
_PAPERS_ALPHA = 0.3
# Points count towards a domain's centre as if they were at most this many radii away.
_FARTHEST = 3


def _centre_and_radius(points: Tensor) -> tuple[Tensor, float]:
    """A centre of `points` and their radius around it.

    The centre is nearly the mean, since the median of two clusters can lie anywhere between them.
    """
    sample = _robust.subsample(points)
    median = _robust.geometric_median(sample)
    radii = _robust.distances_to(sample, median)
    reach = _FARTHEST * _robust.bulk_radius(radii, 0.75)
    centre = median + (reach / radii).nan_to_num().clamp(max=1) @ (sample - median) / len(sample)
    return centre, _robust.bulk_radius(_robust.distances_to(sample, centre), 0.5) or 1.0


class _JointCost(NamedTuple):
    """|source - target| ** power + |label - guess| ** 2 / label_unit ** 2, capped at 2 * lam."""

    source: Tensor
    target: Tensor
    power: int
    label_unit: float
    lam: float
    shift: Array | float  # Adding it moves the target's features to where the source's are.


def _parts(n: int, m: int) -> list[tuple[Tensor, Tensor]]:
    """Rows and columns that cover both sides. The smaller side's parts are used in turn."""
    generator = torch.Generator().manual_seed(0)
    rows, columns = (
        torch.randperm(size, generator=generator, device="cpu").tensor_split(
            math.ceil(size / _AT_ONCE)
        )
        for size in (n, m)
    )
    count = max(len(rows), len(columns))
    return [(rows[k % len(rows)], columns[k % len(columns)]) for k in range(count)]


def _some_distances(source: Tensor, target: Tensor) -> Tensor:
    rows, columns = _parts(len(source), len(target))[0]
    return _robust.pair_costs(source[rows], target[columns])


def _free_of_units(x: Array, new: Array, spread: float, lam: float | None) -> _JointCost:
    units = torch.from_numpy(learners.column_units(x))
    source, target = (torch.from_numpy(side).flatten(1) / units for side in (x, new))
    (here, radius), (there, _) = _centre_and_radius(source), _centre_and_radius(target)
    source, target = (source - here) / radius, (target - there) / radius
    if lam is None:
        squares = _some_distances(source, target).square_()
        matched = squares[tuple(solve_cost(squares, math.inf).sparse_plan().indices())]
        lam = (matched.median().item() + _LABEL_ROOM) / 2
    shift = ((here - there) * units).view(x.shape[1:]).numpy()
    return _JointCost(source, target, 2, spread, lam, shift)


def _transported(cost: _JointCost, labels: Tensor, guesses: Tensor) -> tuple[Array, Array]:
    """The mean label (M, K) that reaches each target, or NaN, and the source's rejected shares."""
    carried = torch.cat([labels, torch.ones_like(labels[:, :1])], 1)
    sums = labels.new_zeros(len(guesses), carried.shape[1])
    rejected = labels.new_zeros(2, len(labels))
    for rows, columns in _parts(len(labels), len(guesses)):
        matrix = _robust.pair_costs(cost.source[rows], cost.target[columns]).pow_(cost.power)
        matrix += _robust.pair_costs(labels[rows], guesses[columns]).div_(cost.label_unit).square_()
        result = solve_cost(matrix, cost.lam, solver="exact")
        sums[columns] += result.apply_plan(carried[rows], transpose=True, kept=True)
        rejected[0, rows] += result.rejected_x
        rejected[1, rows] += 1
    return (sums[:, :-1] / sums[:, -1:]).numpy(), (rejected[0] / rejected[1]).numpy()


def _is_classifier(estimator: Any) -> bool:
    if hasattr(estimator, "__sklearn_tags__"):
        return bool(estimator.__sklearn_tags__().estimator_type == "classifier")
    return hasattr(estimator, "predict_proba")


def _as_array(labels: Any) -> Array:
    return labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)


class _Classifying:
    """Makes a classifier work like a regressor, whose targets are shares (N, K) of `classes`."""

    def __init__(self, classifier: Any, classes: Array) -> None:
        self.classifier, self._classes = classifier, classes

    def fit(self, features: Array, shares: Array) -> None:
        self.classifier.fit(features, self._classes[shares.argmax(1)])

    def predict(self, features: Array) -> Array:
        known = getattr(self.classifier, "classes_", None)
        if known is not None and hasattr(self.classifier, "predict_proba"):
            return self.classifier.predict_proba(features) @ (known[:, None] == self._classes)
        return np.asarray(self.classifier.predict(features))[:, None] == self._classes


class _WithNames:
    """Gives an estimator DataFrames with these `names`, in place of arrays."""

    def __init__(self, estimator: Any, names: list[Any]) -> None:
        self.estimator, self._names = estimator, names

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.__dict__.get("estimator"), name)
        if name not in ("fit", "predict", "predict_proba"):
            return found
        frame = _checks.require("pandas", "tables").DataFrame
        return lambda features, *rest: found(frame(features, columns=self._names), *rest)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


def _warn_if_untransformed(adapter: Any) -> None:
    """Warn in a scikit-learn Pipeline that transforms only the source, and not the target."""
    pipelines = sys.modules.get("sklearn.pipeline")
    frame = inspect.currentframe() if pipelines else None
    while pipelines and frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if isinstance(caller, pipelines.Pipeline) and caller.steps[-1][1] is adapter:
            transforms = any(step not in (None, "passthrough") for _, step in caller.steps[:-1])
            # From scikit-learn 1.10 on, "X_val" is there by default.
            if transforms and set(getattr(caller, "transform_input", None) or ()) <= {"X_val"}:
                _checks.warn(
                    "The Pipeline transforms the source, but passes new_features on as they are. "
                    "Call sklearn.set_config(enable_metadata_routing=True), give the Pipeline "
                    "transform_input=['new_features'], and pass new_features= to its fit."
                )
            return
        frame = frame.f_back


@dataclass(eq=False)
class DomainAdapter(wrapper.Wrapper):
    """Learn on a target domain without labels, from a source whose labels include outliers.

    Each round transports the source to the target at a capped cost, and fits f to the labels that
    arrive. By default each domain is centred, each term is divided by its typical size, and the
    cost is

        |x - x'| ** 2 + |y - f(x')| ** 2

    With `alpha` or a finite `lam` it is the paper's `alpha * |x - x'| + |y - f(x')| ** 2`, in the
    data's units.

    Args:
        estimator: Anything with `fit` and `predict`, or a torch module. It is copied. Default:
            kernel ridge.
        lam: Half the cap. `inf` is plain optimal transport, with either cost. Default: chosen from
            the data.
        alpha: The weight of the features in the paper's cost. Default: 0.3 if only `lam` is given.
        classify: Whether the targets are classes. Default: if `estimator` is a classifier, or if
            they are strings.
        max_iter: The most rounds, at which it warns. Default: 100.
        tol: It stops when predictions move by less than this share of the labels' spread. Default:
            0.01.

    Attributes:
        estimator_: The fitted copy.
        outliers_: Booleans (N,) for the source rows that were rejected.
        classes_: The classes, if it classifies.
        lam_: Half the cap that was used.
        n_iter_: The number of rounds.
        converged_: Whether the rounds converged.

    Example:
        >>> x = np.arange(20.0)
        >>> DomainAdapter(classify=True).fit(x, x > 9, x + 100).predict([101.0, 118.0]).tolist()
        [False, True]
    """

    _: KW_ONLY
    alpha: float | None = None
    classify: bool | None = None
    max_iter: int = 100
    tol: float = 0.01

    def _labels(self, targets: Any, size: int) -> tuple[Array, Array | None]:
        """The targets as numbers, and the classes that their columns stand for, if they do."""
        given, inner = _as_array(targets), _is_classifier(self.estimator)
        named = given.size > 0 and isinstance(given.flat[0], str)
        if not (
            inner or named if self.classify is None else _checks.flag("classify", self.classify)
        ):
            if inner:
                raise ValueError("classify=False does not go with a classifier. Leave it out.")
            return wrapper.checked_targets("targets", targets, size), None
        if given.shape != (size,) or any(label is None or label != label for label in given):
            raise ValueError(
                f"targets must be one class for each of the {size} rows, with none missing; got "
                f"shape {given.shape}."
            )
        classes, codes = np.unique(given, return_inverse=True)
        if len(classes) < 2:
            raise ValueError("targets has one class only. It needs two or more.")
        return wrapper.checked_targets("targets", np.eye(len(classes))[codes], size), classes

    def _cost(self, x: Array, new: Array, spread: float) -> _JointCost:
        lam = None if self.lam is None else _checks.positive("lam", self.lam, infinite=True)
        if self.alpha is None and lam in (None, math.inf):
            return _free_of_units(x, new, spread, lam)
        alpha = _PAPERS_ALPHA if self.alpha is None else _checks.positive("alpha", self.alpha)
        source, target = (alpha * torch.from_numpy(side).flatten(1) for side in (x, new))
        lam = lam or (_some_distances(source, target).median().item() + spread**2) / 2
        return _JointCost(source, target, 1, 1, lam, 0)

    def fit(self, features: Any, targets: Any, new_features: Any) -> "DomainAdapter":
        """Fit to the target domain, and return the adapter.

        Args:
            features: The source (N, ...).
            targets: Its labels, (N,) or (N, K).
            new_features: The target domain (M, ...).
        """
        _warn_if_untransformed(self)
        x = wrapper.checked_features("features", features, least=4)
        y, classes = self._labels(targets, len(x))
        new = wrapper.checked_features("new_features", new_features, least=4)
        wrapper.check_columns("new_features", new_features, getattr(features, "columns", None))
        if new.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"new_features must have rows of shape {x.shape[1:]}; got {new.shape[1:]}."
            )
        labels, tol = torch.from_numpy(y).reshape(len(y), -1), _checks.positive("tol", self.tol)
        spread = 1.0
        if classes is None:
            spread = _robust.bulk_radius(_robust.distances_to(labels, labels.median(0).values), 0.5)
            spread = spread or 1.0
        cost, model = self._cost(x, new, spread), self._fresh_estimator(learners.KernelRidge())
        own, classifies = model, classes is not None and _is_classifier(model)
        if self._needs_names(features, x, _as_array(targets) if classifies else y):
            model = _WithNames(model, list(features.columns))
        if classes is not None and classifies:
            model = _Classifying(model, classes)
        model.fit(x, y)
        history = [learners.predictions(model, new + cost.shift, y)]
        for _ in range(_checks.count("max_iter", self.max_iter)):
            guesses = torch.from_numpy(history[-1]).reshape(len(new), -1)
            arrived, rejected = _transported(cost, labels, guesses)
            # A point that receives only rejected mass has no label.
            labelled = np.isfinite(arrived).all(1)
            if labelled.sum() < 2:
                raise ValueError(f"lam={cost.lam:g} rejects nearly every pair. Raise it.")
            model.fit(new[labelled], arrived[labelled].reshape(-1, *y.shape[1:]))
            history.append(now := learners.predictions(model, new, y))
            moves = (np.square(now - old).mean() for old in history[:-1])
            if converged := bool(min(moves) < (tol * spread) ** 2):
                break
        self.outliers_, self.lam_ = rejected > 0.5, cost.lam
        self.__dict__.pop("classes_", None)
        if classes is not None:
            self.classes_ = classes
        self._remember(features, x, y)
        self._finish(model, len(history) - 1, converged)
        self.estimator_ = self.estimator_ if model is own else own
        return self

    def predict(self, features: Any) -> Array:
        """Predict from `features`, as a NumPy array like the targets: numbers or classes."""
        values = super().predict(features)
        return self.classes_[values.argmax(1)] if hasattr(self, "classes_") else values

    @property
    def predict_proba(self) -> Callable[[Any], Array]:
        """`predict_proba(features)` gives the probability (N, K) of each of the `classes_`.

        As in scikit-learn, only an adapter that classifies has this method.
        """
        if not self._classifies:
            raise AttributeError("predict_proba is for classes. Pass classify=True.")
        return self._predict_proba

    def _predict_proba(self, features: Any) -> Array:
        shares = super().predict(features).clip(min=1e-12)  # A regressor may overshoot.
        return shares / shares.sum(1, keepdims=True)

    @property
    def _classifies(self) -> bool:
        return bool(self.classify) or hasattr(self, "classes_") or _is_classifier(self.estimator)

    def get_metadata_routing(self) -> Any:
        """A Pipeline passes on `new_features` without being asked to."""
        if hasattr(self, "_metadata_request"):
            return copy.deepcopy(self._metadata_request)
        request = super().get_metadata_routing()
        request.fit.add_request(param="new_features", alias=True)
        return request

    def set_fit_request(self, *, new_features: bool | str = True) -> "DomainAdapter":
        """For scikit-learn's metadata routing: the name under which `new_features` will arrive."""
        request = self.get_metadata_routing()
        request.fit.add_request(param="new_features", alias=new_features)
        self._metadata_request: Any = request  # scikit-learn's `clone` copies it by this name.
        return self

    def score(self, features: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on `features` and the true `y` if it classifies, and otherwise R squared.

        `sample_weight` (N,) weighs the rows, which are equal by default.
        """
        if not hasattr(self, "classes_"):
            return super().score(features, y, sample_weight)
        guess, truth = self.predict(features), _as_array(y)
        if truth.shape != guess.shape:
            raise ValueError(f"y must have shape {guess.shape}, a class a row; got {truth.shape}.")
        return float(np.average(guess == truth, weights=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if self._classifies:
            from sklearn.utils import ClassifierTags

            tags.estimator_type, tags.regressor_tags = "classifier", None
            tags.classifier_tags = ClassifierTags()
        return tags
