"""`match`, against SciPy."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import seeds


def assert_best(costs, limit):
    matches = tr.match(costs, limit).numpy()
    rows = np.flatnonzero(matches >= 0)
    paid = costs[rows, matches[rows]].astype(float)
    assert len(set(matches[rows])) == len(rows)
    assert (paid < limit).all()
    cap = min(limit, 1e5)
    best = costs[linear_sum_assignment(np.minimum(costs.astype(float), cap))].astype(float)
    best = best[best < limit]
    assert limit < math.inf or len(paid) == len(best)
    gain = 0 if limit == math.inf else limit
    assert (paid - gain).sum() == pytest.approx((best - gain).sum(), rel=1e-8, abs=1e-8)


@given(seeds, st.sampled_from([math.inf, math.inf, 1, 0, -0.5]), st.sampled_from("fd"))
@settings(max_examples=300)
def test_agrees_with_scipy(seed, limit, dtype):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=rng.integers(1, rng.choice([4, 20, 90]), 2))
    costs = costs.round() if rng.random() < 0.3 else costs
    costs[rng.random(costs.shape) < rng.choice([0, 0.5, 0.95])] = math.inf
    costs[rng.random(len(costs)) < rng.choice([0, 0.5])] = math.inf
    costs[:, rng.random(costs.shape[1]) < rng.choice([0, 0.5])] = math.inf
    assert_best(costs.astype(dtype), limit)


@pytest.mark.parametrize("shape", [(400, 380), (380, 400), (400, 400)])
@pytest.mark.parametrize(("limit", "offset"), [(math.inf, 0), (20, 0), (-80, -100)])
def test_long_paths_between_shifted_clouds(shape, limit, offset):
    x, y = (np.random.default_rng(size).normal(size=(size, 2)) for size in (shape[0], shape[1] + 1))
    assert_best(cdist(x, y[1:] + 3, "sqeuclidean") + offset, limit)


@pytest.mark.parametrize("huge", [1e18, 1e300])
def test_huge_costs_take_no_digits_from_the_rest(huge):
    rng = np.random.default_rng(0)
    costs = rng.random((20, 24))
    costs[:3, 1:] = costs[3:, 0] = huge  # Two of the first three rows must pay it.
    matches = tr.match(costs).numpy()
    best = costs[3:, 1:][linear_sum_assignment(costs[3:, 1:])].sum()
    assert costs[np.arange(3, 20), matches[3:]].sum() == pytest.approx(best, rel=1e-12)
    assert matches[costs[:3, 0].argmin()] == 0


def test_a_ragged_batch_is_its_problems(device):
    costs, counts = torch.rand(2, 3, 12, 5), [[5, 0, 2], [1, 4, 3]]
    padded = costs.where(torch.arange(5) < torch.tensor(counts)[..., None, None], math.inf)
    matches = tr.match(padded.to(device).requires_grad_())
    assert (matches.shape, matches.dtype, matches.device) == ((2, 3, 12), torch.int64, device)
    for i, j in np.ndindex(2, 3):
        rows, columns = linear_sum_assignment(costs[i, j, :, : counts[i][j]])
        assert matches[i, j].cpu()[rows].tolist() == columns.tolist()
        assert (matches[i, j] >= 0).sum() == counts[i][j]


@pytest.mark.parametrize("shape", [(3, 0), (0, 3), (2, 3, 0), (0, 3, 4)])
def test_nothing_to_match(device, shape):
    assert torch.equal(
        tr.match(torch.empty(shape, device=device)).cpu(), torch.full(shape[:-1], -1)
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32, torch.bool])
def test_other_types(dtype):
    assert tr.match(torch.tensor([[1, 0], [0, 1], [1, 1]]).to(dtype).mT).tolist() == [1, 0]


def test_compile_and_vmap():
    torch.compiler.reset()
    costs = torch.rand(4, 6, 3)
    compiled = torch.compile(
        lambda costs: tr.match(2 * costs, 1), fullgraph=True, backend="aot_eager"
    )
    assert torch.equal(compiled(costs), tr.match(costs, 0.5))
    assert torch.equal(torch.vmap(tr.match, 1)(costs), tr.match(costs.transpose(0, 1)))


@pytest.mark.parametrize(
    ("costs", "limit", "message"),
    [
        ([[0, math.nan]], 1, r"cost_matrix has nan at \(0, 1\)"),
        ([[-math.inf]], 1, "cost_matrix has -inf"),
        ([1, 2], 1, "cost_matrix must have shape"),
        ([[1]], math.nan, "limit"),
    ],
)
def test_bad_input_is_named(costs, limit, message):
    with pytest.raises(ValueError, match=message):
        tr.match(costs, limit)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("limit", [0.7, 0.3, 0.9])
def test_costs_that_were_clamped_to_the_limit_are_rejected(device, dtype, limit):
    costs = torch.tensor([[0.1, 5.0], [5.0, 5.0]], dtype=dtype, device=device).clamp(max=limit)
    assert tr.match(costs, limit).tolist() == [0, -1]
    for lam in (limit / 2, torch.tensor(limit / 2, dtype=torch.float64)):
        assert tr.solve_cost(costs, lam).assignment().tolist() == [0, -1]
        assert tr.solve_cost(costs, lam, solver="sinkhorn").rejected_x[1] == 1


@given(seeds, st.sampled_from([np.float32, np.float64]))
@settings(max_examples=300)
def test_the_largest_float_may_stand_for_a_poor_pair(seed, dtype):
    rng = np.random.default_rng(seed)
    costs = rng.integers(1, 30, sorted(rng.integers(1, 5, 2))).astype(dtype)
    costs[rng.random(costs.shape) < 0.6] = rng.choice([np.finfo(dtype).max, 1e20])

    def total(columns):
        return sum(int(costs[i, j]) for i, j in enumerate(columns))

    best = min(map(total, itertools.permutations(range(costs.shape[1]), len(costs))))
    found = tr.match(costs).tolist()
    assert (total(found), min(found) >= 0) == (best, True)


def test_small_matches_take_any_layout():
    costs = np.random.default_rng(0).random((7, 5))
    truth = tr.match(costs, 0.4, backend="numba")
    frozen = costs.copy()
    frozen.flags.writeable = False
    tensor = torch.from_numpy(costs)
    for form in (costs, np.asfortranarray(costs), frozen, tensor.clone().requires_grad_(), tensor):
        assert tr.match(form, 0.4).equal(truth)
    costs[6, 4] = math.nan
    with pytest.raises(ValueError, match=r"nan at \(6, 4\)"):
        tr.match(costs, 0.4)
