"""Second derivatives against finite differences, and the refusal of those that are not offered."""

import pytest
import torch
from torch.autograd import functional, grad, gradgradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import leaves

SINKHORN = {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-12}
SOLVERS = [{}, SINKHORN]


@pytest.mark.parametrize("options", [*SOLVERS, {**SINKHORN, "debias": True}], ids=str)
@pytest.mark.parametrize(
    ("cost", "p", "dim", "lam"),
    [
        ("euclidean", 1, 2, 0.6),
        ("euclidean", 3, 1, 0.6),
        ("euclidean", 2, 17, 16),
        ("manhattan", 1.5, 3, 2),
        ("cosine", 1, 3, 0.4),
    ],
)
def test_points_and_lam(device, options, cost, p, dim, lam):
    a = torch.tensor([0.1, 0.3, 0.0, 0.35, 0.25], device=device)

    def value(x, y, scale):
        return tr.solve(x, y, lam * (scale / 9).exp(), a=a, cost=cost, p=p, **options).value

    inputs = leaves((2, 5, dim), (4, dim), (2,), device=device)
    assert gradgradcheck(value, inputs, fast_mode=True, atol=1e-5)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_matrices_callables_and_the_loss(options):
    def by_callable(x, y, w):
        return tr.solve(
            x, y, 1, cost=lambda u, v: (u[:, None] @ w - v).square().sum(2), **options
        ).value

    assert gradgradcheck(by_callable, leaves((4, 2), (3, 2), (2, 2)))
    assert gradgradcheck(lambda c: tr.solve_cost(c**2, 0.3, **options).value, leaves((2, 3, 4)))
    assert gradgradcheck(tr.RobustWassersteinLoss(0.8, **options), leaves((4, 2), (4, 2)))


@pytest.mark.parametrize(
    "terms",
    [
        {"mass": 0.7},
        {"lam": 0.1, "mass": 0.7},
        {"lam": 0.8, "a": [1, 2, 3, 1], "unbalanced": True},
        {"lam": 0.8, "a": [1, 2, 3, 1], "unbalanced": True, **SINKHORN},
        {"lam": 0.8, "mass": 0.05, **SINKHORN},
    ],
    ids=str,
)
def test_partial_and_unbalanced(terms):
    assert gradgradcheck(lambda x, y: tr.solve(x, y, **terms).value, leaves((4, 2), (5, 2)))


def test_the_sliced_loss_and_a_large_callable(limits):
    sliced = tr.nn.SlicedRobustLoss(0.5, p=3, projections=torch.randn(3, 2))
    assert gradgradcheck(sliced, leaves((4, 2), (5, 2)))
    limits(callable_pairs=0)
    loss = tr.RobustWassersteinLoss(1, cost=lambda u, v: (u[:, None] - v).square().sum(2), p=1.5)
    assert gradgradcheck(loss, leaves((4, 2), (5, 2)))
    loss.solver = "sinkhorn"
    with pytest.raises(RuntimeError, match="callable cost"):
        functional.hessian(loss, tuple(leaves((4, 2), (5, 2))))


def test_the_squared_cost_is_smooth_where_points_coincide():
    x = torch.randn(3, 2)
    found = functional.hessian(lambda z: tr.solve(z, x, 1, p=2).value, x)
    assert_close(found.view(6, 6), 2 / 3 * torch.eye(6))


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_every_way_of_asking_agrees(options):
    x, y, v = torch.randn(3, 4, 2).double()
    loss = tr.RobustWassersteinLoss(1, **options)

    def value(x):
        return loss(x, y)

    truth, func = functional.hessian(value, x), torch.func
    assert truth.abs().max() > 0.01
    assert_close(functional.hessian(value, x, vectorize=True), truth)
    assert_close(functional.hvp(value, x, v)[1], (truth * v).sum((2, 3)))
    assert_close(func.jacrev(func.jacrev(value))(x), truth)
    both = func.vmap(func.jacrev(func.grad(value)))(torch.stack([v, x]))
    assert_close(both, torch.stack([functional.hessian(value, v), truth]))
    exported = torch.export.export(loss, (x, y)).module()
    assert_close(functional.hessian(lambda x: exported(x, y), x), truth)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_what_is_not_offered_raises(options):
    x, y, raw = leaves((4, 2), (4, 2), 4)
    mass = torch.tensor(0.2, requires_grad=True)
    value = tr.solve(x, y, 3, mass=mass, a=raw.softmax(0), **options).value + x.pow(4).sum()
    in_x, in_raw, in_mass = grad(value, (x, raw, mass), create_graph=True)
    for output, source in ((in_x, raw), (in_x, mass), (in_raw, x), (in_raw, raw), (in_mass, x)):
        with pytest.raises(RuntimeError, match="weights or mass"):
            grad(output.square().sum(), source, retain_graph=True)
    (second,) = grad(in_x.square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="third derivative"):
        grad(second.sum(), x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: tr.solve(x, y, mass=0.5, **SINKHORN).value,
        lambda x, y: tr.nn.RobustMatching(3, eps=0.3)(x @ y.T).square().sum(),
        lambda x, y: tr.nn.RobustMatching(3, eps=0.3, log=True, dustbins=True)(x @ y.T)[0, 0],
        lambda x, y: tr.solve(x, y, 3, **SINKHORN).barycentric_map(y, differentiable=True)[0, 0],
    ],
)
def test_plans_and_an_entropic_mass_raise(function):
    x, y = torch.randn(2, 4, 2).double()
    with pytest.raises(RuntimeError, match="no second derivative"):
        functional.hessian(lambda x: function(x, y), x)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_compiled_code_raises(backend):
    torch.compiler.reset()
    (x,), y = leaves((4, 2)), torch.randn(4, 2).double()
    loss = torch.compile(lambda x: tr.solve(2 * x, y, 3).value, backend=backend, fullgraph=True)
    with pytest.raises(RuntimeError, match=r"second derivative|double backward"):
        functional.hessian(lambda x: loss(x) + x.square().sum(), x)


def test_data_may_change_in_place_unless_the_second_derivative_needs_them():
    (x,), y = leaves((4, 2)), torch.randn(4, 2).double()
    value = tr.RobustWassersteinLoss(3)(x, y)
    y += 1
    (slope,) = grad(value, x, create_graph=True)
    with pytest.raises(RuntimeError, match="changed in place"):
        slope.square().sum().backward()
