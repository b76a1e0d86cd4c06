"""The compiled entry points of coding, and the room that they work in.

Each is compiled, or loaded from Numba's cache, when it is first asked for. They check no index, and release
the interpreter lock.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, complex64, float32, intp, typeof, uint8, uint16

from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding.decoder import Room, decode_block, make_room
from testbed.phy.coding.encoder import encode_block
from testbed.phy.coding.graph import MAX_COLUMNS, MAX_LIFTING, MAX_MESSAGE_BITS, WIDTH, Tables, code_tables
from testbed.phy.coding.modem import demap_block, map_block
from testbed.phy.coding.vectors import compiled

MAX_BLOCK_BITS = 1 << 16  # that ``send`` and ``receive`` have room for; the lowest rate's blocks have 40,000
_SPREAD = np.uint64(0x8040201008040201)  # a product with it moves bits between one byte and eight
_LOWEST_BITS = np.uint64(0x0101010101010101)


class Workspace(NamedTuple):
    """Room for any one block."""

    decoder: Room
    word: Any
    message: Any  # one bit to a byte
    message_words: Any  # the same memory, eight bytes at a time
    sent: Any
    llrs: Any
    labels: Any
    cells: Any


class _PerThread(threading.local):
    def __init__(self) -> None:
        words = np.empty(MAX_MESSAGE_BITS[1] // 8, "<u8")
        self.workspace = Workspace(
            make_room(),
            np.empty(MAX_COLUMNS * (2 * MAX_LIFTING + WIDTH), np.uint8),
            words.view(np.uint8),
            words,
            np.empty(2 * MAX_BLOCK_BITS, np.uint8),
            np.empty(2 * MAX_BLOCK_BITS, np.float32),
            np.empty(MAX_BLOCK_BITS // 2, np.uint16),
            np.empty(3 * MAX_BLOCK_BITS // 2, np.float32),
        )


this_thread = _PerThread()
_LOCK = threading.Lock()


@compiled
def _transpose(source: Any, rows: int, columns: int, target: Any) -> None:
    for row in range(rows):
        for column in range(columns):
            target[column * rows + row] = source[row * columns + column]


@compiled
def _send_block(
    code: Tables,
    k: int,
    bits: int,
    in_planes: bool,
    masks: Any,
    places: Any,
    points: Any,
    work: Workspace,
    symbols: Any,
) -> None:
    """Encode and map the workspace's message."""
    n = bits * len(places)
    encode_block(code, work.message[:k], work.word, work.sent[:n] if in_planes else work.sent[n : 2 * n])
    if not in_planes:
        _transpose(work.sent[n:], len(places), bits, work.sent)
    map_block(work.sent[:n], masks, places, points, work.labels, symbols)


def _sources() -> dict[str, tuple[Callable[..., int], Any]]:
    # Numba notices changes only to a kernel's own file, but a closure's variables are part of its cache key.
    texts = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    edition = int.from_bytes(hashlib.sha256(texts).digest()[:7])

    def encode(code: Tables, work: Workspace, messages: Any, sent: Any) -> int:
        for block in range(len(messages)):
            encode_block(code, messages[block], work.word, sent[block])
        return edition

    def decode(
        code: Tables, work: Workspace, limit: int, llrs: Any, bits: Any, converged: Any, iterations: Any
    ) -> int:
        for block in range(len(llrs)):
            converged[block], iterations[block] = decode_block(
                code, llrs[block], limit, work.decoder, bits[block]
            )
        return edition

    def demap(symbols: Any, variances: Any, masks: Any, places: Any, bits: int, work: Any, llrs: Any) -> int:
        demap_block(symbols, variances, masks, places, bits, work, llrs)
        return edition

    def send(
        code: Tables,
        bits: int,
        in_planes: bool,
        places: Any,
        points: Any,
        work: Workspace,
        masks: Any,
        data: Any,
        symbols: Any,
    ) -> int:
        (blocks, cells), size = places.shape, len(data) // len(places)
        for block in range(blocks):
            for i in range(size):
                work.message_words[i] = (
                    data[np.uintp(block * size + i)] * _SPREAD >> np.uint64(7) & _LOWEST_BITS
                )
            _send_block(
                code, 8 * size, bits, in_planes, masks[block * cells :], places[block], points, work, symbols
            )
        return edition

    def receive(
        code: Tables,
        bits: int,
        in_planes: bool,
        places: Any,
        points: Any,
        work: Workspace,
        masks: Any,
        symbols: Any,
        variances: Any,
        limit: int,
        wanted: Any,
        data: Any,
        sent: Any,
    ) -> int:
        (blocks, cells), size = places.shape, len(data) // len(places)
        n = bits * cells
        for block in range(blocks):
            if not wanted[block]:
                continue
            own = masks[block * cells :]
            demap_block(symbols, variances, own, places[block], bits, work.cells, work.llrs)
            if not in_planes:
                _transpose(work.llrs, bits, cells, work.llrs[n:])
            llrs = work.llrs[:n] if in_planes else work.llrs[n : 2 * n]
            wanted[block], _ = decode_block(code, llrs, limit, work.decoder, work.message[: 8 * size])
            if wanted[block]:
                for i in range(size):
                    data[np.uintp(block * size + i)] = work.message_words[i] * _SPREAD >> np.uint64(56)
                _send_block(code, 8 * size, bits, in_planes, own, places[block], points, work, sent)
        return edition

    code, work = typeof(code_tables(1, 2, 4)), typeof(this_thread.workspace)
    symbols, reals, masks = complex64[::1], float32[::1], uint16[::1]
    blocks = code, intp, boolean, intp[:, ::1], symbols, work, masks
    return {
        "encode": (encode, intp(code, work, uint8[:, ::1], uint8[:, ::1])),
        "decode": (decode, intp(code, work, intp, float32[:, ::1], uint8[:, ::1], boolean[::1], intp[::1])),
        "demap": (demap, intp(symbols, reals, masks, intp[::1], intp, reals, reals)),
        "send": (send, intp(*blocks, uint8[::1], symbols)),
        "receive": (receive, intp(*blocks, symbols, reals, intp, uint8[::1], uint8[::1], symbols)),
    }


@cache
def kernel(name: str) -> Callable[..., int]:
    """Return one of the functions in ``_sources``, compiled."""
    with _LOCK:
        return compile_cached(*_sources()[name])
