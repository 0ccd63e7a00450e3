"""Partial mass, unequal totals, matching, plans, slices and barycentres, against the CPU's."""

import contextlib
import math

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients
from torch_robot.transport.entropic.derivatives import linear_system

SINKHORN = {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-4}


@pytest.fixture(params=["given", "the default"])
def agrees(request, any_device):
    """Asserts that a function gives on the device what it gives on the CPU."""

    def check(function, *inputs, tolerance=1e-4):
        truth, moved = function(*inputs), [tensor.to(any_device) for tensor in inputs]
        with any_device if request.param == "the default" else contextlib.nullcontext():
            found = function(*moved)
        assert {tensor.device for tensor in found} == {any_device}
        assert_close(found, truth, rtol=tolerance, atol=tolerance, check_device=False)

    return check


@pytest.mark.parametrize("dim", [2, 20])
@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({"mass": 0.73}, {}),
        ({"mass": 0.73}, {"mass_pairs": 0}),
        ({"mass": 2.5, "unbalanced": True}, {}),
        ({"lam": 3, "unbalanced": True}, {}),
        ({"lam": 3, "unbalanced": True, **SINKHORN}, {}),
    ],
)
def test_mass_and_unequal_totals(agrees, limits, dim, options, changes):
    limits(**changes)

    def results(x, y, a, b):
        def solve(x, y, a):
            weights = {"a": a, "b": b} if "unbalanced" in options else {"a": a.softmax(-1)}
            return tr.solve(x, y, **weights, **options)

        t = solve(x, y, a)
        fields = t.plan(), t.rejected_x, t.lower, t.apply_plan(y), t.potentials[0].diff()
        return *gradients(lambda *inputs: solve(*inputs).value, x, y, a), *fields

    inputs = torch.randn(2, 9, dim), torch.randn(7, dim), torch.rand(2, 9) + 0.2, torch.rand(7) + 1
    agrees(results, *inputs, tolerance=5e-3 if "eps" in options else 1e-4)


@pytest.mark.parametrize("dense_pairs", [0, 2**22])
@pytest.mark.parametrize("options", [{}, {"unbalanced": True}, {"backend": "numba"}])
def test_gradients_through_the_plan(agrees, monkeypatch, options, dense_pairs):
    monkeypatch.setattr(linear_system, "_DENSE_PAIRS", dense_pairs)

    def moved(x, y):
        return tr.solve(x, y, 2, **SINKHORN, **options).apply_plan(y, differentiable=True).square()

    agrees(
        lambda x, y: gradients(moved, x, y), torch.randn(9, 3), torch.randn(7, 3), tolerance=2e-3
    )


def test_matching(agrees):
    def results(costs):
        layer = tr.nn.RobustMatching(0.3, eps=0.1, tol=1e-4)
        return tr.match(costs, 0.5), *gradients(lambda costs: layer(costs).square(), costs)

    agrees(results, torch.rand(2, 6, 4).where(torch.arange(4) < 3, math.inf), tolerance=1e-3)


def test_drawn_pairs(agrees):
    def pairs(x, y):
        return tr.solve(x, y, 3).sample_pairs(9, torch.Generator("cpu").manual_seed(0))

    agrees(pairs, *torch.randn(2, 8, 20))


def test_slices_of_the_line(agrees):
    loss = tr.nn.SlicedRobustLoss(0.3, projections=3, p=2)
    agrees(lambda x, y: gradients(loss, x, y), torch.randn(2, 9, 1), torch.randn(7, 1))


@pytest.mark.parametrize(("dim", "p"), [(2, 2), (20, 1)])
def test_barycentres(agrees, dim, p):
    clouds = [torch.randn(size, dim) for size in (9, 7, 8)]
    clouds[0][0] += 99
    agrees(lambda *own: [tr.barycenter(own, 9, weights=[2, 2, 3], p=p)], *clouds, tolerance=1e-2)
