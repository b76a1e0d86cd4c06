"""The compiled LDPC encoder. Importing this module loads it from Numba's cache, or compiles it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import intp, uint8

from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding import vectors
from testbed.phy.coding.bits import Bits
from testbed.phy.coding.graph import PUNCTURED_COLUMNS, Graph
from testbed.phy.coding.vectors import WIDTH, copy, filled, load, store


def encode_blocks(graph: Graph, rows: int, messages: Bits, n: int) -> Bits:
    """Encode ``messages`` (blocks, k) with the first ``rows`` of checks, into the ``n`` bits to send."""
    z, sent = graph.lifting, np.empty((len(messages), n), np.uint8)
    word = np.zeros((graph.message_columns + rows) * (2 * z + WIDTH), np.uint8)
    _encode_all(
        messages, graph.starts, graph.columns, graph.shifts, rows, graph.message_columns, z, word, sent
    )
    return sent


def _compile() -> Callable[..., int]:
    edition = vectors.edition()

    # ``word`` holds each column twice in a row, so that any rotation of it is contiguous.
    def encode_all(
        messages: Any,
        starts: Any,
        columns: Any,
        shifts: Any,
        rows: int,
        first: int,
        z: int,
        word: Any,
        sent: Any,
    ) -> int:
        k, n, stride = messages.shape[1], sent.shape[1], 2 * z + WIDTH
        # Summing the four core rows cancels all parity except one of the first parity column's three edges.
        lone_shift = 0
        for edge in range(starts[4]):
            lone_shift ^= shifts[edge] if columns[edge] == first else 0
        for block in range(len(messages)):
            for column in range((k + z - 1) // z):
                count = z if column * z + z < k else k - column * z
                copy(word, column * stride, messages, block * k + column * z, count)
                copy(word, column * stride + z, word, column * stride, count)
            # Parity p sums the earlier columns of: the core rows if p = 0, row p − 1 if p < 4, else row p.
            for parity in range(rows):
                row, target = parity - 1 if 0 < parity < 4 else parity, (first + parity) * stride
                for start in range(0, z, WIDTH):
                    total = filled(0)
                    for edge in range(np.uintp(starts[row]), np.uintp(starts[row + 1 if parity else 4])):
                        if columns[edge] < first + parity:
                            shift = shifts[edge] - (0 if parity else lone_shift)
                            shift += z if shift < 0 else 0
                            total = total ^ load(word, columns[edge] * stride + shift + start)
                    store(word, target + start, total)
                copy(word, target + z, word, target, z)
            done, column = 0, PUNCTURED_COLUMNS
            while done < n:
                count = z if column >= first or column * z + z < k else k - column * z  # without fillers
                if count > 0:
                    copy(
                        sent, block * n + done, word, column * stride, count if count < n - done else n - done
                    )
                    done += count
                column = column + 1 if column + 1 < first + rows else PUNCTURED_COLUMNS
        return edition

    signature = intp(
        uint8[:, ::1], intp[::1], intp[::1], intp[::1], intp, intp, intp, uint8[::1], uint8[:, ::1]
    )
    return compile_cached(encode_all, signature)


_encode_all = _compile()
