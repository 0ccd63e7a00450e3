"""`barycenter`, against closed forms and POT."""

import math

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import array, capped, emd, seeds


def distance(x, y):
    return tr.solve(x, y, math.inf).value.item()


def objective(points, clouds, weights, p=2):
    return weights @ [emd(capped(points, cloud, math.inf, p=p)) for cloud in clouds]


@given(seeds)
@settings(max_examples=20)
def test_on_the_line_it_averages_the_quantiles(seed):
    rng = np.random.default_rng(seed)
    clouds, weights = rng.normal(size=(3, 25, 1)) * [[[1]], [[2]], [[5]]], rng.dirichlet([1] * 3)
    found = array(tr.barycenter(clouds, math.inf, weights=weights))
    np.testing.assert_allclose(np.sort(found[:, 0]), weights @ np.sort(clouds[..., 0]), atol=1e-8)


@given(seeds)
@settings(max_examples=10)
def test_it_is_a_fixed_point_of_pot_and_as_good(seed):
    rng = np.random.default_rng(seed)
    clouds = [rng.normal(size=(size, 2)) * rng.uniform(0.5, 2, 2) for size in (30, 45, 37)]
    weights, even = rng.dirichlet([5] * 3), [ot.unif(len(cloud)) for cloud in clouds]
    found = array(tr.barycenter(clouds, math.inf, size=20, weights=weights, tol=0))
    again, peer = (
        ot.lp.free_support_barycenter(clouds, even, start, weights=weights)
        for start in (found, clouds[0][:20])
    )
    np.testing.assert_allclose(found, again, atol=1e-8)
    assert objective(found, clouds, weights) < 1.06 * objective(peer, clouds, weights)


@pytest.mark.parametrize("far", [30, 1e30])
@pytest.mark.parametrize("weights", [[1, 1], [4, 1], [1, 1, 1]])
def test_outliers_leave_no_trace(device, far, weights):
    shape, shifts = torch.randn(60, 2), torch.tensor([[-1.0, 0], [1, 0], [0, 1]])[: len(weights)]
    clouds = [
        torch.cat([shape + shift, far * shift + torch.randn(9, 2)]).to(device) for shift in shifts
    ]
    found = tr.barycenter(clouds, 12, size=60, weights=weights)
    assert found.device == device
    assert (
        distance(found.cpu(), shape + torch.tensor(weights).float() @ shifts / sum(weights)) < 0.1
    )


def test_a_whole_cloud_can_be_an_outlier():
    shape = torch.randn(30, 2)
    assert distance(tr.barycenter([shape + 99, shape - 0.5, shape + 0.5], 3), shape) < 1e-5


def test_far_clusters_that_all_clouds_have_are_kept():
    shape = torch.randn(40, 2)
    shape[:5] += 100
    assert distance(tr.barycenter([shape - 0.2, shape + 0.2], 1), shape) < 1e-4


@pytest.mark.parametrize(("p", "truth"), [(1, 1), (2, 2), (3, 2 * 10**0.5 - 4)])
def test_the_power_sets_the_centre(p, truth):
    found = tr.barycenter([[0.0], [1.0], [5.0]], math.inf, p=p)
    assert found.item() == pytest.approx(truth, abs=0.02)


def test_gradcheck_and_batches():
    clouds, weights = torch.randn(2, 3, 5, 2).double(), torch.rand(3).double() + 0.5
    assert_close(tr.barycenter(clouds, 9, size=4)[1], tr.barycenter(list(clouds[1]), 9, size=4))
    inputs = clouds[0].requires_grad_(), weights.requires_grad_()
    assert gradcheck(lambda x, w: tr.barycenter(x, 9, weights=w), inputs, fast_mode=True)
    assert not tr.barycenter(inputs[0], 9, p=1).requires_grad


def test_it_tells_when_it_has_not_found_one():
    with pytest.warns(tr.ConvergenceWarning, match="max_iter=1"):
        tr.barycenter(torch.randn(5, 90, 2), 9, max_iter=1)
    with pytest.warns(UserWarning, match="Raise lam"):
        tr.barycenter([[0.0], [100.0]], 1)


@pytest.mark.parametrize(
    ("clouds", "options", "message"),
    [
        ([], {}, "clouds is empty"),
        (torch.zeros(4, 2), {}, "clouds must be a list"),
        ([[[0, 1]], [[0, 1, 2]]], {}, r"clouds\[1\] must have shape \(N, 2\)"),
        ([[0], []], {}, r"clouds\[1\].*at least one point"),
        ([[0], [math.nan]], {}, r"clouds\[1\] has a NaN"),
        ([[0], [1]], {"weights": [1, -1]}, "weights must be 2"),
        ([[0], [1]], {"weights": [1]}, "weights must be 2"),
        ([[0], [1]], {"size": 0}, "size"),
    ],
)
def test_bad_input_is_named(clouds, options, message):
    with pytest.raises(ValueError, match=message):
        tr.barycenter(clouds, 1, **options)
