"""`lam` and `mass` together, against SciPy's LP."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import array, awkward_problem, capped, gradients, partial_lp, seeds, uniform
from torch_robot.transport import dispatch

SINKHORN = {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-11}


@pytest.mark.parametrize("searched", [False, True])
@given(seeds, st.sampled_from([0.01, 0.3, 1, 30]), st.floats(0.05, 1), st.booleans())
def test_value_plan_and_potentials_are_the_lp(limits, searched, seed, lam, share, unbalanced):
    limits(**{"mass_pairs": 0} if searched else {})
    x, y, a, b = awkward_problem(seed, largest=40)
    a, b = uniform(a, len(x)) * (3 if unbalanced else 1), uniform(b, len(y)) * (1 + unbalanced)
    costs, mass = capped(x, y, math.inf), share * (1 + unbalanced)
    t = tr.solve(x, y, lam, mass=mass, a=a, b=b, unbalanced=unbalanced)
    truth, plan = (
        partial_lp(costs, a, b, lam=lam, floor=min(mass, a.sum(), b.sum())),
        array(t.plan()),
    )
    paid = (plan * costs).sum() + lam * (a.sum() + b.sum() - 2 * plan.sum())
    np.testing.assert_allclose([t.value, paid, t.lower, t.upper], truth, rtol=1e-5, atol=1e-6)
    assert plan.sum() >= mass - 1e-6
    np.testing.assert_allclose(plan.sum(1), a * (1 - array(t.rejected_x)), atol=1e-9)
    np.testing.assert_allclose(plan.sum(0), b * (1 - array(t.rejected_y)), atol=1e-9)
    # At its own lam, the plan is an optimal one of the problem without a floor.
    assert t.lam >= lam
    at_own = (plan * costs).sum() + t.lam * (a.sum() + b.sum() - 2 * plan.sum())
    assert at_own == pytest.approx(partial_lp(costs, a, b, lam=t.lam), rel=1e-6, abs=1e-6)
    f, g = map(array, t.potentials)
    assert (f[:, None] + g - np.minimum(costs, 2 * t.lam))[np.outer(a, b) > 0].max() < 1e-8


@given(
    seeds, st.sampled_from([0.05, 0.5]), st.sampled_from([0.3, 0.9]), st.sampled_from([0.2, 1e-3])
)
@settings(max_examples=25)
def test_a_gap_is_proven(limits, seed, lam, mass, gap):
    limits(shortlist_from=0, shortlist_from_without_tree=0, coarsest_side=4)
    x, y, *_ = awkward_problem(seed, largest=60)
    a, b = uniform(None, len(x)), uniform(None, len(y))
    t, truth = (
        tr.solve(x, y, lam, mass=mass, gap=gap),
        partial_lp(capped(x, y, math.inf), a, b, lam=lam, floor=mass),
    )
    assert t.lower - 1e-8 <= truth <= t.upper + 1e-8
    assert t.upper - t.lower <= gap * t.lower + 1e-12


def clouds(device="cpu"):
    """A batch in which the floor is idle for the first problem, and active for the second."""
    x, y = torch.randn(2, 2, 6, 2, dtype=torch.float64) / 2
    x[0, 0] += 9
    x[1] += 3
    return x.to(device), y.to(device)


@pytest.mark.parametrize("options", [{}, SINKHORN], ids=["exact", "sinkhorn"])
@pytest.mark.parametrize("unbalanced", [False, True])
def test_gradcheck(device, options, unbalanced):
    def value(x, y, a, b, lam, mass):
        a, b = (a, b) if unbalanced else (a / a.sum(), b / b.sum())
        return tr.solve(x, y, lam, mass=mass, a=a, b=b, unbalanced=unbalanced, **options).value

    weights = (torch.rand(2, 6).double() + 1) / 8
    inputs = *clouds(), *weights, torch.tensor([1.1, 0.9]).double(), torch.tensor(0.57).double()
    inputs = [tensor.clone().to(device).requires_grad_() for tensor in inputs]
    assert gradcheck(value, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("options", [{}, SINKHORN], ids=["exact", "sinkhorn"])
def test_each_problem_of_a_batch_is_as_it_is_alone(device, options):
    x, y = clouds(device)
    t = tr.solve(x, y, 1, mass=0.6, **options)
    idle, active = tr.solve(x[0], y[0], 1, **options), tr.solve(x[1], y[1], mass=0.6, **options)
    assert_close(t.value, torch.stack([idle.value, active.value + 2 * 0.4]))
    assert_close(t.plan(), torch.stack([idle.plan(kept=True), active.plan()]), atol=1e-4, rtol=0)
    assert_close(t.assignment(), torch.stack([idle.assignment(), active.assignment()]))
    assert t.lam.tolist() == pytest.approx([1, active.lam], rel=1e-3)
    exact = tr.solve(x, y, 1, mass=0.6).value
    assert ((t.lower <= exact + 1e-9) & (exact <= t.upper + 1e-9)).all()


def test_an_idle_floor_costs_one_solve(monkeypatch):
    calls, follow = [], dispatch._follow
    monkeypatch.setattr(dispatch, "_follow", lambda *args: calls.append(1) or follow(*args))
    x, y = clouds()
    tr.solve(x[0], y[0], 1, mass=0.6)
    assert len(calls) == 1


def test_a_floor_that_is_met_to_rounding_moves_no_outlier():
    x, y = torch.arange(10.0), torch.arange(10.0)
    x[:2] = 1e30
    assert tr.solve(x, y, 1, mass=torch.tensor(0.8)).value == pytest.approx(0.4)


def test_matrices_callables_and_an_infinite_cap(limits):
    x, y = clouds()
    truth = gradients(lambda x: tr.solve(x, y, 1, mass=0.6).value, x)
    assert_close(gradients(lambda x: tr.solve_cost(torch.cdist(x, y), 1, mass=0.6).value, x), truth)
    limits(callable_pairs=0)
    assert_close(gradients(lambda x: tr.solve(x, y, 1, mass=0.6, cost=torch.cdist).value, x), truth)
    assert_close(tr.solve(x, y, math.inf, mass=0.6).value, tr.solve(x, y, math.inf).value)


def test_the_plan_is_differentiable_while_the_floor_is_idle():
    x, y = clouds()

    def moved(x, y, **floor):
        t = tr.solve(x, y, 1, **floor, **SINKHORN)
        return t.plan(kept=True, differentiable=True).square()

    assert_close(
        gradients(lambda x: moved(x, y[0], mass=0.6), x[0]), gradients(moved, x[0], y[0])[:2]
    )
    with pytest.raises(ValueError, match="does not go with a mass"):
        moved(x, y, mass=0.6)


@pytest.mark.parametrize("learnt", [(0, 1, 2), (0,), (2,)])
def test_compile_vmap_and_export(device, learnt):
    torch.compiler.reset()
    x, y = clouds(device)
    given = x, *torch.tensor([[1.1, 0.9], [0.6, 0.7]], dtype=torch.float64, device=device)

    class Step(torch.nn.Module):
        def forward(self, x, y, lam, mass):
            return tr.solve(x, y, lam, mass=mass).value

    def of(function):
        def call(*leaves):
            x, lam, mass = (
                dict(zip(learnt, leaves, strict=True)).get(k, t) for k, t in enumerate(given)
            )
            return function(x, y, lam, mass)

        return gradients(call, *(given[k] for k in learnt))

    exported = torch.export.export(Step(), (x, y, *given[1:])).module()
    compiled = torch.compile(Step(), fullgraph=True, backend="aot_eager")
    for function in (compiled, torch.vmap(Step()), exported):
        assert_close(of(function), of(Step()))


@pytest.mark.parametrize("mass", [0.0, -1.0, 1.5, math.nan])
def test_a_mass_out_of_range_is_named(mass):
    with pytest.raises(ValueError, match="mass must be positive and at most 1"):
        tr.solve([0.0, 1.0], [0.0, 1.0], 5, mass=torch.tensor(mass))
