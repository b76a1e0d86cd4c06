"""Vectors of bytes for Numba, which LLVM maps to any processor's SIMD instructions.

Numba widens ``int8`` arithmetic to 64 bits, has none that saturates, and keeps no running minimum in
registers. This type does all three. It has ``+ - ^ &``, which wrap, an unsigned ``>>``, and a signed ``<``
and ``==``, which give -1 where they hold and 0 elsewhere. A plain integer on the right fills all lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from testbed.phy.coding.graph import WIDTH

_LANE = ir.IntType(8)
_VECTOR = ir.VectorType(_LANE, WIDTH)
# For functions that only compiled code calls.
compiled = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class BytesType(types.Type):
    """``WIDTH`` integers of 8 bits."""


BYTES = BytesType("Bytes")
register_model(BytesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == BYTES:
        return value
    lane = context.cast(builder, value, kind, types.int8)
    first = builder.insert_element(_VECTOR(None), lane, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(a: Any, b: Any) -> Any:
        return BYTES if a == BYTES and (b == BYTES or isinstance(b, types.Integer)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, values[0], _as_vector(context, builder, signature.args[1], values[1]))

    type_callable(function)(lambda context: result_type)
    for right in (BytesType, types.Integer):
        lower_builtin(function, BytesType, right)(lower)


def _llvm(name: str, summary: str) -> Callable[[Any, Any], Any]:
    """Define a function of two vectors by the name of LLVM's intrinsic."""

    def function(a: Any, b: Any) -> Any:
        raise TypeError("for compiled code only")

    def emit(builder: Any, a: Any, b: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}i8"), [a, b]
        )

    function.__name__, function.__doc__ = name, summary
    _define(function, emit)
    return function


minimum = _llvm("umin", "Return the smaller value in each lane, without sign.")
maximum = _llvm("umax", "Return the larger value in each lane, without sign.")
excess = _llvm("usub.sat", "Return max(a − b, 0) in each lane, without sign.")
saturated_sum = _llvm("sadd.sat", "Return a + b in each lane, held between −128 and 127.")
saturated_difference = _llvm("ssub.sat", "Return a − b in each lane, held between −128 and 127.")
_define(operator.add, lambda builder, a, b: builder.add(a, b))
_define(operator.sub, lambda builder, a, b: builder.sub(a, b))
_define(operator.xor, lambda builder, a, b: builder.xor(a, b))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.rshift, lambda builder, a, b: builder.lshr(a, b))
_define(operator.lt, lambda builder, a, b: builder.sext(builder.icmp_signed("<", a, b), _VECTOR))
_define(operator.eq, lambda builder, a, b: builder.sext(builder.icmp_signed("==", a, b), _VECTOR))


@intrinsic
def where(typing: Any, test: Any, negative: Any, otherwise: Any) -> Any:
    """Choose between two vectors in each lane, by the sign of ``test``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed("<", values[0], _VECTOR(None)), *values[1:])

    return BYTES(BYTES, BYTES, BYTES), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read a vector from ``array[index]`` on, without checking bounds. The array is contiguous."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return BYTES(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``array[index]`` on, without checking bounds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, BYTES), emit


@intrinsic
def copy(typing: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Copy ``count`` items between flat indices of contiguous arrays, without checking bounds or overlap."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        ends = (
            _address(context, builder, target, *values[:2]),
            _address(context, builder, source, *values[2:4]),
        )
        cgutils.raw_memcpy(builder, *ends, values[4], target.dtype.bitwidth // 8)

    return types.void(target, types.intp, source, types.intp, types.intp), emit


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return the same integer in every lane."""
    return BYTES(types.intp), lambda context, builder, _, values: _as_vector(
        context, builder, types.intp, *values
    )


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return the vector 0, 1, 2 and so on."""
    return BYTES(), lambda *_: _VECTOR([_LANE(lane) for lane in range(WIDTH)])


@intrinsic
def any_negative(typing: Any, vector: Any) -> Any:
    """Tell whether any lane is below zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = builder.bitcast(builder.icmp_signed("<", values[0], _VECTOR(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", signs, signs.type(0))

    return types.boolean(BYTES), emit
