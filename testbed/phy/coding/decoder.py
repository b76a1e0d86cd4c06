"""Layered belief propagation on 8-bit integers, compiled and vectorised over the lifting size.

A check keeps its four least reliable inputs. It sends each of the two weakest bits the box-plus of the other
three, and every other bit the box-plus of all four. That is a form of the λ-min rule.
"""

import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import boolean, float32, int8, intp, njit, uint8, uint32

from testbed.arrays import Index
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding import vectors
from testbed.phy.coding.graph import PUNCTURED_COLUMNS, Graph
from testbed.phy.coding.vectors import (
    WIDTH,
    any_negative,
    copy,
    excess,
    filled,
    lane_numbers,
    load,
    maximum,
    minimum,
    saturated_difference,
    saturated_sum,
    store,
    where,
)

UNITS = np.float32(3)  # integer steps in an LLR of 1; finer ones gain nothing, and saturation loses blocks
MAX_MESSAGE = 42  # a third of the range; with more, one check can undo a saturated belief, and then a block
MAX_CHANNEL = np.float32(36)  # an LLR of 12; one check can overrule it, so a glitch is not believed
_STEEP_KNEE, _GENTLE_KNEE = 3, 11  # in these units, ln(1 + e⁻ˣ) ≈ (2 (3 − x)₊ + (11 − x)₊) / 8
KNOWN = 127  # for filler bits
_CHECK_VECTORS = 5  # what a vector of checks hands from its first pass to its second

