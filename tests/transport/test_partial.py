"""`mass=`, in one solve and by the search for lam, against POT and an LP."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, settings, st
from tests.reference import array, awkward_problem, capped, gradients, partial_lp, seeds, uniform
from torch_robot import _memory
from torch_robot.transport import dispatch
from torch_robot.transport.exact.matrix import dense

masses = st.sampled_from([0.01, 0.25, 0.5, 0.8, 0.9137, 1.0])


@pytest.fixture(params=["one solve", "search"])
def way(request, limits):
    limits(**({"mass_pairs": 0} if request.param == "search" else {}))


def assert_moves_cheapest(result, costs, a, b, mass):
    truth, plan, (f, g) = partial_lp(costs, a, b, mass), array(result.plan()), result.potentials
    scale, lam = np.abs(costs).max(), result.lam
    assert result.value.item() == pytest.approx(truth, rel=1e-8, abs=1e-10 * scale)
    assert (plan * costs).sum() == pytest.approx(truth, rel=1e-8, abs=1e-10 * scale)
    assert plan.sum() == pytest.approx(mass, rel=1e-11)
    np.testing.assert_allclose(plan.sum(1), a * (1 - array(result.rejected_x)), atol=1e-11)
    np.testing.assert_allclose(plan.sum(0), b * (1 - array(result.rejected_y)), atol=1e-11)
    np.testing.assert_allclose(array(result.sparse_plan().to_dense()), plan, atol=1e-15)
    f, g = array(f), array(g)
    assert (f[:, None] + g - np.minimum(costs, 2 * lam)).max() <= 1e-9 * scale
    dual = f @ a + g @ b - lam * (a.sum() + b.sum() - 2 * mass)
    assert dual == pytest.approx(truth, abs=1e-8 * scale)


@given(seed=seeds, mass=masses, p=st.sampled_from([1, 2]))
def test_agrees_with_an_lp(way, seed, mass, p):
    x, y, a, b = awkward_problem(seed, largest=60)
    result = tr.solve(x, y, mass=mass, a=a, b=b, p=p)
    costs = capped(x, y, math.inf, p=p)
    assert_moves_cheapest(result, costs, uniform(a, len(x)), uniform(b, len(y)), mass)


METHODS = {
    "rising cap": {},
    "auction": {"mass_paths_side": 0},
    "listed pairs": {"near_from": 0, "near_from_without_tree": 0, "near_share": 9},
}


def awkward_clouds(seed, n):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, n, rng.choice([2, 20])))
    if seed % 5 == 1:
        x, y = x.round(), y.round()
    if seed % 5 == 2:
        y[: n // 4] += 10.0 ** rng.integers(1, 4)
    if seed % 5 == 3:
        x = x / 100 + 3
    return x, x[::-1].copy() if seed % 10 == 4 else y


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weighted", [False, True])
@given(seed=seeds, mass=masses, n=st.sampled_from([1, 2, 17, 40, 90]))
@settings(max_examples=40)
def test_each_method_moves_the_mass(limits, method, weighted, seed, mass, n):
    limits(**METHODS[method])
    (x, y), a = awkward_clouds(seed, n), np.arange(1.0, n + 1) ** weighted
    result = tr.solve(x, y, mass=mass, a=a / a.sum())
    assert_moves_cheapest(result, capped(x, y, math.inf), a / a.sum(), uniform(None, n), mass)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weighted", [False, True])
def test_ordinary_clouds_need_no_second_method(limits, monkeypatch, method, weighted):
    limits(**METHODS[method])
    unwanted = [(dense, "_solve_bordered"), (dense, "_hand_over")]
    if method == "listed pairs" or not weighted:
        unwanted.append((dense, "_run_simplex"))
    if method == "listed pairs" or (method == "rising cap" and not weighted):
        unwanted.append((dense, "_run_kernels"))
    for module, name in unwanted:
        monkeypatch.setattr(module, name, None)
    x, y = torch.randn(2, 5, 120, 2).double()
    a = torch.rand(120).double().add(1).softmax(0) if weighted else None
    result = tr.solve(x, y, mass=torch.tensor([0.1, 0.33, 0.5, 0.71, 0.75]).double(), a=a)
    moved = result.plan().sum((1, 2))
    assert_close(tr.solve(x, y, result.lam, a=a).value, result.value + 2 * result.lam * (1 - moved))


def test_pairs_that_cost_nothing_move_no_more_than_the_mass():
    result = tr.solve_cost(-torch.ones(3, 4).double(), mass=0.1)
    assert result.value.item() == pytest.approx(-0.1)


def test_a_mass_heeds_the_free_memory(monkeypatch):
    monkeypatch.setattr(_memory, "fits", lambda size, device=None: size < 10**6)
    x, y = torch.randn(2, 1100, 16)
    assert tr.solve(x, y, mass=0.5).method == "shortlist"


@given(seed=seeds, share=masses)
@settings(max_examples=30)
def test_amounts_of_unequal_totals_and_signed_costs(way, seed, share):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=rng.integers(1, 25, 2)) + rng.choice([-3, 0, 3])
    a, b = (rng.integers(1, 5, size).astype(float) for size in costs.shape)
    mass = share * min(a.sum(), b.sum())
    result = tr.solve_cost(costs, mass=mass, a=a, b=b, unbalanced=True)
    assert_moves_cheapest(result, costs, a, b, mass)


@given(seed=seeds, mass=masses.filter(lambda mass: mass < 1))
@settings(max_examples=15)
def test_agrees_with_pot_and_with_its_own_lam(way, seed, mass):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(150, 3)), rng.normal(size=(120, 3)) + rng.choice([0, 2])
    result, costs = tr.solve(x, y, mass=mass), capped(x, y, math.inf)
    truth = ot.partial.partial_wasserstein2(ot.unif(150), ot.unif(120), costs, m=mass)
    assert result.value.item() == pytest.approx(truth, rel=1e-8)
    under_cap = tr.solve(x, y, result.lam).value.item()
    assert under_cap - 2 * result.lam * (1 - mass) == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("far", [1e3, 1e30])
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("dim", [1, 3])
def test_far_outliers_leave_no_trace(way, device, far, p, dim):
    x, y = torch.randn(2, 50, dim)
    truth = partial_lp(capped(x[5:], y, math.inf, p=p), np.full(45, 0.02), np.full(50, 0.02), 0.9)
    x[:5] += far
    x = x.to(device).requires_grad_()
    result = tr.solve(x, y.to(device), mass=0.9, p=p)
    result.value.backward()
    assert result.value.item() == pytest.approx(truth, rel=1e-5)
    assert (result.rejected_x[:5] == 1).all()
    assert not x.grad[:5].any()
    assert x.grad[5:].any(1).all()


def test_lam_is_the_least_that_moves_the_mass():
    assert tr.solve([0.0, 1, 5, 1e9], [0.0, 1, 2, 3], mass=0.75).lam == pytest.approx(1)


def test_there_is_a_gradient_however_far_the_clouds_are(way):
    x, y = torch.randn(2, 20, 2)
    _, slope = gradients(lambda x: tr.RobustWassersteinLoss(mass=0.5)(x, y + 1e4), x)
    assert_close(slope.sum(0), torch.full((2,), -0.5 / 2**0.5), rtol=1e-3, atol=0)


@pytest.mark.parametrize("unbalanced", [False, True])
def test_gradcheck(way, unbalanced):
    x, y = torch.randn(2, 6, 2).double(), torch.randn(5, 2).double()
    a, b, mass = (
        torch.rand(2, 6).double(),
        torch.rand(5).double(),
        torch.tensor([0.4, 0.83]).double(),
    )

    def value(x, y, a, b, mass):
        a, b = (a, b) if unbalanced else (a.softmax(-1), b.softmax(-1))
        return tr.solve(x, y, mass=mass, a=a, b=b, p=2, unbalanced=unbalanced).value

    assert gradcheck(value, [t.requires_grad_() for t in (x, y, a, b, mass)])
    costs = torch.randn(4, 5).double().requires_grad_()
    assert gradcheck(lambda costs: tr.solve_cost(costs, mass=0.63).value, costs)


def test_a_padded_batch_is_its_problems(way, device):
    x, y = torch.randn(3, 12, 2, device=device), torch.randn(3, 9, 2, device=device)
    sizes, mass = [12, 7, 1], torch.tensor([0.3, 0.9, 1.0], device=device)
    a = torch.stack([(torch.arange(12, device=device) < size) / size for size in sizes])
    result = tr.solve(x.where(a[..., None] > 0, math.nan), y, mass=mass, a=a)
    for k, size in enumerate(sizes):
        alone = tr.solve(x[k, :size], y[k], mass=mass[k])
        assert_close(result.value[k], alone.value)
        assert_close(result.apply_plan(y)[k, :size], alone.apply_plan(y[k]))
        assert not result.rejected_x[k, size:].any()
    assert result.lam.shape == (3,)


@pytest.mark.parametrize("cost", ["cosine", "manhattan", "callable", "callable in tiles"])
def test_other_costs(way, limits, cost):
    limits(**({"callable_pairs": 0} if "tiles" in cost else {}))
    x, y = torch.randn(2, 14, 3).double()
    named = "manhattan" if "callable" in cost else cost
    own = (lambda u, v: (u[:, None] - v).abs().sum(2)) if "callable" in cost else cost
    found = gradients(lambda x: tr.solve(x, y, mass=0.6, cost=own).value, x)
    even = np.full(14, 1 / 14)
    assert found[0].item() == pytest.approx(
        partial_lp(capped(x, y, math.inf, named), even, even, 0.6)
    )
    assert_close(found, gradients(lambda x: tr.solve(x, y, mass=0.6, cost=named).value, x))


def test_infinite_costs_forbid_pairs(way):
    costs = np.array([[1, math.inf], [5, math.inf]])
    assert tr.solve_cost(costs, mass=0.5).value.item() == pytest.approx(0.5)
    with pytest.raises(ValueError, match="Lower mass"):
        tr.solve_cost(costs, mass=0.6)


@pytest.mark.parametrize("shift", [0, 2])
def test_a_gap_is_of_the_moved_mass_alone(limits, shift):
    x, y = torch.randn(2, 700, 2).double()
    x[:70] += 40
    truth = tr.solve(x, y + shift, mass=0.8, p=2).value
    limits(shortlist_from=0)
    result = tr.solve(x, y + shift, mass=0.8, p=2, gap=0.01)
    assert result.method == "shortlist"
    assert result.lower - 1e-15 <= truth <= result.value + 1e-15 <= 1.01 * result.lower


def test_a_long_line_needs_no_matrix():
    x = torch.arange(100_000).double()
    result = tr.solve(x, x + 0.25 * (x % 2), mass=0.75)
    assert (result.method, result.value.item()) == ("line", pytest.approx(0.0625))
    assert result.lam == pytest.approx(0.125)


def test_sinkhorn_comes_near(device):
    x, y = torch.randn(2, 2, 40, 2, device=device)
    x[:, :4] += 30
    truth, result = tr.solve(x, y, mass=0.8), tr.solve(x, y, mass=0.8, solver="sinkhorn", eps=0.01)
    assert result.solver == "sinkhorn"
    assert (truth.value < result.value).all()
    assert (result.value < truth.value + 0.01 * math.log(40)).all()
    assert (result.lower <= truth.value + 1e-6).all()
    assert (truth.value <= result.upper + 1e-6).all()
    assert_close(result.plan().sum((1, 2)).cpu(), torch.full((2,), 0.8), atol=1e-3, rtol=0)
    assert tr.solve(x, y, mass=0.8, solver="sinkhorn").eps.shape == (2,)


def test_sinkhorn_has_the_gradient_of_its_value():
    x, y = torch.randn(2, 5, 2).double()
    options = {"mass": 0.7, "solver": "sinkhorn", "eps": 0.3, "tol": 1e-11}
    assert gradcheck(lambda x: tr.solve(x, y, **options).value, x.requires_grad_(), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "lam.*or mass"),
        ({"mass": 90}, ValueError, "mass.*at most 1"),
        ({"mass": 0}, ValueError, "mass must be positive"),
        ({"mass": math.nan}, ValueError, "mass must be positive"),
        ({"mass": "0.9"}, TypeError, "mass must be a number"),
        ({"mass": torch.tensor([0.5, 1.5])}, ValueError, "at most 1.*in problem 1"),
        (
            {"mass": 3.5, "a": [1, 1, 1], "b": [2, 2, 2], "unbalanced": True},
            ValueError,
            "at most 3",
        ),
        ({"mass": 0.5, "debias": True}, ValueError, "debias"),
        ({"mass": 0.5, "a": [1, 1, 1]}, ValueError, "a sums to 3"),
    ],
)
def test_bad_input_is_named(way, options, error, message):
    with pytest.raises(error, match=message):
        tr.solve(torch.randn(3, 2), torch.randn(3, 2), **options)


def test_nan_is_no_outlier(way):
    with pytest.raises(ValueError, match="x has a NaN"):
        tr.solve([0, math.nan], [0, 1], mass=0.5)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(way, unit):
    x, y = torch.randn(2, 30, 2).double()
    assert_close(
        tr.solve(unit * x, unit * y, mass=0.7).value / unit, tr.solve(x, y, mass=0.7).value
    )


@pytest.mark.parametrize("gap", [None, 0.01])
def test_shared_points_move_for_nothing(way, limits, gap):
    limits(shortlist_from=0)
    x, y = torch.randn(2, 150, 2)
    assert tr.solve(x, torch.cat([x[:100], y[:50]]), mass=0.5, gap=gap).value == 0


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
def test_results_and_losses_can_be_pickled(way, solver):
    x, y = torch.randn(2, 9, 2)
    loss = tr.RobustWassersteinLoss(mass=torch.nn.Parameter(torch.tensor(0.6)), solver=solver)
    loss, result = pickle.loads(pickle.dumps((loss, tr.solve(x, y, mass=0.6, solver=solver))))
    assert_close(loss(x, y), result.value)
    assert 0 < result.lower <= result.value


def test_the_search_for_the_cap_keeps_one_temperature(monkeypatch):
    used, solve = [], dispatch._solve_unchecked
    monkeypatch.setattr(dispatch, "_solve_unchecked", lambda *a: used.append(solve(*a)) or used[-1])
    x, y = torch.randn(2, 40, 2).double()
    result = tr.solve(x, y, mass=0.6, solver="sinkhorn")
    assert len(used) > 2
    assert {solution.eps.item() for solution in used} == {result.eps}


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn", "eps": 0.1}], ids=str)
def test_padding_is_not_rejected_when_more_than_the_mass_moves_for_nothing(limits, options):
    limits(mass_pairs=0)
    costs, weights = torch.zeros(3, 3), [0.5, 0, 0.5]
    t = tr.solve_cost(costs, mass=0.4, a=weights, b=weights, **options)
    for rejected in (t.rejected_x, t.rejected_y):
        assert rejected.tolist() == pytest.approx([0.6, 0, 0.6], abs=1e-3)
