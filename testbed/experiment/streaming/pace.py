"""Noticing that a host, or its link to a radio, cannot keep up with a stream, and naming a better rate."""

import math
import time
from typing import NamedTuple

import numpy as np

from testbed.arrays import Real
from testbed.errors import TooSlowError
from testbed.experiment.streaming.session import Session

_WINDOW_S = 1.0  # on the host's clock
_MANY_GAPS = 4  # in a window; a pause of the whole host makes one in each queue, and all at once
_HEARD_SHARE = 0.5  # of the frames that were sent: with fewer, the gaps cost more than a lower rate would
_BAD_WINDOWS = 2  # in a row, and one more for each good one so far, so that a busy moment ends no long stream
_MOST_BAD_WINDOWS = 15
_BUSY = 0.75  # of a core; the threads share one interpreter, so they gain little from more cores
_HEADROOM = 0.6  # of what was managed, which leaves time to search again and to catch up
_READER_COST = 3.0  # a block's CPU time over a transmitter's, for a receiver that has never tracked


class _Counts(NamedTuple):
    """Running totals, or their changes in a window."""

    wall_s: float
    other_cpu_s: float  # beside the workers' own: mostly the radios' drivers
    gaps: float
    sent_frames: float
    heard_frames: float


class Pace:
    """Watches a session on the wall clock."""

    def __init__(self, session: Session) -> None:
        self._session, self._good, self._bad, self._had_gaps = session, 0, 0, False
        self._then, self._blocks = self._counts(), self._moved_blocks()
        self.advice: str | None = None  # once gaps have recurred

    def check(self) -> None:
        """Raise ``TooSlowError`` if gaps keep costing most of the frames."""
        if time.monotonic() - self._then.wall_s < _WINDOW_S:
            return
        now, blocks = self._counts(), self._moved_blocks()
        window, moved = _Counts(*np.subtract(now, self._then)), blocks - self._blocks
        recurring = window.gaps >= _MANY_GAPS or (window.gaps > 0 and self._had_gaps)
        self._then, self._blocks, self._had_gaps = now, blocks, window.gaps > 0
        is_bad = recurring and window.heard_frames < _HEARD_SHARE * max(window.sent_frames, 1)
        self._good, self._bad = (self._good, self._bad + 1) if is_bad else (self._good + (not window.gaps), 0)
        if recurring:
            self.advice = self._advise(window, moved)
        if self._bad >= min(_BAD_WINDOWS + self._good, _MOST_BAD_WINDOWS):
            raise TooSlowError(self.advice)

    @property
    def is_struggling(self) -> bool:
        """Whether gaps have come since the last check, or spoiled its window."""
        return bool(self._bad) or self._counts().gaps - self._then.gaps >= _MANY_GAPS

    def _advise(self, window: _Counts, moved: Real) -> str:
        """Name the cause and a rate, from a window in which each worker ``moved`` so many blocks."""
        session, rate_hz = self._session, self._session.air.record.setup.sample_rate_hz
        # Gaps set off searches, which cost far more than a stream without gaps would. So they are left out.
        unknown_s = _READER_COST * (session.workers[0].block_cpu_s or 0.0)
        block_cpu_s = sum(worker.block_cpu_s or unknown_s for worker in session.workers)
        cores = (block_cpu_s + window.other_cpu_s / max(moved.max(), 1)) / session.block_s
        if cores > _BUSY:
            cause, remedy, speed = "this host cannot process the streams", "or fewer antennas", 1 / cores
        else:
            name, speed = session.workers[moved.argmin()].name, moved.min() * session.block_s / window.wall_s
            cause = f"the USB or network link to {name}, or a host busy with other work, cannot keep up"
            remedy = "give each radio a port of its own, or raise stream.queue_s"
        workable_hz = max(_HEADROOM * min(speed, 1.0) * rate_hz, 1e3)
        step = 10 ** (math.floor(math.log10(workable_hz)) - 1)
        workable_hz -= workable_hz % step
        return f"{cause} at {rate_hz / 1e6:g} MS/s: try rf.sample_rate_hz = {workable_hz:.0f}, {remedy}"

    def _counts(self) -> _Counts:
        workers, hops = self._session.workers, self._session.hops.values()
        return _Counts(
            time.monotonic(),
            time.process_time() - sum(worker.cpu_s for worker in workers),
            sum(worker.gaps for worker in workers),
            sum(hop.sent_frames for hop in hops),
            sum(hop.heard_frames for hop in hops),
        )

    def _moved_blocks(self) -> Real:
        return np.array([worker.moved_blocks for worker in self._session.workers], dtype=float)
