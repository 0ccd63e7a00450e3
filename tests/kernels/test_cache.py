"""The compile cache, and compiling without it."""

import errno
import gc
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba import TypingError

import torch_robot as tr
from torch_robot.kernels.cpu.support import cache
from torch_robot.kernels.cpu.support.jit import kernel


def double(value):
    return 2 * value


def compiles(value=4):
    """Whether a fresh kernel, as in a new process, has to compile. It must work either way."""
    fresh = kernel(double)
    assert fresh(value) == 2 * value
    return not fresh.stats.cache_hits


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_each_signature_is_compiled_once():
    assert [compiles(4), compiles(4), compiles(0.5), compiles(0.5)] == [True, False, True, False]


def test_lives_outside_the_package(root, monkeypatch):
    assert root in cache.folder().parents
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(root / "user"))
    before = set(Path(tr.__file__).parent.rglob("*"))
    assert compiles()
    assert len(list((root / "user" / "torch_robot").glob("*/*"))) == 1
    assert set(Path(tr.__file__).parent.rglob("*")) == before


def test_is_keyed_by_the_source_of_all_kernels(monkeypatch):
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda f: read(f) + b"#" * (f.name == "heap.py"))
    edited = cache._version.__wrapped__()
    monkeypatch.undo()
    assert edited != cache._version.__wrapped__()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: data[:-9] + data[:9]]
)
def test_a_damaged_file_is_replaced(damage):
    compiles()
    (file,) = cache.folder().iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_leaves_nothing_behind(monkeypatch):
    def fill(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [compiles(), compiles()] == [True, True]
    assert not list(cache.folder().iterdir())


def test_works_without_a_writable_folder(root):
    (root / "torch_robot").touch()
    assert [compiles(), compiles()] == [True, True]


def test_each_pause_to_compile_is_logged_once(caplog, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(cache, "time", clock)
    monkeypatch.setattr(cache, "_pauses", cache._Pauses())
    assert [compiles(4), compiles(0.5)] == [True, True]
    clock.monotonic = lambda: 60
    assert not compiles(4)
    assert ["compiling" in record.message for record in caplog.records] == [True]
    assert compiles(1j)
    assert len(caplog.records) == 2


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_rests_while_compiling_and_is_left_as_it_was(enabled, monkeypatch, request):
    seen = []
    monkeypatch.setattr(cache._pauses, "announce", lambda: seen.append(gc.isenabled()))
    request.addfinalizer(gc.enable)
    if not enabled:
        gc.disable()
    assert compiles()
    assert (seen, gc.isenabled()) == ([False], enabled)
    with pytest.raises(TypingError):
        kernel(double)(None)
    assert gc.isenabled() == enabled


def test_a_disabled_compiler_is_named():
    code = "import torch_robot; torch_robot.solve([0.0], [1.0], 1)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stderr.splitlines()[-1].startswith(b"RuntimeError: NUMBA_DISABLE_JIT is set")
