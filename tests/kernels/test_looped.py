"""Sinkhorn in one program, in the emulator unless `--device cuda` is given."""

import io
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.emulator import launcher
from tests.optional import given, ot, settings, st
from tests.reference import array, awkward_problem, capped, embed, gradients, seeds, uniform
from torch_robot.transport.checks import self_test
from torch_robot.transport.entropic.looped.device import OnDevice
from torch_robot.transport.result import solution_of

pytest.importorskip("triton")


def sinkhorn(*given, backend="triton", **options):
    return tr.solve(*given, solver="sinkhorn", backend=backend, **options)


def is_looped(result):
    return isinstance(solution_of(result), OnDevice)


def everything(x, y, *given, **options):
    leaves = [points.clone().requires_grad_() for points in (x, y)]
    t = sinkhorn(*leaves, *given, **options)
    slopes = torch.autograd.grad(t.value.sum(), leaves)
    share = solution_of(t).rejected_share()
    return t, (t.value, t.plan(), t.plan(kept=True), slopes, t.rejected_y, share)


@settings(max_examples=25)
@given(seeds, st.sampled_from([0.4, math.inf]), st.sampled_from([None, 2.0, (0.5, math.inf)]))
def test_it_finds_what_torch_does(seed, lam, rho):
    x, y, a, b = awkward_problem(seed, largest=32)
    x, y = torch.from_numpy(x), torch.from_numpy(y)
    options = {"a": a, "b": b, "rho": rho, "eps": 0.3, "tol": 1e-7, "validate": False}
    t, found = everything(x, y, lam, **options)
    assert is_looped(t)
    assert_close(found, everything(x, y, lam, backend="torch", **options)[1], atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 32), (31, 1), (129, 70), (5, 200)])
def test_the_plan_is_pots_at_any_size(device, n, m):
    x, y = torch.randn(n, 3), torch.randn(m, 3)
    t = sinkhorn(x.to(device), y.to(device), 1, eps=0.1, tol=2e-5)
    truth = ot.sinkhorn(uniform(None, n), uniform(None, m), capped(x, y, 1), 0.1, numItermax=10**5)
    assert is_looped(t)
    assert np.abs(array(t.plan()) - truth).sum() < 1e-4


@pytest.mark.parametrize(
    "options",
    [{}, {"p": 2}, {"cost": "manhattan", "p": 1.5}, {"debias": True}, {"rho": torch.ones(1)}],
    ids=str,
)
def test_a_ragged_batch_takes_the_steps_of_the_cpu(device, options):
    x, y = torch.randn(3, 30, 11) / 3, torch.randn(25, 11) / 3
    a = (torch.arange(30) < torch.tensor([[30], [17], [1]])).float()
    x[0, 0], x[0, 1], x[a == 0] = y[0], 1e30, math.nan
    a, lam = a / a.sum(1, keepdim=True), torch.tensor([0.7, 3, 4])
    on_cpu, expected = everything(x, y, lam, a=a, eps=0.05, backend="numba", **options)
    x, y, a = x.to(device), y.to(device), a.to(device)
    t, found = everything(x, y, lam, a=a, eps=0.05, **options)
    assert t.backend == "triton"
    assert_close(found, expected, atol=1e-3, rtol=1e-3, check_device=False)
    assert abs(t.iterations - on_cpu.iterations) <= 3


def test_a_matrix_and_its_gradient(device):
    costs, b = torch.randn(2, 20, 30), torch.rand(30)
    costs[0, 0, :5], costs[..., -1], b[-1] = math.inf, math.nan, 0

    def value(costs, b, backend):
        return tr.solve_cost(costs, 0.5, b=b, rho=1.0, eps=0.1, tol=1e-5, backend=backend).value

    found = gradients(lambda *given: value(*given, "triton"), costs.to(device), b.to(device))
    expected = gradients(lambda *given: value(*given, "numba"), costs, b)
    assert_close(found, expected, atol=1e-4, rtol=1e-4, check_device=False)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_costs_beyond_the_range_of_single_precision_are_handed_over(device, scale):
    x, y = torch.randn(2, 9, 2, device=device)
    t = sinkhorn(scale * x, scale * y, math.inf, eps=0.1 * scale)
    assert_close(t.value / scale, sinkhorn(x, y, math.inf, eps=0.1).value, rtol=1e-3, atol=0)


