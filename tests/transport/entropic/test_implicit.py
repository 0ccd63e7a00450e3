"""Gradients through the entropic plan, against finite differences and unrolled iterations."""

import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients
from torch_robot.transport.cost import tiles
from torch_robot.transport.entropic.derivatives import linear_system

PRECISE = {"solver": "sinkhorn", "eps": 0.4, "tol": 1e-12}


@pytest.fixture(params=["whole", "factorised", "in strips"])
def way(request, monkeypatch):
    if request.param == "factorised":
        monkeypatch.setattr(linear_system.LinearSystem, "_in_one_loop", lambda *given: None)
    if request.param == "in strips":
        monkeypatch.setattr(linear_system, "_DENSE_PAIRS", 0)
        monkeypatch.setattr(tiles, "_STRIP_CPU", 16)


def leaves(*shapes):
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


def unrolled(costs, lam, eps, iterations=400):
    """The kept plan, with autograd through plain Sinkhorn iterations."""
    logits, v = -costs.clamp(max=2 * lam) / eps, torch.zeros_like(costs[:1])
    for _ in range(iterations):
        u = -(logits + v).logsumexp(1, keepdim=True) - math.log(costs.shape[0])
        v = -(logits + u).logsumexp(0, keepdim=True) - math.log(costs.shape[1])
    return (logits + u + v).exp() * (costs < 2 * lam)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 2},
        {"cost": "manhattan"},
        {"cost": "cosine"},
        {"cost": lambda u, v: (u[:, None] - v).square().sum(2)},
        {"unbalanced": True},
    ],
)
def test_gradcheck_of_the_plan(way, options):
    def plan(x, y, a, b, lam):
        a, b = (a.exp(), b.exp()) if "unbalanced" in options else (a.softmax(-1), b.softmax(-1))
        return tr.solve(x, y, 0.7 + lam / 9, a=a, b=b, **PRECISE, **options).plan(
            differentiable=True
        )

    assert gradcheck(plan, leaves((2, 4, 2), (5, 2), (4,), (2, 5), (2,)), fast_mode=True)


@pytest.mark.parametrize("method", ["apply_plan", "barycentric_map"])
@pytest.mark.parametrize(("transpose", "kept"), [(False, True), (True, False)])
def test_gradcheck_of_what_the_plan_carries(way, method, transpose, kept):
    def carried(x, y, values):
        carry = getattr(tr.solve(x, y, 3.5, **PRECISE), method)
        return carry(values, transpose=transpose, kept=kept, differentiable=True)

    assert gradcheck(carried, leaves((5, 20), (4, 20), (4 + transpose, 2, 3)), fast_mode=True)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_layer_agrees_with_unrolling(way, device, shape, dtype):
    costs, target = 2 * torch.rand(shape).double(), torch.randn(shape).double()
    truth = gradients(lambda costs: (unrolled(costs, 0.3, 0.05) * target).sum(), costs)
    layer, target = tr.nn.RobustMatching(0.3, eps=0.05, tol=1e-5), target.to(device, dtype)
    found = gradients(lambda costs: (layer(costs) * target).sum(), costs.to(device, dtype))
    assert_close([t.cpu().double() for t in found], truth, rtol=1e-3, atol=1e-4)


def test_the_layer_learns_lam_and_passes_gradcheck():
    layer = tr.nn.RobustMatching(torch.nn.Parameter(torch.tensor(0.3).double()), eps=0.4, tol=1e-12)
    assert [name for name, _ in layer.named_parameters()] == ["lam"]

    def plan(costs, a, lam):
        return torch.func.functional_call(layer, {"lam": lam}, costs, {"a": a.softmax(0)})

    assert gradcheck(plan, [*leaves((2, 3, 4), (3,)), layer.lam])


def test_a_nearly_hard_matching_has_a_small_finite_gradient(way):
    costs = 1 - torch.eye(12) + 0.1 * torch.rand(12, 12)
    layer, target = tr.nn.RobustMatching(math.inf, eps=0.005), torch.randn(12, 12)
    _, slope = gradients(lambda costs: (layer(costs) * target).sum(), costs)
    assert slope.abs().max() < 1e-3


def test_padding_outliers_and_duplicates_give_clean_gradients(way, device):
    x, y = torch.randn(2, 6, 2, device=device)
    x[0], x[1], x[2] = math.nan, 1e30, y[2]
    a = torch.tensor([0, 0.2, 0.2, 0.2, 0.2, 0.2], device=device)

    def moved(x, y, a):
        result = tr.solve(x, y, 2, a=a, p=2, solver="sinkhorn", eps=0.2)
        return result.barycentric_map(y, kept=True, differentiable=True).nan_to_num(0).square()

    _, in_x, in_y, in_a = gradients(moved, x, y, a)
    assert not in_x[:2].any()
    assert in_a[0] == 0
    alone = gradients(moved, x[1:], y, a[1:])
    assert_close((in_x[1:], in_y, in_a[1:]), alone[1:], atol=0.02, rtol=0.02)


