"""torch.compile, vmap, torch.func, and tensors that hold no numbers."""

import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients
from torch_robot.transport import dispatch
from torch_robot.transport.options import Options

CASES = [
    {},
    {"solver": "sinkhorn"},
    {"cost": "cosine"},
    {"cost": lambda u, v: (u[:, None] - v).abs().sum(2), "p": 2},
]


@pytest.mark.parametrize("options", CASES)
def test_compiles_to_one_graph(device, options):
    torch.compiler.reset()
    loss = tr.RobustWassersteinLoss(0.7, **options)

    def step(x, y, a):
        return loss(2 * x, y, a=a.softmax(-1))

    backend = "aot_eager" if options else "inductor"
    compiled = torch.compile(step, fullgraph=True, backend=backend)
    inputs = [torch.randn(shape, device=device) for shape in ((3, 8, 2), (6, 2), (8,))]
    assert_close(gradients(compiled, *inputs), gradients(step, *inputs), atol=1e-4, rtol=1e-3)
    with pytest.raises(ValueError, match="x has a NaN"):
        compiled(*(t.requires_grad_() for t in (inputs[0] * math.nan, *inputs[1:])))


def test_annealing_and_new_sizes_do_not_keep_recompiling():
    torch.compiler.reset()
    loss, counter = (
        tr.RobustWassersteinLoss(1),
        torch._dynamo.testing.CompileCounterWithBackend("aot_eager"),
    )
    compiled = torch.compile(loss, fullgraph=True, backend=counter)
    for step in range(12):
        loss.lam = 2 * 0.9**step
        x, y = torch.randn(2, 5 + step, 2)
        assert_close(gradients(compiled, x, y), gradients(loss, x, y))
    assert counter.frame_count <= 3


@pytest.mark.parametrize("from_matrix", [False, True])
def test_the_functions_compile_to_one_graph_that_solves_once(monkeypatch, from_matrix):
    def value(x):
        return (tr.solve_cost(x, 0.7) if from_matrix else tr.solve(x, x.flip(1) + 1, 0.7)).value

    torch.compiler.reset()
    expected, solves, solve = gradients(value, x := torch.rand(6, 3)), [], dispatch.solve
    monkeypatch.setattr(dispatch, "solve", lambda *given: solves.append(1) or solve(*given))
    assert_close(gradients(torch.compile(value, fullgraph=True, backend="aot_eager"), x), expected)
    assert len(solves) == 1


def test_other_fields_under_compile():
    torch.compiler.reset()
    x, y = torch.randn(2, 9, 2)
    compiled = torch.compile(lambda x: tr.solve(x, y, 0.3).rejected_x + 1, backend="aot_eager")
    assert_close(compiled(x), tr.solve(x, y, 0.3).rejected_x + 1)


@pytest.mark.parametrize("options", CASES)
def test_vmap_and_func_grad(device, options):
    x, y = torch.randn(4, 7, 2, device=device), torch.randn(5, 2, device=device)
    lam = torch.linspace(0.5, 2, 4, device=device)

    def value(x, lam):
        return tr.solve(x, y, lam, **options).value

    expected = gradients(value, x, lam)
    assert_close(gradients(torch.vmap(value), x, lam), expected)
    assert_close(torch.vmap(torch.func.grad(value, (0, 1)))(x, lam), expected[1:])
    assert_close(torch.func.grad(lambda x: torch.vmap(value)(x, lam).sum())(x), expected[1])
    assert_close(torch.func.jacrev(value)(x, lam).sum(0), expected[1])


def test_vmap_over_batches_and_another_axis():
    x, y = torch.randn(2, 6, 3, 2), torch.randn(2, 5, 2)
    mapped = torch.vmap(lambda x: tr.solve(x, y, 1).value, in_dims=2)(x)
    assert_close(mapped, torch.stack([tr.solve(x[:, :, k], y, 1).value for k in range(3)]))


