"""The solver in linear memory, reached at small sizes by changing the limits."""

import _thread
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import (
    array,
    assert_optimal,
    awkward_problem,
    capped,
    embed,
    emd,
    gradients,
    seeds,
    uniform,
)
from torch_robot.transport.exact.multiscale import host_search as search
from torch_robot.transport.exact.watch import Watch

lams = st.sampled_from([0.05, 0.5, 1, 3, 1e7, math.inf])
costs_and_powers = st.tuples(
    st.sampled_from(["euclidean", "manhattan"]), st.sampled_from([1, 1, 2, 0.5, 1.7])
)


@pytest.fixture(autouse=True)
def _everything_is_large(limits, monkeypatch):
    limits(thin_side=0, thin_ratio=0, coarsest_side=6)
    monkeypatch.setattr(search, "_TILE", 3000)
    monkeypatch.setattr(search, "_TILE_WIDTH", 70)
    monkeypatch.setattr(search, "_TREE_ROWS", 150)


def assert_within_gap(result, costs, a, b, gap):
    """The value is the cost of a real plan, and the potentials prove the bracket around POT's."""
    a, b, noise = uniform(a, costs.shape[0]), uniform(b, costs.shape[1]), 1e-10 * abs(costs).max()
    plan, (f, g) = array(result.plan()), map(array, result.potentials)
    value, lower, upper = (t.item() for t in (result.value, result.lower, result.upper))
    np.testing.assert_allclose([*plan.sum(1), *plan.sum(0)], [*a, *b], atol=1e-12)
    np.testing.assert_allclose([(plan * costs).sum(), upper], value, atol=noise)
    # Short of the optimum, rejected mass may be paired off twice.
    assert np.count_nonzero(plan) < (2 if gap else 1) * (len(a) + len(b))
    assert (f[:, None] + g - costs).max() <= noise
    assert f @ a + g @ b >= lower - noise
    assert lower - noise <= emd(costs, a, b) <= upper + noise
    assert upper - lower <= gap * abs(lower) + 1e-15 * abs(upper)
    kept_cost = (plan * costs)[costs < 2 * result.lam].sum()
    assert upper - lower <= gap * abs(kept_cost) + 1e-15 * abs(upper)


@settings(max_examples=150)
@given(seeds, lams, st.integers(-9, 9), costs_and_powers)
def test_without_a_gap_it_matches_pot(seed, lam, exponent, cost_and_power):
    (x, y, a, b), (cost, p) = awkward_problem(seed), cost_and_power
    x, y, lam = x * 10.0**exponent, y * 10.0**exponent, lam * 10.0 ** (exponent * p)
    result = tr.solve(x, y, lam, a=a, b=b, cost=cost, p=p, solver="exact")
    assert result.method == ("line" if x.shape[1] == 1 and p >= 1 else "shortlist")
    assert result.lower == result.value == result.upper
    assert_optimal(result, capped(x, y, lam, cost, p), a, b)


@settings(max_examples=150)
@given(seeds, lams, costs_and_powers, st.sampled_from([0.3, 1e-2, 1e-3]))
def test_a_gap_is_proven(seed, lam, cost_and_power, gap):
    (x, y, a, b), (cost, p) = awkward_problem(seed, largest=400), cost_and_power
    result = tr.solve(x, y, lam, a=a, b=b, cost=cost, p=p, gap=gap)
    assert_within_gap(result, capped(x, y, lam, cost, p), a, b, gap)


@given(seeds, st.sampled_from([3, math.inf]), st.sampled_from([2, 12, 50]))
def test_single_precision_reaches_its_last_digit(seed, lam, dim):
    x, y, a, b = awkward_problem(seed, dim)
    x, y = x.astype("f"), y.astype("f")
    value = tr.solve(x, y, lam, a=a, b=b, gap=0).value.item()
    assert value == pytest.approx(emd(capped(x, y, lam), a, b), rel=2e-6)


@given(seeds, st.sampled_from([0.2, 1, math.inf]), st.sampled_from([0, 1e-2]))
def test_matrices_with_ties_blocked_pairs_and_any_sign(seed, lam, gap):
    (x, y, a, b), rng = awkward_problem(seed), np.random.default_rng(seed)
    costs = rng.normal(rng.choice([-1, 0, 3]), size=(len(x), len(y))).round(rng.choice([0, 1, 9]))
    costs[rng.random(costs.shape) < rng.choice([0, 0.3])] = 1e4 if lam == math.inf else math.inf
    result = tr.solve_cost(costs, lam, a=a, b=b, gap=gap)
    assert_within_gap(result, np.minimum(costs, 2 * lam), a, b, gap)


