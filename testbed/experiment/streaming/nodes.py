"""The work at each radio of a stream: a transmitter that fills blocks with frames, and a reader of blocks.

The source sends one slot after another. The relay places each frame so that it reaches its own receiver
together with one of the source's, and takes that slot's period. So the periods coincide while clocks drift.
"""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from testbed.arrays import Complex, from_db
from testbed.bench.streams import StationStream
from testbed.dsp.waveforms import UNIT_POWER
from testbed.experiment.steps import HIGHEST_PEAK
from testbed.experiment.streaming.backlog import Backlog
from testbed.experiment.streaming.hop import Hop
from testbed.link.log import NodeTotals
from testbed.link.schedule import Schedule
from testbed.link.state import RxFrame
from testbed.phy.receiver.stream import StreamReceiver, TrackedFrame
from testbed.radio import Samples, peak


class Worker:
    """One direction of one radio. ``step`` serves one block, and waits for the radio."""

    def __init__(self, name: str, stream: StationStream, totals: NodeTotals) -> None:
        self.name, self.stream, self._totals = name, stream, totals
        self.blocks, self.cpu_s = 0, 0.0  # the CPU time is without the radio's calls
        self.gaps = self.lost_samples = 0  # the latter where the radio can tell
        self.has_ended = False  # a block that is still on its way is then ignored

    def step(self) -> None:
        """Write or read the next block."""
        raise NotImplementedError

    @property
    def moved_blocks(self) -> int:
        """How many blocks have passed to or from the radio."""
        return self.blocks

    @property
    def block_cpu_s(self) -> float | None:
        """The usual CPU time for a block, or None if that is not known yet."""
        return self.cpu_s / self.blocks if self.blocks else None

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.cpu_s += time.thread_time() - started


class Transmitter(Worker):
    """Sends a hop's frames in slots of one block's length, at ``backoff_db`` under the full gain.

    The relay gives its own receiver as ``follows``. If it is ``deafened`` by its own signal, it stays silent
    while it searches for the source.
    """

    def __init__(
        self,
        name: str,
        stream: StationStream,
        totals: NodeTotals,
        hop: Hop,
        schedule: Schedule,
        shape: tuple[int, int],
        backoff_db: float,
        *,
        follows: StreamReceiver[RxFrame] | None = None,
        deafened: bool = False,
        on_slot: Callable[[int], None] | None = None,
    ) -> None:
        super().__init__(name, stream, totals)
        self._hop, self._schedule, (self._antennas, self._frame_samples) = hop, schedule, shape
        self._follows, self._deafened, self._on_slot = follows, deafened, on_slot
        self._scale, self._length = math.sqrt(UNIT_POWER / from_db(backoff_db)), stream.setup.block_samples
        self._origin, self._pitch = 0.0, float(self._length)  # slot k begins at index origin + k · pitch
        self._free = self._made = 0  # the first index after the last frame, and after the last block
        self._frames: deque[tuple[int, Complex]] = deque()
        self._ready: deque[Samples] = deque()
        self.aligned_slots = 0

    def prepare(self) -> None:
        """Make a block ahead of its ``step``."""
        with self._timed():
            first, self._made = self._made, self._made + self._length
            while (slot := self._next_slot())[1] < self._made:
                self._fill(*slot)
            block = np.zeros((self._antennas, self._length), np.complex64)
            for start, samples in self._frames:
                low, high = max(start, first), min(start + self._frame_samples, self._made)
                block[:, low - first : high - first] = samples[:, low - start : high - start]
            while self._frames and self._frames[0][0] + self._frame_samples <= self._made:
                self._frames.popleft()
            self._ready.append(block)

    def step(self) -> None:
        if not self._ready:
            self.prepare()
        sent = self.stream.write(self._ready.popleft())
        if self.has_ended:
            return
        with self._timed():
            for gap in sent.underruns:
                self.gaps, self.lost_samples = self.gaps + 1, self.lost_samples + (gap.samples or 0)
                self._totals.underruns += 1
                if self._follows:
                    self._follows.note_underrun(gap.earliest, gap.latest)
            if self._follows:
                self._follows.note_sent(sent.samples, 1 / self._scale)
        self.blocks += 1

    def _next_slot(self) -> tuple[int, int]:
        """Return the number and the start of the first slot that is still free."""
        if (
            self._follows
            and (clock := self._follows.clock)
            and (delay := self._follows.own_delay) is not None
        ):
            self._origin, self._pitch = clock.arrival(0) - delay, self._length / (1 + clock.sfo)
        origin = self._origin + 0.5  # a slot is free if its rounded start is
        number = math.ceil((max(self._free, self._made - self._length) - origin) / self._pitch)
        return number, math.floor(origin + number * self._pitch)

    def _fill(self, number: int, start: int) -> None:
        period, self._free = self._schedule.period_of(number), start + self._frame_samples
        if self._on_slot:
            self._on_slot(period)
        if self._follows and self._follows.own_delay is not None:
            if self._follows.clock:
                self.aligned_slots += 1
            elif self._deafened:
                return
        if sent := self._hop.send(period, start, start // self._length):
            samples = sent[1] * np.float32(self._scale)
            if (highest := peak(samples)) > HIGHEST_PEAK:
                samples *= np.float32(HIGHEST_PEAK / highest)
            self._frames.append((start, samples))
            if self._follows:
                self._follows.note_own(sent[0])


class Reader(Worker):
    """Gives a radio's blocks, taken at ``gain_db``, to a hop's receiver."""

    def __init__(
        self,
        name: str,
        stream: StationStream,
        totals: NodeTotals,
        hop: Hop,
        gain_db: float,
        on_frame: Callable[[TrackedFrame[RxFrame]], None] | None = None,
    ) -> None:
        super().__init__(name, stream, totals)
        self._hop, self._scale, self._on_frame = hop, from_db(-gain_db / 2), on_frame
        self._backlog: Backlog | None = None
        self._frame_cpu_s: deque[float] = deque(maxlen=32)  # of the latest steps that gave a frame
        self.clipped_blocks = 0  # in a row

    @property
    def moved_blocks(self) -> int:
        return self.blocks + len(self._backlog or ())

    @property
    def block_cpu_s(self) -> float | None:
        """The time while it tracks. A few steps say little, since the first of them hold the search."""
        return statistics.median(times_s) if len(times_s := tuple(self._frame_cpu_s)) > 4 else None

    def read_ahead(self, most: int, block_s: float) -> Callable[[], None]:
        """Start the receiving, and return what a further thread must call again and again to fetch blocks."""
        self._backlog = Backlog(self.stream.read, most, self.stream.setup.queued_blocks, block_s)
        self._backlog.fetch()
        return self._backlog.fetch

    def step(self) -> None:
        block = self.stream.read() if self._backlog is None else self._backlog.take()
        if block is None or self.has_ended:
            return
        before_s, frame = self.cpu_s, None
        with self._timed():
            for gap in block.overruns:
                self.gaps, self.lost_samples = self.gaps + 1, self.lost_samples + (gap.samples or 0)
                self._totals.overruns += 1
                self._hop.receiver.note_overrun(gap.latest)
            if (waiting := len(self._backlog or ())) > 1:
                self._hop.receiver.search_from(block.index + waiting * self.stream.setup.block_samples)
            self.clipped_blocks = self.clipped_blocks + 1 if block.clipped else 0
            for frame in self._hop.receive(block.samples, self._scale):
                if self._on_frame:
                    self._on_frame(frame)
        if frame:
            self._frame_cpu_s.append(self.cpu_s - before_s)
        self.blocks += 1