_SIGNATURE = intp(
    *(float32[:, ::1], intp[::1], intp[::1], intp[::1], uint32[::1], intp[::1], intp, intp, intp),
    *(float32[::1], int8[::1], int8[::1], int8[::1], intp[:, ::1]),
    *(uint8[:, ::1], boolean[::1], intp[::1]),
)
_LOCK = threading.Lock()
_compiled = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def decode_blocks(
    graph: Graph, rows: int, limit: int, llrs: Any, bits: Any, converged: Any, iterations: Any
) -> None:
    """Decode ``llrs`` (blocks, n) into the last three arrays, without holding the interpreter lock.

    The LLRs are in the order of the circular buffer. Only the first ``rows`` of checks are used.
    """
    with _LOCK:
        kernel = _compile()
    z, columns, schedule = graph.lifting, graph.message_columns + rows, _schedule(graph, rows)
    padded = -(-z // WIDTH) * WIDTH
    beliefs_end = columns * (padded + WIDTH)
    checks_end = beliefs_end + _CHECK_VECTORS * padded
    size = checks_end + len(schedule[1]) * padded
    space = np.empty(size + WIDTH, np.int8)
    space = space[-space.ctypes.data % WIDTH :][:size]  # starts on a cache line
    scratch = (
        np.empty(z, np.float32),
        *(space[:beliefs_end], space[checks_end:], space[beliefs_end:checks_end]),
        np.empty((3, columns), np.intp),
    )
    kernel(llrs, *schedule, z, graph.message_columns, limit, *scratch, bits, converged, iterations)


# Each column of ``beliefs`` is followed by a copy of its start, so that a vector may run past its end. It is
# left in the rotation of the last edge that wrote it, so that every write is aligned. Unsigned indices spare
# Numba its test for negative ones.


@lru_cache(maxsize=256)
def _schedule(graph: Graph, rows: int) -> tuple[Index, ...]:
    """Put the rows in the order of decoding, and work out where each edge finds its beliefs.

    Returns the rows' ``starts`` and the edges' ``columns`` and ``shifts``, as in ``Graph``; the place of each
    vector that an iteration reads; and the rotation in which an iteration leaves each column.
    """
    edges = [np.arange(graph.starts[row], graph.starts[row + 1]) for row in range(rows)]
    # A row with two unknown bits can say nothing. Starting with those that can saves 7 % of the iterations.
    edges.sort(key=lambda row: (np.count_nonzero(graph.columns[row] < PUNCTURED_COLUMNS), len(row)))
    z, order = graph.lifting, np.concatenate(edges)
    columns, shifts, offsets = graph.columns[order], graph.shifts[order], np.arange(0, z, WIDTH)[:, None]
    rotations, reads = np.zeros(graph.message_columns + rows, np.intp), []
    for row in edges:
        rotations[graph.columns[row]] = graph.shifts[row]
    for row in edges:
        own, turns = graph.columns[row], graph.shifts[row] - rotations[graph.columns[row]]
        reads.append((own * (len(offsets) + 1) * WIDTH + (offsets + turns) % z).ravel())
        rotations[own] = graph.shifts[row]
    starts = np.cumsum([0, *map(len, edges)], dtype=np.intp)
    return starts, columns, shifts, np.concatenate(reads).astype(np.uint32), rotations


@_compiled
def _size(value: Any) -> Any:
    return where(value, filled(0) - value, value)


@_compiled
def _box_plus(low: Any, high: Any) -> Any:
    """Combine two magnitudes: low − g(high − low) + g(high + low), with two ramps for g(x) = ln(1 + e⁻ˣ)."""
    gap, span = high - low, low + low
    steep = minimum(excess(filled(_STEEP_KNEE), gap), span)
    gentle = minimum(excess(filled(_GENTLE_KNEE), gap), span)
    return excess(low, (steep + steep + gentle + 4) >> 3)


@_compiled
def _update_row(
    first: int, degree: int, z: int, reads: Any, columns: Any, beliefs: Any, messages: Any, checks: Any
) -> None:
    """Update the Z checks of the row whose edges begin at ``first``."""
    padded = len(checks) // _CHECK_VECTORS
    index = first * (padded // WIDTH)
    for start in range(0, padded, WIDTH):
        least = second = third = fourth = filled(MAX_MESSAGE)
        sign = filled(0)
        for slot in range(index, index + degree):
            extrinsic = saturated_difference(
                load(beliefs, reads[np.uintp(slot)]), load(messages, slot * WIDTH)
            )
            store(messages, slot * WIDTH, extrinsic)
            size, sign = _size(extrinsic), sign ^ extrinsic
            least, size = minimum(least, size), maximum(least, size)
            second, size = minimum(second, size), maximum(second, size)
            third, fourth = minimum(third, size), minimum(fourth, maximum(third, size))
        index += degree
        rest = _box_plus(third, fourth)
        to_least = _box_plus(minimum(second, rest), maximum(second, rest))
        to_second = _box_plus(minimum(least, rest), maximum(least, rest))
        to_others = _box_plus(minimum(least, to_least), maximum(least, to_least))
        sign, at = sign < 0, _CHECK_VECTORS * start
        store(checks, at, least)
        store(checks, at + WIDTH, second)
        store(checks, at + 2 * WIDTH, (to_least ^ sign) - sign)
        store(checks, at + 3 * WIDTH, (to_second ^ sign) - sign)
        store(checks, at + 4 * WIDTH, (to_others ^ sign) - sign)
    index, stride = first * (padded // WIDTH), padded + WIDTH
    for start in range(0, padded, WIDTH):
        at = _CHECK_VECTORS * start
        least, second = load(checks, at), load(checks, at + WIDTH)
        to_least, to_second = load(checks, at + 2 * WIDTH), load(checks, at + 3 * WIDTH)
        to_others = load(checks, at + 4 * WIDTH)
        for edge in range(degree):
            slot = (index + edge) * WIDTH
            extrinsic = load(messages, slot)
            size, negative = _size(extrinsic), extrinsic < 0
            message = where(size == least, to_least, where(size == second, to_second, to_others))
            belief = saturated_sum(extrinsic, (message ^ negative) - negative)
            # Only what the belief took in may be taken out again, or one that saturates would drift.
            store(messages, slot, belief - extrinsic)
            store(beliefs, columns[np.uintp(first + edge)] * stride + start, belief)
        index += degree
    for edge in range(first, first + degree):
        origin = columns[np.uintp(edge)] * stride
        store(beliefs, origin + z, load(beliefs, origin))


@_compiled
def _rotated(beliefs: Any, origin: int, bit: int, z: int) -> Any:
    return load(beliefs, origin + (bit if bit < z else bit - z))


@_compiled
def _within(z: int, start: int) -> Any:
    """Mark the lanes of the vector at ``start`` that lie inside a column."""
    return lane_numbers() < (z - start if z - start < WIDTH else WIDTH)


@_compiled
def _row_holds(
    first: int, last: int, columns: Any, shifts: Any, z: int, stride: int, beliefs: Any, places: Any
) -> bool:
    """Test the beliefs' signs against the Z checks of a row. ``places[0]`` holds each column's rotation."""
    for edge in range(last - first):
        column = columns[np.uintp(first + edge)]
        turn = shifts[np.uintp(first + edge)] - places[0, np.uintp(column)]
        places[1, edge], places[2, edge] = column * stride, turn + z if turn < 0 else turn
    for start in range(0, z, WIDTH):
        parity = filled(0)
        for edge in range(last - first):
            parity = parity ^ _rotated(beliefs, places[1, edge], places[2, edge] + start, z)
        if any_negative(parity & _within(z, start)):
            return False
    return True


@_compiled
def _quantise(llrs: Any, first: int, period: int, count: int, sums: Any, column: Any) -> None:
    """Fill the start of a column with the ``count`` LLRs from ``first`` on, plus their repeats."""
    for i in range(count):
        sums[i] = 0
    for start in range(first, len(llrs), period):
        for i in range(count if start + count < len(llrs) else len(llrs) - start):
            sums[i] += llrs[np.uintp(start + i)]
    for i in range(count):
        value = sums[i] * UNITS
        value = value if value == value else np.float32(0)  # NaN is an erasure
        value = value if value < MAX_CHANNEL else MAX_CHANNEL
        value = value if value > -MAX_CHANNEL else -MAX_CHANNEL
        column[i] = np.int32(np.rint(value))


@cache
def _compile() -> Callable[..., int]:
    edition = vectors.edition()

    def decode_all(
        llrs: Any,
        starts: Any,
        columns: Any,
        shifts: Any,
        reads: Any,
        rotations: Any,
        z: int,
        message_columns: int,
        limit: int,
        sums: Any,
        beliefs: Any,
        messages: Any,
        checks: Any,
        places: Any,
        bits: Any,
        converged: Any,
        iterations: Any,
    ) -> int:
        rows, k, stride = len(starts) - 1, bits.shape[1], len(checks) // _CHECK_VECTORS + WIDTH
        period = rows * z + (k - PUNCTURED_COLUMNS * z if k > PUNCTURED_COLUMNS * z else 0)
        for block in range(len(llrs)):
            taken = 0
            for column in range(len(rotations)):
                count = z if column >= message_columns or column * z + z < k else k - column * z
                count = count if count > 0 else 0
                for start in range(0, z, WIDTH):
                    store(checks, start, filled(KNOWN))
                sent = column >= PUNCTURED_COLUMNS
                _quantise(llrs[block], taken if sent else llrs.shape[1], period, count, sums, checks)
                taken += count if sent else 0
                origin, turn = column * stride, rotations[column]
                copy(beliefs, origin, checks, turn, z - turn)
                copy(beliefs, origin + z - turn, checks, 0, turn)
                store(beliefs, origin + z, load(beliefs, origin))
                places[0, column] = turn
            for i in range(len(messages)):
                messages[i] = 0

            # After each row, the search for a failing check resumes at the row where it last found one.
            held = updates = row = suspect = 0
            undecided = True
            # A belief of zero may satisfy the checks by luck. A further iteration decides it.
            while undecided and updates < limit * rows:
                held, earliest = 0, updates + rows
                while held < rows and updates < limit * rows:
                    first, last = starts[row], starts[row + 1]
                    _update_row(first, last - first, z, reads, columns, beliefs, messages, checks)
                    for edge in range(np.uintp(first), np.uintp(last)):
                        places[0, np.uintp(columns[edge])] = shifts[edge]
                    updates, held, row = updates + 1, 0, row + 1 if row + 1 < rows else 0
                    while held < rows and updates >= earliest:
                        if not _row_holds(
                            starts[suspect], starts[suspect + 1], columns, shifts, z, stride, beliefs, places
                        ):
                            break
                        suspect, held = suspect + 1 if suspect + 1 < rows else 0, held + 1

                zeros = filled(0)
                for column in range((k + z - 1) // z):
                    for start in range(0, z, WIDTH):
                        belief = _rotated(beliefs, column * stride, z - places[0, column] + start, z)
                        zeros = maximum(zeros, (belief == 0) & _within(z, start))
                        store(checks, start, belief >> 7)
                    copy(bits, block * k + column * z, checks, 0, z if column * z + z < k else k - column * z)
                undecided = any_negative(zeros)
            converged[block] = held == rows and not undecided
            iterations[block] = (updates + rows - 1) // rows
        return edition

    return compile_cached(decode_all, _SIGNATURE)
