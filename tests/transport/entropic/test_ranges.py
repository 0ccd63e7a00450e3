"""Sinkhorn is right, or says that it has not converged, whatever the range of the costs."""

import logging
import math
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import array, capped, emd, gradients, seeds
from torch_robot.transport.entropic import stepwise
from torch_robot.transport.result import solution_of

backends = pytest.mark.parametrize("backend", ["numba", "torch"])


def sinkhorn(x, y, lam=math.inf, **options):
    return tr.solve(x, y, lam, solver="sinkhorn", **options)


@pytest.mark.parametrize("n", [100, 700])
@pytest.mark.parametrize("shift", [30, 1e4])
def test_moving_a_cloud_keeps_the_default_plan(n, shift):
    x, y = torch.randn(2, n, 2)
    y = (y + shift) - shift
    before, after = sinkhorn(x, y, p=2), sinkhorn(x, y + shift, p=2)
    assert after.eps == pytest.approx(before.eps, rel=0.01)
    assert (after.plan() - before.plan()).abs().sum() < 0.02


def test_default_eps_ignores_order_offsets_and_a_few_huge_costs():
    costs = torch.cdist(torch.randn(90, 2), torch.randn(70, 2)).double()

    def eps(matrix):
        return tr.solve_cost(matrix, math.inf, solver="sinkhorn").eps

    offsets = 50 * torch.rand(90, 1) + 50 * torch.rand(70)
    for same in (costs[torch.randperm(90)].flip(1), costs.T, costs + offsets, costs - offsets):
        assert eps(same) == pytest.approx(eps(costs), rel=1e-6)
    outliers = costs.clone()
    outliers[:3] *= 1e4
    assert eps(outliers) == pytest.approx(eps(costs), rel=0.15)


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize(("blocked", "lam"), [(1e3, math.inf), (1e6, math.inf), (math.inf, 1e9)])
def test_blocked_pairs(share, blocked, lam):
    costs = torch.cdist(*torch.randn(2, 150, 2)).square()
    mask = (torch.rand(150, 150) < share).fill_diagonal_(False)
    result = tr.solve_cost(costs.masked_fill(mask, blocked), lam, solver="sinkhorn")
    assert result.eps == pytest.approx(0.04, rel=0.3)
    assert 0 < result.value - emd(array(costs.masked_fill(mask, 1e4))) < result.eps * math.log(150)
    assert result.plan()[mask].sum() == 0


@backends
@pytest.mark.parametrize("cost", ["euclidean", torch.cdist])
@pytest.mark.parametrize("side", ["a", "b"])
def test_a_far_light_point_in_single_precision(backend, cost, side):
    x, y = torch.randn(2, 60, 2)
    weights = torch.cat([torch.tensor([1e-12]), torch.full((59,), 1 / 59)])
    (x if side == "a" else y)[0, 0] = 1e5
    options = {"p": 2, "backend": backend, "cost": cost, side: weights}
    result = sinkhorn(x, y, **options)
    assert_close(result.value, sinkhorn(x.double(), y.double(), **options).value.float())
    assert result.lower <= result.value


@backends
@pytest.mark.parametrize(("scale", "p"), [(1e-24, 1), (1e-15, 2), (1e21, 1)])
def test_the_ends_of_single_precision(backend, scale, p):
    x, y = torch.randn(2, 40, 2)
    value = sinkhorn(x * scale, y * scale, scale**p, p=p, backend=backend).value
    assert value.item() / scale**p == pytest.approx(sinkhorn(x, y, 1, p=p).value.item(), rel=1e-3)


def test_more_range_than_double_precision_has_is_not_converged():
    x, y = torch.randn(2, 40, 2)
    y[0] = 1e10
    with pytest.warns(tr.ConvergenceWarning, match="rounding may have changed the plan"):
        result = sinkhorn(x, y, p=2, max_iter=150)
    assert not result.converged
    assert result.lower / 1.00001 <= 2e20 / 40 <= result.upper * 1.00001


