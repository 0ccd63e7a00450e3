"""The routing function, asked directly. Fake tensors stand in for a GPU's."""

import contextlib
import math
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_robot as tr
from tests.reference import assert_optimal, capped, gradients
from torch_robot.transport import dispatch
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import USUAL, Options, check_options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Method, choose


def route_of(n, dim, lam=math.inf, batch=1, device="cpu", limits=Limits(), **options):  # noqa: B008
    x, y = (torch.rand(batch, n, dim, device=device) for _ in range(2))
    return choose(Problem((batch, n, n), lam, x=x, y=y), check_options(options), limits)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({"n": 100, "dim": 2}, (Method.SHORTEST_PATHS, "numba")),
        ({"n": 600, "dim": 20, "lam": 1.0}, (Method.AUCTION, "numba")),
        ({"n": 10**5, "dim": 1}, (Method.SORTING, "numba")),
        ({"n": 2000, "dim": 3, "lam": 0.02}, (Method.LISTED_PAIRS, "numba")),
        ({"n": 99, "dim": 2, "solver": "sinkhorn"}, (Method.STORED_SINKHORN, "numba")),
        ({"n": 10**4, "dim": 2, "backend": "torch"}, (Method.STREAMED_SINKHORN, "torch")),
        (
            {"n": 3000, "dim": 3, "lam": 0.02, "solver": "sinkhorn"},
            (Method.LISTED_SINKHORN, "numba"),
        ),
    ],
)
def test_on_the_cpu(problem, expected):
    assert route_of(**problem)[:2] == expected


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1023, 1024), (100, 8191), (8191, 2)])
@pytest.mark.parametrize("dim", [1, 2, 50])
def test_the_shortcut_for_small_problems_agrees_with_the_rules(n, m, dim):
    problem = Problem((1, n, m), 1e-3, x=torch.rand(1, n, dim), y=torch.rand(1, m, dim))
    assert Limits().is_small(n, m)
    assert choose(problem, USUAL, Limits()) == choose(problem, Options(), Limits())


@pytest.mark.parametrize("place", ["cpu", "cuda", "mps"])
@pytest.mark.parametrize(
    ("n", "solver", "gap"),
    [(8192, "exact", 0), (8193, "exact", 1e-4), (2**20, "exact", 1e-4), (2**20 + 1, "sinkhorn", 0)],
)
def test_auto_has_one_rule_on_every_device(place, n, solver, gap):
    with FakeTensorMode():
        route = route_of(n, 2, device=place)
    assert (route.solver, route.gap) == (solver, gap)


@pytest.mark.parametrize(
    "option", [{"eps": 0.1}, {"debias": True}, {"tol": 1e-3}, {"init": None}], ids=str
)
def test_sinkhorns_options_bring_it_in_where_the_last_digit_ends(limits, option):
    limits(exact_pairs=100**2)
    for n, solver in ((100, "exact"), (101, "sinkhorn")):
        x, y = torch.rand(2, n, 3)
        given = {"init": tr.solve(x, y, 1, solver="sinkhorn")} if "init" in option else option
        unused = pytest.warns(UserWarning, match=f"{next(iter(option))} had no effect")
        with unused if solver == "exact" else contextlib.nullcontext():
            assert tr.solve(x, y, 1, **given).solver == solver


def test_one_more_point_does_not_change_the_meaning():
    x, y = torch.randn(2, 8193, 2)
    below, above = (tr.solve(x[:n], y[:n], 1) for n in (8192, 8193))
    assert below.lower == below.upper
    assert above.upper - above.lower <= 1e-4 * above.lower
    assert above.value.item() == pytest.approx(below.value.item(), rel=0.01)


@pytest.mark.parametrize(("dim", "p"), [(2, 2), (16, 1)])
def test_the_default_gap_gives_the_exact_gradient(limits, dim, p):
    x, y = torch.randn(2, 1500, dim)
    x[:150] += 1000
    exact = gradients(lambda x: tr.solve(x, y, 500, p=p).value, x)[1]
    limits(exact_pairs=0, shortlist_from=0, shortlist_from_without_tree=0)
    assert tr.solve(x, y, 500, p=p).method == "shortlist"
    found = gradients(lambda x: tr.solve(x, y, 500, p=p).value, x)[1]
    assert torch.cosine_similarity(found.flatten(), exact.flatten(), 0) > 0.995


def test_a_mask_on_a_large_grid_is_at_zero_from_itself():
    grid = torch.cartesian_prod(*[torch.arange(91.0)] * 2)
    mask = ((grid - 45).norm(dim=1) < 4.6).float()
    result = tr.solve(grid, grid, 3, a=mask / 69, b=mask / 69)
    assert (result.value, result.method) == (0, "assignment")


