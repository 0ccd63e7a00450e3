"""KL penalties on the marginals, against POT, GeomLoss, SciPy and finite differences."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import kl_div
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, settings, st
from tests.reference import array, capped, gradients, leaves, seeds

FINE = {"eps": 0.3, "tol": 1e-11}
PENALTIES = [0.7, (0.4, 3.0), (1.5, math.inf), (math.inf, 0.5)]


def pair(rho):
    return rho if isinstance(rho, tuple) else (rho, rho)


def objective(plan, costs, a, b, rho, eps):
    value = (plan * costs).sum() + eps * kl_div(plan, np.outer(a, b)).sum()
    for penalty, masses, weights in zip(pair(rho), (plan.sum(1), plan.sum(0)), (a, b), strict=True):
        value += penalty * kl_div(masses, weights).sum() if penalty < math.inf else 0
    return value


def plan_of_pot(costs, a, b, rho, eps):
    options = {"reg_type": "kl", "numItermax": 10**5, "stopThr": 1e-13}
    return ot.unbalanced.sinkhorn_unbalanced(a, b, costs, eps, pair(rho), **options)


def clouds(n=7, m=6, dim=2, device="cpu"):
    """Points, and weights whose totals differ."""
    x, y = torch.randn(n, dim).double(), torch.randn(m, dim).double() + 0.5
    a, b = (0.5 + torch.rand(n).double()) / n, (1 + torch.rand(m).double()) / m
    return [tensor.to(device) for tensor in (x, y, a, b)]


@settings(max_examples=25)
@given(seeds, st.sampled_from(PENALTIES), st.sampled_from([0.6, math.inf]), st.sampled_from([1, 2]))
def test_the_plan_the_value_and_the_gradient_are_pots(seed, rho, lam, p):
    torch.manual_seed(seed)
    x, y, a, b = clouds(*torch.randint(1, 30, (3,)).tolist())
    x, y = (points / points.shape[1] ** 0.5 for points in (x, y))
    t = tr.solve(x.requires_grad_(), y, lam, rho=rho, a=a, b=b, p=p, **FINE, validate=False)
    costs = capped(x, y, lam, p=p)
    truth = plan_of_pot(costs, array(a), array(b), rho, 0.3)
    np.testing.assert_allclose(t.plan(), truth, atol=1e-9)
    assert t.value.item() == pytest.approx(objective(truth, costs, array(a), array(b), rho, 0.3))
    paid = (torch.tensor(truth) * (torch.cdist(x, y) ** p).clamp(max=2 * lam)).sum()
    assert_close(*(torch.autograd.grad(value, x) for value in (t.value, paid)))
    kept = np.where(costs < 2 * lam, truth, 0).sum(1) / array(a)
    np.testing.assert_allclose(t.rejected_x, np.maximum(1 - kept, 0), atol=1e-7)


@pytest.mark.parametrize("debias", [False, True])
def test_the_value_and_the_gradient_are_those_of_geomloss(debias):
    geomloss = pytest.importorskip("geomloss")
    x, y = torch.randn(2, 40, 2).double()
    blur, reach = 0.5, 1.2
    theirs = geomloss.SamplesLoss(p=2, blur=blur, reach=reach, scaling=0.999, debias=debias)
    options = {"rho": 2 * reach**2, "eps": 2 * blur**2, "p": 2, "debias": debias, "tol": 1e-9}
    value, slope = gradients(lambda x: tr.solve(x, y + 1, **options).value / 2, x)
    expected = gradients(lambda x: theirs(x, y + 1), x)
    # GeomLoss differentiates its value with rho + eps / 2 in the place of rho + eps.
    factor = (reach**2 + blur**2 / 2) / (reach**2 + blur**2)
    assert_close((value, slope * factor), expected, atol=1e-4, rtol=5e-3)


@pytest.mark.parametrize("rho", [0.7, (1.5, math.inf)], ids=str)
@pytest.mark.parametrize("backend", ["numba", "torch", "triton", "keops", "geomloss"])
def test_every_back_end_agrees(device, backend, rho):
    if backend in ("keops", "geomloss") and device.type == "sim":
        pytest.skip("KeOps reads memory directly.")
    x, y, a, b = (tensor.float() for tensor in clouds(20, 30, 3))

    def solved(x, **options):
        t = tr.solve(x, y.to(x), 1, rho=rho, a=a.to(x), b=b.to(x), eps=0.1, tol=1e-4, **options)
        assert (t.backend, t.converged) == (options.get("backend", "numba"), True)
        return t.value

    found = gradients(lambda x: solved(x, backend=backend), x.to(device))
    expected = gradients(solved, x.double())
    assert_close(found, expected, atol=2e-5, rtol=1e-3, check_device=False, check_dtype=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"stored_bytes": 0},
        {"stored_bytes": 0, "coarse_start_from": 0},
        {"near_from_sinkhorn": 0, "near_share": 2},
        {"shared_from": 2, "looped_pairs": 0},
    ],
    ids=" ".join,
)
def test_the_routes_for_large_problems_agree(limits, changes):
    x, y, a, b = clouds(600, 40)
    options = {"rho": (0.5, 2.0), "a": torch.stack([a, 3 * a.flip(0)]), "b": b, "eps": 0.05}
    expected = gradients(lambda x: tr.solve(x, y, 0.5, **options, tol=1e-8).value, x)
    limits(**changes)
    assert_close(gradients(lambda x: tr.solve(x, y, 0.5, **options, tol=1e-8).value, x), expected)


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("capped_too", [False, True])
def test_gradcheck_of_the_value(device, debias, capped_too):
    def value(x, y, a, b, rho, other, lam, eps):
        options = {"rho": rho if debias else (rho, other), "debias": debias, "tol": 1e-12}
        return tr.solve(x, y, lam if capped_too else None, a=a, b=b, eps=eps, **options).value

    terms = torch.tensor([0.6, 2.0, 0.7, 0.3], dtype=torch.float64, device=device)
    inputs = [t.clone().requires_grad_() for t in (*clouds(5, 4, device=device), *terms)]
    assert gradcheck(value, inputs, fast_mode=True)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("fixed_side", [False, True])
@pytest.mark.parametrize("shape", [(2, 5, 4), (2, 3, 6)], ids=str)
def test_gradcheck_of_the_plan(shape, fixed_side, log):
    def plan(costs, a, b, rho, other, lam, eps):
        rho = rho, math.inf if fixed_side else other
        t = tr.solve_cost(costs.exp(), lam, a=a, b=b, rho=rho, eps=eps, tol=1e-12)
        return (t.log_plan if log else t.plan)(differentiable=True)

    weights = clouds(*shape[1:])[2:]
    terms = [*torch.tensor([[0.6, 1], [2.0, 9]]).double(), *torch.tensor([0.9, 0.3]).double()]
    inputs = [*leaves(shape), *(t.clone().requires_grad_() for t in (*weights, *terms))]
    assert gradcheck(plan, inputs, fast_mode=True)


def test_the_plans_gradient_in_linear_memory(monkeypatch):
    x, y, *_ = clouds(9, 8)

    def moved(x):
        return tr.solve(x, y, rho=(0.5, 2), **FINE).apply_plan(y, differentiable=True).square()

    expected = gradients(moved, x)
    monkeypatch.setattr("torch_robot.transport.entropic.derivatives.linear_system._DENSE_PAIRS", 0)
    assert_close(gradients(moved, x), expected)


@pytest.mark.parametrize("rho", PENALTIES, ids=str)
def test_second_derivatives(rho):
    x, y, a, b = clouds(5, 4)
    inputs = [t.requires_grad_() for t in (x, y, torch.tensor(0.8).double())]
    assert gradgradcheck(
        lambda x, y, lam: tr.solve(x, y, lam, rho=rho, a=a, b=b, **FINE).value,
        inputs,
        fast_mode=True,
    )


@pytest.mark.parametrize("rho", [0.7, (0.4, 3.0)], ids=str)
def test_the_bracket_holds_the_value_without_entropy(rho):
    x, y, a, b = clouds(4, 3)
    costs = capped(x, y, 1)

    def unregularised(logs):
        return objective(np.exp(logs).reshape(4, 3), costs, array(a), array(b), rho, 0)

    truth = minimize(unregularised, np.full(12, -3.0), tol=1e-12).fun
    for eps, width in ((0.5, 0.5), (0.002, 0.01)):
        t = tr.solve(x, y, 1, rho=rho, a=a, b=b, eps=eps)
        assert t.lower - 1e-6 <= truth <= t.upper + 1e-6 <= t.lower + width


def test_a_large_rho_is_as_quick_as_fixed_marginals_and_tends_to_them():
    x, y = torch.randn(2, 60, 2).double()
    fixed = tr.solve(x, y + 1, 9, solver="sinkhorn", eps=0.05)
    for rho in (1e3, 1e9, math.inf):
        t = tr.solve(x, y + 1, 9, rho=rho, eps=0.05)
        assert t.iterations <= 2 * fixed.iterations
        assert_close((t.value, t.upper), (fixed.value, fixed.upper), rtol=5e-3, atol=0)
        assert (t.plan() - fixed.plan()).abs().sum() < 0.02


@pytest.mark.parametrize("far", [1e3, 1e30])
@pytest.mark.parametrize("side", ["x", "y"])
@pytest.mark.parametrize("other_rho", [1.0, math.inf])
def test_a_far_outlier_costs_rho_and_has_no_gradient(device, far, side, other_rho):
    x, y = torch.randn(2, 20, 2, device=device)
    weights = torch.full((20,), 1 / 20, device=device)

    def solved(points, weights):
        if side == "x":
            return tr.solve(points, y, rho=(1, other_rho), a=weights, eps=0.1)
        return tr.solve(y, points, rho=(other_rho, 1), b=weights, eps=0.1)

    dirty = torch.cat([x[1:], x[:1] + far])
    value, slope = gradients(lambda x: solved(x, weights).value, dirty)
    without = gradients(lambda x: solved(x, weights[1:]).value, x[1:])
    assert_close((value, slope[:-1]), (without[0] + 1.1 / 20, without[1]), atol=2e-4, rtol=0)
    assert not slope[-1].any()
    t = solved(dirty, weights)
    assert getattr(t, f"rejected_{side}")[-1] == 1
    assert t.potentials[side == "y"][-1] > far


def test_the_divergence_is_zero_between_equal_clouds_and_positive_otherwise():
    x, y, a, b = clouds(9, 9)
    options = {"rho": 0.5, "debias": True, "p": 2, "eps": 0.3}
    value, slope = gradients(lambda z: tr.solve(z, x, a=a, b=a, **options).value, x)
    assert max(value.abs(), slope.abs().max()) < 1e-6
    assert tr.solve(x, x, a=a, b=9 * a, **options).value > 0
    assert tr.solve(x, y, a=a, b=b, **options).value > 0


def test_it_warns_if_nothing_moves():
    x = torch.randn(5, 2, requires_grad=True)
    with pytest.warns(tr.ZeroGradientWarning, match="Raise rho"):
        t = tr.solve(x, x.detach() + 1e4, rho=1, eps=0.1)
    assert t.value.item() == pytest.approx(2.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": 0.5}, "rho alone, or with lam"),
        ({"unbalanced": True}, "rho alone, or with lam"),
        ({"solver": "exact"}, "use lam or mass"),
        ({"gap": 0.1}, "use lam or mass"),
        ({"rho": (1, 2), "debias": True}, "one rho for both sides"),
        ({"rho": 0}, "rho must be positive"),
        ({"rho": (1, math.nan)}, "rho must be positive"),
        ({"rho": [1, 2, 3]}, "pair for x and y"),
    ],
    ids=str,
)
def test_what_is_not_offered_names_what_is(options, message):
    with pytest.raises(ValueError, match=message):
        tr.solve([0, 1], [0, 1], **{"rho": 1} | options)
    with pytest.raises(ValueError, match=message):
        tr.RobustWassersteinLoss(**{"rho": 1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": torch.tensor([1, 2, -math.inf])}, "rho must be positive"),
        ({"rho": 1, "a": [0, 0]}, "a is all zero"),
        ({"rho": 1, "b": [-1, 2]}, "b has a negative"),
        ({"rho": math.inf, "a": [1, 1]}, "same total"),
    ],
    ids=str,
)
def test_bad_numbers_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.solve([0, 1], [0, 1], **options)


def test_it_compiles_maps_and_exports():
    torch.compiler.reset()
    x, y, *_ = clouds()
    rho = torch.tensor([0.5, 2.0, 4.0]).double()

    def value(x, rho):
        return tr.solve(x, y, 1, rho=(rho, math.inf), **FINE).value

    expected = gradients(value, x, rho)
    compiled = torch.compile(value, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled, x, rho), expected)
    assert_close(gradients(torch.vmap(value, (None, 0)), x, rho), expected)
    loss = tr.RobustWassersteinLoss(rho=0.5, debias=True, **FINE)
    exported = torch.export.export(loss, (x, y)).module()
    assert_close(gradients(exported, x, y), gradients(loss, x, y))


def test_the_loss_learns_a_penalty_and_needs_no_floor():
    x, y = torch.randn(2, 40, 2)
    loss = tr.RobustWassersteinLoss("auto", rho=(nn.Parameter(torch.ones(())), math.inf), eps=0.1)
    loss(x.requires_grad_(), y).backward()
    ((_, rho),) = loss.named_parameters()
    t = tr.solve(x, y, loss.lam, rho=(1, math.inf), eps=0.1)
    assert (loss.mass, rho.grad > 0) == (None, True)
    assert_close(pickle.loads(pickle.dumps(loss))(x, y), t.value)
    assert_close(loss.rejected, 1 - t.plan(kept=True).sum(), atol=1e-3, rtol=0)
    loss.rho = 2
    assert not list(loss.parameters())