@pytest.mark.parametrize("cost", ["cosine", lambda u, v: torch.cdist(u, 2 * v)], ids=["cos", "own"])
def test_other_costs_and_their_gradients(limits, device, cost):
    x, y = (torch.randn(2, size, 3, dtype=torch.float64, device=device) for size in (90, 70))

    def value(x, y):
        return tr.solve(x, y, 0.7, cost=cost).value

    limits(callable_pairs=0)
    ours = gradients(value, x, y)
    limits(thin_side=10**9)
    assert_close(ours, gradients(value, x, y))


def test_rows_of_very_different_scales_start_no_price_war():
    costs = torch.rand(600, 600).double() * torch.logspace(-12, 12, 600)[:, None]
    result = tr.solve_cost(costs, math.inf, gap=1e-3)
    assert result.iterations < 1e6


def test_the_gradient_is_that_of_the_plan():
    x, y = (cloud.points.double() for cloud in tr.data.gaussian_clouds(400, 300))
    result = tr.solve(x.requires_grad_(), y, 3, gap=0.05)
    assert result.upper > result.lower
    spent = (result.plan() * torch.cdist(x, y).clamp(max=6)).sum()
    assert_close(result.value, spent)
    assert_close(*(torch.autograd.grad(value, x) for value in (result.value, spent)))


@pytest.mark.parametrize("dim", [2, 784])
def test_awkward_inputs(dim):
    x, y = embed([0, 1, 1e30, math.nan], dim), embed([0.0, 1, 2], dim)
    value, slope = gradients(lambda x: tr.solve(x, y, 2.5, a=[1 / 3] * 3 + [0], gap=1e-3).value, x)
    assert (value.item(), slope.abs().max()) == (pytest.approx(5 / 3), 0)
    cloud = torch.randn(100, dim)
    same = tr.solve(cloud, cloud.flip(0), 9, gap=1e-3)
    assert same.lower == same.value == 0
    with pytest.warns(tr.ZeroGradientWarning):
        gradients(lambda x: tr.solve(x, cloud + 50, 1, gap=1e-3).value, cloud)
    with pytest.raises(ValueError, match="overflows"):
        tr.solve(embed([0, 1e200], dim, dtype=torch.float64), y.double(), math.inf, p=2, gap=0.1)


@pytest.mark.parametrize("dim", [2, 20])
def test_a_far_outlier_leaves_the_others_optimal(dim):
    x, y = np.random.default_rng(0).normal(size=(2, 60, dim))
    x[0, 0] = 1e8
    plan, taken = array(tr.solve(x, y, math.inf, p=2).plan()), y[:, 0].argmax()
    others = capped(x[1:], np.delete(y, taken, 0), math.inf, p=2)
    assert 60 * (np.delete(plan[1:], taken, 1) * others).sum() == pytest.approx(59 * emd(others))


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("lam", [0.3, math.inf])
def test_thin_problems_and_heavy_points(flip, lam):
    x, y, a = torch.randn(3000, 2).double(), torch.randn(7, 2).double(), torch.ones(3000).double()
    a[0] = 2000
    weights = {"b" if flip else "a": a / a.sum()}
    x, y = (y, x) if flip else (x, y)
    assert_optimal(tr.solve(x, y, lam, **weights), capped(x, y, lam), **weights)


def test_progress_a_step_limit_and_an_interrupt(capsys, monkeypatch):
    x, y = torch.randn(2, 500, 2)
    tr.solve(x, y, 1, gap=1e-3, progress=True)
    assert "gap=" in capsys.readouterr().err
    with pytest.raises(RuntimeError, match="max_iter=50"):
        tr.solve(x, y, 1, gap=1e-3, solver="exact", max_iter=50)
    monkeypatch.setattr(Watch, "note", lambda *_, **figures: _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):
        tr.solve(x, y, 1, gap=1e-3)


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    x, y, plans = torch.randn(3000, 2).round(decimals=1), torch.randn(2500, 2), []
    monkeypatch.setattr(search, "_TREE_ROWS", 2**15)
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        plans.append(tr.solve(x, y, 1, gap=1e-3).sparse_plan())
    assert_close(*plans, rtol=0, atol=0)
