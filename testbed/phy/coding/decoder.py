"""Layered belief propagation on 16-bit integers, compiled and vectorised over the lifting size.

A check sends its least reliable bit the box-plus of all its other inputs, and sends every other bit the
box-plus of all inputs. That is the approximate-min* rule of C. Jones et al. (MILCOM 2003).
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import boolean, float32, int16, intp, njit, uint8

from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding import vectors
from testbed.phy.coding.graph import PUNCTURED_COLUMNS, Graph
from testbed.phy.coding.vectors import (
    WIDTH,
    any_negative,
    excess,
    filled,
    lane_numbers,
    load,
    maximum,
    minimum,
    store,
)

KNEE = 128  # an LLR of 3, at which the correction of box-plus has fallen to nothing
UNITS = np.float32(KNEE / 3)  # integer steps in an LLR of 1
MAX_CHANNEL = np.float32(640)  # an LLR of 15; one check can overrule it, so a glitch is not believed
MAX_MESSAGE = 800  # just above MAX_CHANNEL, so that a check can overrule the channel
KNOWN = 8000  # for filler bits; with the 30 messages of the fullest column it stays within 16 bits

_SIGNATURE = intp(
    *(float32[:, ::1], intp[::1], intp[::1], intp[::1], intp, intp, intp),
    *(float32[::1], int16[::1], int16[::1], int16[::1], intp[:, ::1]),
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
    z, columns = graph.lifting, graph.message_columns + rows
    padded = -(-z // WIDTH) * WIDTH
    code = (graph.starts[: rows + 1], graph.columns, graph.shifts, z, graph.message_columns)
    beliefs_end, checks_end = columns * (padded + WIDTH), columns * (padded + WIDTH) + 3 * padded
    size = checks_end + int(graph.starts[rows]) * padded
    space = np.empty(size + 32, np.int16)
    space = space[-space.ctypes.data % 64 // 2 :][:size]  # starts on a cache line
    scratch = (
        np.empty(columns * z, np.float32),
        *(space[:beliefs_end], space[checks_end:], space[beliefs_end:checks_end]),
        np.empty((3, columns), np.intp),
    )
    kernel(llrs, *code, limit, *scratch, bits, converged, iterations)


# Each column of ``beliefs`` is followed by a copy of its start, so that a vector may run past its end. It is
# left in the rotation of the last edge that wrote it. The rows of ``places`` hold that rotation for each
# column, and, for each edge of the row in hand, where its column begins and the rotation still to make.
# Unsigned indices spare Numba its test for negative ones.


@_compiled
def _locate(first: int, last: int, columns: Any, shifts: Any, z: int, stride: int, places: Any) -> None:
    for edge in range(last - first):
        column = columns[np.uintp(first + edge)]
        turn = shifts[np.uintp(first + edge)] - places[0, np.uintp(column)]
        places[1, edge], places[2, edge] = column * stride, turn + z if turn < 0 else turn


@_compiled
def _rotated(beliefs: Any, places: Any, edge: int, start: int, z: int) -> Any:
    bit = places[2, edge] + start
    return load(beliefs, places[1, edge] + (bit if bit < z else bit - z))


@_compiled
def _box_plus(a: Any, b: Any) -> Any:
    """Combine two magnitudes: min(a, b) − g(|a − b|) + g(a + b), g(x) = ln(1 + e⁻ˣ) ≈ (3 − x)₊² / 12."""
    low = minimum(a, b)
    near = excess(filled(KNEE), maximum(a, b) - low)
    half = minimum(near >> 1, low)
    return low - ((half * (near - half)) >> 7)


@_compiled
def _update_row(
    first: int, degree: int, z: int, beliefs: Any, messages: Any, checks: Any, places: Any
) -> None:
    """Update the Z checks of the row that ``_locate`` last prepared."""
    padded = len(checks) // 3
    for start in range(0, padded, WIDTH):
        least, others, sign = filled(KNOWN), filled(KNOWN), filled(0)
        for edge in range(degree):
            slot = first * padded + start * degree + edge * WIDTH
            extrinsic = _rotated(beliefs, places, edge, start, z) - load(messages, slot)
            store(messages, slot, extrinsic)
            size = maximum(extrinsic, filled(0) - extrinsic)
            others = _box_plus(others, maximum(size, least))
            least, sign = minimum(size, least), sign ^ extrinsic
        store(checks, start, least)
        store(checks, padded + start, minimum(others, MAX_MESSAGE))
        store(checks, 2 * padded + start, sign >> 15)
    for start in range(0, padded, WIDTH):
        least, others = load(checks, start), load(checks, padded + start)
        sign = load(checks, 2 * padded + start)
        everyone = (_box_plus(least, others) ^ sign) - sign
        change = ((others ^ sign) - sign) ^ everyone
        for edge in range(degree):
            slot = first * padded + start * degree + edge * WIDTH
            extrinsic = load(messages, slot)
            negative = extrinsic >> 15
            weakest = maximum(extrinsic, filled(0) - extrinsic) == least
            message = (everyone ^ (change & weakest) ^ negative) - negative
            store(messages, slot, message)
            store(beliefs, places[1, edge] + start, extrinsic + message)
    for edge in range(degree):
        store(beliefs, places[1, edge] + z, load(beliefs, places[1, edge]))


@_compiled
def _row_holds(degree: int, z: int, beliefs: Any, places: Any) -> bool:
    """Test the beliefs' signs against the Z checks of the row that ``_locate`` last prepared."""
    for start in range(0, z, WIDTH):
        parity = filled(0)
        for edge in range(degree):
            parity = parity ^ _rotated(beliefs, places, edge, start, z)
        if any_negative(parity & (lane_numbers() < z - start)):
            return False
    return True