def test_sinkhorn_unasked_warns_if_it_may_be_far_off(limits):
    limits(exact_pairs=0, gap_side=99)
    x, y = torch.randn(2, 300, 2)
    assert tr.solve(x, y + 5, 9).solver == "sinkhorn"
    assert tr.solve(x, x + 0.01, 9, eps=0.01).solver == "sinkhorn"
    with pytest.warns(tr.ConvergenceWarning, match="more than 5% off.*gap=1e-3"):
        tr.solve(x, x + 0.01, 9)


@pytest.mark.parametrize(
    "options",
    [{"gap": -1}, {"gap": math.nan}, {"solver": "sinkhorn"}, {"eps": 1}, {"backend": "geomloss"}],
    ids=str,
)
def test_a_gap_that_means_nothing_is_refused(options):
    with pytest.raises(ValueError, match="gap"):
        tr.RobustWassersteinLoss(1, **{"gap": 0.1} | options)


@pytest.mark.parametrize(
    ("problem", "backend"),
    [
        ({"n": 128, "dim": 2, "batch": 64}, "triton"),
        ({"n": 128, "dim": 2, "batch": 2}, "numba"),
        ({"n": 128, "dim": 1, "batch": 64}, "numba"),
        ({"n": 128, "dim": 2, "batch": 64, "limits": replace(Limits(), compiled=())}, "numba"),
        ({"n": 2048, "dim": 30}, "numba"),
        ({"n": 2048, "dim": 3, "batch": 32}, "triton"),
        ({"n": 2048, "dim": 30, "batch": 32}, "triton"),
        ({"n": 2048, "dim": 30, "batch": 33}, "numba"),
        ({"n": 4097, "dim": 3, "batch": 32}, "numba"),
        ({"n": 16, "dim": 3, "batch": 32}, "numba"),
        ({"n": 2049, "dim": 12}, "triton"),
        ({"n": 2049, "dim": 12, "limits": Limits(compiled=("keops",))}, "keops"),
        ({"n": 2049, "dim": 12, "limits": Limits(compiled=())}, "torch"),
        ({"n": 2049, "dim": 16}, "torch"),
        ({"n": 10**5, "dim": 3}, "numba"),
        ({"n": 10**5, "dim": 3, "gap": 0.01, "backend": "triton"}, "triton"),
        ({"n": 10**4, "dim": 3, "solver": "sinkhorn"}, "triton"),
        ({"n": 10**4, "dim": 784, "solver": "sinkhorn"}, "torch"),
        (
            {"n": 10**4, "dim": 3, "solver": "sinkhorn", "limits": Limits(compiled=("keops",))},
            "keops",
        ),
    ],
)
def test_on_a_gpu(problem, backend):
    with FakeTensorMode():
        assert route_of(device="cuda", **problem).backend == backend


def test_the_costs_are_sampled_once(limits, monkeypatch):
    calls, estimate = [], near_pairs.estimate_share
    monkeypatch.setattr(near_pairs, "estimate_share", lambda p: calls.append(p) or estimate(p))
    limits(exact_pairs=0, near_from=0)
    assert tr.solve(*torch.rand(2, 300, 3), 0.03).solver == "exact"
    assert len(calls) == 1


def test_a_sample_that_misses_the_near_pairs_does_no_harm(limits, monkeypatch):
    monkeypatch.setattr(near_pairs, "estimate_share", lambda problem: 0.0)
    limits(near_from=0, listed_pairs=10)
    x, y = torch.rand(2, 50, 2).double()
    assert_optimal(tr.solve(x, y, 0.3), capped(x, y, 0.3))


def test_padding_does_not_count_towards_the_size(limits):
    limits(matrix_pairs=100, listed_pairs=0)
    x, weights = torch.randn(50, 2), (torch.arange(50) < 10) / 10
    assert tr.solve(x, x, 9, a=weights, b=weights, solver="exact").value == 0


def test_the_route_says_why(caplog):
    with caplog.at_level("DEBUG", "torch_robot"):
        tr.solve(torch.rand(5, 2), torch.rand(4, 2), 1)
    assert "(1, 5, 4) by the network simplex. The points differ in number" in caplog.text


def test_every_method_has_a_solver():
    assert set(dispatch._SOLVERS) == set(Method) - {Method.DEVICE_PATHS}  # That is for `match`.


def test_equal_weights_make_an_assignment():
    x, y = torch.rand(2, 8, 2)
    assert tr.solve(x, y, 1, a=torch.ones(8) / 8).method == "assignment"
