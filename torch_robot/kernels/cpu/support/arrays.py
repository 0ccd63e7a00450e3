"""`np.empty`, `np.finfo` and a reshaped view, for kernels.

Numba compiles and assembles its own versions as functions, once for each type of argument. These
are written straight into the caller, which shortens the first call.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import intrinsic

from torch_robot._compat import allocate, borrowed_view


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
def leading(_: Any, matrix: Any, rows: Any, columns: Any) -> Any:
    """The first `rows * columns` entries of a contiguous matrix, as a view of that shape."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(matrix)(context, builder, args[0])
        view.shape = builder.insert_value(builder.insert_value(view.shape, args[1], 0), args[2], 1)
        view.strides = builder.insert_value(view.strides, builder.mul(args[2], view.itemsize), 0)
        view.nitems = builder.mul(args[1], args[2])
        return borrowed_view(context, builder, matrix, view)

    return matrix(matrix, types.intp, types.intp), emit


@intrinsic
def limits_of(_: Any, array: Any) -> Any:
    """The `Limits` of an array's floating-point type, as numbers of that type."""
    known = np.finfo(array.dtype.name)
    limits = Limits(known.eps, known.tiny, known.max)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant_generic(builder, signature.return_type, limits)

    return typeof(limits)(array), emit