@cache
def _compile() -> Callable[..., int]:
    edition = vectors.edition()

    def decode_all(
        llrs: Any,
        starts: Any,
        columns: Any,
        shifts: Any,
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
        rows, k, stride = len(starts) - 1, bits.shape[1], len(checks) // 3 + WIDTH
        for block in range(len(llrs)):
            for i in range(len(sums)):
                sums[i] = 0
            done, n = 0, llrs.shape[1]
            while done < n:
                for low, high in ((PUNCTURED_COLUMNS * z, k), (message_columns * z, len(sums))):
                    count = max(0, min(high - low, n - done))
                    for i in range(count):
                        sums[np.uintp(low + i)] += llrs[block, np.uintp(done + i)]
                    done += count
            for column in range(places.shape[1]):
                origin, places[0, column] = column * stride, 0
                for i in range(z):
                    value = sums[np.uintp(column * z + i)] * UNITS
                    value = value if value == value else np.float32(0)  # NaN is an erasure
                    value = value if value < MAX_CHANNEL else MAX_CHANNEL
                    value = value if value > -MAX_CHANNEL else -MAX_CHANNEL
                    beliefs[np.uintp(origin + i)] = np.int32(np.rint(value))
                if column < message_columns:
                    for i in range(k - column * z if k > column * z else 0, z):
                        beliefs[np.uintp(origin + i)] = KNOWN
                store(beliefs, origin + z, load(beliefs, origin))
            for i in range(len(messages)):
                messages[i] = 0

            # After each row, the search for a failing check resumes at the row where it last found one.
            held = updates = suspect = 0
            undecided = True
            # A belief of zero may satisfy the checks by luck. A further iteration decides it.
            while undecided and updates < limit * rows:
                held, earliest = 0, updates + rows
                while held < rows and updates < limit * rows:
                    first, last = starts[updates % rows], starts[updates % rows + 1]
                    _locate(first, last, columns, shifts, z, stride, places)
                    _update_row(first, last - first, z, beliefs, messages, checks, places)
                    for edge in range(first, last):
                        places[0, columns[edge]] = shifts[edge]
                    updates, held = updates + 1, 0
                    while held < rows and updates >= earliest:
                        _locate(starts[suspect], starts[suspect + 1], columns, shifts, z, stride, places)
                        if not _row_holds(starts[suspect + 1] - starts[suspect], z, beliefs, places):
                            break
                        suspect, held = (suspect + 1) % rows, held + 1

                undecided = False
                for column in range(message_columns):
                    turn, count = places[0, column], k - column * z if k < column * z + z else z
                    for low, high, offset in ((0, turn, z - turn), (turn, z, -turn)):
                        for i in range((high if high < count else count) - low):
                            belief = beliefs[np.uintp(column * stride + offset + low + i)]
                            bits[block, np.uintp(column * z + low + i)] = belief < 0
                            undecided |= belief == 0
            converged[block] = held == rows and not undecided
            iterations[block] = (updates + rows - 1) // rows
        return edition

    return compile_cached(decode_all, _SIGNATURE)
