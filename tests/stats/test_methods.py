import math

import numpy as np
import pytest
import torch
from hypothesis import given
from scipy.optimize import minimize
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import capped, emd, seeds
from torch_robot._scale import geometric_median


@given(seeds)
def test_geometric_median(seed):
    points = np.random.default_rng(seed).normal(size=(9, 2)).round(1)

    def total(centre):
        return np.linalg.norm(points - centre, axis=1).sum()

    truth = minimize(total, points.mean(0), method="Nelder-Mead").fun
    assert total(geometric_median(torch.from_numpy(points)).numpy()) <= truth + 1e-3


def test_default_lam_scales_and_bears_outliers():
    x = tr.data.toy_line().points.double()
    lam = tr.select_lambda(x)
    assert 0.15 < lam < 0.5
    assert tr.select_lambda(1e6 * x - 1e9) == pytest.approx(1e6 * lam, rel=1e-4)
    assert tr.select_lambda(tr.data.toy_line(shift=1e20).points) == pytest.approx(lam, rel=0.1)


@pytest.mark.parametrize("dim", [1, 3, 500])
def test_default_lam_keeps_clean_data(dim):
    x, y = torch.randn(2, 256, dim)
    assert tr.solve(x, y, tr.select_lambda(x)).rejected_x.mean() < 0.08


@pytest.mark.parametrize("guess", [0.05, 0.1, 0.2])
def test_the_papers_rule(guess):
    x = tr.data.lognormal_sums(200).points
    curves = tr.stats.concentration_curves(x, guess)
    assert 2 < math.log(curves.selected) < 5
    assert curves.selected == tr.select_lambda(x, guess, "concentration")
    assert (curves.slope[curves.lam >= curves.selected] <= 1e-3).all()
    lam = curves.lam[400].item()
    sigma = (x - x.median()).abs().clamp(max=2 * lam).square().mean().sqrt().item()
    bounds = [sigma * math.sqrt((1 - tau) / 100) + lam / 50 + 4 * tau * lam for tau in (0, guess)]
    assert curves.q[400].item() == pytest.approx(bounds[0] / bounds[1], rel=1e-5)


def test_bounds():
    options = {"sigma": 1, "confidence": 1 - 2 / math.e**2}
    assert tr.stats.concentration_bound(100, 3, **options) == pytest.approx(0.2 + 0.24)
    dirty = tr.stats.concentration_bound(100, 3, contamination=0.19, **options)
    assert dirty == pytest.approx(0.18 + 0.24 + 2.28)
    assert tr.stats.capped_spread([0, 1, 50], 1) == pytest.approx(math.sqrt(3))
    rates = [tr.stats.mean_rate(10**6, dim, 4, lam=1) for dim in (1, 2, 3)]
    assert rates == pytest.approx([0.002, 0.004 * math.log(250), 0.04])


def test_sensitivity_curve_is_the_solved_distance():
    x, positions = torch.randn(30, 2).double(), 3 * torch.randn(6, 2).double()
    truth = [30 * emd(capped(x, torch.cat([x[:-1], p[None]]), 2)) for p in positions]
    assert tr.stats.sensitivity_curve(x, positions, 2).tolist() == pytest.approx(truth)


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn", "eps": 0.05}], ids=str)
def test_lambda_path(options):
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(40, 30))
    lams = [3, 0.5, 100, math.inf, 20]
    path, each = tr.stats.lambda_path(x, y, lams, **options), tr.solve(x, y, lams, **options)
    assert_close(
        (path.distance, path.rejected), (each.value, each.rejected_x.mean(1)), atol=1e-3, rtol=0
    )
    assert path.converged


def test_outliers():
    data = tr.data.toy_line(300)
    found = tr.stats.find_outliers(
        data.points, tr.data.toy_line(200, contamination=0, seed=1).points
    )
    assert torch.equal(found.flags, data.is_outlier)
    assert found.scores[~data.is_outlier].max() < 0.5 < found.scores[data.is_outlier].min() == 1


@pytest.mark.parametrize("estimator", [None, Ridge(1e-6), torch.nn.Linear(1, 1)], ids=str)
def test_regression(estimator):
    data = tr.data.linear_regression(400, contamination=0.2)
    model = tr.stats.RobustRegressor(estimator).fit(data.points - 5, data.targets - 6)
    assert model.predict([[-5], [5]]).tolist() == pytest.approx([-5, 5], abs=0.4)
    assert (model.outliers_ == data.is_outlier.numpy()).mean() > 0.95
    assert model.converged_
    assert not hasattr(estimator, "coef_")


def test_regression_on_a_perfect_line():
    x = np.arange(40.0)
    model = tr.stats.RobustRegressor().fit(x, 2 * x + 100 * (x == 7))
    assert np.flatnonzero(model.outliers_).tolist() == [7]
    assert model.predict([50]) == pytest.approx(100)


def test_scikit_learn_can_tune_it():
    data = tr.data.linear_regression(200)
    grid = {"estimator__alpha": [1e-3, 1e6]}
    search = GridSearchCV(
        tr.stats.RobustRegressor(Ridge()), grid, scoring="neg_median_absolute_error", cv=2
    )
    assert search.fit(data.points.numpy(), data.targets.numpy()).best_params_ == {
        "estimator__alpha": 1e-3
    }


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


@pytest.mark.parametrize(
    "call",
    [
        tr.select_lambda,
        tr.stats.concentration_curves,
        lambda data: tr.stats.merwe(data, tr.stats.Stable(1), 0.0),
        lambda data: tr.stats.mrwe(data, lambda theta: torch.distributions.Normal(theta, 1), 0.0),
        lambda data: tr.stats.find_outliers([1.0], data),
        lambda data: tr.stats.RobustRegressor().fit(np.arange(len(data)), data),
        lambda data: tr.stats.DomainAdapter().fit(np.arange(len(data)), data, np.arange(9)),
    ],
)
@pytest.mark.parametrize(
    ("data", "message"),
    [([1, 2], "too few points"), ([3] * 9, "constant"), ([1, 2, 3, math.nan], "NaN")],
)
def test_bad_data(call, data, message):
    with pytest.raises(ValueError, match=message):
        call(data)
