"""Ties, duplicates and small problems, which have ways of their own."""

import math

import numba
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import assert_optimal, capped, seeds
from torch_robot.kernels.cpu.assignment import candidates, square
from torch_robot.kernels.cpu.geometry import distances
from torch_robot.transport import route, shortcut
from torch_robot.transport.exact.matrix import dense
from torch_robot.transport.exact.packing import Packing
from torch_robot.transport.exact.plans import blank_plans

MATRICES = {
    "ties": lambda random, n: random.integers(3, size=(n, n)),
    "signed": lambda random, n: random.normal(size=(n, n)),
    "blocked": lambda random, n: np.where(random.random((n, n)) < 0.8, 1e9, random.random((n, n))),
    "triangular": lambda random, n: np.triu(random.random((n, n))),
    "offsets": lambda random, n: (
        random.random((n, n)) + 1e3 * np.add.outer(*random.normal(size=(2, n)))
    ),
    "products": lambda random, n: np.outer(*random.random((2, n))),
}


@pytest.mark.parametrize("kind", MATRICES)
@given(
    seeds,
    st.sampled_from([1, 2, 31, 32, 33, 70, 192, 193, 230, 400]),
    st.sampled_from([0.3, math.inf]),
)
def test_square_matrices_agree_with_scipy(kind, seed, n, lam):
    costs = MATRICES[kind](np.random.default_rng(seed), n).astype(float)
    result, limited = tr.solve_cost(costs, lam), np.minimum(costs, 2 * lam)
    best, (f, g) = limited[linear_sum_assignment(limited)].mean(), result.potentials
    slack = 1e-11 * abs(limited).max()
    assert result.value.item() == pytest.approx(best, abs=slack)
    assert (f.mean() + g.mean()).item() == pytest.approx(best, abs=slack)
    assert (limited - (f[:, None] + g).numpy()).min() >= -slack


def test_rows_of_all_sizes_are_each_optimal_in_one_solve(monkeypatch):
    monkeypatch.setattr(dense, "sharpen", None)
    costs = np.random.default_rng(0).random((12, 12)) * 1e-40 ** np.linspace(0, 4, 12)[:, None]
    expected, free = [], list(range(12))
    for row in costs:  # Each row outweighs all that follow.
        expected.append(free.pop(row[free].argmin()))
    order = np.random.default_rng(1).permutation(12)
    assert tr.solve_cost(costs[order], math.inf).plan().argmax(1).tolist() == [
        expected[i] for i in order
    ]


@numba.njit
def _relist(costs, cap, g, lists):
    candidates.relist(costs, cap, g, 0, lists)


@given(seeds, st.sampled_from([3, 40, 10**9]), st.sampled_from([0.02, 0.5, math.inf]))
def test_a_list_holds_every_column_under_its_bound(seed, levels, cap):
    random = np.random.default_rng(seed)
    costs, g = random.integers(levels, size=1000) / levels, np.full(1024, -np.inf)
    costs[::32] *= seed % 2  # One lane with more good columns than a list has room for.
    g[:1000] = -random.integers(2, size=1000) / 7
    column, count = np.zeros((1, 16), np.uint32), np.zeros(1, np.uint32)
    lists = candidates.Candidates(column, np.zeros((1, 16)), count, np.zeros(1), np.zeros(1024))
    _relist(costs, cap, g, lists)
    listed, limited = column[0, : count[0]], np.minimum(costs, cap)
    assert lists.cost[0, : count[0]].tolist() == limited[listed].tolist()
    assert np.delete(limited - g[:1000], listed).min() == lists.bound[0]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("forbidden", [0, 0.3])
def test_a_guess_shortens_paths_that_would_be_given_up(scale, forbidden):
    random, n = np.random.default_rng(0), 700
    costs = np.outer(*random.random((2, n))) * scale
    costs[random.random((n, n)) < forbidden] = np.inf
    plain, guessed = (blank_plans(np.full((1, 2 * n), n), math.inf) for _ in range(2))
    assert square.solve_dense(costs[None], False, *plain)
    assert not square.solve_dense(costs[None], True, *guessed)
    assert guessed.column[0, :n].tolist() == linear_sum_assignment(costs)[1].tolist()


@pytest.mark.parametrize("huge", [1e9, 1e30, 1e300])
@pytest.mark.parametrize("n", [100, 260])
def test_a_guess_from_huge_costs_takes_no_digits(huge, n):
    random = np.random.default_rng(n)
    costs = np.outer(*random.random((2, n)))
    costs[random.random((n, n)) < 0.2] = np.inf
    best = costs[linear_sum_assignment(costs)].mean()
    value = tr.solve_cost(costs.clip(max=huge), math.inf).value
    assert value.item() == pytest.approx(best, rel=1e-12)


