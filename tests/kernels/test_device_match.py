"""`match` by the two GPU kernels, against the CPU and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_robot as tr
from tests.emulator import launcher
from tests.optional import given, settings
from tests.reference import array, seeds
from torch_robot.transport import route

pytest.importorskip("triton")
ON_DEVICE = {"backend": "triton", "validate": False}  # So that the CPU never takes over.


@pytest.fixture(params=["shortest_paths_kernel", "auction_kernel"])
def kernel(request, limits):
    if request.param == "auction_kernel":
        limits(device_paths_side=0)
    return request.param


def ragged_costs(seed, largest):
    """Three padded problems, and a limit."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, largest, size=2)
    costs = rng.normal(size=(3, n, m))
    costs = (3 * costs).round() if rng.random() < 0.3 else costs
    costs[1, rng.integers(n) :], costs[1, :, rng.integers(m) + 1 :] = math.inf, math.inf
    costs[2, rng.random((n, m)) < 0.85] = math.inf
    scale, limit = rng.choice([1, 1, 1e-30, 1e30]), rng.choice([-1, 0.5, 1e6, math.inf])
    dtype = [torch.float32, torch.float64][rng.integers(2)]
    return torch.tensor(costs * scale, dtype=dtype), float(np.float32(limit * scale)), scale


def check_matches(device, seed, largest):
    batch, limit, scale = ragged_costs(seed, largest)
    found = tr.match(batch.to(device), limit, **ON_DEVICE).cpu().numpy()
    limit = min(limit / scale, 1e4)  # That is above what any chain of exchanges costs.
    for costs, columns in zip(array(batch) / scale, found, strict=True):
        gains, rows = np.maximum(limit - costs, 0), np.flatnonzero(columns >= 0)
        best = gains[linear_sum_assignment(gains, maximize=True)].sum()
        assert len(set(columns[rows])) == len(rows)
        assert (costs[rows, columns[rows]] < limit).all()
        assert gains[rows, columns[rows]].sum() == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_ragged_rectangles(device, kernel, seed):
    check_matches(device, seed, largest=30)


@pytest.mark.slow
@settings(max_examples=40)
@given(seed=seeds)
def test_more_and_larger_rectangles(device, kernel, seed):
    check_matches(device, seed, largest=100)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_thin_matrices_are_narrowed_to_the_best_columns(device, kernel, limits, seed, transposed):
    limits(device_side=40)
    rng = np.random.default_rng(seed)
    # All rows like the same columns, so the last of them must take its sixth best.
    costs = rng.normal(size=(3, 1, 90)) + rng.random((3, 6, 1)) * rng.random((3, 1, 90)) / 99
    costs[1, :, 4:], costs[2, rng.random((6, 90)) < 0.9] = math.inf, math.inf
    costs = torch.from_numpy(costs.swapaxes(1, 2) if transposed else costs)
    for limit in (math.inf, -1.5):
        assert torch.equal(
            tr.match(costs.to(device), limit, **ON_DEVICE).cpu(), tr.match(costs, limit)
        )


def test_a_matrix_beyond_the_kernels_indices_is_refused():
    costs = torch.empty(1, 50_000, 50_000, device="meta")
    with pytest.raises(ValueError, match=r"at most 1,073,741,824 pairs.*backend='auto'"):
        route.for_match(costs, "triton", True, route.LIMITS)


def test_the_kernel_that_was_chosen_runs_alone(device, kernel):
    costs = torch.rand(2, 3, 9, 7, device=device)
    tr.match(costs, backend="triton")
    with launcher.recording() as runs:
        found = tr.match(costs, 0.4, backend="triton")
    assert torch.equal(found, tr.match(costs, 0.4, backend="numba"))
    assert device.type == "cuda" or [run.compiled.name for run in runs] == [kernel]
    assert torch.equal(torch.vmap(lambda c: tr.match(c, 0.4, **ON_DEVICE))(costs), found)


@pytest.mark.parametrize("backend", ["numba", "triton"])
@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_a_bad_cost_is_refused_or_forbids_its_pair(device, backend, bad):
    costs = torch.tensor([[bad, 2], [1, 0]], device=device)
    assert tr.match(costs, backend=backend, validate=False).tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"cost_matrix has .* at \(0, 0\)"):
        tr.match(costs, backend=backend)


def test_huge_costs_do_not_hide_small_ones(device, kernel):
    huge = torch.finfo(torch.float64).max
    costs = torch.tensor([[7, huge], [5, huge]], dtype=torch.float64, device=device)
    assert tr.match(costs, backend="triton").tolist() == [1, 0]
    clamped = torch.tensor([[0.9, 0.2], [0.8, 0.9]], device=device).clamp(max=0.7)
    assert tr.match(clamped, 0.7, **ON_DEVICE).tolist() == [1, -1]


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="backend must be one of"):
        tr.match([[1.0]], backend="keops")


def test_one_more_match_is_worth_a_long_chain_of_exchanges(device, kernel):
    costs = torch.full((9, 9), math.inf)
    costs.diagonal().fill_(0.9)
    costs.diagonal(1).fill_(-0.9)
    assert tr.match(costs.to(device), **ON_DEVICE).tolist() == list(range(9))