def test_a_far_outlier_without_a_cap_is_solved_in_double_precision(device):
    x, y = embed([0, 1, 1e5], 2, device=device), embed([0.0, 1, 2], 2, device=device)
    t = sinkhorn(x, y, math.inf, eps=0.01)
    assert (t.converged, solution_of(t).dense_plan(False).dtype) == (True, torch.float64)
    assert t.value.item() == pytest.approx((1e5 - 2) / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("x", math.nan, "x has a NaN"),
        ("x", math.inf, "x has a NaN"),
        ("y", -math.inf, "y has a NaN"),
        ("a", -0.1, "a has a negative"),
        ("a", math.nan, "a has a NaN"),
        ("b", 0.5, "b sums to"),
    ],
)
def test_bad_input_is_refused(device, name, bad, message):
    given = {"x": torch.randn(2, 10, 3), "y": torch.randn(2, 10, 3)}
    given |= {"a": torch.full((2, 10), 0.1), "b": torch.full((2, 10), 0.1)}
    given[name].view(-1)[-1] = bad
    given["a"][1, 0] += 0.2 * (bad == -0.1)  # The sum stays one.
    with pytest.raises(ValueError, match=message):
        sinkhorn(lam=1, eps=0.1, **{name: tensor.to(device) for name, tensor in given.items()})


@pytest.mark.parametrize(("bad", "lam"), [(math.nan, 1.0), (-math.inf, 1.0), (math.inf, math.inf)])
def test_a_bad_cost_is_refused(device, bad, lam):
    costs = torch.rand(2, 5, 30)
    costs[1, 4, 29] = bad
    with pytest.raises(ValueError, match="cost_matrix has a NaN or infinite"):
        tr.solve_cost(costs.to(device), lam, solver="sinkhorn", eps=0.1, backend="triton")


def test_an_unfinished_solve_says_so(device):
    x, y = torch.randn(2, 30, 2, device=device)
    with pytest.warns(tr.ConvergenceWarning, match="max_iter=4"):
        t = sinkhorn(x, y, 9, eps=0.01, max_iter=4)
    assert (t.converged, t.iterations) == (False, 4)
    assert t.lower <= tr.solve(x, y, 9).value <= t.upper
    assert not sinkhorn(x, y, 9, eps=0.01, max_iter=4, validate=False).converged
    assert not sinkhorn(x, y * math.nan, 9, eps=1, max_iter=4, validate=False).converged
    assert not sinkhorn(x, y + 1e6, math.inf, eps=0.01, max_iter=99, validate=False).converged


def test_a_good_start_saves_iterations_and_a_poor_one_is_given_up(device):
    x, y = torch.randn(2, 30, 2, device=device)
    cold = sinkhorn(x, y, 9, eps=0.02)
    assert sinkhorn(x, y, 9, eps=0.02, init=cold).iterations == 1
    poor = sinkhorn(x, y, 9, eps=0.02, init=sinkhorn(x, 9 * y.flip(0), 99, eps=1))
    assert poor.iterations == cold.iterations + 3


def test_a_result_is_stored_and_outlives_a_change_of_its_input(device):
    x, y = torch.randn(2, 30, 2, device=device)
    t, expected = sinkhorn(x, y, 1, eps=0.1), sinkhorn(x.clone(), y, 1, eps=0.1)
    x += 5
    torch.save(t, file := io.BytesIO())
    for result in (t, torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        assert_close((result.plan(), result.rejected_x), (expected.plan(), expected.rejected_x))


def test_a_solve_and_its_gradients_take_three_kernels(device):
    x, y = torch.randn(2, 5, 30, 2, device=device)
    everything(x, y, 1, eps=0.1)  # The first call tests the kernels.
    with launcher.recording() as runs:
        gradients(lambda x, y: sinkhorn(x, y, 1, eps=0.1).value, x, y)
    names = [run.compiled.name for run in runs]
    assert names == ["costs_kernel", "loop_kernel", "gradients_kernel"] or device.type == "cuda"


def test_kernels_that_fail_their_check_are_not_used(device, monkeypatch):
    from torch_robot.kernels.gpu.sinkhorn.batch import Batch

    plans = Batch.plans
    monkeypatch.setattr(Batch, "plans", lambda *given: 1.01 * plans(*given))
    monkeypatch.setattr(self_test, "failure", self_test.failure.__wrapped__)
    with pytest.raises(RuntimeError, match="backend='triton' cannot run here"):
        sinkhorn(*torch.randn(2, 9, 2, device=device), 1, eps=0.1)