@given(st.integers(1, 100), st.integers(0), st.sampled_from([math.nan, math.inf, -math.inf]))
def test_one_bad_number_is_found_anywhere(n, place, bad):
    values = np.full(n, 3e38, np.float32)
    assert distances.all_finite(values)
    values[place % n] = bad
    assert not distances.all_finite(values)


def test_a_batch_of_short_and_long_paths():
    x, y = torch.randn(2, 3, 260, 2, dtype=torch.float64)
    y[1] += 3
    costs = torch.cdist(x, y) - 1
    expected = [one[linear_sum_assignment(one)].mean() for one in costs.clamp(max=6)]
    assert_close(tr.solve_cost(costs, 3).value, torch.stack(expected))


@given(seeds, st.integers(1, 5), st.booleans(), st.sampled_from([0.4, math.inf]))
def test_equal_points_are_merged(seed, levels, weighted, lam):
    random, sizes, unpack = np.random.default_rng(seed), [], Packing.unpack
    x = torch.from_numpy(random.integers(levels, size=(60, 2))).double()
    y = torch.from_numpy(random.normal(size=(45, 2)).round(seed % 2))
    a, b = (torch.from_numpy(random.dirichlet(np.ones(n))) if weighted else None for n in (60, 45))
    with route.overridden(merged_from=0), pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Packing,
            "unpack",
            lambda own, solved: (sizes.append(solved.quanta.size), unpack(own, solved)),
        )
        result = tr.solve(x, y, lam, a=a, b=b)
    assert sizes == [len(x.unique(dim=0)) + len(y.unique(dim=0))]
    assert_optimal(result, capped(x, y, lam), a, b)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "dim", "p"), [(1, 2, 1), (20, 3, 2), (40, 100, 1), (70, 100, 0.5)])
def test_the_shortcut_gives_the_general_numbers(n, dim, p, dtype):
    x, y = (torch.rand(dim, n, dtype=dtype).T.requires_grad_() for _ in range(2))
    far = torch.cat([x[:-1], x[-1:] + 50 * (n > 1)])
    quick, general = (
        shortcut.euclidean_loss(far, y, 4.0, float(p), None)[0],
        tr.solve(far, y, 4, p=p).value,
    )
    assert_close(quick, general, rtol=0, atol=0)
    slopes = [
        torch.autograd.grad(3 * value, (x, y), retain_graph=True) for value in (quick, general)
    ]
    assert_close(*slopes, rtol=0, atol=0)


@pytest.mark.parametrize("dim", [2, 300])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_the_shortcut_leaves_errors_and_warnings_to_the_general_way(dim, bad):
    loss, x = tr.RobustWassersteinLoss(1), torch.rand(9, dim, requires_grad=True)
    spoilt = x.detach().index_fill(0, torch.tensor(3), bad)
    with pytest.raises(ValueError, match="y has a NaN"):
        loss(x, spoilt)
    with pytest.raises(ValueError, match="x has a NaN"):
        loss(spoilt, x)
    with pytest.warns(tr.ZeroGradientWarning):
        loss(x, x.detach() + 9)


@pytest.mark.parametrize("lam", [0.5, math.inf])
def test_long_lines_in_single_precision(lam):
    x, y = torch.randn(2, 3000).round(decimals=2)
    x[:3] = torch.tensor([-0.0, 1e-42, -1e-42])
    assert tr.solve(x, y, lam).value.item() == pytest.approx(
        tr.solve(x.double(), y.double(), lam).value.item(), rel=1e-6
    )


@settings(max_examples=12)
@given(seed=seeds, lam=st.sampled_from([0.01, 0.3, 3]), p=st.sampled_from([1.5, 2]))
def test_lines_that_start_from_a_coarser_one(seed, lam, p):
    rng = np.random.default_rng(seed)
    x, y = (
        rng.normal(size=(400, 1)),
        rng.normal(rng.choice([0, 1]), size=(rng.choice([400, 333]), 1)),
    )
    x[:40] += rng.choice([-9, 9])
    a = rng.dirichlet(np.ones(400)) if seed % 2 else None
    assert_optimal(tr.solve(x, y, lam, a=a, p=p), capped(x, y, lam, p=p), a, None)
