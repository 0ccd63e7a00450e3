"""Ties, duplicates and small problems, which have ways of their own."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import assert_optimal, capped, seeds
from torch_robot.transport import route, shortcut
from torch_robot.transport.exact import duplicates, matrix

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
@given(seeds, st.sampled_from([1, 2, 31, 32, 33, 70, 230]), st.sampled_from([0.3, math.inf]))
def test_square_matrices_agree_with_scipy(kind, seed, n, lam):
    costs = MATRICES[kind](np.random.default_rng(seed), n).astype(float)
    result, limited = tr.solve_cost(costs, lam), np.minimum(costs, 2 * lam)
    best, (f, g) = limited[linear_sum_assignment(limited)].mean(), result.potentials
    slack = 1e-11 * abs(limited).max()
    assert result.value.item() == pytest.approx(best, abs=slack)
    assert (f.mean() + g.mean()).item() == pytest.approx(best, abs=slack)
    assert (limited - (f[:, None] + g).numpy()).min() >= -slack


def test_rows_of_all_sizes_are_each_optimal_in_one_solve(monkeypatch):
    monkeypatch.setattr(matrix, "_sharpen", None)
    costs = np.random.default_rng(0).random((12, 12)) * 1e-40 ** np.linspace(0, 4, 12)[:, None]
    expected, free = [], list(range(12))
    for row in costs:  # Each row outweighs all that follow.
        expected.append(free.pop(row[free].argmin()))
    order = np.random.default_rng(1).permutation(12)
    assert tr.solve_cost(costs[order], math.inf).plan().argmax(1).tolist() == [
        expected[i] for i in order
    ]


def test_a_batch_of_short_and_long_paths():
    x, y = torch.randn(2, 3, 260, 2, dtype=torch.float64)
    y[1] += 3
    costs = torch.cdist(x, y) - 1
    expected = [one[linear_sum_assignment(one)].mean() for one in costs.clamp(max=6)]
    assert_close(tr.solve_cost(costs, 3).value, torch.stack(expected))


@given(seeds, st.integers(1, 5), st.booleans(), st.sampled_from([0.4, math.inf]))
def test_equal_points_are_merged(seed, levels, weighted, lam):
    random, calls, hand_down = np.random.default_rng(seed), [], duplicates._hand_down
    x = torch.from_numpy(random.integers(levels, size=(60, 2))).double()
    y = torch.from_numpy(random.normal(size=(45, 2)).round(seed % 2))
    a, b = (torch.from_numpy(random.dirichlet(np.ones(n))) if weighted else None for n in (60, 45))
    with route.overridden(merged_from=0), pytest.MonkeyPatch.context() as patch:
        patch.setattr(duplicates, "_hand_down", lambda *given: calls.append(hand_down(*given)))
        result = tr.solve(x, y, lam, a=a, b=b)
    assert calls
    assert_optimal(result, capped(x, y, lam), a, b)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "dim", "p"), [(1, 2, 1), (20, 3, 2), (40, 100, 1), (70, 100, 0.5)])
def test_the_shortcut_gives_the_general_numbers(n, dim, p, dtype):
    x, y = (torch.rand(dim, n, dtype=dtype).T.requires_grad_() for _ in range(2))
    far = torch.cat([x[:-1], x[-1:] + 50 * (n > 1)])
    quick, general = shortcut.euclidean_loss(far, y, 4.0, p), tr.solve(far, y, 4, p=p).value
    assert_close(quick, general, rtol=0, atol=0)
    slopes = [
        torch.autograd.grad(3 * value, (x, y), retain_graph=True) for value in (quick, general)
    ]
    assert_close(*slopes, rtol=0, atol=0)


def test_the_shortcut_leaves_errors_and_warnings_to_the_general_way():
    loss, x = tr.RobustWassersteinLoss(1), torch.rand(9, 2, requires_grad=True)
    with pytest.raises(ValueError, match="y has a NaN"):
        loss(x, x.detach().index_fill(0, torch.tensor(3), math.nan))
    with pytest.warns(tr.ZeroGradientWarning):
        loss(x, x.detach() + 9)


@pytest.mark.parametrize("lam", [0.5, math.inf])
def test_long_lines_in_single_precision(lam):
    x, y = torch.randn(2, 3000).round(decimals=2)
    x[:3] = torch.tensor([-0.0, 1e-42, -1e-42])
    assert tr.solve(x, y, lam).value.item() == pytest.approx(
        tr.solve(x.double(), y.double(), lam).value.item(), rel=1e-6
    )
