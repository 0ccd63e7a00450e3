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
from tests.reference import assert_optimal, awkward_problem, capped, embed, gradients
from torch_robot.transport.checks import self_test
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


def test_a_kernel_that_is_wrong_is_not_trusted(monkeypatch, device):
    def check(problem):
        Triton.check(problem)

    monkeypatch.setattr(Triton, "logsumexp", lambda self, v, beta: torch.zeros_like(v))
    with pytest.warns(UserWarning, match="triton back end failed its check"):
        assert not self_test.usable("triton", check, device)
    with pytest.raises(RuntimeError, match="backend='triton' cannot run here"):
        self_test.demand("triton", check, device)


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


def test_sinkhorn_works_without_double_precision(monkeypatch):
    x, y = torch.randn(2, 50, 2)
    expected = tr.solve(x, y, 1, backend="torch").value
    for module in [
        module for name, module in sys.modules.items() if name.startswith("torch_robot")
    ]:
        if hasattr(module, "widest_float"):
            monkeypatch.setattr(module, "widest_float", lambda device: torch.float32)
    with Reads() as reads:
        value = tr.solve(x.requires_grad_(), y, torch.tensor(1.0), backend="torch").value
    assert torch.float64 not in reads.types
    assert_close(value, expected, rtol=1e-4, atol=0)


def test_kernels_compile_for_ampere_and_hopper():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_triton.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["sm_80"] * 6 + ["sm_90"] * 6, done.stderr