def test_a_little_mass_that_must_go_far_is_not_overlooked():
    x, y = torch.randn(2, 40, 2).double()
    x[:20], y[:20] = x[:20] + 1e3, y[:20] + 1e3
    a = torch.full((40,), 1 / 40).double() + 1e-4 * (torch.eye(40)[0] - torch.eye(40)[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        result = sinkhorn(x, y, a=a, p=2, max_iter=600)
    exact = emd(capped(x, y, math.inf, p=2), a)
    assert not result.converged or result.value.item() == pytest.approx(exact, rel=0.05)


def hard_matrix(rng):
    """Costs and weights in plain units, and offsets that the solver must see through."""
    n, m = rng.integers(2, 40, size=2)
    m = n if rng.random() < 0.4 else m
    costs = capped(rng.normal(size=(n, 2)), rng.normal(size=(m, 2)), math.inf, p=rng.choice([1, 2]))
    if rng.random() < 0.4:
        costs[rng.random((n, m)) < rng.choice([0.1, 0.3])] = 10.0 ** rng.integers(3, 8)
    a, b = (
        np.where(rng.random(size) < rng.choice([0, 0.2]), 10.0 ** rng.uniform(-30, -9, size), 1)
        for size in (n, m)
    )
    rows, columns = (
        rng.normal(size=size) * rng.choice([0, 0, 1e2, 1e5]) * (rng.random(size) < 0.5)
        for size in (n, m)
    )
    return costs, a / a.sum(), b / b.sum(), rows, columns


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
@settings(max_examples=100)
@given(seeds, st.integers(-12, 12), st.booleans())
def test_converged_means_right(solver, seed, exponent, single):
    costs, a, b, rows, columns = hard_matrix(np.random.default_rng(seed))
    unit = 10.0**exponent
    given = ((costs + rows[:, None] + columns) * unit).astype("f" if single else "d")
    plain, offset = given.astype(float) / unit - rows[:, None] - columns, a @ rows + b @ columns
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        limit = {"max_iter": 400} if solver == "sinkhorn" else {}
        result = tr.solve_cost(given, math.inf, a=a, b=b, solver=solver, **limit)
    value, lower, upper = (
        t.item() / unit - offset for t in (result.value, result.lower, result.upper)
    )
    exact = emd(plain, a, b)
    slack = (3e-7 if single else 1e-12) * (abs(offset) + abs(exact)) + 1e-10 * abs(
        given / unit
    ).max()
    assert lower - slack <= exact <= upper + slack
    if result.converged:
        # An entropic value lies above the distance, by no more than this.
        blur = (result.eps or 0) / unit * math.log(min(costs.shape))
        slack += (0.05 * abs(exact) + 0.01 * blur) * (solver == "sinkhorn")
        assert lower - slack <= value <= upper + blur + slack
        assert exact - slack <= value <= exact + blur + slack


@pytest.mark.parametrize(("lam", "p"), [(1, 1), (math.inf, 2)])
def test_the_divergence_of_a_cloud_from_itself(lam, p):
    x = torch.randn(150, 2)
    loss = tr.RobustWassersteinLoss(lam, p=p, solver="sinkhorn", debias=True)
    assert max(t.abs().max() for t in gradients(loss, x, x.flip(0))) < 1e-8


@pytest.mark.parametrize("shift", [1e-2, 1e-3, 1e-4])
def test_the_divergence_of_a_cloud_from_itself_moved_a_little(shift):
    """For squared distances it is the squared move, at any temperature."""
    x = torch.randn(200, 2)
    loss = tr.RobustWassersteinLoss(math.inf, p=2, solver="sinkhorn", debias=True)
    value, *slopes = gradients(loss, x, x + shift)
    assert value.item() == pytest.approx(2 * shift**2, rel=0.05)
    for slope, sign in zip(slopes, (-1, 1), strict=True):
        assert (100 * slope / shift - sign).square().mean().sqrt() < 0.2


@pytest.mark.parametrize(("n", "dim", "lam", "p"), [(200, 2, 1, 1), (300, 2, math.inf, 2)])
def test_an_unrelated_start_is_hardly_worse_than_none(n, dim, lam, p):
    x, y, u, v = torch.randn(4, n, dim)
    cold = sinkhorn(x, y, lam, p=p).iterations
    for clouds in ((u, v), (u + 3, v), (5 * u, v), (u + 1, y)):
        start = sinkhorn(*clouds, lam, p=p)
        assert sinkhorn(x, y, lam, p=p, init=start).iterations < 1.3 * cold + 3


def test_a_massless_point_has_the_potential_of_a_very_light_one():
    x, y = torch.randn(2, 20, 2).double()

    def potentials(weight):
        w = torch.cat([x.new_full((2,), weight), x.new_full((18,), 1 / 18)])
        return sinkhorn(x, y, 1, a=w, b=w, eps=0.3, tol=1e-10).potentials

    assert_close(potentials(0), potentials(1e-14))


def test_a_divergence_has_not_converged_if_a_cloud_against_itself_has_not():
    x, y = torch.randn(40, 2), torch.zeros(1, 2)  # Against one point, one iteration is enough.
    options = {"solver": "sinkhorn", "eps": 0.5, "max_iter": 1, "tol": 1e-6}
    assert tr.solve(x.double(), y, 9, **options).converged
    with pytest.warns(tr.ConvergenceWarning):
        assert not tr.solve(x.double(), y, 9, debias=True, **options).converged


def precision_of(result):
    return solution_of(result).coupling().gibbs_terms()[0].cap.dtype


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_float32_stays_where_it_can_meet_tol(device, caplog, backend):
    x, y = torch.randn(2, 100, 512, device=device)
    with caplog.at_level(logging.INFO, "torch_robot.transport"):
        t = tr.solve(x, y, 99, solver="sinkhorn", backend=backend)
    assert (precision_of(t), t.converged, caplog.text) == (torch.float32, True, "")
    for axis in (0, 1):
        assert (t.plan().cpu().double().sum(axis) - 1 / 100).abs().sum() < 6e-4


@pytest.mark.parametrize(("n", "tol"), [(41, 1e-6), (42, 5e-4)], ids=["at once", "after a trial"])
def test_the_move_to_float64_is_logged_once(caplog, monkeypatch, limits, n, tol):
    limits(**{"looped_pairs": 0} if tol > 1e-6 else {})
    monkeypatch.setattr(stepwise, "_TRIAL_ITERATIONS", 20)
    x, y = torch.randn(2, n, 512)
    with caplog.at_level(logging.INFO, "torch_robot.transport"):
        t, _ = (tr.solve(x, y, 99, solver="sinkhorn", tol=tol) for _ in range(2))
    assert (precision_of(t), t.converged, caplog.text.count("in float64")) == (
        torch.float64,
        True,
        1,
    )
    assert (t.plan().double().sum(0) - 1 / n).abs().sum() < 1.1 * tol
    assert t.iterations > 20
