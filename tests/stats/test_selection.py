import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given
from tests.reference import capped, emd, seeds
from torch_robot._robust.spreads import column_spreads, geometric_median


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
    for around, expected in (("inliers", 0.18 + 0.24 + 1.14), ("clean", 0.2 + 0.24 + 1.14)):
        bound = tr.stats.concentration_bound(100, 3, contamination=0.19, around=around, **options)
        assert bound == pytest.approx(expected)
    assert tr.stats.talagrand_bound(100, 4, confidence=1 - math.exp(-2)) == pytest.approx(0.1)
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


@pytest.mark.parametrize(
    "options",
    [
        {"p": 2},
        {"p": 0.5},
        {"cost": "cosine"},
        {"cost": "manhattan", "p": 2},
        {"cost": torch.cdist},
    ],
)
def test_default_lam_suits_the_cost(options):
    x, y = 10 * (torch.randn(2, 256, 40) + torch.linspace(-3, 3, 40))
    x[:25] *= -1
    rejected = tr.solve(x, y, tr.select_lambda(x, **options), **options).rejected_x
    assert rejected[:25].mean() == 1
    assert rejected[25:].mean() < 0.05


@pytest.mark.parametrize(("place", "jitter", "size"), [(0, 1e-9, 1), (5, 1e-6, 1), (0, 1e-12, 1e4)])
@pytest.mark.parametrize("dim", [1, 3])
def test_jitter_on_a_repeated_value_is_no_scale(place, jitter, size, dim):
    x = place + size * torch.randn(1000, dim).double() * (torch.rand(1000, 1) < 0.15)
    shaken = x + jitter * torch.randn_like(x)
    assert tr.select_lambda(shaken) == pytest.approx(tr.select_lambda(x), rel=0.01)
    assert_close(column_spreads(shaken), column_spreads(x), rtol=0.01, atol=0)


@pytest.mark.parametrize("outliers", [torch.full((50,), -999.0), 1e12 * torch.linspace(1, 2, 50)])
def test_tiny_data_with_outliers_are_no_jitter(outliers):
    assert 1e-10 < tr.select_lambda(torch.cat([1e-9 * torch.randn(450), outliers])) < 1e-8


def test_a_column_that_rules_the_distance_is_named():
    with pytest.warns(UserWarning, match="Column 1"):
        tr.select_lambda(torch.randn(100, 2) * torch.tensor([1, 1e3]))
    with pytest.raises(ValueError, match="no meaning"):
        tr.select_lambda(torch.randn(100), method="concentration", p=2)


NEED_A_SCALE = [
    tr.select_lambda,
    tr.stats.concentration_curves,
    lambda data: tr.stats.merwe(data, tr.stats.Stable(1), 0.0),
    lambda data: tr.stats.mrwe(data, lambda theta: torch.distributions.Normal(theta, 1), 0.0),
    lambda data: tr.stats.find_outliers([1.0], data),
]
TAKE_TARGETS = [
    lambda data: tr.stats.RobustRegressor().fit(np.arange(len(data)), data),
    lambda data: tr.stats.DomainAdapter().fit(np.arange(len(data)), data, np.arange(9)),
]


@pytest.mark.parametrize("call", NEED_A_SCALE)
def test_constant_data(call):
    with pytest.raises(ValueError, match="constant"):
        call([3] * 9)


@pytest.mark.parametrize("call", NEED_A_SCALE + TAKE_TARGETS)
@pytest.mark.parametrize(
    ("data", "message"), [([1, 2], "too few points"), ([1, 2, 3, math.nan], "NaN")]
)
def test_bad_data(call, data, message):
    with pytest.raises(ValueError, match=message):
        call(data)