def test_what_is_saved_does_not_grow_with_the_iterations():
    costs, saved = torch.rand(20, 20, requires_grad=True), {}
    for tol in (0.1, 1e-6):
        sizes = saved[tol] = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, own=sizes: own.append(t.numel()), id
        ):
            tr.nn.RobustMatching(1, eps=0.02, tol=tol)(costs)
    assert 0 < sum(saved[0.1]) == sum(saved[1e-6]) < 12 * costs.numel()


def test_defaults_pass_no_gradient_and_exact_plans_only_to_values(device):
    x, y, values = (t.requires_grad_() for t in torch.randn(3, 5, 2, device=device))
    soft, exact = tr.solve(x, y, 1, solver="sinkhorn"), tr.solve(x, y, 1)
    assert not any(
        t.requires_grad for t in (soft.plan(), soft.apply_plan(values), exact.apply_plan(values))
    )
    assert_close(soft.plan(differentiable=True), soft.plan(), atol=1e-5, rtol=1e-3)
    exact.apply_plan(values, differentiable=True).sum().backward()
    assert x.grad is None
    assert_close(values.grad, torch.full_like(values, 0.2))
    with pytest.raises(ValueError, match="solver='sinkhorn'"):
        exact.plan(differentiable=True)


def test_wrong_gradients_are_refused():
    x, y = leaves((4, 2), (4, 2))
    result = tr.solve(x, y, 1, **PRECISE)
    (slope,) = torch.autograd.grad(
        result.plan(differentiable=True).square().sum(), x, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        slope.sum().backward()
    with pytest.raises(ValueError, match="does not go with a mass"):
        tr.solve(x, y, mass=0.5, solver="sinkhorn").plan(differentiable=True)
    x.detach().add_(1)
    with pytest.raises(RuntimeError, match="changed in place"):
        result.plan(differentiable=True)


def test_an_unfinished_linear_solve_warns(monkeypatch):
    monkeypatch.setattr(linear_system, "_DENSE_PAIRS", 0)
    monkeypatch.setattr(linear_system, "_MOST_STEPS", 1)
    plan = tr.nn.RobustMatching(9, eps=0.3)(*leaves((9, 9)))
    with pytest.warns(tr.ConvergenceWarning, match="inexact"):
        plan.square().sum().backward()


def test_the_layer_in_a_compiled_model():
    torch.compiler.reset()
    layer = tr.nn.RobustMatching(1, eps=0.1)

    def model(costs):
        return layer(costs.square()).square().sum()

    costs = torch.randn(5, 6)
    assert_close(
        gradients(torch.compile(model, backend="aot_eager"), costs), gradients(model, costs)
    )


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("apart", [0, 1, 30])
def test_conjugate_gradients_agree_with_the_factors_for_groups_apart(monkeypatch, apart, log):
    x, y = torch.rand(2, 3, 90, 2)
    x[:, :30], y[:, :30] = x[:, :30] + apart, y[:, :30] + apart
    layer, target = tr.nn.RobustMatching(99, eps=0.03, log=log), torch.rand(3, 90, 90)
    target = target * (torch.cdist(x, y) < 0.3)

    def slope():
        return gradients(lambda costs: layer(costs) * target, torch.cdist(x, y))[1]

    with monkeypatch.context() as patch:
        patch.setattr(linear_system, "_by_factors", None)
        found = slope()
    monkeypatch.setattr(linear_system, "_LEAST_STEPS", -44)  # One step is then allowed.
    assert (found - slope()).norm() < 1e-4 * found.norm()


def test_a_jacobian_of_the_plan_may_be_vectorised():
    (costs,), layer = leaves((3, 4)), tr.nn.RobustMatching(1, eps=0.4, tol=1e-12)
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(layer, costs, vectorize=True), jacobian(layer, costs))


def test_a_differentiable_plan_may_be_changed_in_place():
    def total(costs, factor):
        return tr.solve_cost(costs, 1, **PRECISE).plan(differentiable=True).mul_(factor)[0, 0]

    (costs,) = leaves((3, 4))
    once, twice = (torch.autograd.grad(total(costs, factor), costs)[0] for factor in (1, 2))
    assert_close(twice, 2 * once)
