"""How kernels are compiled: on first use, without the GIL, and cached where a folder allows."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Compiled = Callable[..., Any]

# Lets sums be reordered, and so vectorised, while infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Compiled) -> Compiled:
    """Compile an entry point that Python calls."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return numba.njit(**options)(function)


def routine(function: Compiled) -> Compiled:
    """Compile a part of a kernel that allocates or returns arrays."""
    return numba.njit(_nrt=True, **_INTERNAL)(function)


def step(function: Compiled) -> Compiled:
    """Compile a part of a kernel that does neither, and so needs no reference counts."""
    return numba.njit(_nrt=False, **_INTERNAL)(function)


def inline(function: Compiled) -> Compiled:
    """Compile a `step` of an inner loop into its callers."""
    return numba.njit(_nrt=False, forceinline=True, **_INTERNAL)(function)


def reduction(function: Compiled) -> Compiled:
    """Compile an `inline` step whose sums may be taken in any order."""
    return numba.njit(_nrt=False, forceinline=True, fastmath=_REORDER, **_INTERNAL)(function)
