"""How kernels are compiled: on first use, without the GIL, and cached where a folder allows."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba

from torch_robot import _compat
from torch_robot.kernels.cpu.support.cache import KernelFiles

Compiled = Callable[..., Any]

# Lets sums be reordered, and so vectorised, while infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_INTERNAL: dict[str, Any] = {
    "error_model": "numpy",
    "pipeline_class": _compat.PartCompiler,
    **_compat.NO_WRAPPERS,
}


def _refuse(*arguments: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but torch_robot's solvers use vector instructions and run only "
        "when compiled. Unset it before Python starts."
    )


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the time of compiling."""
    with contextlib.ExitStack() as afterwards:
        if gc.isenabled():
            afterwards.callback(gc.enable)
            gc.disable()
        yield


def kernel(function: Compiled) -> Compiled:
    """Compile an entry point that Python calls."""
    if numba.config.DISABLE_JIT:
        return _refuse
    compiled = numba.njit(nogil=True, error_model="numpy", **_compat.NO_C_WRAPPER)(function)
    module = function.__module__.rpartition(".")[2]
    _compat.keep_compilations(compiled, KernelFiles(f"{module}.{function.__name__}"))
    _compat.compile_within(compiled, _collector_paused())
    return compiled


def routine(function: Compiled) -> Compiled:
    """Compile a part of a kernel that allocates or returns arrays."""
    return numba.njit(**_compat.COUNTED, **_INTERNAL)(function)


def step(function: Compiled) -> Compiled:
    """Compile a part of a kernel that neither allocates nor returns arrays.

    It needs no reference counts.
    """
    return numba.njit(**_compat.UNCOUNTED, **_INTERNAL)(function)


def inline(function: Compiled) -> Compiled:
    """Compile a `step` of an inner loop into its callers."""
    return numba.njit(forceinline=True, **_compat.UNCOUNTED, **_INTERNAL)(function)


def reduction(function: Compiled) -> Compiled:
    """Compile an `inline` step whose sums may be taken in any order."""
    options = {"forceinline": True, "fastmath": _REORDER, **_compat.UNCOUNTED, **_INTERNAL}
    return numba.njit(**options)(function)
