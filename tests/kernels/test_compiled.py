"""What the compiler makes of the Triton kernels, and that they also run in Triton's interpreter."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.version import Version

import torch_robot as tr
from tests.emulator import launcher
from torch_robot._devices import CPU
from torch_robot.cli.checkup import trials
from torch_robot.kernels import gpu
from torch_robot.transport import route

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.slow
SOURCES = "".join(path.read_text() for path in Path(gpu.__file__).parent.rglob("*.py"))
KERNELS = set(re.findall(r"def (\w+_kernel)\(", SOURCES))


def launch_every_kernel():
    for dim, cost in ((3, {}), (4, {"p": 2}), (15, {"cost": "manhattan", "p": 1.5}), (64, {})):
        x, y = torch.randn(2, 20, dim)
        options = {"backend": "triton", **cost}
        tr.solve(x.requires_grad_(), y, 99, **options)
        for side in (0, 20):
            with route.overridden(device_looped_side=side):
                tr.solve(x, y, 99, solver="sinkhorn", eps=5, **options)
        tr.solve(x, y[1:], 99, gap=0, **options)
    tr.solve_cost(torch.rand(3, 1024), 1, solver="sinkhorn", eps=5, backend="triton").plan()
    for shape in ((5, 60), (5, 300), (5, 4096), (130, 130)):
        tr.match(torch.rand(shape), backend="triton")


@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_without_spills(monkeypatch, limits, tmp_path, capability):
    monkeypatch.setattr(launcher.settings, "capability", capability)
    limits(coarsest_side=4)
    with launcher.recording() as runs:
        launch_every_kernel()
    assert {run.compiled.name for run in runs} == KERNELS
    for compiled in {run.compiled for run in runs}:
        (binary := tmp_path / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        usage = subprocess.check_output(command, text=True)
        assert f"sm_{capability}" in compiled.asm["ptx"]
        assert re.search(r"STACK:0 .*LOCAL:0", usage), f"{compiled.name} spills: {usage}"
        if compiled.name in ("logsumexp_kernel", "moments_kernel", "search_kernel"):
            assert "shfl" not in compiled.asm["ptx"], f"A sum crosses threads in {compiled.name}."
            assert compiled.metadata.shared == 0


def test_the_check_of_a_device_runs_every_kernel(monkeypatch):
    monkeypatch.setattr(trials, "TRIALS", [t for t in trials.TRIALS if t.backend == "triton"])
    with launcher.recording() as runs:
        assert all(verdict.text.startswith("ok") for *_, verdict in trials.verdicts(CPU))
    assert {run.compiled.name for run in runs} == KERNELS


def test_no_kernel_is_lost_where_warnings_are_errors(tmp_path):
    script = """if True:
        import torch, warnings, torch_robot as tr
        from tests.emulator import launcher
        launcher.install()
        warnings.simplefilter("error")
        x = torch.randn(9, 20)
        tr.match(x, backend="triton")
        tr.solve(x[:, :2], x[:, 2:4], 9, backend="triton", solver="sinkhorn", eps=1)
    """
    environment = os.environ | {"TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.skipif(
    Version(triton.__version__) < Version("3.8") and Version(np.__version__) >= Version("2.4"),
    reason="This Triton's interpreter cannot run any loop with this NumPy.",
)
def test_the_interpreter_runs_the_kernels_on_cpu_tensors():
    script = """if True:
        import torch, torch_robot as tr
        torch.manual_seed(0)
        looped = {"solver": "sinkhorn", "eps": 1}
        for dim, options in ((3, {}), (20, {}), (3, looped), (3, looped | {"progress": True})):
            x, y = torch.randn(2, 9, dim)
            ours, theirs = (tr.solve(x, y, 9, backend=b, **options) for b in ("triton", "numba"))
            torch.testing.assert_close(ours.value, theirs.value, rtol=1e-4, atol=0)
            print(ours.backend)
        assert torch.equal(tr.match(x, backend="triton"), tr.match(x))
    """
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stdout.split()) == (0, [b"triton"] * 4), done.stderr.decode()
