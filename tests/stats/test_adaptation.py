import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import torch_robot as tr
from torch_robot.stats import DomainAdapter, adaptation


def arrays(sample):
    return sample.points.double().numpy(), sample.targets.double().numpy()


def small_network():
    return torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


@pytest.mark.parametrize(
    "make", [lambda: None, lambda: KernelRidge(0.1, kernel="rbf", gamma=0.1), small_network]
)
def test_adaptation_beats_plain_transport(make):
    (source, target), errors = tr.data.domain_shift(100), []
    for lam in (None, math.inf):
        model = tr.stats.DomainAdapter(make(), lam, tol=0.03).fit(
            source.points, source.targets, target.points
        )
        errors.append(np.square(model.predict(target.points) - target.targets.numpy()).mean())
    assert errors[0] < 0.8 * errors[1]


def test_unfinished_fits_say_so():
    source, target = tr.data.domain_shift(100)
    with pytest.warns(tr.ConvergenceWarning):
        assert (
            not tr.stats.RobustRegressor(max_iter=1).fit(source.points, source.targets).converged_
        )
    with pytest.warns(tr.ConvergenceWarning):
        model = tr.stats.DomainAdapter(max_iter=1).fit(source.points, source.targets, target.points)
    assert not model.converged_


def test_units_do_not_matter():
    (x, y), (new, truth) = map(arrays, tr.data.domain_shift())
    plain = DomainAdapter().fit(x, y, new).predict(new)
    assert np.square(plain - truth).mean() < 0.35
    scaled = DomainAdapter().fit(100 * x + 7, y / 1e3 - 2, 100 * new + 7).predict(100 * new + 7)
    assert (scaled + 2) * 1e3 == pytest.approx(plain, abs=0.02)


@pytest.mark.parametrize(("at_once", "size"), [(4096, 300), (128, 300), (128, 60)])
def test_a_pure_shift_whole_and_in_parts(at_once, size, monkeypatch):
    monkeypatch.setattr(adaptation, "_AT_ONCE", at_once)
    source = tr.data.domain_shift(500)[0]
    new, truth = arrays(tr.data.domain_shift(size, contamination=0, seed=1)[0])
    model = DomainAdapter().fit(*arrays(source), new + 30)
    assert np.square(model.predict(new + 30) - truth).mean() < 0.05
    assert (model.outliers_ == source.is_outlier.numpy()).mean() > 0.95


def test_a_given_lam_is_in_the_units_of_the_papers_cost():
    (x, y), (new, _) = map(arrays, tr.data.domain_shift(100))
    given = DomainAdapter(lam=0.75).fit(x, y, new).predict(new)
    scaled = DomainAdapter(lam=0.75, alpha=0.3 / 8).fit(8 * x, y, 8 * new).predict(8 * new)
    assert scaled == pytest.approx(given, abs=1e-6)


@pytest.mark.parametrize("classifier", [LogisticRegression(max_iter=500), SVC(), None], ids=str)
def test_classifies_shifted_digits_with_wrong_labels(classifier):
    images, digits = load_digits(return_X_y=True)
    names = np.array([f"digit {k}" for k in range(10)])
    labels = names[np.where(np.arange(400) % 5, digits[:400], (digits[:400] + 3) % 10)]
    new = images[400:700] / 16 + np.linspace(0, 1, 64)
    model = DomainAdapter(classifier, tol=0.03).fit(images[:400] / 16, labels, new)
    accuracy = (model.predict(new) == names[digits[400:700]]).mean()
    assert model.score(new, names[digits[400:700]]) == accuracy > 0.8
    assert is_classifier(model)
    assert model.classes_.tolist() == names.tolist()


def test_errors():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match="new_features has the columns"):
        DomainAdapter().fit(x, x["a"], x[["b", "a"]])
    with pytest.raises(ValueError, match="none missing"):
        DomainAdapter(classify=True).fit(x, [0, 1] * 4 + [math.nan], x)
    with pytest.raises(ValueError, match="does not go with a classifier"):
        DomainAdapter(SVC(), classify=False).fit(x, x["a"], x)


def shifted_classes():
    random = np.random.default_rng(0)
    classes = random.integers(2, size=(2, 200))
    source, target = 100 + 5 * random.normal(size=(2, 200, 2)) + classes[..., None] * [20, 0]
    return source, classes[0], target + np.array([15, 10]), classes[1]


@pytest.mark.parametrize("asked", [False, True])
def test_a_pipeline_transforms_the_target_through_metadata_routing(asked):
    source, labels, target, truth = shifted_classes()
    with sklearn.config_context(enable_metadata_routing=True), warnings.catch_warnings():
        warnings.simplefilter("error")
        adapter = tr.stats.DomainAdapter(LogisticRegression())
        adapter = adapter.set_fit_request(new_features=True) if asked else adapter
        piped = make_pipeline(StandardScaler(), adapter, transform_input=["new_features"])
        piped = sklearn.clone(piped).fit(source, labels, new_features=target)
        assert piped.score(target, truth) > 0.95
        assert (piped.predict_proba(target).argmax(1) == piped.predict(target)).all()


def test_a_pipeline_that_leaves_the_target_as_it_is_draws_a_warning():
    source, labels, target, _ = shifted_classes()
    piped = make_pipeline(StandardScaler(), tr.stats.DomainAdapter(LogisticRegression()))
    with pytest.warns(UserWarning, match="transform_input"):
        piped.fit(source, labels, domainadapter__new_features=target)


def test_probabilities_are_for_classes_only():
    source, labels, target, truth = shifted_classes()
    shares = tr.stats.DomainAdapter(classify=True).fit(source, labels, target).predict_proba(target)
    assert shares.min() >= 0
    assert shares.sum(1) == pytest.approx(1)
    assert (shares.argmax(1) == truth).mean() > 0.95
    assert not hasattr(tr.stats.DomainAdapter(), "predict_proba")


def test_an_inner_pipeline_gets_the_names_of_the_columns():
    source, labels, target, truth = shifted_classes()
    source, target = (pd.DataFrame(side, columns=["a", "b"]) for side in (source, target))
    inner = make_pipeline(make_column_transformer((StandardScaler(), ["a"])), LogisticRegression())
    adapter = tr.stats.DomainAdapter(inner).fit(source, labels, target)
    assert pickle.loads(pickle.dumps(adapter)).score(target, truth) > 0.95
    assert adapter.estimator_.score(target, truth) > 0.95
