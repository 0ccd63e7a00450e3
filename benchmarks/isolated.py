"""Measuring in a process of its own: for peak memory, a time limit, or another commit."""

import contextlib
import ctypes
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def checkout(commit):
    """A folder that holds the package as it was at `commit`."""
    archive = subprocess.check_output(["git", "archive", commit, "torch_robot"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        yield folder


def _imported_from():
    import torch_robot

    return Path(torch_robot.__file__).parents[1]


def process(folder=ROOT):
    """A pool of one new process, which takes torch_robot from `folder`."""
    sys.path.insert(0, str(folder))  # The process starts with this path, and imports the script.
    try:
        pool = multiprocessing.get_context("spawn").Pool(1)
    finally:
        sys.path.pop(0)
    assert pool.apply_async(_imported_from).get(120).samefile(folder)
    return pool


def isolated(function, *arguments, warm_up=None, patience=None):
    """`function(*arguments)` in a new process, or None if it takes more than `patience` seconds.

    `warm_up` holds the arguments of an earlier call, which may take any time.
    """
    with process() as pool, contextlib.suppress(multiprocessing.TimeoutError):
        if warm_up is not None:
            pool.apply(function, warm_up)
        result = pool.apply_async(function, arguments).get(patience)
        # KeOps saves its cache as a process ends, and cannot be imported again if that is cut off.
        pool.close()
        pool.join()
        return result


def resident_mib():
    """The memory in use now, from which `peak_mib` starts again. For Linux."""
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise freed memory would be reused without counting.
    Path("/proc/self/clear_refs").write_text("5")
    return peak_mib()


def peak_mib():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024