def test_forward_mode_is_refused():
    x, y = torch.randn(2, 5, 2)

    def value(x):
        return tr.solve(x, y, 3).value

    with pytest.raises(RuntimeError, match="forward-mode"):
        torch.func.hessian(value)(x)
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        value(torch.autograd.forward_ad.make_dual(x, y))


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
def test_inference_mode(device, solver):
    x, y = torch.randn(2, 9, 2, device=device)
    expected = tr.solve(x, y, 1, solver=solver)
    with torch.inference_mode():
        result = tr.solve(x + 0, y + 0, 1, solver=solver)
        assert_close((result.value, result.plan()), (expected.value, expected.plan()))


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
@pytest.mark.parametrize("matrix", [False, True])
def test_opcheck(device, solver, matrix):
    x, y, a = torch.randn(2, 5, 3), torch.randn(1, 4, 3), torch.rand(1, 5).softmax(1)
    costs = [None, None, torch.cdist(x, y)] if matrix else [x, y, None]
    tensors = [None if t is None else t.to(device) for t in (*costs, a, None, torch.ones(1))]
    arguments = (*tensors, [t is not None for t in tensors], 2, 1.0, *Options(solver))
    assert set(
        torch.library.opcheck(torch.ops.torch_robot.transport.default, arguments).values()
    ) == {"SUCCESS"}


def test_results_stay_on_the_inputs_device():
    x = torch.empty(3, 8, 2, device="meta", dtype=torch.float16, requires_grad=True)
    value = tr.solve(x, [[0.0, 1.0]], torch.ones(3), a=[0.125] * 8).value
    value.sum().backward()
    assert (value.device.type, value.shape, value.dtype) == ("meta", (3,), torch.float32)
    assert (x.grad.device.type, x.grad.dtype) == ("meta", torch.float16)
    with FakeTensorMode():
        x = torch.empty(8, 2, device="cuda")
        assert tr.RobustWassersteinLoss(1)(x, x).device == x.device


def test_validation_can_be_switched_off():
    x = torch.zeros(2, requires_grad=True)
    assert tr.solve(x, [5.0, 6.0], 10, a=[1, 1], validate=False).value.item() == 5.5
    assert tr.RobustWassersteinLoss(1, validate=False)(x, [5.0, 6.0]) == 2
    with pytest.raises(ValueError, match="a has a negative"):
        tr.solve(x, x, 1, a=[2, -1], validate=False)


class Model(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.loss = tr.RobustWassersteinLoss(torch.nn.Parameter(torch.tensor(0.6)), **options)

    def forward(self, x, y, a):
        return self.loss(2 * x, y, a=a.softmax(-1))


@pytest.mark.parametrize("options", CASES)
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_has_the_gradient(options, strict, tmp_path):
    model, inputs = Model(**options), (torch.randn(3, 8, 2), torch.randn(6, 2), torch.randn(8))
    torch.export.save(torch.export.export(model, inputs, strict=strict), tmp_path / "loss.pt2")
    program = torch.export.load(tmp_path / "loss.pt2").module()
    assert_close(gradients(program, *inputs), gradients(model, *inputs), atol=1e-4, rtol=1e-3)
    slopes = [torch.autograd.grad(m(*inputs), list(m.parameters())) for m in (program, model)]
    assert_close(*slopes, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "terms", [{"mass": 0.7}, {"lam": 0.7, "unbalanced": True}, {"mass": 0.4, "unbalanced": True}]
)
def test_mass_and_unequal_totals_compile_map_and_export(device, terms):
    torch.compiler.reset()
    loss = tr.RobustWassersteinLoss(**terms, reduction="none")

    class Step(torch.nn.Module):
        def forward(self, x, y, a):
            return loss(x, y, a=a.exp() if loss.unbalanced else a.softmax(-1))

    inputs = [torch.randn(shape, device=device) for shape in ((3, 8, 2), (3, 6, 2), (3, 8))]
    truth = gradients(Step(), *inputs)
    assert_close(
        gradients(torch.compile(Step(), fullgraph=True, backend="aot_eager"), *inputs), truth
    )
    assert_close(gradients(torch.vmap(Step()), *inputs), truth)
    assert_close(gradients(torch.export.export(Step(), tuple(inputs)).module(), *inputs), truth)
