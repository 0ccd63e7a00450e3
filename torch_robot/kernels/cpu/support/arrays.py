"""`np.empty` and `np.finfo` for kernels.

Numba compiles and assembles its own versions as functions, once for each type of argument. These
are written straight into the caller, which shortens the first call.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import intrinsic

from torch_robot._compat import allocate


class Limits(NamedTuple):
    eps: Any
    tiny: Any
    max: Any


@intrinsic
def empty(_: Any, shape: Any, dtype: Any) -> Any:
    """A contiguous array with no values yet. `shape` is an integer, or a tuple of them."""
    array = types.Array(dtype.dtype, 1 if isinstance(shape, types.Integer) else len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return allocate(context, builder, array, shape, args[0])

    return array(shape, dtype), emit


@intrinsic
def limits_of(_: Any, array: Any) -> Any:
    """The `Limits` of an array's floating-point type, as numbers of that type."""
    known = np.finfo(array.dtype.name)
    limits = Limits(known.eps, known.tiny, known.max)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant_generic(builder, signature.return_type, limits)

    return typeof(limits)(array), emit
