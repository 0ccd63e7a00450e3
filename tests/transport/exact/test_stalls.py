"""Problems on which one method stalls. Steps are counted, since they do not vary as time does."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import assert_optimal, awkward_problem, capped, emd, seeds
from torch_robot.transport import route
from torch_robot.transport.exact.multiscale import host_search, list_solver, shortlist

SHORTLIST = {"matrix_pairs": 0, "listed_pairs": 0, "coarsest_side": 8}


# The work that the simplex and push-relabel are first expected to need, in each solve of a list.
EXPECTED_WORK = {"simplex": (0, math.inf), "push-relabel": (math.inf, 1), "in turns": (0, 1)}


@pytest.fixture(params=EXPECTED_WORK)
def list_method(request, monkeypatch):
    solve = list_solver.ListSolver.solve

    def with_expectations(solver, *arguments):
        solver._by_simplex, solver._by_pushes = EXPECTED_WORK[request.param]
        return solve(solver, *arguments)

    monkeypatch.setattr(list_solver.ListSolver, "solve", with_expectations)


@settings(max_examples=25)
@given(seed=seeds, lam=st.sampled_from([0.3, 2, math.inf]), p=st.sampled_from([0.5, 1, 1.5, 3]))
def test_each_solver_of_a_list_is_exact(list_method, seed, lam, p):
    x, y, a, b = awkward_problem(seed, dim=2 + seed % 2 * 10)
    with route.overridden(**SHORTLIST):
        result = tr.solve(x, y, lam, a=a, b=b, p=p)
    assert_optimal(result, capped(x, y, lam, p=p), a, b)


@settings(max_examples=25)
@given(seed=seeds, mass=st.sampled_from([0.01, 0.5, 0.85, 1.0]), unbalanced=st.booleans())
def test_the_shortlist_moves_a_given_mass(list_method, seed, mass, unbalanced):
    x, y, a, b = awkward_problem(seed, dim=2 + seed % 2 * 10)
    if unbalanced:
        a = 3 * (np.full(len(x), 1 / len(x)) if a is None else a)
    terms = {"mass": mass, "a": a, "b": b, "unbalanced": unbalanced, "p": 2}
    truth = tr.solve(x, y, **terms)  # A solve of the matrix, which other tests hold to an LP.
    with route.overridden(**SHORTLIST, mass_pairs=0):
        result = tr.solve(x, y, **terms)
    plan, costs, (f, g) = (
        result.plan(),
        torch.from_numpy(capped(x, y, math.inf, p=2)),
        result.potentials,
    )
    assert result.method == "shortlist"
    close = {"atol": 1e-10 * (1 + costs.max().item()), "rtol": 1e-9}
    assert_close([result.value, (plan * costs).sum()], [truth.value] * 2, **close)
    assert plan.sum().item() == pytest.approx(mass)
    assert (f[:, None] + g - costs).max() <= close["atol"]
    at_lam = tr.solve(x, y, result.lam + 1e-12, a=a, b=b, unbalanced=unbalanced, p=2).value
    unmoved = (4 if unbalanced else 2) - 2 * mass
    assert_close(at_lam, result.value + result.lam * unmoved, **close)


@pytest.mark.parametrize(("m", "dim"), [(29, 5), (100, 2), (18, 32)])
def test_tolerances_do_not_fall_below_the_rounding_of_far_points(list_method, m, dim):
    x, y, a = (
        torch.randn(8192, dim).double(),
        torch.randn(m, dim).double(),
        torch.rand(8192).double(),
    )
    x[:1638] += 1e4
    result = tr.solve(x, y, math.inf, a=a / a.sum(), p=3, solver="exact", max_iter=3_000_000)
    assert result.method == "shortlist"
    truth = emd(capped(x, y, math.inf, p=3) / 1e12, a / a.sum())
    assert result.value.item() / 1e12 == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 32])
def test_collinear_clouds_are_handed_over(limits, dim):
    limits(low_rank_from=math.inf)
    x, y = torch.randn(1500, 1).double(), torch.randn(1470, 1).double() + 1
    result = tr.solve(x.expand(-1, dim), y.expand(-1, dim), math.inf, p=2)
    assert result.method == "shortlist and simplex"
    assert_close(result.value, dim * tr.solve(x, y, math.inf, p=2).value)
    assert result.iterations < 150 * len(x)


@given(seed=seeds, offset=st.sampled_from([0, -5]), lam=st.sampled_from([0.4, math.inf]))
@settings(max_examples=25)
def test_any_method_on_a_matrix_can_be_stopped(seed, offset, lam):
    x, y, a, b = awkward_problem(seed)
    costs = capped(x, y, math.inf) + offset
    with route.overridden(budget_from=0, work_per_pair=seed % 8):
        result = tr.solve_cost(costs, lam, a=a, b=b)
    assert_optimal(result, np.minimum(costs, 2 * lam), a, b)


def test_match_on_a_matrix_of_rank_one():
    costs = torch.rand(1000, 1).double() * torch.rand(1, 1250).double()
    truth = costs[linear_sum_assignment(costs)].sum()
    assert_close(costs[torch.arange(1000), tr.match(costs)].sum(), truth)


@pytest.mark.parametrize("lam", [1, math.inf])
def test_tight_clusters_keep_their_detail(limits, lam):
    """The first has a surplus of x and the second one of y, unless there is no cap."""
    limits(**SHORTLIST)
    sizes = [(120, 100), (90, 110)] if lam == 1 else [(101, 101), (90, 90)]
    near = [[1e-8 * torch.randn(size, 2).double() for size in pair] for pair in sizes]
    x, y = (torch.cat([near[0][k], near[1][k] + 10]) for k in range(2))
    costs = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist") ** 2
    blocks = costs[: sizes[0][0], : sizes[0][1]], costs[sizes[0][0] :, sizes[0][1] :]
    truth = sum(block[linear_sum_assignment(block * 1e16)].sum() for block in blocks) / len(x)
    result = tr.solve(x, y, lam, p=2)
    assert ((result.plan(kept=True) * costs).sum() / truth).item() == pytest.approx(1)
    assert_optimal(result, costs.clamp(max=2 * lam).numpy())


@given(seeds, st.sampled_from([0.02, 0.3, 5]), st.sampled_from([0, 1, 9]))
def test_points_of_one_mass_on_the_line(seed, lam, decimals):
    random = np.random.default_rng(seed)
    x, y = torch.from_numpy(random.standard_t(2, (2, random.integers(1, 80), 1)).round(decimals))
    assert_optimal(tr.solve(x, y + seed % 2, lam), capped(x, y + seed % 2, lam))


def test_a_far_cluster_takes_few_rounds(limits, monkeypatch):
    limits(**SHORTLIST)
    angles, rounds, improve = (
        2 * math.pi * torch.rand(3960).double(),
        [],
        shortlist._Rounds._improve,
    )
    x, y = torch.stack([angles.cos(), angles.sin()], 1).split([2000, 1960])
    x[:400] += 1e4
    monkeypatch.setattr(
        shortlist._Rounds,
        "_improve",
        lambda own, found: (rounds.append(own._final), improve(own, found)),
    )
    tr.solve(x, y, math.inf)
    assert sum(rounds) <= 13


@pytest.mark.parametrize("dim", [3, 8])
def test_a_large_level_gets_the_quicker_solver(limits, monkeypatch, dim):
    """Push-relabel suits its first round, and the simplex the later ones."""
    limits(**SHORTLIST)
    work, solve = [], list_solver.ListSolver.solve

    def counted(solver, *arguments):
        found = solve(solver, *arguments)
        work.append(solver.watch.work)
        return found

    monkeypatch.setattr(list_solver.ListSolver, "solve", counted)
    tr.solve(torch.randn(4000, dim), torch.randn(3920, dim), math.inf, p=2)
    assert work[-1] < 30_000 * 7920


def test_tiles_are_kept_between_rounds_as_far_as_they_fit(limits, monkeypatch):
    limits(**SHORTLIST)
    x, y = torch.randn(300, 12).double(), torch.randn(280, 12).double()
    computed, cost_array, counts = [], host_search.cost_array, []
    monkeypatch.setattr(host_search, "cost_array", lambda p: computed.append(p) or cost_array(p))
    monkeypatch.setattr(host_search, "_TILE", 64**2)
    monkeypatch.setattr(host_search, "_TILE_WIDTH", 64)
    for share in (0, 0.5, 1):
        monkeypatch.setattr(host_search, "_KEPT_BYTES", share * 8 * 300 * 280)
        assert_optimal(tr.solve(x, y, 2), capped(x, y, 2))
        counts.append(len(computed))
        computed.clear()
    assert counts[0] > counts[1] > counts[2]


def test_a_mass_between_collapsed_clouds_skips_the_auction():
    x, y = torch.randn(2048, 12).double() / 100, torch.randn(2048, 12).double() + 10
    result = tr.solve(x, y, mass=0.5)
    assert result.method == "shortlist"
    assert_close(result.value + result.lam, tr.solve(x, y, result.lam).value)
