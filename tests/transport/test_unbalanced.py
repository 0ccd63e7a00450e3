"""`unbalanced=True`, against an LP."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, st
from tests.reference import array, awkward_problem, capped, gradients, partial_lp, seeds, uniform


def squares(u, v):
    return (u[:, None] - v).square().sum(2)


@given(seeds, st.sampled_from([0.05, 1, 40]), st.sampled_from([1, 2]), st.booleans())
def test_agrees_with_an_lp(seed, lam, p, as_matrix):
    x, y, a, b = awkward_problem(seed, largest=60)
    totals = np.random.default_rng(seed).choice([0, 0.3, 1, 1, 250], 2)
    a, b, costs = (
        totals[0] * uniform(a, len(x)),
        totals[1] * uniform(b, len(y)),
        capped(x, y, math.inf, p=p),
    )
    options = {"a": a, "b": b, "unbalanced": True}
    result = (
        tr.solve_cost(costs, lam, **options) if as_matrix else tr.solve(x, y, lam, p=p, **options)
    )
    plan, (f, g) = array(result.plan()), map(array, result.potentials)
    truth = pytest.approx(partial_lp(costs, a, b, lam=lam), rel=1e-8, abs=1e-9)
    assert result.value.item() == result.upper.item() == truth
    assert (plan * costs).sum() + lam * (a.sum() + b.sum() - 2 * plan.sum()) == truth
    assert f @ a + g @ b == truth
    assert max((f[:, None] + g - costs).max(), f.max() - lam, g.max() - lam) < 1e-9
    np.testing.assert_allclose(plan.sum(1), a * (1 - array(result.rejected_x)), atol=1e-9)
    np.testing.assert_allclose(array(result.sparse_plan().to_dense()), plan, atol=1e-12)
    np.testing.assert_allclose(array(result.apply_plan(x, transpose=True)), plan.T @ x, atol=1e-9)


def test_equal_totals_give_the_usual_distance(device):
    x, y = torch.randn(2, 3, 9, 2, device=device)
    usual = gradients(lambda x: tr.RobustWassersteinLoss(0.4)(x, y), x)
    assert_close(
        gradients(lambda x: tr.RobustWassersteinLoss(0.4, unbalanced=True)(x, y), x), usual
    )


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-11}])
@pytest.mark.parametrize("cost", ["euclidean", "cosine", squares, "in tiles"])
def test_gradcheck(limits, options, cost):
    limits(**({"callable_pairs": 0} if cost == "in tiles" else {}))
    cost = squares if cost == "in tiles" else cost
    x, y, lam = (
        torch.randn(2, 4, 2).double(),
        torch.randn(3, 2).double(),
        torch.tensor(0.6).double(),
    )
    a, b = (
        (torch.rand(2, 4).double() + 0.5) * torch.tensor([[0.2], [3]]),
        torch.rand(3).double() + 0.5,
    )

    def value(x, y, a, b, lam):
        return tr.solve(x, y, lam, a=a, b=b, cost=cost, unbalanced=True, **options).value

    assert gradcheck(value, [t.requires_grad_() for t in (x, y, a, b, lam)], fast_mode=True)


def test_counts_with_padding_and_an_empty_side(device):
    x = torch.tensor([[0.0, 10, math.nan], [0, 10, 20]], device=device)[..., None].requires_grad_()
    a = torch.tensor([[2.0, 3, 0], [0, 0, 0]], device=device, requires_grad=True)
    b, y = torch.tensor([4, 4], device=device), torch.tensor([1.0, 50], device=device)
    value = tr.solve(x, y, 3, a=a, b=b, unbalanced=True).value
    value.sum().backward()
    assert value.tolist() == pytest.approx([2 + 3 * 9, 3 * 8])
    assert a.grad.tolist() == [[-2, 3, 0], [0, 0, 0]]
    assert x.grad.flatten().tolist() == pytest.approx([-2, 0, 0, 0, 0, 0])


def test_a_reach_beyond_single_precision():
    x, y = torch.tensor([[0.0, 0], [3e38, 0]]), torch.tensor([[1.0, 0]])
    result = tr.solve(x, y, 1e4, a=[1, 1], b=[1], p=0.1, unbalanced=True)
    assert result.value.item() == pytest.approx(1 + 1e4)


def test_large_problems_keep_their_solvers(limits):
    x, y, counts = torch.randn(400, 2), torch.randn(300, 2), torch.randint(1, 4, (400,))
    options = {"a": counts, "b": torch.ones(300), "unbalanced": True}
    truth = tr.solve(x, y, 0.5, **options).value
    assert tr.solve(x[:, 0], y[:, 0], 0.5, **options).method == "line"
    limits(shortlist_from=0)
    result = tr.solve(x, y, 0.5, gap=1e-3, **options)
    assert result.method == "shortlist"
    assert result.lower - 1e-4 <= truth <= result.upper + 1e-4 <= 1.001 * result.lower + 2e-4


def test_sinkhorn_brackets_and_restarts():
    x, y = torch.randn(2, 30, 2)
    options = {"a": torch.full((30,), 2), "b": torch.ones(30), "unbalanced": True}
    first = tr.solve(x, y, 0.5, solver="sinkhorn", **options)
    assert first.lower <= tr.solve(x, y, 0.5, **options).value <= first.upper
    assert tr.solve(x, y, 0.5, solver="sinkhorn", init=first, **options).iterations <= 2


def test_only_a_stuck_problem_warns():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(tr.ZeroGradientWarning):
        tr.solve(x, [9, 9], 1, a=[1, 2], unbalanced=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": math.inf}, "lam must be finite"),
        ({"lam": torch.tensor([1, 2, math.inf])}, "lam must be finite"),
        ({"a": [1, -1]}, "a has a negative"),
        ({"b": [1, math.inf]}, "b has a NaN or infinite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.solve([0, 1], [0, 1], **{"lam": 1} | options, unbalanced=True)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("terms", [{"lam": 5}, {"mass": 20}, {"mass": 39}], ids=str)
def test_sinkhorn_holds_each_side_to_its_own_total(swapped, terms):
    sides = [(torch.randn(n, 2).double(), torch.full((n,), w)) for n, w in ((500, 1e5), (40, 1.0))]
    (x, a), (y, b) = sides[::-1] if swapped else sides
    given = {"a": a, "b": b, "unbalanced": True, **terms}
    t, exact = tr.solve(x, y, solver="sinkhorn", eps=0.01, **given), tr.solve(x, y, **given)
    assert t.converged
    assert t.plan().sum().item() == pytest.approx(terms.get("mass", 40), rel=2e-3)
    # The entropy of a unit of mass is at most the log of the total.
    assert -0.05 < t.value - exact.value < 40 * 0.01 * 25 or "lam" in terms


@pytest.mark.parametrize("signed", [False, True])
def test_the_gap_is_of_the_value_that_is_returned(limits, signed):
    limits(shortlist_from=0, shortlist_from_without_tree=0)
    x, y = torch.randn(2, 400, 2).double()
    given = {"a": torch.full((400,), 5.0), "b": torch.ones(400), "unbalanced": True}
    costs = torch.cdist(x, y)
    # The shift leaves a value near zero.
    shift = tr.solve_cost(costs, 9, **given).value / 400 - 1e-3 if signed else 0
    t = tr.solve_cost(costs - shift, 9, gap=1e-2, **given)
    assert t.upper - t.lower <= 1e-2 * t.lower.abs()


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn"}, {"cost": torch.cdist}])
def test_a_side_without_points(device, options):
    x, y = torch.zeros(0, 2, device=device, requires_grad=True), torch.rand(3, 2, device=device)
    b = torch.tensor([1.0, 0.0, 3.0], device=device, requires_grad=True)
    t = tr.solve(x, y, 2, b=b, unbalanced=True, **options)
    t.value.backward()
    assert (t.value.item(), b.grad.tolist(), x.grad.shape) == (8, [2, 0, 2], (0, 2))
    assert (t.plan().shape, t.assignment().shape, t.rejected_y.tolist()) == (
        (0, 3),
        (0,),
        [1, 0, 1],
    )
    assert t.apply_plan(y).shape == (0, 2)
    mirrored = tr.solve(y, x, 2, unbalanced=True, **options)
    assert (mirrored.value.item(), mirrored.assignment().tolist()) == (2, [-1] * 3)
    with pytest.raises(ValueError, match=r"x is empty.*unbalanced=True"):
        tr.solve(x, y, 2)


def test_at_equal_totals_the_gradient_is_the_mean_of_both_slopes():
    x, y, b = torch.tensor([0.0, 1.0]).double(), torch.tensor([2.0]).double(), torch.tensor([2.0])
    a = torch.ones(2, dtype=torch.float64, requires_grad=True)
    tr.solve(x, y, 3, a=a, b=b, unbalanced=True).value.backward()
    # More mass on x costs [3, 2], and less saves [-1, -2].
    assert a.grad.tolist() == pytest.approx([1, 0])
