"""Costs and weights of very different sizes in one problem."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, st
from tests.reference import array, awkward_weights, capped, embed, emd, seeds, uniform

floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture(params=["matrix", "list"])
def lam_for(request, limits):
    """No cap, or for the list of near pairs the least one that does not bind."""
    if request.param == "list":
        limits(near_from=0, near_from_without_tree=0, matrix_pairs=0)
    return lambda costs: math.inf if request.param == "matrix" else 2.0 * float(abs(costs).max())


def best(costs):
    return costs[linear_sum_assignment(costs)].sum()


def spent(result, costs):
    return (array(result.plan()) * costs).sum() * len(costs)


@floats
@pytest.mark.parametrize("huge", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("transpose", [False, True])
def test_one_huge_row_leaves_the_others_optimal(lam_for, dtype, huge, transpose):
    costs = np.random.default_rng(0).random((30, 30)).astype(dtype)
    others = costs.astype(float)
    costs[7], others[7] = huge, 0
    result = tr.solve_cost(costs.T if transpose else costs, lam_for(costs))
    assert spent(result, others.T if transpose else others) == pytest.approx(best(others))


@floats
def test_a_forbidden_row_under_a_huge_cap(lam_for, dtype):
    costs = np.random.default_rng(0).random((30, 30)).astype(dtype)
    others = costs.astype(float)
    costs[7], others[7] = math.inf, 0
    result = tr.solve_cost(costs, 1e30)
    assert spent(result, others) == pytest.approx(best(others))
    assert result.rejected_x.tolist() == [k == 7 for k in range(30)]
    assert result.value.item() == pytest.approx(2e30 / 30)


@floats
@pytest.mark.parametrize("lam", [None, 0.03])
def test_one_hugely_negative_entry(lam_for, dtype, lam):
    costs = np.random.default_rng(0).random((30, 30)).astype(dtype)
    costs[0, 0] = -1e18
    result, cap = tr.solve_cost(costs, lam or lam_for(costs)), 2 * (lam or math.inf)
    others = np.minimum(costs[1:, 1:].astype(float), cap)
    assert spent(result, np.pad(others, (1, 0))) == pytest.approx(best(others))
    at_cap = (array(result.plan()) * (costs >= cap)).sum(1) * 30
    np.testing.assert_allclose(array(result.rejected_x), at_cap, atol=1e-6)


@floats
@pytest.mark.parametrize("dim", [1, 2, 20])
def test_a_far_outlier_without_a_cap(dtype, dim):
    x, y = np.random.default_rng(0).normal(size=(2, 30, dim)).astype(dtype)
    x[0, 0] = 1e8
    plan, taken = array(tr.solve(x, y, math.inf, p=2).plan()), y[:, 0].argmax()
    others = capped(x[1:], np.delete(y, taken, 0), math.inf, p=2)
    assert plan[0].argmax() == taken
    assert 30 * (np.delete(plan[1:], taken, 1) * others).sum() == pytest.approx(best(others))


@pytest.mark.parametrize("shift", [300, 1e4])
def test_moving_a_single_precision_cloud_keeps_the_plan(shift):
    x, y = torch.randn(2, 60, 2)
    moved = y + shift
    expected = tr.solve(x.double(), moved.double() - shift, math.inf, p=2).plan()
    assert_close(tr.solve(x, moved, math.inf, p=2).plan(), expected.float())


@given(seeds)
def test_offsets_of_rows_and_columns_change_no_plan(lam_for, seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 40, size=2)
    m = n if rng.random() < 0.5 else m
    a, b = awkward_weights(rng, n), awkward_weights(rng, m)
    # Integers of up to 50 bits, so that the offsets are added without rounding.
    plain, bits = rng.integers(1000, size=(n, m)).astype(float), rng.integers(20, 50)
    rows, columns = (rng.integers(-(2**bits), 2**bits, size) * rng.integers(2) for size in (n, m))
    costs = plain + rows[:, None] + columns
    plan = array(tr.solve_cost(costs, lam_for(costs), a=a, b=b).plan())
    np.testing.assert_allclose(plan.sum(1), uniform(a, n), atol=1e-9)
    assert (plan * plain).sum() == pytest.approx(emd(plain, a, b), rel=1e-8, abs=1e-6)


@given(seeds, st.integers(2, 5))
def test_blocks_at_any_scales_are_each_optimal(seed, count):
    rng = np.random.default_rng(seed)
    blocks = rng.random((count, 6, 6)) * 10.0 ** rng.uniform(-100, 100, (count, 1, 1))
    costs = np.full((count, 6, count, 6), 1e110)
    costs[range(count), :, range(count)] = blocks
    plan = array(tr.solve_cost(costs.reshape(6 * count, -1), math.inf).plan()).reshape(costs.shape)
    for k, block in enumerate(blocks):
        assert 6 * count * (plan[k, :, k] * block).sum() == pytest.approx(best(block), 1e-9, 0)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("weight", "place", "p", "lam"),
    [
        (1e-30, 1e10, 2, math.inf),
        (1e-30, 1e20, 2, math.inf),
        (1e-17, 1e17, 1, math.inf),
        (1e-30, 1e20, 2, 1e29),
    ],
)
def test_a_far_point_of_tiny_weight(dim, weight, place, p, lam):
    x, y = embed([0, place], dim, dtype=torch.float64), embed([1], dim, dtype=torch.float64)
    expected = pytest.approx(1 + weight * min(place**p, 2 * lam), rel=1e-9)
    assert tr.solve(x, y, lam, a=[1, weight], p=p).value.item() == expected
    result = tr.solve(y, x, lam, b=[1, weight], p=p)
    assert result.value.item() == expected
    assert result.plan()[0, 1].item() == pytest.approx(weight, abs=1e-18 * (lam < math.inf))
    assert result.rejected_y.tolist() == [0, lam < math.inf]


def test_tiny_weights_on_both_sides_cancel_as_far_as_they_go():
    x, y = [[0, 0], [1e15, 0], [0, 1e20]], [[1, 0], [1e15, 0], [0, 1e20]]
    result = tr.solve(x, y, math.inf, a=[1, 1e-30, 5e-40], b=[1, 3e-30, 1e-40], p=2)
    assert result.value.item() == pytest.approx(1 + 2 + 4, rel=1e-9)


@pytest.mark.parametrize("cost", ["euclidean", "cosine", "callable", "matrix"])
@pytest.mark.parametrize("lam", [0.4, math.inf])
def test_a_massless_point_has_the_price_of_adding_mass(device, cost, lam):
    x, y = (torch.randn(size, 2, dtype=torch.float64, device=device) for size in (9, 7))
    a, b = (torch.rand(size, dtype=torch.float64, device=device) for size in (9, 7))
    a[:2] = b[:2] = 0
    weights = {"a": a / a.sum(), "b": b / b.sum()}
    costs = capped(x, y, lam, cost if cost == "cosine" else "euclidean")
    if cost == "matrix":
        costs = np.minimum(capped(x, y, math.inf) - 2, 2 * lam)
        result = tr.solve_cost(torch.cdist(x, y) - 2, lam, **weights)
    else:
        result = tr.solve(x, y, lam, cost=torch.cdist if cost == "callable" else cost, **weights)
    x += 5  # The potentials are worked out later, but for the points as they were.
    f, g = map(array, result.potentials)
    np.testing.assert_allclose(f, (costs - g)[:, 2:].min(1), atol=1e-12)
    np.testing.assert_allclose(g, (costs - f[:, None]).min(0), atol=1e-12)


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
@pytest.mark.parametrize("lam", [2, math.inf])
def test_padding_without_a_place_has_finite_potentials(solver, lam):
    options = {"a": [1, 0], "b": [0, 1], "solver": solver}
    points = tr.solve([0, math.nan], [math.inf, 1], lam, **options)
    matrix = tr.solve_cost([[math.nan, 1], [math.nan, math.nan]], lam, **options)
    assert torch.cat([*points.potentials, *matrix.potentials]).isfinite().all()
