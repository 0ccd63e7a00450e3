"""The streaming GPU kernels, in the emulator unless `--device cuda` is given."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.emulator import launcher
from tests.reference import array, capped, embed, emd, gradients
from torch_robot.transport import route
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.entropic.backends.compiled import Triton
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.exact.multiscale.device_search import TorchSearch, TritonSearch
from torch_robot.transport.problem import Problem

pytest.importorskip("triton")


@pytest.fixture(autouse=True)
def _at_any_size(limits):
    limits(device_looped_side=0)


@pytest.mark.parametrize("solver", [{}, {"solver": "sinkhorn", "eps": 1e-4}], ids=str)
def test_awkward_inputs(device, solver):
    def value(x, y):
        return tr.solve(x, y, 2.5, backend="triton", **solver).value

    x = embed([[0, 1, 1e30], [1e5] * 3], 2, device=device)
    y = embed([[0.0, 1, 2], [1e5 + 1] * 3], 2, device=device)
    result, gradient, _ = gradients(value, x, y)
    assert result.tolist() == pytest.approx([5 / 3, 1], abs=2e-4)
    assert gradient[0].abs().max() < 1e-3
    with pytest.raises(ValueError, match="x has a NaN"):
        value(x * math.nan, y)
    with pytest.warns(tr.ZeroGradientWarning):
        gradients(value, y + 100, y)


def test_other_exact_problems_go_to_the_cpu(device):
    x = torch.randn(5, 2, device=device)
    with pytest.warns(UserWarning, match="backend='triton' cannot solve"):
        assert tr.solve(x, x[1:], 1, backend="triton").backend == "numba"


@pytest.mark.parametrize(
    ("n", "m", "dim", "norm", "p"),
    [(1, 1, 1, 2, 1), (65, 130, 3, 2, 1), (33, 31, 9, 2, 2), (5, 70, 9, 1, 0.7)],
)
def test_soft_min_matches_torch(device, n, m, dim, norm, p):
    x, y = torch.randn(2, n, dim, device=device), torch.randn(1, m, dim, device=device)
    x[0, 0] = y[0, 0]
    problem = Problem((2, n, m), 0.8 * dim**0.5, x=x, y=y, norm=norm, p=float(p))
    plan = Scaling(
        x[..., 0], torch.randn(2, m, device=device), torch.tensor([0.5, 9], device=device)
    )
    plan.v[:, : m // 2] = -math.inf
    ours, truth = (
        (backend.logsumexp(plan.v, plan.beta), backend.moments(plan, gradient=True))
        for backend in (Triton(CostTiles(problem, False)), Plain(CostTiles(problem, True)))
    )
    assert_close(ours, truth, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("backend", ["torch", "triton", "keops"])
@pytest.mark.parametrize(("scale", "lam"), [(1, 0.6), (1e-25, math.inf)])
def test_every_search_leads_to_the_optimum(device, limits, backend, scale, lam):
    if backend == "keops" and device.type == "sim":
        pytest.skip("KeOps reads memory directly.")
    limits(coarsest_side=8, fetched_pairs=100)
    x, y = (scale * torch.randn(size, 3, device=device) for size in (70, 45))
    result = tr.solve(x, y, lam, gap=0, backend=backend)
    assert (result.method, result.backend) == ("shortlist", backend)
    assert result.value.item() == pytest.approx(emd(capped(x, y, lam)), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("n", "m", "dim", "norm", "p"), [(1, 1, 1, 2, 1), (130, 99, 3, 2, 2), (5, 70, 9, 1, 0.7)]
)
def test_the_search_matches_torch(device, n, m, dim, norm, p):
    x, y = (torch.randn(1, size, dim, device=device) for size in (n, m))
    problem, g = Problem((1, n, m), 9.0, x=x, y=y, norm=norm, p=float(p)), array(torch.randn(m))
    ours, truth = (kind(problem, 3.0).of_rows(g, 4) for kind in (TritonSearch, TorchSearch))
    assert_close(ours.value[:, 0], truth.value[:, 0], atol=1e-5, rtol=0)
    assert (ours.partner == truth.partner).mean() > 0.8


def test_the_grid_fills_a_gpu():
    from torch_robot.kernels.gpu.cost_blocks import Grid

    for n in (2048, 10**5):
        grid = Grid.of(1, n, n)
        assert 1024 <= grid.row_programs * grid.splits < 2048


def test_the_variant_that_is_about_to_run_is_tested(monkeypatch, device, limits):
    def wrong_in_five_dimensions(self, v, beta):
        return right(self, v, beta) + (self.problem.dimension == 5)

    right = Triton.logsumexp
    monkeypatch.setattr(Triton, "logsumexp", wrong_in_five_dimensions)
    monkeypatch.setattr(self_test, "failure", self_test.failure.__wrapped__)
    x, options = torch.randn(9, 5, device=device), {"solver": "sinkhorn", "eps": 1}
    assert tr.solve(x[:, :4], x[:, 1:], 9, backend="triton", **options).converged
    with pytest.raises(RuntimeError, match="backend='triton' cannot run here"):
        tr.solve(x, x, 9, backend="triton", **options)
    monkeypatch.setattr(route.Case, "backend", lambda self: (*self.limits.compiled, "torch")[0])
    limits(compiled=("triton",))
    with pytest.warns(UserWarning, match="triton back end failed its check"):
        assert tr.solve(x, x, 9, **options).backend == "torch"


@pytest.mark.parametrize("dim", [5, 200])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e22])
def test_distances_keep_their_digits_without_a_read(device, dim, scale):
    y = scale * (9 + torch.randn(2, 140, dim, device=device))
    x = torch.cat([y[:1, 130:] * (1 + 1e-5), y[:1, :3], -y[:1, :2]], 1)
    found = pairwise(Problem((2, 15, 140), 1.0, x=x, y=y), may_wait=False)
    truth = torch.cdist(x.cpu().double(), y.cpu().double(), 2, "donot_use_mm_for_euclid_dist")
    assert_close(found.cpu().double(), truth, rtol=1e-5, atol=0)


@pytest.mark.parametrize("options", [{"solver": "sinkhorn", "eps": 0.5}, {"gap": 0}], ids=str)
def test_costs_in_many_dimensions_are_matrix_products(device, limits, options):
    limits(coarsest_side=8, fetched_pairs=100)
    x, y = torch.randn(40, 64, device=device), torch.randn(30, 64, device=device)
    x[:5] = y[:5] + 1e-3

    def value(backend):
        return gradients(lambda x: tr.solve(x, y, 6, backend=backend, **options).value, x)

    value("triton")  # The first call tests the kernels.
    with launcher.recording() as runs:
        assert_close(value("triton"), value("torch"), atol=1e-4, rtol=1e-4)
    assert {run.compiled.name for run in runs} <= {"mend_kernel"}
