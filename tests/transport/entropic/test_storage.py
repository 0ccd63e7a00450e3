"""One kernel for a batch that shares its costs, and costs that are stored in part."""

import logging
import math

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import ot
from torch_robot.transport.entropic.backends.fused import Fused

OPTIONS = {"solver": "sinkhorn", "tol": 1e-9}


def histograms(count=6, size=30):
    masses = torch.rand(count + 1, size).double() * (torch.rand(count + 1, size) < 0.7)
    masses /= masses.sum(1, keepdim=True)
    return torch.rand(size, 2).double(), masses[0], masses[1:]


def fields(result, *leaves):
    gradients = torch.autograd.grad(result.value.sum(), leaves)
    f, g = result.potentials
    bounds = result.lower, result.upper
    return (
        result.value,
        result.plan(),
        result.rejected_y,
        f[..., None] + g[:, None],
        bounds,
        gradients,
    )


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("lam", [0.15, math.inf])
def test_one_kernel_gives_what_one_for_each_problem_does(limits, caplog, lam, debias):
    x, a, b = histograms()
    x, b = x.requires_grad_(), b.requires_grad_()
    limits(looped_pairs=0)

    def solved():
        return fields(tr.solve(x, x + 0.1, lam, a=a, b=b, eps=0.02, debias=debias, **OPTIONS), x, b)

    with caplog.at_level(logging.DEBUG, "torch_robot"):
        shared = solved()
    assert "one kernel" in caplog.text
    limits(shared_from=100)
    assert_close(shared, solved(), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "bins", "dtype", "is_shared"),
    [
        (64, 400, torch.float64, True),
        (16, 400, torch.float64, False),
        (128, 400, torch.float32, False),
    ],
)
def test_many_large_histograms_share_a_kernel_by_default(caplog, count, bins, dtype, is_shared):
    grid, b = torch.rand(bins, 2, dtype=dtype), torch.rand(count, bins, dtype=dtype).softmax(1)
    costs = torch.cdist(grid, grid)
    with caplog.at_level(logging.DEBUG, "torch_robot"):
        values = tr.solve_cost(costs, 1, b=b, solver="sinkhorn", eps=0.1).value
    assert ("one kernel" in caplog.text) == is_shared
    alone = tr.solve_cost(costs, 1, b=b[3], solver="sinkhorn", eps=0.1).value
    assert_close(values[3], alone, rtol=1e-3, atol=0)


@pytest.mark.parametrize("offset", [0, -40, 1e4])
def test_one_kernel_needs_no_other_pass(monkeypatch, limits, offset):
    limits(looped_pairs=0)
    monkeypatch.delattr(Fused, "_full_pass")
    x, a, b = histograms()
    costs = torch.cdist(x, x) + offset
    plans = tr.solve_cost(costs, math.inf, a=a, b=b, eps=0.05, **OPTIONS).plan()
    for plan, own in zip(plans, b, strict=True):
        i, j = a > 0, own > 0
        truth = ot.sinkhorn(a[i], own[j], costs[i][:, j] - offset, 0.05, stopThr=1e-12)
        assert_close(plan[i][:, j], truth)


def test_a_kernel_that_underflows_is_left_for_the_log_domain(limits):
    limits(looped_pairs=0)
    x = torch.linspace(0, 1, 20).double()[:, None]
    a, b = (x[:, 0] < 0.2) / 4.0, torch.stack([(x[:, 0] > 0.8) / 4.0, (x[:, 0] < 0.2) / 4.0] * 2)
    result = tr.solve(x, x, math.inf, a=a, b=b, p=2, eps=2e-4, solver="sinkhorn")
    each = [tr.solve(x, x, math.inf, a=a, b=own, p=2, eps=2e-4, solver="sinkhorn") for own in b]
    assert_close(result.value, torch.stack([one.value for one in each]), atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("looped_pairs", [0, 10**6])
def test_shared_costs_may_have_nan_for_padding(limits, looped_pairs):
    limits(looped_pairs=looped_pairs)
    x, a, b = histograms()
    costs = torch.cdist(x, x)
    truth = tr.solve_cost(costs, 0.3, a=a, b=b, eps=0.05, **OPTIONS).value
    costs[a == 0] = math.nan
    assert_close(tr.solve_cost(costs, 0.3, a=a, b=b, eps=0.05, **OPTIONS).value, truth)


@pytest.mark.parametrize("dim", [2, 30])
def test_costs_that_are_stored_in_part(limits, monkeypatch, dim):
    x, y = torch.randn(2, 40, dim).double().requires_grad_(), torch.randn(2, 50, dim).double()

    def solved():
        return fields(tr.solve(x, y, dim / 5, eps=0.2, **OPTIONS), x)

    whole, rows, start = solved(), [], Fused.__init__

    def noting(backend, costs):
        rows.append((costs.problem.shape[1], costs.stored))
        start(backend, costs)

    monkeypatch.setattr(Fused, "__init__", noting)
    limits(stored_bytes=2 * 40 * 50 * 8 * 0.6)
    assert_close(solved(), whole, atol=1e-7, rtol=1e-7)
    assert rows == [(24, True), (16, False), (30, True), (20, False)]
