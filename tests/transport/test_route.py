"""The routing function, asked directly. Fake tensors stand in for a GPU's."""

import math
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_robot as tr
from tests.reference import assert_optimal, capped
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.options import check_options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Costs, Limits, choose


def route_of(n, dim, lam=math.inf, batch=1, device="cpu", limits=Limits(), **options):  # noqa: B008
    x, y = (torch.rand(batch, n, dim, device=device) for _ in range(2))
    return choose(Problem((batch, n, n), lam, x=x, y=y), check_options(options), limits)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({"n": 100, "dim": 2}, ("exact", "numba", Costs.STORED)),
        ({"n": 10**5, "dim": 1}, ("exact", "numba", Costs.SORTED)),
        ({"n": 2000, "dim": 3, "lam": 0.02}, ("exact", "numba", Costs.NEAR)),
        ({"n": 99, "dim": 2, "solver": "sinkhorn"}, ("sinkhorn", "numba", Costs.STORED)),
        ({"n": 10**4, "dim": 2, "backend": "torch"}, ("sinkhorn", "torch", Costs.RECOMPUTED)),
        (
            {"n": 3000, "dim": 3, "lam": 0.02, "solver": "sinkhorn"},
            ("sinkhorn", "numba", Costs.NEAR),
        ),
    ],
)
def test_on_the_cpu(problem, expected):
    assert route_of(**problem) == expected


@pytest.mark.parametrize(
    ("problem", "backend"),
    [
        ({"n": 128, "dim": 2, "batch": 64}, "triton"),
        ({"n": 128, "dim": 2, "batch": 2}, "numba"),
        ({"n": 128, "dim": 1, "batch": 64}, "numba"),
        ({"n": 128, "dim": 2, "batch": 64, "limits": replace(Limits(), compiled=())}, "numba"),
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
