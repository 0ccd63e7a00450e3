import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import array, assert_optimal, awkward_problem, capped, emd, seeds

lams = st.sampled_from([0.05, 0.5, 1, 3, 1e7, math.inf])


@settings(max_examples=400)
@given(
    seeds,
    lams,
    st.integers(-9, 9),
    st.sampled_from(["euclidean", "manhattan"]),
    st.sampled_from([1, 1, 2, 0.5]),
)
def test_matches_pot_at_every_scale(seed, lam, exponent, cost, p):
    x, y, a, b = awkward_problem(seed)
    x, y, lam = x * 10.0**exponent, y * 10.0**exponent, lam * 10.0 ** (exponent * p)
    result = tr.solve(x, y, lam, a=a, b=b, cost=cost, p=p)
    assert_optimal(result, capped(x, y, lam, cost, p), a, b)


@settings(max_examples=500)
@given(seeds, lams, st.sampled_from([1, 2, 2, 1.3, 4]))
def test_line(seed, lam, p):
    x, y, a, b = awkward_problem(seed, dim=1)
    result = tr.solve(x[:, 0], y[:, 0], lam, a=a, b=b, p=p)
    assert result.method == "line"
    assert_optimal(result, capped(x, y, lam, p=p), a, b)


@given(seeds, st.sampled_from([0.05, 0.5, 3]))
def test_lists_of_near_pairs(limits, seed, lam):
    limits(near_from=0, near_from_without_tree=0, matrix_pairs=0)
    x, y, a, b = awkward_problem(seed)
    assert_optimal(tr.solve(x, y, lam, a=a, b=b), capped(x, y, lam), a, b)


@given(seeds, st.sampled_from([0.2, 1, math.inf]))
def test_matrix_with_negative_entries(seed, lam):
    x, y, a, b = awkward_problem(seed)
    costs = np.random.default_rng(seed).normal(size=(len(x), len(y))).round(1)
    a, b = (None if w is None else (w + 1e-9) / (w + 1e-9).sum() for w in (a, b))
    assert_optimal(tr.solve_cost(costs, lam, a=a, b=b), np.minimum(costs, 2 * lam), a, b)


@pytest.mark.parametrize(("n", "m"), [(700, 700), (600, 450), (40, 900), (1100, 1100)])
@pytest.mark.parametrize(("shift", "lam"), [(2, 3), (0.1, 0.05)])
def test_sizes_that_need_many_rounds(n, m, shift, lam):
    x, y = (cloud.points.double() for cloud in tr.data.gaussian_clouds(n, m, shift=shift))
    assert_optimal(tr.solve(x, y, lam), capped(x, y, lam))


def test_matches_a_linear_program():
    x, y = torch.randn(6, 2).double(), torch.randn(4, 2).double()
    a, b = torch.rand(6).double().softmax(0), torch.rand(4).double().softmax(0)
    marginals = np.vstack([np.kron(np.eye(6), np.ones(4)), np.kron(np.ones(6), np.eye(4))])
    program = linprog(capped(x, y, 0.6).ravel(), A_eq=marginals, b_eq=np.r_[a, b])
    assert tr.solve(x, y, 0.6, a=a, b=b).value.item() == pytest.approx(program.fun, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 100])
def test_single_precision_matches_scipy(device, dim):
    x, y = torch.randn(2, 300, dim, device=device)
    costs = capped(x, y, lam := 0.6 * math.sqrt(dim))
    truth = costs[linear_sum_assignment(costs)].mean()
    assert tr.solve(x, y, lam).value.item() == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 30])
@pytest.mark.parametrize("m", [20, 30])
def test_tight_clusters_far_apart_keep_their_digits(dim, m):
    x, y = torch.randn(20, dim).double(), torch.randn(m, dim).double()
    truth = (emd(capped(x, y, math.inf)) + emd(capped(x + 1e13, y + 1e13, math.inf))) / 2
    result = tr.solve(torch.cat([x, x + 1e13]), torch.cat([y, y + 1e13]), math.inf)
    assert result.value.item() == pytest.approx(truth, rel=1e-9)


def test_cosine_matches_scipy():
    x, y = torch.randn(30, 5).double(), torch.randn(20, 5).double()
    assert_optimal(tr.solve(x, y, 0.2, cost="cosine", p=2), capped(x, y, 0.2, "cosine", 2))


def test_cosine_of_a_zero_vector_is_zero():
    x = torch.zeros(1, 3, requires_grad=True)
    value = tr.solve(x, torch.ones(1, 3), 5, cost="cosine").value
    assert value.item() == pytest.approx(1)
    assert torch.autograd.grad(value, x)[0].eq(0).all()


@given(seeds, st.sampled_from([0.2, 1, 5]))
def test_metric_axioms(seed, lam):
    rng = np.random.default_rng(seed)
    x, y, z = (rng.normal(size=(rng.integers(1, 30), 2)) * rng.uniform(0.3, 3) for _ in range(3))

    def distance(u, v):
        return tr.solve(u, v, lam).value.item()

    assert distance(x, x[::-1]) == 0 < distance(x, y) <= 2 * lam + 1e-12
    assert distance(x, y) == pytest.approx(distance(y, x), rel=1e-12)
    assert distance(x, z) <= distance(x, y) + distance(y, z) + 1e-12


@given(seeds)
def test_grows_with_lam_up_to_w1(seed):
    x, y, a, b = awkward_problem(seed, largest=50)
    values = array(tr.solve(x, y, torch.logspace(-2, 3, 12), a=a, b=b).value)
    assert (np.diff(values) >= -1e-12).all()
    assert values[-1] == pytest.approx(emd(capped(x, y, math.inf), a, b), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(("contamination", "robust", "plain"), [(0, 2.9, 3.0), (0.2, 3.3, 5.3)])
def test_figure_1(contamination, robust, plain):
    draws = [tr.data.gaussian_clouds(contamination=contamination, seed=seed) for seed in range(8)]
    x, y = (torch.stack([draw[side].points for draw in draws]) for side in range(2))
    # The paper shows one sample, with a standard error of about 0.05.
    assert tr.solve(x, y, 3).value.mean().item() == pytest.approx(robust, abs=0.15)
    assert tr.solve(x, y, math.inf).value.mean().item() == pytest.approx(plain, abs=0.25)


@pytest.mark.parametrize("lam", [3, 4, 5])
def test_sensitivity_is_flat_at_the_cap(lam):
    x = torch.randn(1000).double()
    for place in (-1e6, -20, 1.5, 20, 1e6):
        moved = torch.cat([x[:-1], x.new_tensor([place])])
        expected = min(abs(place - x[-1].item()), 2 * lam)
        assert 1000 * tr.solve(x, moved, lam).value.item() == pytest.approx(expected)


def test_a_transpose_from_all_threads_gives_the_optimum(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(731, 731, shift=0.1))
    assert tr.solve(x, y, 3).value.item() == pytest.approx(emd(capped(x, y, 3)), rel=1e-6)
