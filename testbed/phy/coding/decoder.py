"""Layered belief propagation on 8-bit integers, compiled and vectorised over the lifting size.

A check keeps its four least reliable inputs. It sends each of the two weakest bits the box-plus of the other
three, and every other bit the box-plus of all four. That is a form of the λ-min rule.
"""

from typing import Any, NamedTuple

import numpy as np

from testbed.phy.coding.graph import MAX_COLUMNS, MAX_EDGES, MAX_LIFTING, PUNCTURED_COLUMNS, WIDTH, Tables
from testbed.phy.coding.vectors import (
    any_negative,
    compiled,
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


class Room(NamedTuple):
    """What the decoder works in. Unsigned indices into it spare Numba its test for negative ones."""

    beliefs: Any  # each column is followed by a copy of its start, so that a vector may run past its end
    messages: Any
    checks: Any
    sums: Any
    places: Any  # each column's rotation; then, for each edge of one row, its column's place and its turn


def make_room() -> Room:
    """Allocate room for the largest code."""

    def on_cache_line(size: int) -> Any:
        space = np.empty(size + WIDTH, np.int8)
        return space[-space.ctypes.data % WIDTH :][:size]

    sizes = MAX_COLUMNS * (MAX_LIFTING + WIDTH), MAX_EDGES * MAX_LIFTING, _CHECK_VECTORS * MAX_LIFTING
    beliefs, messages, checks = map(on_cache_line, sizes)
    return Room(
        beliefs, messages, checks, np.empty(MAX_LIFTING, np.float32), np.empty((3, MAX_COLUMNS), np.intp)
    )


@compiled
def _size(value: Any) -> Any:
    return where(value, filled(0) - value, value)


@compiled
def _box_plus(low: Any, high: Any) -> Any:
    """Combine two magnitudes: low − g(high − low) + g(high + low), with two ramps for g(x) = ln(1 + e⁻ˣ)."""
    gap, span = high - low, low + low
    steep = minimum(excess(filled(_STEEP_KNEE), gap), span)
    gentle = minimum(excess(filled(_GENTLE_KNEE), gap), span)
    return excess(low, (steep + steep + gentle + 4) >> 3)


@compiled
def _update_row(
    first: int, degree: int, z: int, reads: Any, columns: Any, beliefs: Any, messages: Any, checks: Any
) -> None:
    """Update the Z checks of the row whose edges begin at ``first``."""
    padded = (z + WIDTH - 1) // WIDTH * WIDTH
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


@compiled
def _rotated(beliefs: Any, origin: int, bit: int, z: int) -> Any:
    return load(beliefs, origin + (bit if bit < z else bit - z))


@compiled
def _within(z: int, start: int) -> Any:
    """Mark the lanes of the vector at ``start`` that lie inside a column."""
    return lane_numbers() < (z - start if z - start < WIDTH else WIDTH)


@compiled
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


@compiled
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


@compiled
def _load_beliefs(code: Tables, llrs: Any, k: int, stride: int, room: Room) -> None:
    """Undo the rate matching: each bit starts with the sum of its LLRs, and filler bits are known."""
    z, taken, beliefs, column_room = code.lifting, 0, room.beliefs, room.checks
    period = (len(code.layers) - 1) * z + (k - PUNCTURED_COLUMNS * z if k > PUNCTURED_COLUMNS * z else 0)
    for column in range(len(code.rotations)):
        count = z if column >= code.message_columns or column * z + z < k else k - column * z
        count, sent = count if count > 0 else 0, column >= PUNCTURED_COLUMNS
        for start in range(0, z, WIDTH):
            store(column_room, start, filled(KNOWN))
        _quantise(llrs, taken if sent else len(llrs), period, count, room.sums, column_room)
        taken += count if sent else 0
        origin, turn = column * stride, code.rotations[column]
        copy(beliefs, origin, column_room, turn, z - turn)
        copy(beliefs, origin + z - turn, column_room, 0, turn)
        store(beliefs, origin + z, load(beliefs, origin))
        room.places[0, column] = turn


@compiled
def _decide(z: int, stride: int, room: Room, bits: Any) -> bool:
    """Write the message's hard decisions. Returns whether every belief had a sign."""
    zeros, k = filled(0), len(bits)
    for column in range((k + z - 1) // z):
        for start in range(0, z, WIDTH):
            belief = _rotated(room.beliefs, column * stride, z - room.places[0, column] + start, z)
            zeros = maximum(zeros, (belief == 0) & _within(z, start))
            store(room.checks, start, belief >> 7)
        copy(bits, column * z, room.checks, 0, z if column * z + z < k else k - column * z)
    return not any_negative(zeros)


@compiled
def decode_block(code: Tables, llrs: Any, limit: int, room: Room, bits: Any) -> tuple[bool, int]:
    """Decode LLRs, in the order of the circular buffer, into the message's ``bits``.

    Returns whether all checks hold, and the iterations taken, which are at most ``limit``.
    """
    z, layers, columns, shifts = code.lifting, code.layers, code.layer_columns, code.layer_shifts
    beliefs, messages, places = room.beliefs, room.messages, room.places
    rows, stride = len(layers) - 1, (z + 2 * WIDTH - 1) // WIDTH * WIDTH
    _load_beliefs(code, llrs, len(bits), stride, room)
    for i in range(len(code.reads) * WIDTH):
        messages[i] = 0

    # After each row, the search for a failing check resumes at the row where it last found one.
    held = updates = row = suspect = 0
    decided = False
    # A belief of zero may satisfy the checks by luck. A further iteration decides it.
    while not decided and updates < limit * rows:
        held, earliest = 0, updates + rows
        while held < rows and updates < limit * rows:
            first, last = layers[row], layers[row + 1]
            _update_row(first, last - first, z, code.reads, columns, beliefs, messages, room.checks)
            for edge in range(np.uintp(first), np.uintp(last)):
                places[0, np.uintp(columns[edge])] = shifts[edge]
            updates, held, row = updates + 1, 0, row + 1 if row + 1 < rows else 0
            while held < rows and updates >= earliest:
                if not _row_holds(
                    layers[suspect], layers[suspect + 1], columns, shifts, z, stride, beliefs, places
                ):
                    break
                suspect, held = suspect + 1 if suspect + 1 < rows else 0, held + 1
        decided = _decide(z, stride, room, bits)
    return held == rows and decided, (updates + rows - 1) // rows
