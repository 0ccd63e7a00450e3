"""Padding and equal points, which the kernels pack away for a whole batch at once."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import capped, emd, seeds
from torch_robot.transport import route
from torch_robot.transport.exact.packing import Packing


def ragged(random, batch, size, dim, even):
    """Clouds with equal points, and weights with zeros anywhere. The padding is NaN."""
    points = random.normal(size=(batch, size, dim))
    for cloud in points[::2]:
        cloud[:] = cloud[random.integers(3, size=size)]
    present = random.random((batch, size)) < random.random((batch, 1))
    present[np.arange(batch), random.integers(size, size=batch)] = True
    weights = present * (1 if even else random.random((batch, size)))
    points[~present] = np.nan
    return torch.from_numpy(points), torch.from_numpy(weights / weights.sum(1, keepdims=True))


def assert_each_optimal(result, costs, a, b):
    plans, (f, g), rejected = result.plan().numpy(), result.potentials, result.rejected_x
    kept = result.plan(kept=True).sum(2)
    assert_close(kept + rejected * a, a)
    for k, plan in enumerate(plans):
        i, j = a[k].nonzero()[:, 0], b[k].nonzero()[:, 0]
        own = np.ascontiguousarray(costs[k][np.ix_(i, j)])
        truth = emd(own, a[k, i], b[k, j])
        found = result.value[k], (plan[np.ix_(i, j)] * own).sum(), f[k] @ a[k] + g[k] @ b[k]
        np.testing.assert_allclose(found, truth, atol=1e-10)
        np.testing.assert_allclose([*plan.sum(1), *plan.sum(0)], [*a[k], *b[k]], atol=1e-13)
        assert (f[k, i, None] + g[k, j]).sub(torch.from_numpy(own)).max() < 1e-10


@settings(max_examples=30)
@given(seeds, st.sampled_from([1, 2, 70]), st.booleans(), st.sampled_from([0.5, math.inf]))
@pytest.mark.parametrize("budget_from", [2**20, 0], ids=["at once", "in turn"])
def test_ragged_clouds(budget_from, seed, dim, even, lam):
    random, lam = np.random.default_rng(seed), lam * dim
    (x, a), (y, b) = (ragged(random, 6, size, dim, even) for size in (20, 26))
    p = random.choice([1, 2]).item()
    with route.overridden(merged_from=0, budget_from=budget_from):
        result = tr.solve(x, y, lam, a=a, b=b, p=p)
    costs = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist") ** p
    assert_each_optimal(result, costs.clamp(max=2 * lam).numpy(), a, b)


@settings(max_examples=30)
@given(seeds, st.booleans(), st.sampled_from([0, -3]), st.sampled_from([0.2, math.inf]))
def test_histograms_with_one_matrix(seed, even, offset, lam):
    random = np.random.default_rng(seed)
    a, b = (ragged(random, 8, size, 1, even)[1] for size in (12, 15))
    costs = random.random((12, 15)) + offset
    result = tr.solve_cost(costs, lam, a=a, b=b)
    assert_each_optimal(result, [np.minimum(costs, 2 * lam)] * 8, a, b)


def test_a_ragged_batch_is_not_taken_apart(monkeypatch):
    monkeypatch.delattr(Packing, "alone")
    (x, a), (y, b) = (ragged(np.random.default_rng(k), 50, 30, 2, True) for k in range(2))
    y[:20], b[:20] = x[:20] + 1, a[:20]
    result = tr.solve(x, y, 1, a=a, b=b)
    assert result.method == "assignment and simplex"


def test_equal_points_are_merged_in_a_batch():
    x, y = torch.randn(2, 2, 400, 2).double()
    x[0] = x[0, torch.arange(400) % 5]
    result = tr.solve(x, y, 1)
    assert result.method == "assignment and simplex"  # Only merging makes the sizes differ.
    assert result.value.tolist() == pytest.approx([emd(capped(x[k], y[k], 1)) for k in range(2)])


def test_padding_in_many_dimensions_keeps_its_price_after_the_points_change():
    x, y = torch.randn(2, 3, 6, 80).double()
    a = torch.tensor([0.5, 0.25, 0.25, 0, 0, 0]).double()
    result, costs = tr.solve(x, y, 9, a=a), torch.cdist(x, y)
    x.zero_()
    f, g = result.potentials
    assert_close(f, (costs - g[:, None]).amin(2))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_small_batches_in_many_dimensions_at_any_scale(scale):
    x, y = torch.randn(2, 5, 7, 100)
    y[:, 0] = x[:, 3]
    truth = [emd(capped(u.double(), v.double(), math.inf)) for u, v in zip(x, y, strict=True)]
    found = tr.solve(x * scale, y * scale, math.inf, a=[1 / 7] * 7).value / scale
    assert found.tolist() == pytest.approx(truth, rel=1e-5)


def test_detail_in_one_problem_of_a_ragged_batch():
    costs = torch.rand(3, 9, 9).double()
    a = torch.tensor([0.1, 0.2, 0.3, 0.15, 0.25, 0, 0, 0, 0]).double()
    costs[1, 0] = 1e18
    plan = tr.solve_cost(costs, math.inf, a=a).plan()[1]
    costs[1, 0] = 0
    assert (plan * costs[1]).sum().item() == pytest.approx(emd(costs[1].numpy(), a))
