"""What a stream relays: bytes that enter at the source, and leave at the destination in the same order."""

from collections import deque
from typing import BinaryIO, Protocol

import numpy as np

from testbed.arrays import named_rng
from testbed.errors import InputError, StorageError, TestbedError
from testbed.link.log import Latency


class Traffic(Protocol):
    """Both ends of a stream's payload. One thread may take while another delivers.

    ``now_s`` is the time on one clock for both ends.
    """

    @property
    def finished(self) -> bool:
        """Whether ``take`` will never give anything again."""

    def take(self, limit: int, now_s: float) -> bytes:
        """Hand the source the next bytes, at most ``limit``. There may be none yet."""

    def deliver(self, data: bytes, now_s: float) -> list[float]:
        """Accept the next bytes from the destination. Returns the latency of each unit that they complete."""


class Transit:
    """Times each unit of payload from its entry until its last byte has arrived."""

    def __init__(self) -> None:
        self.entered_bytes = self.arrived_bytes = 0
        self.latency = Latency()
        self._units: deque[tuple[int, float]] = deque()  # the offset at which each ends, and when it entered

    def enter(self, size: int, time_s: float) -> None:
        """Note a unit of ``size`` bytes that follows all earlier ones."""
        if size:
            self.entered_bytes += size
            self._units.append((self.entered_bytes, time_s))

    def arrive(self, size: int, time_s: float) -> list[float]:
        """Note the next ``size`` bytes' arrival, and return the latency of each unit that they complete."""
        self.arrived_bytes += size
        if self.arrived_bytes > self.entered_bytes:
            raise TestbedError("more bytes arrived than were sent. This is a bug")
        latencies = []
        while self._units and self._units[0][0] <= self.arrived_bytes:
            latencies.append(time_s - self._units.popleft()[1])
        self.latency.add(latencies)
        return latencies


class RandomTraffic:
    """Endless random bytes, each of which is checked as it arrives. A unit is what one ``take`` gave."""

    finished = False

    def __init__(self, seed: int) -> None:
        self._seed = np.random.SeedSequence(int(named_rng(seed, "payload", "stream").integers(2**63)))
        self.transit = Transit()

    def take(self, limit: int, now_s: float) -> bytes:
        """Give ``limit`` more bytes."""
        data = self._bytes(self.transit.entered_bytes, limit)
        self.transit.enter(len(data), now_s)
        return data

    def deliver(self, data: bytes, now_s: float) -> list[float]:
        """Compare the bytes with those that were sent."""
        if data != self._bytes(self.transit.arrived_bytes, len(data)):
            raise TestbedError("wrong bytes passed their checksums. This is a bug")
        return self.transit.arrive(len(data), now_s)

    def _bytes(self, offset: int, count: int) -> bytes:
        """Make the bytes at any offset afresh, so that nothing that was sent need be kept."""
        word, skip = divmod(offset, 8)
        words = np.random.PCG64(self._seed).advance(word).random_raw((skip + max(count, 0) + 7) // 8)
        return words.astype("<u8", copy=False).view(np.uint8)[skip : skip + count].tobytes()


class FileTraffic:
    """The first ``size`` bytes of ``payload``, which arrive in ``copy``. A unit is what one ``take`` gave."""

    def __init__(self, payload: BinaryIO, size: int, copy: BinaryIO) -> None:
        self._payload, self._size, self._copy = payload, size, copy
        self.transit = Transit()

    @property
    def finished(self) -> bool:
        """Whether the whole file has been taken."""
        return self.transit.entered_bytes == self._size

    def take(self, limit: int, now_s: float) -> bytes:
        """Read the next bytes."""
        offset = self.transit.entered_bytes
        data = read_span(self._payload, offset, max(0, min(limit, self._size - offset)), self._size)
        self.transit.enter(len(data), now_s)
        return data

    def deliver(self, data: bytes, now_s: float) -> list[float]:
        """Add the bytes to the copy."""
        write_span(self._copy, self.transit.arrived_bytes, data)
        return self.transit.arrive(len(data), now_s)


def read_span(file: BinaryIO, offset: int, count: int, size: int) -> bytes:
    """Read exactly ``count`` bytes of a file that is being sent, and had ``size`` bytes at the start."""
    try:
        file.seek(offset)
        data = file.read(count)
    except OSError as error:
        raise InputError(f"the file can no longer be read: {error.strerror}") from error
    if len(data) < count:
        raise InputError(f"the file is shorter than the {size} bytes that it had at the start")
    return data


def write_span(copy: BinaryIO, offset: int, data: bytes) -> None:
    """Write bytes that have arrived to their place in the copy."""
    try:
        copy.seek(offset)
        copy.write(data)
        copy.flush()
    except OSError as error:
        raise StorageError(f"cannot write what has arrived: {error.strerror}") from error
