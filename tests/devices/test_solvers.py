"""The solvers on a device give what they give on the CPU."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import array, awkward_problem, capped, embed, emd, gradients, seeds
from torch_robot.kernels import keops

PATHS = {
    "matrix": ({}, {}),
    "short lists": ({"fetched_pairs": 150, "coarsest_side": 4}, {}),
    "sinkhorn": ({}, {"solver": "sinkhorn", "eps": 0.2}),
    "streamed sinkhorn": ({"stored_bytes": 0}, {"solver": "sinkhorn", "eps": 0.2}),
}


@pytest.fixture(params=PATHS)
def options(request, limits):
    limits(**PATHS[request.param][0])
    return PATHS[request.param][1]


def same(ours, truth, tolerance=2e-3):
    assert_close(ours, truth, rtol=tolerance, atol=tolerance, check_device=False, equal_nan=True)


@pytest.mark.parametrize("cost", ["euclidean", "manhattan", "cosine", torch.cdist])
def test_every_field_and_gradient(any_device, options, cost):
    x, y = torch.randn(2, 30, 20) / 5, torch.randn(25, 20) / 5
    a, b = torch.rand(2, 30) * (torch.arange(30) > 3), torch.rand(25)
    lam = torch.tensor([0.45, 0.6]) * (4 if cost == "manhattan" else 1)

    def fields(*inputs):
        def solve(x, y, a, b, lam):
            return tr.solve(x, y, lam, a=a, b=b, cost=cost, p=1.2, **options)

        t = solve(*inputs)
        assert t.value.device == t.plan().device == t.lower.device == inputs[0].device
        f, g = t.potentials
        slopes = gradients(lambda *inputs: solve(*inputs).value, *inputs)
        moved = t.apply_plan(inputs[1], kept=True)
        return slopes, t.rejected_x @ inputs[2].T, t.upper, moved, (f.max(1)[0] + g.max(1)[0])

    inputs = x, y, a / a.sum(1, keepdim=True), b / b.sum(), lam
    same(fields(*(t.to(any_device) for t in inputs)), fields(*inputs), 5e-3)


def test_a_matrix_and_its_gradient(any_device, options):
    costs = torch.randn(2, 30, 25).masked_fill(torch.rand(2, 30, 25) < 0.3, math.inf)

    def value(costs):
        return tr.solve_cost(costs, 0.4, **options).value

    same(gradients(value, costs.to(any_device)), gradients(value, costs))


@settings(max_examples=40)
@given(seeds, st.sampled_from([0.5, 3, math.inf]), st.sampled_from([-25, 0, 22]), st.booleans())
def test_matches_pot_at_every_scale(any_device, limits, seed, lam, exponent, large):
    limits(fetched_pairs=100 if large else 2**22, coarsest_side=4)
    (x, y, a, b), scale = awkward_problem(seed, [10, 20][seed % 2], largest=80), 10.0**exponent
    x, y = (torch.tensor(points * scale, dtype=torch.float32).to(any_device) for points in (x, y))
    value = tr.solve(x, y, lam * scale, a=a, b=b).value.item()
    assert value == pytest.approx(emd(capped(x, y, lam * scale), a, b), rel=1e-5, abs=1e-7 * scale)


def test_awkward_inputs(any_device, options):
    def value(x, y, lam=2.5, **more):
        return tr.solve(x, y, lam, **options | more).value

    options = options and options | {"eps": 1e-3}
    x, y = (embed(side * 5, 784).to(any_device) for side in ([0, 1, 1e30], [0.0, 1, 2]))
    result, slope, _ = gradients(value, x, y)
    assert (result.item(), slope.abs().max().item()) == pytest.approx((5 / 3, 0), abs=3e-3)
    assert value(y * 0 + x[1] * 1e5, y * 0 + x[1] * (1e5 + 1)).item() == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="x has a NaN"):
        value(x * math.nan, y)
    with pytest.raises(ValueError, match="a sums to 15"):
        value(x, y, a=[1.0] * 15)
    with pytest.warns(tr.ZeroGradientWarning):
        gradients(value, y + 100, y)
    cloud = torch.randn(40, 30).to(any_device)
    assert options or value(cloud, cloud.flip(0)) == 0


def test_a_far_outlier_leaves_the_others_optimal(any_device):
    x, y = torch.randn(2, 40, 20)
    x[0, 0] = 1e8
    plans = (tr.solve(x.to(d), y.to(d), math.inf, p=2).plan() for d in (any_device, "cpu"))
    same(*plans)


def test_tf32_costs_no_digits(device, options, tf32):
    x, y = torch.rand(2, 60, 100)

    def fields(x, y):
        t = tr.solve(x, y, 9, **options)
        return t.apply_plan(y), gradients(lambda x: tr.solve(x, y, 9, **options).value, x)

    expected = fields(x.to(device), y.to(device))
    tf32()
    assert_close(fields(x.to(device), y.to(device)), expected, rtol=2e-5, atol=2e-7)


def test_deterministic_mode(device, options):
    x, y = torch.randn(2, 40, 20, device=device)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (gradients(lambda x: tr.solve(x, y, 3, **options).value, x) for _ in "12")
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_a_callable_ignores_autocast(device, backend):
    x, y = 30 + torch.randn(2, 40, 30, device=device) / 9

    def value():
        def cost(u, v):
            return u.square().sum(1)[:, None] + v.square().sum(1) - 2 * u @ v.T

        return tr.solve(x, y, 9, cost=cost, solver="sinkhorn", debias=True, backend=backend).value

    expected = value()
    with torch.autocast(device.type, torch.bfloat16):
        assert_close(value(), expected)


def test_a_start_from_the_cpu(any_device):
    x, y = torch.randn(2, 50, 2)
    start = tr.solve(x, y, 1, solver="sinkhorn")
    warm = tr.solve(x.to(any_device), y.numpy(), 1, solver="sinkhorn", init=start)
    assert warm.iterations <= 10
    same(warm.value, start.value)


@pytest.mark.parametrize("options", [{"backend": "keops"}, {"backend": "keops", "gap": 0}], ids=str)
def test_keops_never_reads_memory_that_is_not_its_own(device, options, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("pykeops.config"), "gpu_available", False)
    monkeypatch.setattr(keops, "_reduction", keops._reduction.__wrapped__)
    x = torch.randn(9, 7, device=device)
    with pytest.raises(RuntimeError, match="KeOps cannot read tensors on"):
        tr.solve(x, x + 1, 9, **options)
    with pytest.raises(RuntimeError, match="KeOps cannot read"):
        keops.check_device(torch.device("cuda"))
    assert array(tr.solve(x, x, 9).value) == 0
