"""A payload as byte ranges and pieces, and how a code block holds pieces."""

import struct
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from testbed.errors import InputError

MAX_TRANSFER_BYTES = 2**32 - 1  # the most that a header without a frame number can state
OFFSET_MODULUS = 2**31  # in numbered frames; half the field's range, so that a piece's end always fits
ADDRESS = struct.Struct(">IH")  # before each piece in a block: its offset and its length


@dataclass(frozen=True)
class Transfer:
    """One payload: an ``id`` of 32 bits, new for each payload, and its ``size`` in bytes."""

    id: int
    size: int

    def __post_init__(self) -> None:
        if not 0 <= self.id < 2**32:
            raise InputError(f"transfer id {self.id}: expected 0 to {2**32 - 1}")
        if self.size < 0:
            raise InputError(f"a transfer of {self.size} bytes: expected 0 or more")

    def check(self, piece: "Piece") -> None:
        """Refuse a piece that lies outside the payload."""
        if piece.offset < 0 or piece.stop > self.size:
            raise InputError(f"bytes {piece.offset} to {piece.stop} are not in a transfer of {self.size}")


class Span(NamedTuple):
    """The bytes from ``start`` up to, but not including, ``stop``."""

    start: int
    stop: int


class Piece(NamedTuple):
    """Bytes of the payload, and where they belong."""

    offset: int
    data: bytes

    @property
    def stop(self) -> int:
        return self.offset + len(self.data)

    @property
    def span(self) -> Span:
        return Span(self.offset, self.stop)

    def part(self, start: int, stop: int) -> "Piece":
        """Cut out the part that lies between the payload's offsets ``start`` and ``stop``."""
        start = max(start, self.offset)
        return Piece(start, self.data[start - self.offset : max(start, stop) - self.offset])


def runs_of(pieces: Iterable[Piece]) -> list[Span]:
    """Give the spans that the pieces cover, with one for each run of pieces that follow one another.

    >>> runs_of([Piece(0, b"ab"), Piece(2, b"c"), Piece(5, b"d")])
    [Span(start=0, stop=3), Span(start=5, stop=6)]
    """
    edges: list[int] = []
    for offset, data in pieces:
        if edges and edges[-1] == offset:
            edges[-1] += len(data)
        else:
            edges += offset, offset + len(data)
    return list(map(Span, edges[::2], edges[1::2]))


def fill_blocks(
    waiting: deque[Piece], count: int, size: int, *, wrap: bool = False
) -> tuple[list[bytes], list[Piece]]:
    """Take what fits from the front of ``waiting``. Returns blocks of ``size`` bytes, and their pieces.

    With ``wrap``, the blocks hold the offsets modulo ``OFFSET_MODULUS``.
    """
    blocks, taken, offset, data, used = [], [], 0, b"", 0
    for _ in range(count):
        block = b""
        while (room := size - len(block) - ADDRESS.size) > 0 and (used < len(data) or waiting):
            if used == len(data):
                (offset, data), used = waiting.popleft(), 0
            if part := data[used : used + room]:
                start, used = offset + used, used + len(part)
                block += ADDRESS.pack(start % OFFSET_MODULUS if wrap else start, len(part)) + part
                taken.append(Piece(start, part))
        blocks.append(block.ljust(size, b"\0"))
    if used < len(data):
        waiting.appendleft(Piece(offset + used, data[used:]))
    return blocks, taken


def read_block(block: bytes, transfer: Transfer) -> list[Piece] | None:
    """Parse a block into its pieces. Returns None if one of them overruns the block or the transfer."""
    pieces, place = [], 0
    while place + ADDRESS.size < len(block):
        offset, length = ADDRESS.unpack_from(block, place)
        if length == 0:  # padding
            break
        place += ADDRESS.size + length
        if place > len(block) or offset + length > transfer.size:
            return None
        pieces.append(Piece(offset, block[place - length : place]))
    return pieces


class Spans:
    """A set of byte offsets, stored and iterated as sorted spans. ``size`` counts the bytes."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._edges: list[int] = []  # start, stop, start, stop and so on, strictly rising
        for span in spans:
            self.add(span)

    def __iter__(self) -> Iterator[Span]:
        return map(Span, self._edges[::2], self._edges[1::2])

    @property
    def size(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def add(self, span: Span) -> None:
        self._set(span, True)

    def remove(self, span: Span) -> None:
        self._set(span, False)

    def within(self, span: Span) -> list[Span]:
        """The parts of ``span`` that are in the set."""
        return self._parts(span, True)

    def missing(self, span: Span) -> list[Span]:
        """The parts of ``span`` that are not in the set."""
        return self._parts(span, False)

    def _set(self, span: Span, member: bool) -> None:
        start, stop = span
        if start < stop:
            # An odd number of edges before a place means that it is inside the set.
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            self._edges[first:last] = [start] * (first % 2 != member) + [stop] * (last % 2 != member)

    def _parts(self, span: Span, member: bool) -> list[Span]:
        start, stop = span
        if start >= stop:
            return []
        first, last = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        edges = [start, *self._edges[first:last], stop][first % 2 != member :]
        return list(map(Span, edges[::2], edges[1::2]))
