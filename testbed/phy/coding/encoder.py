"""The LDPC encoder, for compiled code."""

from typing import Any

import numpy as np

from testbed.phy.coding.graph import PUNCTURED_COLUMNS, WIDTH, Tables
from testbed.phy.coding.vectors import compiled, copy, filled, load, store


@compiled
def encode_block(code: Tables, message: Any, word: Any, sent: Any) -> None:
    """Fill ``sent`` with the bits that follow from ``message``, in the order of the circular buffer.

    ``word`` is room for the codeword. It holds each column twice, so that any rotation is contiguous.
    """
    z, first, starts, columns, shifts = (
        code.lifting,
        code.message_columns,
        code.starts,
        code.columns,
        code.shifts,
    )
    k, n, rows, stride = len(message), len(sent), len(code.layers) - 1, 2 * z + WIDTH
    for column in range(first):
        count = k - column * z
        if count < z:
            for start in range(0, z, WIDTH):
                store(word, column * stride + start, filled(0))
        if count > 0:
            copy(word, column * stride, message, column * z, count if count < z else z)
        copy(word, column * stride + z, word, column * stride, z)
    # Summing the four core rows cancels all parity except one of the first parity column's three edges.
    lone_shift = 0
    for edge in range(starts[4]):
        lone_shift ^= shifts[edge] if columns[edge] == first else 0
    # Parity column p sums the earlier columns of: the core rows if p = 0, row p − 1 if p < 4, else row p.
    for parity in range(rows):
        row, target = parity - 1 if 0 < parity < 4 else parity, (first + parity) * stride
        for start in range(0, z, WIDTH):
            total = filled(0)
            for edge in range(np.uintp(starts[row]), np.uintp(starts[row + 1 if parity else 4])):
                if columns[edge] < first + parity:
                    shift = shifts[edge] - (0 if parity else lone_shift)
                    total = total ^ load(
                        word, columns[edge] * stride + start + (shift + z if shift < 0 else shift)
                    )
            store(word, target + start, total)
        copy(word, target + z, word, target, z)
    done, column = 0, PUNCTURED_COLUMNS
    while done < n:
        count = z if column >= first or column * z + z < k else k - column * z  # without fillers
        if count > 0:
            copy(sent, done, word, column * stride, count if count < n - done else n - done)
            done += count
        column = column + 1 if column + 1 < first + rows else PUNCTURED_COLUMNS
