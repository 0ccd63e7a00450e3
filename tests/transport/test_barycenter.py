"""`barycenter`, against closed forms and POT."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, settings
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
@pytest.mark.parametrize("weights", [[1, 1], [3, 2, 2], [1, 1, 1]])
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


def test_a_weight_acts_as_repetition():
    two, one = torch.cat([torch.randn(30, 2), torch.randn(30, 2) + 20]), torch.randn(60, 2)
    weighted = tr.barycenter([two, one], 8, weights=[3, 1])
    assert distance(weighted, tr.barycenter([two, two, one, two], 8)) < 1e-4
    assert (weighted[:, 0] > 10).sum() == 30
    assert distance(tr.barycenter([one, two], 8, weights=[0.001, 0.999]), two) < 0.01


@pytest.mark.filterwarnings("ignore:The clouds are too far apart")
@pytest.mark.parametrize("lam", [1, 10, 20, 30, 45, 60, 200])
def test_it_is_never_worse_than_the_best_cloud(lam):
    clouds = [torch.randn(50, 2).double(), torch.randn(50, 2).double() + 10]

    def cost(points):
        return np.mean([emd(capped(points, cloud, lam, p=2)) for cloud in clouds])

    found = tr.barycenter(clouds, lam)
    assert cost(found) <= min(map(cost, clouds)) * (1 + 1e-3)
    assert len(found.unique(dim=0)) == 50


def test_point_masses_act_as_copies_and_padding(device):
    clouds, counts = torch.randn(3, 12, 2).double(), torch.randint(4, (3, 12))
    copies = [cloud.repeat_interleave(own, 0) for cloud, own in zip(clouds, counts, strict=True)]
    clouds[counts == 0] = math.nan
    found = tr.barycenter(clouds.to(device), 50, masses=counts.to(device), size=10, tol=0)
    even = [ot.unif(len(cloud)) for cloud in copies]
    fixed_point = ot.lp.free_support_barycenter(list(map(array, copies)), even, array(found))
    np.testing.assert_allclose(array(found), fixed_point, atol=1e-8)
    line = tr.barycenter([[0.0, 4.0], [2.0, 6.0]], 50, masses=[[3, 1], None], size=4)
    assert sorted(line[:, 0].tolist()) == [1, 1, 3, 5]


def test_masses_of_a_batch_and_their_gradient():
    clouds, masses = torch.randn(2, 3, 5, 2), torch.rand(2, 3, 5, requires_grad=True)
    found = tr.barycenter(clouds, 9, masses=masses)
    assert_close(found[1], tr.barycenter(clouds[1], 9, masses=masses[1]))
    with pytest.raises(RuntimeError, match="no gradient in masses"):
        found.sum().backward()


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
        ([[0], [1]], {"masses": [[1]]}, "masses must have 2 entries"),
        ([[0], [1]], {"masses": [[1], [0]]}, r"masses\[1\] must be 1 finite"),
        ([[0], [1]], {"size": 0}, "size"),
    ],
)
def test_bad_input_is_named(clouds, options, message):
    with pytest.raises(ValueError, match=message):
        tr.barycenter(clouds, 1, **options)


def test_the_default_size_is_the_median():
    clouds = [torch.randn(size, 2) for size in (5, 20, 30)]
    assert tr.barycenter(clouds, 50).shape == (20, 2)


def test_rough_solves_of_large_clouds_leave_the_same_outliers_out(limits):
    clouds = torch.randn(3, 300, 2).double() * torch.tensor([0.7, 1, 1.3]).view(3, 1, 1)
    clouds[:, :30] += torch.tensor([20, 40, 60]).view(3, 1, 1)
    exact = tr.barycenter(clouds, 2)
    limits(shortlist_from=300**2)
    found, weights = tr.barycenter(clouds, 2), np.full(3, 1 / 3)
    assert found.abs().max() < 5
    assert objective(found, clouds[:, 30:], weights) < 1.1 * objective(
        exact, clouds[:, 30:], weights
    )
