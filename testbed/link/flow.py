"""A stream's bytes on their way from the source through the relay to the destination.

One window, from the first byte that has not been delivered, bounds all three queues. So nothing is dropped on
the way, and a slow hop holds the source back.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence

from testbed.link.arq import RelayQueue
from testbed.link.pieces import OFFSET_MODULUS, Piece, Span, Transfer, runs_of
from testbed.link.traffic import Traffic

ENDLESS = 2**62  # bytes: the size of a stream, and the room in queues that the window bounds


class _Queue(RelayQueue):
    """Asks for more bytes whenever a frame could carry more than are waiting. It counts no losses."""

    def __init__(self, transfer: Transfer, more: Callable[[int], Iterable[Piece]]) -> None:
        super().__init__(transfer, capacity_bytes=ENDLESS, retransmissions=0)
        self._more = more

    def peek(self, limit: int) -> list[Piece]:
        self.accept(self._more(limit - self._waiting.size))
        return super().peek(limit)


class Flow:
    """Holds each hop's ``queues``, each for its sender's thread. Nothing is taken until it ``is_open``."""

    def __init__(self, traffic: Traffic, transfer_id: int, now_s: Callable[[], float]) -> None:
        self._traffic, self._now_s, self.transfer = traffic, now_s, Transfer(transfer_id, ENDLESS)
        self.queues = {"sr": _Queue(self.transfer, self._take), "rd": _Queue(self.transfer, self._forward)}
        self._decoded: deque[Piece] = deque()  # by the relay, on their way to its sender's thread
        self._arrived = RelayQueue(self.transfer, capacity_bytes=ENDLESS, retransmissions=0)
        self.is_open, self.window_bytes = False, 0
        self.taken_bytes = self.delivered_bytes = self.longest_queue_bytes = self.timed_units = 0
        self.latency_sum_s, self._taking = 0.0, False

    @property
    def done(self) -> bool:
        """Whether the traffic has ended, and all of it has been delivered."""
        return self._traffic.finished and not self._taking and self.delivered_bytes == self.taken_bytes

    def arrive(self, hop: str, pieces: Sequence[Piece]) -> list[Span]:
        """Hand over what a hop's receiver has decoded. Returns the acknowledgements."""
        base = self.delivered_bytes - OFFSET_MODULUS // 2
        data, whole = b"".join(piece.data for piece in pieces), []
        for start, stop in runs_of(pieces):  # a frame's blocks mostly follow one another
            whole.append(Piece(base + (start - base) % OFFSET_MODULUS, data[: stop - start]))
            data = data[stop - start :]
        if hop == "sr":
            self._decoded.extend(whole)
        else:
            self._arrived.accept(whole)
            self._deliver()
        return [piece.span for piece in whole]

    def _take(self, room: int) -> list[Piece]:
        if not self.is_open:
            return []
        room, self._taking = min(room, self.delivered_bytes + self.window_bytes - self.taken_bytes), True
        piece = Piece(self.taken_bytes, self._traffic.take(max(room, 0), self._now_s()))
        self.taken_bytes, self._taking = piece.stop, False
        return [piece]

    def _forward(self, room: int) -> list[Piece]:
        self.longest_queue_bytes = max(self.longest_queue_bytes, ENDLESS - self.queues["rd"].room)
        return [self._decoded.popleft() for _ in range(len(self._decoded))]

    def _deliver(self) -> None:
        if (first := self._arrived.first_waiting) is None or first.start != self.delivered_bytes:
            return
        (piece,) = self._arrived.peek(first.stop - first.start)
        latencies = self._traffic.deliver(piece.data, self._now_s())
        self._arrived.settle([], [first])
        self.latency_sum_s += sum(latencies)
        self.timed_units += len(latencies)
        self.delivered_bytes = first.stop
