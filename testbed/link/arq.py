"""Selective-repeat ARQ by byte ranges: what source and relay send next, and what the destination has."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from operator import attrgetter
from typing import BinaryIO

from testbed.errors import InputError, RadioError
from testbed.link.pieces import Piece, Span, Spans, Transfer, runs_of
from testbed.link.stream import hop_name
from testbed.link.traffic import read_span, write_span

RETRANSMISSIONS = 10  # the outer loop needs six lost frames to reach the lowest rate
QUEUE_BYTES = 1 << 22  # four of the largest frames: 8 streams of 100,000 cells at 9.3 bits


class DeliveryError(RadioError):
    """Some bytes were lost on a ``hop`` every time that they were sent."""

    def __init__(self, message: str, hop: str = "") -> None:
        super().__init__(message)
        self.hop = hop


class Sender(ABC):
    """One hop's sender. For each frame call ``peek``, then ``mark_sent``, and later ``settle``.

    Several frames may be unsettled at once.
    """

    def __init__(self, hop: str, transfer: Transfer, retransmissions: int) -> None:
        if retransmissions < 0:
            raise InputError(f"retransmissions = {retransmissions}: expected 0 or more")
        self.hop, self.transfer = hop, transfer
        self.acknowledged_bytes = self.lost_bytes = 0
        self._waiting, self._in_flight = Spans(), Spans()
        self._losses = [Spans() for _ in range(retransmissions + 1)]  # lost more than 0, 1, 2... times

    @property
    def done(self) -> bool:
        """Whether the whole transfer has been acknowledged."""
        return self.acknowledged_bytes == self.transfer.size

    @property
    def first_waiting(self) -> Span | None:
        """The earliest run of bytes that waits to be sent."""
        return next(iter(self._waiting), None)

    def peek(self, limit: int) -> list[Piece]:
        """Return the next bytes to send, at most ``limit``. The earliest come first, so lost ones lead."""
        pieces = []
        for start, stop in self._waiting:
            if limit <= 0:
                break
            pieces.append(Piece(start, self._read(Span(start, min(stop, start + limit)))))
            limit -= stop - start
        return pieces

    def mark_sent(self, pieces: Iterable[Piece]) -> None:
        """Hold back the pieces that a frame really carries until it is settled."""
        for run in runs_of(pieces):
            for span in self._waiting.within(run):
                self._waiting.remove(span)
                self._in_flight.add(span)

    def settle(self, sent: Iterable[Piece], acknowledged: Iterable[Span], *, hit: bool = False) -> None:
        """Forget what was acknowledged, and queue the rest of a frame's pieces again.

        Raises ``DeliveryError`` when bytes have used up their retransmissions. A frame that a burst has
        ``hit`` uses up none, as its losses do not show that the hop is dead.
        """
        for span in acknowledged:
            for part in self._in_flight.within(span) + self._waiting.within(span):
                self.acknowledged_bytes += part.stop - part.start
                for spans in (self._in_flight, self._waiting, *self._losses):
                    spans.remove(part)
                self._release(part)
        for run in runs_of(sent):
            for span in self._in_flight.within(run):
                self._lose(span, counted=not hit)
        if self._losses[-1].size:
            raise DeliveryError(
                f"the hop from {hop_name(self.hop)} lost the same bytes {len(self._losses)} times, "
                f"after it had carried {self.acknowledged_bytes} of {self.transfer.size} bytes",
                self.hop,
            )

    def _lose(self, span: Span, *, counted: bool) -> None:
        self.lost_bytes += span.stop - span.start
        self._in_flight.remove(span)
        self._waiting.add(span)
        if not counted:
            return
        for times in range(len(self._losses) - 1, 0, -1):
            for part in self._losses[times - 1].within(span):
                self._losses[times].add(part)
        self._losses[0].add(span)

    @abstractmethod
    def _read(self, span: Span) -> bytes:
        """Return bytes that are waiting to be sent."""

    @abstractmethod
    def _release(self, span: Span) -> None:
        """Free bytes that will not be read again."""


class SourceQueue(Sender):
    """Sends a seekable binary file, of which it reads only what ``peek`` asks for."""

    def __init__(self, transfer: Transfer, file: BinaryIO, *, retransmissions: int = RETRANSMISSIONS) -> None:
        super().__init__("sr", transfer, retransmissions)
        self._file = file
        self._waiting.add(Span(0, transfer.size))

    def _read(self, span: Span) -> bytes:
        return read_span(self._file, span.start, span.stop - span.start, self.transfer.size)

    def _release(self, span: Span) -> None:
        """The file keeps them."""


class RelayQueue(Sender):
    """Holds checked bytes, at most ``capacity_bytes``, until the destination acknowledges them.

    Let the source send no more than ``room``: what does not fit is not acknowledged, and counts as lost.
    """

    def __init__(
        self, transfer: Transfer, *, capacity_bytes: int = QUEUE_BYTES, retransmissions: int = RETRANSMISSIONS
    ) -> None:
        super().__init__("rd", transfer, retransmissions)
        if capacity_bytes < 1:
            raise InputError(f"capacity_bytes = {capacity_bytes}: expected at least 1")
        self.room = capacity_bytes
        self._seen = Spans()
        self._held: list[Piece] = []  # in order, and never overlapping

    def accept(self, pieces: Iterable[Piece]) -> list[Span]:
        """Queue what is new and fits. Returns the acknowledgements, which cover duplicates too."""
        acknowledged = []
        for piece in pieces:
            self.transfer.check(piece)
            for start, stop in self._seen.missing(piece.span):
                if (new := piece.part(start, min(stop, start + self.room))).data:
                    insort(self._held, new)
                    self.room -= len(new.data)
                    self._seen.add(new.span)
                    self._waiting.add(new.span)
            acknowledged += self._seen.within(piece.span)
        return list(Spans(acknowledged))

    def _holders(self, span: Span) -> slice:
        first = bisect_right(self._held, span.start, key=attrgetter("stop"))
        return slice(first, bisect_left(self._held, span.stop, key=attrgetter("offset")))

    def _read(self, span: Span) -> bytes:
        return b"".join(piece.part(*span).data for piece in self._held[self._holders(span)])

    def _release(self, span: Span) -> None:
        holders = self._holders(span)
        first, last = self._held[holders.start], self._held[holders.stop - 1]
        ends = first.part(first.offset, span.start), last.part(span.stop, last.stop)
        self._held[holders] = [piece for piece in ends if piece.data]
        self.room += span.stop - span.start


class Reassembly:
    """Writes each new piece to its place in a seekable binary file, which has gaps until ``done``."""

    def __init__(self, transfer: Transfer, file: BinaryIO) -> None:
        self.transfer, self._file, self._seen = transfer, file, Spans()

    @property
    def received_bytes(self) -> int:
        """How much has arrived, without duplicates."""
        return self._seen.size

    @property
    def spans(self) -> list[Span]:
        """What has arrived."""
        return list(self._seen)

    @property
    def done(self) -> bool:
        return self.received_bytes == self.transfer.size

    def accept(self, pieces: Iterable[Piece]) -> list[Span]:
        """Store what is new. Returns the acknowledgements, which cover duplicates too."""
        acknowledged = Spans()
        for piece in pieces:
            self.transfer.check(piece)
            for span in self._seen.missing(piece.span):
                write_span(self._file, span.start, piece.part(*span).data)
                self._seen.add(span)
            acknowledged.add(piece.span)
        return list(acknowledged)
