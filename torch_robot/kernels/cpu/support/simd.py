"""A vector of `LANES` floats for Numba, for loops that LLVM does not vectorise by itself.

The operations are plain LLVM vector instructions, which it lowers for any processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torch_robot._compat import declare_function
from torch_robot._types import Array
from torch_robot.kernels.cpu.support.jit import inline

LANES = 32
_BYTE, _INDEX = ir.IntType(8), ir.IntType(32)
_FUSE = ["contract"]


class Vector(types.Type):
    """The Numba type of `LANES` numbers of one floating-point type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _constant(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, len(values)), list(values))


def _broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INDEX(0))
    return builder.shuffle_vector(first, blank, _constant([0] * LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    assert array_type.layout == "C", "A vector can come only from a contiguous array."
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _call(builder: Any, name: str, returns: Any, operands: Any) -> Any:
    declared = ir.FunctionType(returns, [operand.type for operand in operands])
    return builder.call(declare_function(builder.module, declared, name), operands)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, in the element type of the array or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.cast(builder, args[0], value, like.dtype))

    return Vector(like.dtype)(value, like), emit


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]` of a contiguous array that is long enough."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Vector(array.dtype)(array, types.intp), emit


def _within(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    """The mask of the lanes from `start` on that lie inside the array."""
    size = context.make_array(array_type)(context, builder, array).nitems
    left = _broadcast(builder, builder.trunc(builder.sub(size, start), _INDEX))
    return builder.icmp_signed("<", _constant(range(LANES)), left)


@intrinsic
def load_tail(_: Any, array: Any, start: Any, filler: Any) -> Any:
    """Like `load`, with `filler` in the lanes that lie past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, fill = (context, builder, array, args[0], args[1]), _broadcast(builder, args[2])
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, fill.type, [_address(*place), _INDEX(1), _within(*place), fill])

    return Vector(array.dtype)(array, types.intp, array.dtype), emit


@inline
def fetch(array: Array, start: int, filler: float) -> Vector:
    """Like `load_tail`, but it masks only the last vector, since masked loads can be slow."""
    if start + LANES <= len(array):
        return load(array, start)
    return load_tail(array, start, filler)


@intrinsic
def store_tail(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Like `store`, without the lanes past the end of the array. Slow on AMD processors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = context, builder, array, args[0], args[1]
        name = f"llvm.masked.store.v{LANES}f{array.dtype.bitwidth}.p0"
        _call(builder, name, ir.VoidType(), [args[2], _address(*place), _INDEX(1), _within(*place)])

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write `vector` to `array[start : start + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *args), _BYTE.as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *map(_INDEX, (0, 3, 1))])

    return types.void(array, types.intp), emit


@intrinsic
def convert(_: Any, vector: Any, like: Any) -> Any:
    """`vector` in the element type of the array or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if vector.dtype == like.dtype:
            return args[0]
        resize = builder.fpext if vector.dtype.bitwidth < like.dtype.bitwidth else builder.fptrunc
        return resize(args[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(vector, like), emit


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left < right`, `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), emit


def _lanes_where(comparison: str) -> Any:
    """A function that gives an integer with one bit set for each lane where `comparison` holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(comparison, *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    def typer(_: Any, left: Any, right: Any) -> Any:
        return types.int64(left, right), emit

    return intrinsic(typer)


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def count_lanes(_: Any, bits: Any) -> Any:
    """The number of set bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


@intrinsic
def choose(_: Any, bits: Any, then: Any, otherwise: Any) -> Any:
    """`then if bits else otherwise` without a branch, for choices that cannot be foreseen."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.select(builder.icmp_signed("!=", args[0], args[0].type(0)), *args[1:])
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.int64, types.int64, types.int64), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), emit


def _elementwise(instruction: str) -> Any:
    def typer(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            name = f"llvm.{instruction}.v{LANES}f{vector.dtype.bitwidth}"
            return _call(builder, name, args[0].type, args)

        return vector(vector), emit

    return intrinsic(typer)


@intrinsic
def split_exponent(_: Any, vector: Any) -> Any:
    """For positive, normal doubles: m between 0.75 and 1.5, and e, with `vector == m * 2 ** e`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reals, integers = args[0].type, ir.VectorType(ir.IntType(64), LANES)
        bits, width = builder.bitcast(args[0], integers), ir.Constant(integers, [52] * LANES)
        three_quarters = ir.Constant(integers, [0x3FE8 << 48] * LANES)
        exponent = builder.ashr(builder.sub(bits, three_quarters), width)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, width)), reals)
        parts = mantissa, builder.sitofp(exponent, reals)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), emit


def _exp2(vector: Any, least: int) -> Any:
    """`2 ** vector` to about one rounding error, and zero where that is below 2 ** least."""
    bits = vector.dtype.bitwidth
    mantissa, degree = (23, 6) if bits == 32 else (52, 12)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        reals, integers = value.type, ir.VectorType(ir.IntType(bits), LANES)

        def real(number: float) -> Any:
            return ir.Constant(reals, [number] * LANES)

        # Adding this constant rounds to an integer, and leaves that integer in the low bits.
        rounder = real(1.5 * 2.0**mantissa)
        shifted = builder.fadd(value, rounder)
        fraction = builder.fsub(value, builder.fsub(shifted, rounder))
        series, *terms = (real(math.log(2) ** k / math.factorial(k)) for k in range(degree, -1, -1))
        for term in terms:
            series = builder.fadd(builder.fmul(series, fraction, flags=_FUSE), term, flags=_FUSE)
        exponent = builder.shl(
            builder.bitcast(shifted, integers), ir.Constant(integers, [mantissa] * LANES)
        )
        power = builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), reals)
        return builder.select(builder.fcmp_ordered(">", value, real(least)), power, real(0))

    return vector(vector), emit


@intrinsic
def exp2(_: Any, vector: Any) -> Any:
    """`2 ** vector` for the terms of a sum.

    It is zero under 2 ** -100, so that products of two terms are normal numbers.
    """
    return _exp2(vector, -100)


@intrinsic
def exp2_in_full(_: Any, vector: Any) -> Any:
    """`2 ** vector` for results, down to the least normal number."""
    return _exp2(vector, -125 if vector.dtype.bitwidth == 32 else -1021)


def _lanewise(combine: Callable[..., Any]) -> Any:
    def typer(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, signature, args: combine(builder, *args)

    return intrinsic(typer)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], LANES
        while width > 1:
            halves = (range(width // 2), range(width // 2, width))
            low, high = (builder.shuffle_vector(vector, vector, _constant(h)) for h in halves)
            vector, width = combine(builder, low, high), width // 2
        return builder.extract_element(vector, _INDEX(0))

    def typer(_: Any, vector: Any) -> Any:
        return vector.dtype(vector), emit

    return intrinsic(typer)


def _define_operator(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def typer(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(symbol, Vector, Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_FUSE)


sqrt, absolute = _elementwise("sqrt"), _elementwise("fabs")
lanes_at_most, lanes_below = _lanes_where("<="), _lanes_where("<")
minimum, maximum = _lanewise(_smaller), _lanewise(_larger)
lowest, highest = _across_lanes(_smaller), _across_lanes(_larger)
total = _across_lanes(lambda builder, left, right: builder.fadd(left, right))
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
