"""Compiling the tests' own C++ code, once for each version of it."""

import ctypes
import hashlib
import os
import subprocess
import tempfile


def library(sources, flags):
    """The first of `sources` as a shared library. The others are the headers that it includes."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources) + repr(flags).encode())
    path = sources[0].with_name("__pycache__") / f"{sources[0].stem}-{digest.hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # Other workers may build too.
            command = ["g++", "-shared", "-fPIC", sources[0], "-o", f"{folder}/built", *flags]
            subprocess.run(command, check=True)
            os.replace(f"{folder}/built", path)
    return ctypes.CDLL(str(path))
