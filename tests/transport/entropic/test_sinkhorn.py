import math
import sys
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, st
from tests.reference import array, awkward_problem, capped, embed, emd, gradients, seeds, uniform
from torch_robot.kernels import keops
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost import tiles
from torch_robot.transport.entropic.backends import geomloss
from torch_robot.transport.entropic.backends.listed_pairs import Near


@pytest.fixture
def force(limits, monkeypatch):
    """Options for a back end, or for a mode of one that only large problems reach."""

    def options(mode):
        if mode.endswith("streamed"):
            limits(stored_bytes=0)
            monkeypatch.setattr(tiles, "_STRIP_CPU", 2000)
        if mode == "numba near":
            limits(near_from_sinkhorn=0, near_share=1.01)
        return {"solver": "sinkhorn", "backend": mode.split()[0]}

    return options


MODES = ["numba", "numba streamed", "numba near", "torch", "torch streamed"]


def pot_truth(x, y, lam, eps, a=None, cost="euclidean", p=1):
    """The entropic value and both gradients, from POT's converged plan."""
    costs, a, b = capped(x, y, lam, cost, p), uniform(a, len(x)), uniform(None, len(y))
    plan = ot.sinkhorn(a, b, costs, eps, numItermax=10**5, stopThr=1e-10)
    entropy = (plan * np.log(plan / np.outer(a, b) + 1e-300)).sum()

    def spent(x, y):
        distances = torch.cdist(
            x, y, 1 if cost == "manhattan" else 2, "donot_use_mm_for_euclid_dist"
        )
        return (torch.from_numpy(plan) * (distances**p).clamp(max=2 * lam)).sum()

    value, *grads = gradients(spent, x.cpu().double(), y.cpu().double())
    return value + eps * entropy, *grads


def assert_near_pot(x, y, lam, eps, options, **problem):
    got = gradients(lambda x, y: tr.solve(x, y, lam, eps=eps, **problem, **options).value, x, y)
    value, *grads = pot_truth(x, y, lam, eps, **problem)
    assert got[0].item() == pytest.approx(value.item(), rel=1e-3)
    for ours, truth in zip(got[1:], grads, strict=True):
        assert (ours.cpu() - truth).norm() < 0.01 * truth.norm()


@pytest.mark.parametrize("mode", [*MODES, "keops", "geomloss"])
def test_matches_pot_on_figure_1(device, force, mode):
    if (mode, device.type) == ("keops", "sim"):
        pytest.skip("KeOps cannot read the simulated device.")
    x, y = (cloud.points.to(device) for cloud in tr.data.gaussian_clouds(150, 101))
    assert_near_pot(x, y, 3, 0.1, force(mode), a=torch.rand(150, device=device).softmax(0))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("dim", "cost", "p", "lam"),
    [
        (40, "euclidean", 1, 4),
        (3, "euclidean", 2, 1),
        (3, "manhattan", 1, 1),
        (2, "euclidean", 0.7, 0.5),
    ],
)
def test_matches_pot_for_other_costs(device, force, mode, dim, cost, p, lam):
    x, y = torch.randn(70, dim, device=device), torch.randn(45, dim, device=device)
    assert_near_pot(x, y, lam, 0.1, force(mode), cost=cost, p=p)


@pytest.mark.parametrize("mode", ["numba", "torch"])
def test_near_duplicates_in_high_dimension(force, mode):
    x = torch.randn(30, 100)
    assert_near_pot(x, x + 2e-5 * torch.randn(30, 100), 20, 0.5, force(mode))


@pytest.mark.slow
def test_geomloss_multiscale(limits, monkeypatch):
    limits(geomloss_pairs=0)
    monkeypatch.setattr(geomloss, "_CLUSTERS", 50)
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(150, 101))
    assert_near_pot(x, y, 3, 0.2, {"backend": "geomloss"})


def test_geomloss_is_checked_and_leaves_grad_mode_alone():
    x, y = torch.randn(2, 50, 2)
    with torch.no_grad(), pytest.warns(tr.ConvergenceWarning):  # noqa: PT031
        result = tr.solve(x, y, 3, backend="geomloss", max_iter=3)
        assert not torch.is_grad_enabled()
    assert (result.converged, result.backend) == (False, "geomloss")


def test_keops_compiles_once_for_all_lam_and_eps():
    x, y = torch.randn(2, 20, 2)
    tr.solve(x, y, 3, backend="keops", eps=0.5)
    compiled = keops._reduction.cache_info().misses
    for lam, eps in ((0.5, 0.1), (math.inf, 0.3)):
        assert_near_pot(x, y, lam, eps, {"backend": "keops"})
    assert keops._reduction.cache_info().misses == compiled


@pytest.mark.parametrize("backend", ["keops", "geomloss"])
def test_compiled_back_ends_on_awkward_input(backend):
    x = embed([[0, 1, 1e30, math.nan], [1e5] * 4], 2)
    y = embed([[0.0, 1, 2], [1e5 + 1] * 3], 2)
    options = {"a": [1 / 3] * 3 + [0], "backend": backend, "eps": 0.01}
    value, gradient = gradients(lambda x: tr.solve(x, y, 2.5, **options).value, x)
    assert value.tolist() == pytest.approx([5 / 3 + 0.01 * math.log(3), 1], abs=2e-3)
    assert_close(gradient[0], torch.zeros(4, 2), atol=1e-3, rtol=0)


