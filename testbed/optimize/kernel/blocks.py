"""Vectors and matrices of complex lanes, and the little linear algebra that the solver needs.

A block lives on the stack of the function that makes it, and has room for the largest size: it must not be
returned, and it starts with arbitrary contents. Indices are not checked.
"""

import operator
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from testbed.model import MAX_ANTENNAS
from testbed.optimize.kernel.lanes import (
    COMPLEX,
    Lanes,
    at_least,
    compiled,
    complex_lanes,
    conj,
    inner,
    lanes,
    sqrt,
    total,
    zero,
)

Block: TypeAlias = Any


class BlockType(types.Type):
    """A pointer to complex lanes. A matrix's entries are ``block[i, j]``, and a vector's ``block[j]``."""

    def __init__(self, columns: int) -> None:
        super().__init__(f"Block{columns}")
        self.columns = columns


register_model(BlockType)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, manager.lookup(COMPLEX).get_value_type().as_pointer()
    )
)


def block_maker(rows: int, columns: int) -> Any:
    """A compiled function without arguments that makes a block of this size."""
    columns |= 1  # rows a power of two apart would evict each other from the cache

    def allocate(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(context.get_value_type(COMPLEX), rows * columns)

    return intrinsic(lambda _typing: (BlockType(columns)(), allocate))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    block, index = signature.args[:2]
    if not isinstance(index, types.BaseTuple):
        return builder.gep(values[0], [context.cast(builder, values[1], index, types.intp)], inbounds=True)
    i, j = cgutils.unpack_tuple(
        builder, context.cast(builder, values[1], index, types.UniTuple(types.intp, 2))
    )
    start = builder.gep(values[0], [builder.mul(i, i.type(block.columns))], inbounds=True)
    return builder.gep(start, [j], inbounds=True)


@type_callable(operator.getitem)
def _type_entry(_context: Any) -> Any:
    return lambda block, index: COMPLEX if isinstance(block, BlockType) else None


@type_callable(operator.setitem)
def _type_assignment(_context: Any) -> Any:
    return lambda block, index, value: (
        types.none if isinstance(block, BlockType) and value == COMPLEX else None
    )


@lower_builtin(operator.getitem, BlockType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values))


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values))
    return context.get_dummy_value()


matrix = block_maker(MAX_ANTENNAS, MAX_ANTENNAS)
vector = block_maker(1, MAX_ANTENNAS**2 + 1)


@compiled
def dot(a: Block, b: Block, size: int) -> float:
    """The real inner product of two vectors, over all lanes."""
    result = zero().real
    for i in range(size):
        result += inner(a[i], b[i])
    return total(result)


@compiled
def invert(a: Block, size: int, floor: Lanes) -> Lanes:
    """Replace a Hermitian matrix, given by its lower triangle, with its inverse; return √det of the inverse.

    No eigenvalue is below ``floor``, so a pivot that rounding has pushed below it is raised.
    """
    root_det = lanes(1.0, 1.0, 1.0, 1.0)
    w = matrix()  # the inverse of the Cholesky factor, which itself replaces a
    for i in range(size):
        pivot = a[i, i].real
        for j in range(i):
            entry = a[i, j]
            for k in range(j):
                entry -= a[i, k] * conj(a[j, k])
            entry *= w[j, j].real
            a[i, j] = entry
            pivot -= inner(entry, entry)
        scale = 1.0 / sqrt(at_least(pivot, floor))
        root_det *= scale
        w[i, i] = complex_lanes(scale, 0.0)
        for j in range(i):
            entry = zero()
            for k in range(j, i):
                entry -= a[i, k] * w[k, j]
            w[i, j] = entry * scale
    for i in range(size):
        for j in range(i + 1):
            entry = zero()
            for k in range(i, size):
                entry += conj(w[k, i]) * w[k, j]
            a[j, i] = conj(entry)
            a[i, j] = entry
    return root_det
