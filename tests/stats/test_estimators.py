import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.distributions import Beta, Cauchy, Gamma, NegativeBinomial, Normal, Poisson, StudentT

import torch_robot as tr
from tests.reference import capped, emd

SMALL = {"m": 200, "replications": 4}


def normal(theta, m):
    return theta[0] + theta[1] * torch.randn(m)


def test_finds_the_minimum_that_pot_and_scipy_find():
    data, noise = tr.data.stable(60, shift=9).points, torch.randn(50)
    found = tr.stats.merwe(data, lambda theta, m: theta + noise, 1.0, 2, m=50, replications=1)
    truth = minimize_scalar(lambda theta: emd(capped(data, theta + noise, 2)), (-1, 1))
    assert found.converged
    assert found.distance == pytest.approx(truth.fun, abs=5e-4)


@pytest.mark.parametrize("start", [-9.0, 0.5, 7.0])
def test_lognormal_from_near_and_far(start):
    data = tr.data.lognormal_sums(contamination=0.2).points
    assert abs(tr.stats.merwe(data, tr.stats.LognormalSum(), start, 5, **SMALL).theta) < 0.08


def test_the_plain_estimator_is_biased():
    data = tr.data.lognormal_sums(contamination=0.2).points
    assert 0.12 < tr.stats.merwe(data, tr.stats.LognormalSum(), 0.0, math.inf).theta < 0.28


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "simulate",
    [
        normal,
        lambda theta, m: Normal(theta[0], theta[1]).sample((m,)),
        lambda theta, m: theta[0] + theta[1].item() * torch.randn(m),
        lambda theta, m: theta.numpy()[0] + theta.numpy()[1] * torch.randn(m).numpy(),
    ],
    ids=["gradient", "none", "partial", "numpy"],
)
def test_location_and_scale_from_afar_in_any_units(simulate, unit):
    data = unit * torch.cat([50 + 2 * torch.randn(380), torch.full((20,), 500.0)])
    state = torch.get_rng_state()
    found = tr.stats.merwe(data, simulate, [-100 * unit, unit], bounds=([None, 0], None), **SMALL)
    assert (found.theta / unit).tolist() == pytest.approx([50, 2], abs=0.35)
    assert torch.equal(torch.get_rng_state(), state)


def test_multivariate_data():
    data = tr.data.gaussian_clouds(200)[0].points
    found = tr.stats.merwe(
        data, lambda theta, m: theta + torch.randn(m, 2), [30.0, -20.0], replications=3
    )
    assert found.theta.tolist() == pytest.approx([-1, -1], abs=0.3)


def test_discrete_simulator():
    data = torch.poisson(torch.full((400,), 20.0))
    found = tr.stats.merwe(
        data, lambda theta, m: torch.poisson(theta.expand(m)), 3.0, bounds=(0, None), **SMALL
    )
    assert found.theta.item() == pytest.approx(20, abs=1)


@pytest.mark.parametrize(
    ("distribution", "truth", "start"),
    [(Poisson, [3.0], [1.0]), (Gamma, [3.0, 2.0], [1.0, 0.3]), (StudentT, [2.0], [1e4])],
)
def test_samplers_that_fall_out_of_step(distribution, truth, start):
    data = distribution(*truth).sample((1000,))
    found = tr.stats.merwe(
        data, lambda t, m: distribution(*t).sample((m,)), start, 3, replications=4
    )
    assert found.converged
    assert found.theta.tolist() == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("can't allocate memory"), MemoryError()]
)
@pytest.mark.parametrize("after", [3, 12])
def test_a_lack_of_memory_is_no_bad_theta(error, after):
    calls = iter(range(10**6))

    def simulate(theta, m):
        if next(calls) == after:
            raise error
        return theta + torch.randn(m)

    with pytest.raises(type(error)):
        tr.stats.merwe(torch.randn(50), simulate, 1.0, m=50, replications=1)


def test_a_simulator_that_breaks_for_good_raises():
    calls = iter(range(10**6))

    def simulate(theta, m):
        if next(calls) > 10:
            raise RuntimeError("The licence has run out.")
        return theta + torch.randn(m)

    with pytest.raises(RuntimeError, match="licence"):
        tr.stats.merwe(torch.randn(50), simulate, 1.0, m=50, replications=1)


def two_wells(theta, m):
    """Near the data at -8, and on them at 8."""
    return 0.6 - 0.3 * (-((theta + 8) ** 2)).exp() - 0.6 / (1 + (theta - 8) ** 2) + torch.randn(m)