def test_a_missing_back_end_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pykeops.torch", None)
    monkeypatch.setattr(keops, "_reduction", keops._reduction.__wrapped__)
    monkeypatch.setattr(self_test, "failure", self_test.failure.__wrapped__)
    x, y = torch.randn(2, 20, 2)
    with pytest.raises(ImportError, match=r"backend='keops'.*'keops' extra"):
        tr.solve(x, y, 3, backend="keops")
    assert tr.solve(x, y, 3, solver="sinkhorn").converged


def test_value_falls_to_the_exact_one():
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(60))
    exact = emd(capped(x, y, 3))
    for eps in (1, 0.1, 0.01, 0.001):
        result = tr.solve(x, y, 3, solver="sinkhorn", eps=eps)
        assert -1e-4 < result.value.item() - exact <= eps * math.log(60)
        assert result.upper - result.lower < 2 * eps


@pytest.mark.parametrize("mode", ["numba", "numba near", "torch"])
@given(seeds, st.sampled_from([0.2, 2, math.inf]), st.sampled_from([1, 3, 30]), st.booleans())
def test_bracket_holds_converged_or_not(force, mode, seed, lam, max_iter, single):
    x, y, a, b = awkward_problem(seed, largest=40)
    x, y = (points.astype("f" if single else "d") for points in (x, y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        result = tr.solve(x, y, lam, a=a, b=b, max_iter=max_iter, **force(mode))
    exact = emd(capped(x, y, lam), a, b)
    slack = (3e-7 if single else 1e-11) * max(exact, 1)
    assert result.lower - slack <= exact <= result.upper + slack


def test_near_pairs_give_every_field_of_the_dense_solve(force):
    x, y = torch.rand(2, 2, 80, 2).double()
    dense = tr.solve(x, y, torch.tensor([0.05, 0.1]), eps=0.01, tol=1e-9, **force("torch"))
    near = tr.solve(x, y, torch.tensor([0.05, 0.1]), eps=0.01, tol=1e-9, **force("numba near"))
    assert isinstance(near._solution._rows.backend, Near)
    for field in ("value", "lower", "upper", "rejected_x", "rejected_y"):
        assert_close(getattr(near, field), getattr(dense, field), atol=1e-6, rtol=0)
    assert_close(near.barycentric_map(x, transpose=True), dense.barycentric_map(x, transpose=True))


def test_debiasing():
    x, y = torch.randn(2, 30, 2).double()
    cross, within_x, within_y = (
        pot_truth(u, v, 1, 0.3)[0].item() for u, v in ((x, y), (x, x), (y, y))
    )
    loss = tr.RobustWassersteinLoss(1, solver="sinkhorn", eps=0.3, debias=True)
    assert loss(x, y).item() == pytest.approx(cross - (within_x + within_y) / 2, rel=1e-4)
    assert loss(x, x).item() == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="debias=True needs"):
        tr.solve_cost([[1.0]], 1, debias=True)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_default_eps_follows_the_units(scale):
    x, y = torch.randn(2, 40, 2)
    value = tr.solve(x * scale, y * scale, scale, solver="sinkhorn").value
    assert_close(value / scale, tr.solve(x, y, 1, solver="sinkhorn").value, rtol=1e-4, atol=0)


def test_costs_near_ten_at_a_tiny_eps():
    costs = 10 + torch.rand(30, 30)
    result = tr.solve_cost(costs, 50, solver="sinkhorn", eps=1e-3)
    assert result.value.item() == pytest.approx(emd(array(costs)), abs=5e-3)


def test_iteration_limit():
    with pytest.warns(tr.ConvergenceWarning, match="max_iter=2"):
        result = tr.solve(*torch.randn(2, 40, 2), 3, solver="sinkhorn", max_iter=2)
    assert not result.converged
    assert result.value.isfinite()


def test_warm_start_saves_iterations():
    x, y = torch.randn(2, 100, 2)
    first = tr.solve(x, y, 1, solver="sinkhorn")
    second = tr.solve(x + 1e-4, y, 1, solver="sinkhorn", init=first)
    assert second.iterations < first.iterations / 3
    assert_close(second.value, first.value, rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match="init must come from a problem of the same sizes"):
        tr.solve(x[1:], y, 1, init=first)


@pytest.mark.filterwarnings("ignore::torch_robot.ConvergenceWarning")
def test_backward_memory_does_not_grow_with_iterations():
    def saved(max_iter):
        sizes, x = [], torch.randn(30, 2, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            tr.solve(x, x.detach() + 1, 3, solver="sinkhorn", tol=1e-30, max_iter=max_iter)
        return sum(sizes)

    assert saved(10) == saved(1000) == 120


def test_lazy_fields_survive_an_optimiser_step():
    x, y = torch.randn(2, 20, 2)
    expected, result = (tr.solve(x, y, 1, solver="sinkhorn") for _ in range(2))
    plan = expected.plan()
    x += 5
    assert_close(result.plan(), plan)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("m", [2000, 100])
def test_a_coarse_start_saves_iterations_and_changes_nothing(limits, backend, m):
    x, y, a = (
        torch.randn(2, 2000, 2),
        torch.randn(m, 2) + 2,
        torch.rand(2000) * (torch.rand(2000) > 0.2),
    )
    x[:, a == 0] = math.nan

    def solve():
        return tr.solve(x, y, 3, a=a / a.sum(), p=2, eps=0.1, solver="sinkhorn", backend=backend)

    cold = solve()
    limits(coarse_start_from=0)
    warm = solve()
    assert warm.iterations < 0.85 * cold.iterations
    assert_close(warm.value, cold.value, rtol=1e-4, atol=0)
