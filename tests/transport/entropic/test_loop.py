"""The compiled loop, against the loop in torch and against POT."""

import math
import signal
import threading

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, settings, st
from tests.reference import array, awkward_problem, capped, gradients, seeds, uniform
from torch_robot.transport import route
from torch_robot.transport.entropic.looped import Looped
from torch_robot.transport.result import solution_of


def sinkhorn(*given, **options):
    return tr.solve(*given, solver="sinkhorn", **options)


def is_looped(result):
    return isinstance(solution_of(result), Looped)


@settings(max_examples=40)
@given(seeds, st.sampled_from([0.4, math.inf]), st.sampled_from([None, 2.0, (0.5, math.inf)]))
def test_both_loops_find_the_same_solution(seed, lam, rho):
    x, y, a, b = awkward_problem(seed, largest=80)
    x, y = torch.from_numpy(x), torch.from_numpy(y)
    options = {"a": a, "b": b, "rho": rho, "eps": 0.3, "tol": 1e-7, "validate": False}

    def everything():
        t = sinkhorn(
            *(leaves := [points.clone().requires_grad_() for points in (x, y)]), lam, **options
        )
        slopes = torch.autograd.grad(t.value, leaves)
        return is_looped(t), (
            t.value,
            t.plan(),
            t.plan(kept=True),
            slopes,
            solution_of(t).rejected_share(),
        )

    looped, found = everything()
    with route.overridden(looped_pairs=0):
        in_torch, expected = everything()
    assert (looped, in_torch) == (True, False)
    assert_close(found, expected, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 33), (31, 1), (33, 64), (65, 97)])
def test_the_plan_is_pots_at_any_size(n, m, dtype):
    x, y = torch.randn(n, 3, dtype=dtype), torch.randn(m, 3, dtype=dtype)
    t = sinkhorn(x, y, 1, eps=0.1, tol=1e-5)
    truth = ot.sinkhorn(uniform(None, n), uniform(None, m), capped(x, y, 1), 0.1, numItermax=10**5)
    assert is_looped(t)
    assert np.abs(array(t.plan()) - truth).sum() < 1e-4


@pytest.mark.parametrize("dim", [3, 20, 300])
@pytest.mark.parametrize("p", [1, 2])
def test_the_gradients_by_differences_and_by_products(dim, p):
    x, y = torch.randn(2, 70, dim) / dim**0.5, torch.randn(60, dim) / dim**0.5

    def value(x, y, **options):
        return sinkhorn(x, y, 0.8, p=p, eps=0.1, tol=1e-5, **options).value

    expected = gradients(lambda x, y: value(x, y, backend="torch"), x.double(), y.double())
    assert_close(gradients(value, x, y), expected, atol=1e-5, rtol=1e-3, check_dtype=False)


def test_a_matrix_that_underflows_is_built_again():
    """From a start that is far off, and with no time to anneal, the potential moves a long way."""
    x, y = torch.rand(2, 40, 1).double()
    start = sinkhorn(x, y, math.inf, eps=0.1)
    t = sinkhorn(x, 3 * y + 1, math.inf, p=2, eps=2e-3, init=start)
    assert (is_looped(t), t.converged) == (True, True)
    assert (t.plan().sum(0) - 1 / 40).abs().sum() < 5e-4
    assert t.upper - t.lower < 0.01


def test_columns_whose_best_rows_have_no_mass_are_summed_by_themselves():
    x, y = torch.randn(2, 30, 2)
    x[:3], y[:3] = x[:3] + torch.tensor([900, 0]), y[:3] + torch.tensor([900, 700])
    t = tr.solve(x, y, rho=0.5, eps=0.05)
    with route.overridden(looped_pairs=0):
        expected = tr.solve(x.double(), y.double(), rho=0.5, eps=0.05)
    assert is_looped(t)
    assert_close(t.potentials, expected.potentials, atol=2e-3, rtol=1e-4, check_dtype=False)


def test_threads_change_no_digit():
    x, y, before, found = (
        torch.randn(40, 50, 2),
        torch.randn(40, 70, 2),
        torch.get_num_threads(),
        [],
    )
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            found.append(sinkhorn(x, y, torch.linspace(0.2, 3, 40), eps=0.05).plan())
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)
    assert torch.equal(found[0][-1], sinkhorn(x[-1], y[-1], 3, eps=0.05).plan())


@pytest.mark.parametrize(
    ("bad", "lam"), [(math.nan, 1.0), (-math.inf, 1.0), (math.inf, math.inf), (math.nan, math.inf)]
)
@pytest.mark.parametrize("place", [(0, 0, 0), (1, 4, 34)], ids=str)
def test_a_bad_cost_is_refused(bad, lam, place):
    costs = torch.rand(2, 5, 35)
    costs[place] = bad
    with pytest.raises(ValueError, match="cost_matrix has a NaN or infinite"):
        tr.solve_cost(costs, lam, solver="sinkhorn", eps=0.1)


def test_ctrl_c_stops_it():
    x, y = torch.randn(2, 300, 2).double()
    sinkhorn(x, y, 1, eps=1)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        sinkhorn(x, y, 9, eps=1e-3, tol=1e-300, max_iter=10**9)
