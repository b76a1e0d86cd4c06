"""Datagrams as a stream's traffic. Each crosses the link behind its length, or is counted as dropped."""

import math
import select
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from testbed.errors import RadioError
from testbed.link import udp
from testbed.link.log import DatagramTotals
from testbed.link.traffic import Transit

LONGEST_WAIT_S = 0.5  # a video's key frame of 100 kB needs that at 1.6 Mbit/s
QUEUE_BYTES = 1 << 22  # the longest wait's worth at 67 Mbit/s
_ENTRY_BYTES = 200  # what Python needs to queue a datagram, so that empty ones are bounded too
_LENGTH = struct.Struct(">H")
_POLL_S = 0.05  # how soon an idle reader notices the end
_LAST_READ_S = 0.25  # at the end, for counting what the socket holds while a sender keeps it full


class DatagramTraffic:
    """Queues the datagrams that ``offer`` is given, and sends those that have crossed to ``address``.

    A unit is one datagram. Its latency is on the host's clock, as the programs at both ends see it. The queue
    drops its oldest datagrams when it is full, or when they have waited ``LONGEST_WAIT_S``.
    """

    finished = False

    def __init__(self, output: socket.socket, address: udp.Address) -> None:
        self._output, self._address = output, address
        self.transit, self.totals = Transit(), DatagramTotals()
        self.failure: OSError | None = None  # of the input socket
        self._lock = threading.Lock()
        self._queue: deque[tuple[bytes, float, float]] = deque()  # with the host's time, and the radios'
        self._queued_bytes = self._taken = 0
        self._started_s, self._now_s = math.inf, -math.inf  # the radios' times at the first and latest take
        self._sending, self._arriving = bytearray(), bytearray()  # parts of a datagram at each end

    def offer(self, datagram: bytes, arrival_s: float) -> None:
        """Queue a datagram that reached the input socket at this time of ``time.monotonic``."""
        with self._lock:
            self._queue.append((datagram, arrival_s, self._now_s))
            self._queued_bytes += len(datagram) + _ENTRY_BYTES
            while self._queued_bytes > QUEUE_BYTES:
                self._pop()
                self.totals.dropped_by_queue += 1

    def take(self, limit: int, now_s: float) -> bytes:
        """Give the next bytes of the queue. A datagram that has been begun is never dropped."""
        if self.failure:
            raise RadioError(f"cannot read from --udp-in: {self.failure.strerror}") from self.failure
        with self._lock:
            self._started_s, self._now_s = min(self._started_s, now_s), now_s
            while self._queue and len(self._sending) < limit:
                datagram, arrival_s, queued_s = self._pop()
                # The first sounding does not count, so a sender may start at once. The radios' time is known
                # only at each take, and a simulated one may run slow, so both clocks must agree.
                waited_s = min(now_s - max(queued_s, self._started_s), time.monotonic() - arrival_s)
                if waited_s > LONGEST_WAIT_S:
                    self.totals.dropped_by_queue += 1
                    continue
                self._sending += _LENGTH.pack(len(datagram)) + datagram
                self.transit.enter(_LENGTH.size + len(datagram), arrival_s)
                self._taken += 1
        data = bytes(self._sending[: max(limit, 0)])
        del self._sending[: len(data)]
        return data

    def deliver(self, data: bytes, now_s: float) -> list[float]:
        """Send on each datagram that these bytes complete."""
        self._arriving += data
        while len(self._arriving) >= _LENGTH.size:
            stop = _LENGTH.size + _LENGTH.unpack_from(self._arriving)[0]
            if stop > len(self._arriving):
                break
            self._send(self._arriving[_LENGTH.size : stop])
            del self._arriving[:stop]
        return self.transit.arrive(len(data), time.monotonic())

    def count_the_rest(self) -> None:
        """Count the datagrams that are still queued or on the link as dropped."""
        left = self.totals.delivered + self.totals.dropped_at_output
        self.totals.dropped_at_end = len(self._queue) + self._taken - left

    def _pop(self) -> tuple[bytes, float, float]:
        entry = self._queue.popleft()
        self._queued_bytes -= len(entry[0]) + _ENTRY_BYTES
        return entry

    def _send(self, datagram: bytearray) -> None:
        try:
            self._output.sendto(datagram, self._address.place)
        except OSError:  # such as a full buffer, or a network that is down for now
            self.totals.dropped_at_output += 1
        else:
            self.totals.delivered += 1
            self.totals.delivered_bytes += len(datagram)


class _Reader(threading.Thread):
    """Empties the input socket all the time, so that its buffer does not fill during a sounding."""

    def __init__(self, source: socket.socket, traffic: DatagramTraffic) -> None:
        super().__init__(name="udp-in", daemon=True)
        self._source, self._traffic, self._deadline_s = source, traffic, math.inf

    def run(self) -> None:
        try:
            while time.monotonic() < self._deadline_s:
                ending = self._deadline_s < math.inf
                try:
                    self._traffic.offer(*udp.receive(self._source))
                except BlockingIOError:
                    self._traffic.totals.dropped_by_socket = udp.socket_drops(self._source)
                    if ending:
                        return
                    select.select([self._source], [], [], _POLL_S)
            self._traffic.totals.dropped_by_socket = udp.socket_drops(self._source)
        except OSError as error:
            self._traffic.failure = error

    def finish(self) -> None:
        """Read what the socket still holds, and end."""
        self._deadline_s = time.monotonic() + _LAST_READ_S
        with suppress(RuntimeError):  # a signal came before the thread had started
            self.join()


@contextmanager
def open_datagrams(udp_in: udp.Address, udp_out: udp.Address) -> Iterator[DatagramTraffic]:
    """Listen on ``udp_in``, and yield its datagrams as traffic for ``udp_out``. Leaving ends the totals."""
    udp.check_pair(udp_in, udp_out)
    with udp.open_input(udp_in) as source, udp.open_output(udp_out) as output:
        traffic = DatagramTraffic(output, udp_out)
        reader = _Reader(source, traffic)
        try:
            reader.start()
            yield traffic
        finally:
            reader.finish()
            traffic.count_the_rest()
