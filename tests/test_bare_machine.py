"""The tests and the benchmarks on a machine that has only the required packages."""

import argparse
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.optional import PACKAGES, missing_package

ROOT = Path(__file__).parents[1]


def run_bare(folder, *arguments):
    """The output of a Python that can import no optional package but Triton."""
    hidden = sorted(PACKAGES - {"triton"} | {"lap"})
    (folder / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({hidden}))"
    )
    settings = {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_tests_for_a_gpu_are_collected(tmp_path):
    printed = run_bare(tmp_path, "-m", "pytest", "--device", "cuda", "--collect-only", "-rs")
    assert "test_auction.py::" in printed
    assert "test_adaptation.py:0: It needs pandas" in printed


@pytest.mark.slow
def test_the_benchmarks_time_the_peers_that_exist(tmp_path):
    printed = run_bare(
        tmp_path,
        "benchmarks/gpu.py",
        "--device",
        "sim",
        "--small",
        "--out",
        tmp_path / "gpu.md",
        "--parts",
        "exact_peers",
        "entropic_peers",
    )
    assert (tmp_path / "gpu.md").read_text("utf-8") == printed
    assert ("| SciPy |" in printed, "| POT" in printed, "| ours |" in printed) == (
        True,
        False,
        True,
    )


def test_only_a_missing_optional_package_is_a_reason_to_skip(monkeypatch):
    monkeypatch.setitem(sys.modules, "ot", None)
    (explained := ImportError()).__cause__ = ModuleNotFoundError(name="ot")
    assert missing_package(explained) == "ot"
    for error in (ModuleNotFoundError(name="torch_robot.gone"), ImportError(name="ot")):
        assert missing_package(error) is None


def raises(device, small):
    yield ["first"]
    raise RuntimeError("It broke.")


def dies(device, small):
    yield ["first"]
    os._exit(3)


def hangs(device, small):
    yield ["first"]
    time.sleep(999)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "seconds", "message"),
    [(raises, 99, "It broke"), (dies, 99, "exit code 3"), (hangs, 20, "stopped after its 20 s")],
)
def test_the_gpu_benchmark_survives_a_failing_part(monkeypatch, rows, seconds, message):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    gpu, args = importlib.import_module("gpu"), argparse.Namespace(device="cpu", small=True)
    *_, (last,) = found = list(gpu.rows_in_time(gpu.Part(rows, 1, "", ""), args, seconds))
    assert last.startswith("FAILED") and message in last  # noqa: PT018
    assert rows is hangs or found[0] == ["first"]  # A slow start may use up the time.
