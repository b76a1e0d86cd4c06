"""Vectors of 16-bit integers for Numba, which LLVM maps to any processor's SIMD instructions.

Numba widens ``int16`` arithmetic to 64 bits, and its loops keep no running minimum in registers. With this
type the decoder does both. It has ``+ - * ^ & >>``, ``minimum``, ``maximum``, and ``<`` and ``==``, which
give -1 where they hold and 0 elsewhere. A plain integer on the right fills all lanes.
"""

import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 32  # two AVX2 registers, so that one works while the other waits
_LANE = ir.IntType(16)
_VECTOR = ir.VectorType(_LANE, WIDTH)


def edition() -> int:
    """Return a hash of this file, for a kernel to hold in its closure.

    Numba notices changes only to a kernel's own file, but a closure's variables are part of its cache key.
    """
    return int.from_bytes(hashlib.sha256(Path(__file__).read_bytes()).digest()[:7])


class ShortsType(types.Type):
    """``WIDTH`` integers of 16 bits."""


SHORTS = ShortsType("Shorts")
register_model(ShortsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == SHORTS:
        return value
    lane = context.cast(builder, value, kind, types.int16)
    first = builder.insert_element(_VECTOR(None), lane, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(a: Any, b: Any) -> Any:
        return SHORTS if a == SHORTS and (b == SHORTS or isinstance(b, types.Integer)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, values[0], _as_vector(context, builder, signature.args[1], values[1]))

    type_callable(function)(lambda context: result_type)
    for right in (ShortsType, types.Integer):
        lower_builtin(function, ShortsType, right)(lower)


def minimum(a: Any, b: Any) -> Any:
    """Return the smaller value in each lane."""
    raise TypeError("for compiled code only")


def maximum(a: Any, b: Any) -> Any:
    """Return the larger value in each lane."""
    raise TypeError("for compiled code only")


def excess(a: Any, b: Any) -> Any:
    """Return max(a − b, 0) in each lane, for values that are not negative."""
    raise TypeError("for compiled code only")


def _emit_excess(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_unsigned(">", a, b), builder.sub(a, b), _VECTOR(None))


_define(excess, _emit_excess)
_define(operator.add, lambda builder, a, b: builder.add(a, b))
_define(operator.sub, lambda builder, a, b: builder.sub(a, b))
_define(operator.mul, lambda builder, a, b: builder.mul(a, b))
_define(operator.xor, lambda builder, a, b: builder.xor(a, b))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.rshift, lambda builder, a, b: builder.ashr(a, b))
_define(operator.lt, lambda builder, a, b: builder.sext(builder.icmp_signed("<", a, b), _VECTOR))
_define(operator.eq, lambda builder, a, b: builder.sext(builder.icmp_signed("==", a, b), _VECTOR))
_define(minimum, lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
_define(maximum, lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read a vector from ``array[index]`` on, without checking bounds. The array is contiguous."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return SHORTS(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``array[index]`` on, without checking bounds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, SHORTS), emit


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
    return SHORTS(types.intp), lambda context, builder, _, values: _as_vector(
        context, builder, types.intp, *values
    )


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return the vector 0, 1, 2 and so on."""
    return SHORTS(), lambda *_: _VECTOR([_LANE(lane) for lane in range(WIDTH)])


@intrinsic
def any_negative(typing: Any, vector: Any) -> Any:
    """Tell whether any lane is below zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = builder.bitcast(builder.icmp_signed("<", values[0], _VECTOR(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", signs, signs.type(0))

    return types.boolean(SHORTS), emit
