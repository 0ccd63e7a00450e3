"""The GPU kernels: in Triton's interpreter unless `--device cuda` is given, and compiled."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robot as tr
from tests.reference import array, assert_optimal, awkward_problem, capped, embed, emd, gradients
from torch_robot.transport import route
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.search.device import TorchSearch, TritonSearch
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.compiled import Triton
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.exact.triton_assignment import TritonAssignment
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Wanted

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in the interpreter.


@pytest.mark.parametrize("seed", range(12))
def test_assignment_is_optimal(device, seed):
    x, y, _, _ = awkward_problem(seed, largest=41)
    x, y = (torch.tensor(points[: min(len(x), len(y))], device=device) for points in (x, y))
    lam = [0.3, 2, math.inf][seed % 3] * math.sqrt(x.shape[1])
    result = tr.solve(x, y, lam, backend="triton")
    assert result.backend == "triton"
    assert_optimal(result, capped(x, y, lam))


@pytest.mark.parametrize(
    ("n", "dim", "options"),
    [(1, 1, {}), (33, 2, {"p": 2}), (9, 20, {"cost": "manhattan"}), (7, 3, {"cost": torch.cdist})],
)
def test_assignment_matches_the_cpu_in_every_field(device, n, dim, options):
    x, y = torch.randn(2, n, dim, device=device), torch.randn(n, dim, device=device)
    lam = torch.tensor([0.5, 3.0], device=device) * dim + 9 * (n == 1)

    def fields(backend):
        def solve(*inputs):
            return tr.solve(*inputs, backend=backend, **options)

        result = solve(x, y, lam)
        moved = result.apply_plan(y, kept=True), result.apply_plan(x, transpose=True, kept=True)
        slopes = gradients(lambda *inputs: solve(*inputs).value, x, y, lam)
        return slopes, result.rejected_x, result.rejected_y, result.lower, moved

    assert_close(fields("triton"), fields("numba"), atol=1e-5, rtol=1e-4)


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
    assert tr.solve(x, x[1:], 1, backend="triton").backend == "numba"


@pytest.mark.parametrize(
    ("n", "m", "dim", "norm", "p"),
    [(1, 1, 1, 2, 1), (65, 130, 3, 2, 1), (33, 31, 19, 2, 2), (5, 70, 9, 1, 0.7)],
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
    from torch_robot.kernels.gpu.tiles import Grid

    for n in (2048, 10**5):
        grid = Grid.of(1, n, n)
        assert 1024 <= grid.row_programs * grid.splits < 2048


@pytest.mark.parametrize("far", [1e4, 1e8])
@pytest.mark.parametrize("validate", [True, False])
def test_far_outliers_leave_the_inliers_optimal(device, far, validate):
    x, y = torch.randn(2, 30, 2, device=device)
    x[:3] += far
    if far > 1e4 and not validate:
        pytest.skip("Without a read the range is not checked.")
    plan = array(tr.solve(x, y, math.inf, p=2, backend="triton", validate=validate).plan())[3:]
    costs = capped(x[3:], y, math.inf, p=2)[:, plan.any(0)]
    assert (plan[:, plan.any(0)] * costs).sum() * 30 / 27 == pytest.approx(emd(costs), rel=1e-5)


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
    monkeypatch.setattr(route._Chooser, "backend", lambda self: (*self.limits.compiled, "torch")[0])
    limits(compiled=("triton",))
    with pytest.warns(UserWarning, match="triton back end failed its check"):
        assert tr.solve(x, x, 9, **options).backend == "torch"


class Reads(TorchDispatchMode):
    """Records the operators that would make a GPU wait, and the float types that are made."""

    def __init__(self):
        super().__init__()
        self.count, self.types = 0, set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += operator.__name__.split(".")[0] in (
            "_local_scalar_dense",
            "nonzero",
            "item",
            "is_nonzero",
        )
        result = operator(*args, **(kwargs or {}))
        self.types.add(getattr(result, "dtype", None))
        return result


def test_assignment_reads_nothing_from_the_device(device):
    x, y = torch.randn(2, 2, 6, 20, device=device)
    with Reads() as reads:
        solution = TritonAssignment(Problem((2, 6, 6), 3.0, x=x, y=y), validate=False)
        solution.evaluate(Wanted(x=True, y=True, lam=True))
    assert reads.count == 0
    assert torch.float64 not in reads.types


def test_kernels_compile_for_ampere_and_hopper():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_triton.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["sm_80"] * 12 + ["sm_90"] * 12, done.stderr
