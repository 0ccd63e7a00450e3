"""The compile cache: one file for each kernel, signature and processor, outside the package.

Numba's own cache lives beside the source, where it outlasts an uninstall and hides the next
install. It also misses edits to the functions that a kernel calls, and raises on a damaged file or
a full disk. Here the folder is named after all the kernels' source, and any failure means only
that a kernel is compiled again.
"""

import contextlib
import functools
import hashlib
import logging
import math
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_log = logging.getLogger(__name__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_BETWEEN_PAUSES = 2.0  # Seconds without compiling after which a new pause is announced.


def _sources(folder: Any) -> Iterator[Any]:
    """The files under a `folder` of the package, at any depth, in a fixed order."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_file():
            yield entry
        elif entry.name != "__pycache__":
            yield from _sources(entry)


@functools.cache
def _version() -> str:
    """A digest of everything that decides what the kernels compile to."""
    tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr((tools, numba.config.BOUNDSCHECK, numba.config.OPT)).encode())
    package = resources.files("torch_robot")
    for source in (*_sources(package / "kernels" / "cpu"), package / "_compat.py"):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def folder() -> Path:
    """The cache's folder: under `NUMBA_CACHE_DIR` if that is set, and else in the user's cache."""
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    root = next(filter(None, map(os.environ.get, names)), None) or Path.home() / ".cache"
    return Path(root) / "torch_robot" / _version()


def require_writable() -> None:
    """Raise if the cache cannot be written, for a caller whose only purpose is to fill it."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder()).close()
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"The compile cache cannot be written: {error}. Set NUMBA_CACHE_DIR to another folder."
        ) from error


class _Pauses:
    """Announces each pause for the compiler once, however many kernels it compiles."""

    def __init__(self) -> None:
        self._last_busy = -math.inf

    def note_work(self) -> None:
        self._last_busy = time.monotonic()

    def announce(self) -> None:
        if time.monotonic() - self._last_busy > _BETWEEN_PAUSES:
            _log.warning(
                "torch_robot is compiling a solver, which can take half a minute. It is cached for "
                "later runs, and `torch-robot compile` compiles them all ahead of time."
            )
        self.note_work()


_pauses = _Pauses()


class KernelFiles:
    """The cached compilations of one kernel. A file starts with the checksum of the rest."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, key: str) -> Path:
        return folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"

    def read(self, key: str) -> bytes | None:
        # `RuntimeError` comes if there is no home folder.
        with contextlib.suppress(OSError, RuntimeError):
            stored = self._path(key).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == checksum:
                return content
        _pauses.announce()
        return None

    def write(self, key: str, content: bytes) -> None:
        _pauses.note_work()
        try:
            path = self._path(key)
            path.parent.mkdir(parents=True, exist_ok=True)
            # Other processes see the whole file or none.
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except (OSError, RuntimeError) as error:
            _log.info("The kernel %s is not cached: %s", self._name, error)
