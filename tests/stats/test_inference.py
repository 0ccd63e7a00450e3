"""Debiased estimates, their standard errors, and the test of fit."""

import math
import pickle

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import Normal

import torch_robot as tr
from torch_robot.stats import bootstrap, goodness_of_fit, merwe, mrwe, objectives


def normal(theta, m):
    return theta[0] + theta[1] * torch.randn(m)


def cloud(theta, m):
    return theta * torch.randn(m, 10)


def dirty(points, share=0.1):
    points[: round(share * len(points))] += 50
    return points


def test_the_debiased_objective_by_scipy():
    def distance(x, y):
        costs = torch.cdist(x, y).clamp(max=2)
        return costs[linear_sum_assignment(costs)].mean()

    points, data = torch.randn(2, 30, 3).double(), torch.randn(30, 3).double()
    truth = (distance(points[0], data) + distance(points[1], data) - distance(*points)) / 2
    assert objectives.debiased(data)(points, 1).item() == pytest.approx(truth.item())


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize(("m", "replications"), [(None, 4), (40, 4), (300, 1)])
def test_a_scale_in_ten_dimensions(share, m, replications):
    data = dirty(torch.randn(120, 10), share)
    found = merwe(data, cloud, 1.5, m=m, replications=replications)
    assert found.converged
    assert found.theta.item() == pytest.approx(1, abs=0.06)
    assert found.rejected.tolist() == [k < 120 * share for k in range(120)]


def test_the_papers_estimator_shrinks_and_stays_the_default_on_a_line():
    assert merwe(torch.randn(120, 10), cloud, 1.5, replications=2, debias=False, seed=1).theta < 0.8
    data, options = torch.randn(100), {"m": 100, "replications": 2}
    default, plain = (merwe(data, normal, [0, 1], debias=d, **options) for d in (None, False))
    assert torch.equal(default.theta, plain.theta)
    with pytest.raises(TypeError, match="debias must"):
        merwe(data, normal, [0, 1], debias="yes")


def test_all_of_a_large_sample_counts():
    data = torch.randn(1000, 2).double().requires_grad_()
    objectives.debiased(data)(torch.randn(2, 50, 2), math.inf).backward()
    assert data.grad.any(1).all()


def test_several_starts_are_compared_without_the_bias():
    def two_scales(theta, m):
        return (0.85 + 0.15 * (4 * theta).tanh()) * torch.randn(m, 10)

    options = {"starts": [1.0], "bounds": (-2, 2), "replications": 2}
    assert merwe(torch.randn(100, 10), two_scales, -2.0, **options).theta > 0.2


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("gradient", ["whole", "none", "partial"])
def test_standard_errors_of_a_normal_sample(debias, gradient):
    def simulate(theta, m):
        moved = {"whole": theta, "none": theta.detach(), "partial": theta.detach() + 0}[gradient]
        return normal(moved, m) + 1e-3 * (gradient == "partial") * (theta - moved).sum()

    found = merwe(torch.randn(400), simulate, [0, 1], 3, m=400, replications=5, debias=debias)
    interval = bootstrap(found, resamples=30)
    assert interval.converged
    assert interval.standard_error.tolist() == pytest.approx([0.057, 0.043], rel=0.4)
    assert ((interval.low < found.theta) & (found.theta < interval.high)).all()


def test_intervals_include_the_noise_of_the_simulation():
    data, options = torch.randn(5000), {"m": 25, "replications": 1}
    found = merwe(data, lambda theta, m: theta + torch.randn(m), 0.0, math.inf, **options)
    assert bootstrap(found, resamples=40).standard_error.item() == pytest.approx(0.22, rel=0.35)


def test_a_debiased_interval_is_not_shrunk_by_repeated_points():
    found = merwe(dirty(torch.randn(100, 10)), cloud, 1.0, replications=4)
    interval = bootstrap(pickle.loads(pickle.dumps(found)), resamples=19)
    assert interval.low < 1 < interval.high < interval.low + 0.2
    assert interval.estimates.mean().item() == pytest.approx(found.theta.item(), abs=0.03)


def test_refits_that_run_out_of_evaluations_are_reported():
    with pytest.warns(tr.ConvergenceWarning):
        found = merwe(torch.randn(50), normal, [0, 1], m=50, replications=1, max_evaluations=2)
    with pytest.warns(tr.ConvergenceWarning, match="3 of 3 refits"):
        assert not bootstrap(found, resamples=3).converged
    with pytest.warns(tr.ConvergenceWarning, match="refits"):
        assert not goodness_of_fit(found, simulations=3).converged


def test_a_true_model_passes_with_its_outliers_and_a_wrong_one_does_not():
    def tested(data):
        found = mrwe(dirty(data), lambda theta: Normal(*theta), [0.0, 1.0], m=200)
        return goodness_of_fit(found, simulations=19)

    true = [tested(torch.randn(200)) for _ in range(3)]
    assert sum(test.p_value for test in true) > 0.6
    assert [test.rejected for test in true] == pytest.approx([0.1] * 3, abs=0.011)
    assert tested(torch.rand(200).log()).p_value == 0.05


def test_the_test_of_fit_sees_dependence():
    def simulate(theta, m):
        return theta * torch.randn(m, 3)

    data = dirty(0.6 * torch.randn(100, 3) + 0.8 * torch.randn(100, 1))
    assert goodness_of_fit(merwe(data, simulate, 1.0, replications=4), simulations=9).p_value == 0.1


def test_a_model_may_not_reject_just_any_share():
    found = merwe(dirty(torch.randn(100), 0.4), normal, [0, 1], 1, m=100, replications=4)
    strict, lenient = (goodness_of_fit(found, contamination=c, simulations=19) for c in (0.2, 0.45))
    assert (strict.p_value, strict.rejected) == (0.05, pytest.approx(0.2))
    assert lenient.p_value > 0.05


@pytest.mark.parametrize("call", [bootstrap, goodness_of_fit, tr.plot.fit])
def test_only_an_estimate_is_taken(call):
    with pytest.raises(TypeError, match="estimate must be a result"):
        call(torch.ones(2))


def test_the_quantile_plot_marks_the_rejected_data():
    found = merwe(dirty(torch.randn(200)), normal, [0, 1], replications=2, debias=True)
    kept, rejected = (dots.get_offsets() for dots in tr.plot.fit(found).collections)
    assert (len(kept), len(rejected)) == (180, 20)
    assert abs(kept[:, 0] - kept[:, 1]).mean() < 0.15
    assert kept[:, 1].max() < rejected[:, 1].min() < 10
    found = merwe(torch.randn(50, 10), cloud, 1.0, replications=2)
    assert tr.plot.fit(found).collections[0].get_offsets().min() > 1
    assert tr.plot.fit(found, column=9).collections[0].get_offsets().min() < 0
    with pytest.raises(ValueError, match="column must be under 10"):
        tr.plot.fit(found, column=10)


def test_a_scale_keeps_its_sign_and_a_location_need_not():
    def simulate(theta, m):
        return theta[0] + theta[1] * torch.randn(m, 3)

    torch.manual_seed(5)
    found = merwe(torch.randn(60, 3) - 1, simulate, [[1.0] * 3] * 2, replications=2)
    assert (found.theta * torch.tensor([[-1], [1]]) > 0.5).all()
    assert (bootstrap(found, resamples=2).estimates[:, 1] > 0).all()