@pytest.mark.parametrize("starts", [8, [-9.0, 6.0]])
def test_starts_find_the_better_minimum(starts):
    data, options = torch.randn(2000), {"bounds": (-10, 10), **SMALL}
    assert tr.stats.merwe(data, two_wells, -8.0, **options).theta < 0
    assert tr.stats.merwe(data, two_wells, -8.0, starts=starts, **options).theta > 7


def test_an_estimate_can_be_pickled():
    data = torch.randn(50)
    found = tr.stats.merwe(data, normal, [0.0, 1.0], m=50, replications=1)
    first, second = (
        tr.stats.bootstrap(each, resamples=2) for each in (found, pickle.loads(pickle.dumps(found)))
    )
    assert torch.equal(first.estimates, second.estimates)
    local = tr.stats.mrwe(data, lambda theta: Normal(theta, 1), 0.0, m=50)
    assert tr.stats.bootstrap(copy.deepcopy(local), resamples=2).converged
    loaded = pickle.loads(pickle.dumps(local))
    assert loaded.theta == local.theta
    with pytest.raises(ValueError, match="without its simulator"):
        tr.stats.bootstrap(loaded)


def test_a_95_percent_interval_covers_95_percent():
    # Without a cap this estimator is the median gap between the sorted data and the quantiles.
    quantiles = torch.special.ndtri((torch.arange(200).double() + 0.5) / 200)
    errors = (torch.randn(20_000, 200).sort().values - quantiles).median(1).values
    found = tr.stats.mrwe(quantiles, lambda theta: Normal(theta, 1), 0.0, math.inf, m=200)
    interval = tr.stats.bootstrap(found, resamples=400)
    covered = (errors + interval.low <= found.theta) & (found.theta <= errors + interval.high)
    # With 400 resamples, the width of an interval is itself uncertain by 5%.
    assert 0.92 < covered.float().mean() < 0.985
    assert interval.standard_error.item() == pytest.approx(errors.std().item(), rel=0.12)


def test_it_follows_a_curved_valley():
    data = NegativeBinomial(5.0, 0.6).sample((1000,))
    found = tr.stats.merwe(
        data, lambda t, m: NegativeBinomial(*t).sample((m,)), [30.0, 0.2], replications=5
    )
    assert found.theta.tolist() == pytest.approx([5, 0.6], rel=0.3)


def test_bounds_hold():
    found = tr.stats.merwe(torch.randn(100), tr.stats.Stable(2), 2.0, 5, bounds=(1, 3), **SMALL)
    assert (found.theta.item(), found.converged) == (pytest.approx(1), True)


@pytest.mark.parametrize("options", [{"max_evaluations": 2}, {"bounds": (90, 110)}])
def test_failure_is_reported(options):
    with pytest.warns(tr.ConvergenceWarning):
        found = tr.stats.merwe(torch.randn(50), tr.stats.Stable(2), 100.0, 1, **SMALL, **options)
    assert not found.converged


def test_mrwe_and_its_bootstrap():
    data = 3 + torch.randn(400)
    found = tr.stats.mrwe(data, lambda theta: Normal(theta, 1), -20.0, 5, m=400)
    interval = tr.stats.bootstrap(found, resamples=60)
    assert interval.converged
    assert interval.low < found.theta < interval.high
    assert found.theta.item() == pytest.approx(data.mean().item(), abs=0.05)
    assert (interval.high - interval.low).item() == pytest.approx(2 * 1.96 / 20, rel=0.35)
    heavy = tr.stats.mrwe(tr.data.stable(contamination=0).points, lambda t: Cauchy(*t), [9.0, 5.0])
    assert heavy.theta.tolist() == pytest.approx([0, 1], abs=0.2)


def test_errors():
    data = torch.randn(20)
    with pytest.raises(ValueError, match="different points for the same theta"):
        tr.stats.merwe(data, lambda theta, m: np.random.default_rng().normal(size=m), 0.0)
    with pytest.raises(ValueError, match="points of dimension 1"):
        tr.stats.merwe(data, lambda theta, m: torch.randn(m, 2), 0.0)
    with pytest.raises(ValueError, match="contain init"):
        tr.stats.merwe(data, normal, [0.0, 1.0], bounds=(2, 3))
    for starts in (0, [1.0, 2.0], [[0.0, 9.0]]):
        with pytest.raises(ValueError, match="starts must"):
            tr.stats.merwe(data, normal, [0.0, 1.0], bounds=(-2, 3), starts=starts)
    with pytest.raises(TypeError, match="no icdf"):
        tr.stats.mrwe(data, lambda theta: Beta(theta, 1), 1.0)
