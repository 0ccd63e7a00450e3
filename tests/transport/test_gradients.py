import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients, leaves

SINKHORN = {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-11}
SOLVERS = [{"solver": "exact"}, SINKHORN, {**SINKHORN, "backend": "torch", "debias": True}]


@pytest.mark.parametrize("options", SOLVERS, ids=str)
@pytest.mark.parametrize(
    ("cost", "p", "dim", "lam"),
    [
        ("euclidean", 1, 1, 0.3),
        ("euclidean", 1, 2, 0.6),
        ("euclidean", 2, 17, 14),
        ("manhattan", 1.5, 3, 2),
        ("cosine", 1, 3, 0.3),
        (torch.cdist, 0.5, 2, 0.55),
    ],
)
def test_points_weights_and_lam(device, options, cost, p, dim, lam):
    def value(x, y, a, b, scale):
        a, b = a.softmax(-1), b.softmax(-1)
        return tr.solve(x, y, lam * (scale / 9).exp(), a=a, b=b, cost=cost, p=p, **options).value

    inputs = leaves((2, 5, dim), (4, dim), (2, 5), (4,), (2,), device=device)
    assert gradcheck(value, inputs, fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_uniform_clouds_and_raw_weights(options):
    x, y = leaves((6, 2), (6, 2))
    assert gradcheck(lambda x, y: tr.solve(x, y, 0.6, **options).value, (x, y), fast_mode=True)
    a = torch.rand(6).double().softmax(0).requires_grad_()
    assert gradcheck(lambda a: tr.solve(x, y, 0.6, a=a, **options).value, a)


@pytest.mark.parametrize("options", SOLVERS[:2], ids=str)
def test_cost_matrix(device, options):
    inputs = leaves((2, 4, 5), device=device)
    assert gradcheck(lambda c: tr.solve_cost(c.abs(), 0.2, **options).value, inputs, fast_mode=True)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
@pytest.mark.parametrize("whole_matrix", [0, 100])
def test_parameters_of_a_callable(limits, options, whole_matrix):
    limits(callable_pairs=whole_matrix)

    def value(x, y, w):
        return tr.solve(x, y, 0.8, cost=lambda u, v: torch.cdist(u @ w, v), **options).value

    assert gradcheck(value, leaves((5, 2), (4, 2), (2, 2)), fast_mode=True)


def test_gradient_in_lam_is_twice_the_rejected_mass():
    x, y = [0.0, 1.0, 50.0, 60.0], [0.0, 1.0, 2.0, 3.0]
    assert gradients(lambda lam: tr.solve(x, y, lam).value, torch.tensor(2.0))[1] == 1
    assert gradients(lambda lam: tr.solve(x, y, lam).value, torch.tensor(torch.inf))[1] == 0


def test_backward_twice_on_a_retained_graph():
    x, y = leaves((4, 2), (4, 2))
    value = tr.solve(x, y, 3).value
    assert_close(*(torch.autograd.grad(value, x, retain_graph=True) for _ in range(2)))


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_the_value_can_be_changed_in_place(device, options):
    x, y = leaves((4, 2), (4, 2), device=device)
    (plain,) = torch.autograd.grad(tr.solve(x, y, 3, **options).value, x)
    value = tr.solve(x, y, 3, **options).value
    value += x.sum()
    assert_close(torch.autograd.grad(value, x)[0], plain + 1)


def test_a_large_callable_with_every_pair_rejected_has_a_zero_gradient(limits):
    limits(callable_pairs=0)
    x, y = leaves((5, 2), (4, 2))
    with pytest.warns(tr.ZeroGradientWarning):
        tr.solve(x, y + 50, 1, cost=torch.cdist).value.backward()
    assert not x.grad.any()
