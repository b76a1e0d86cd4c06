"""Noticing that a host, or its link to a radio, cannot keep up with a stream, and naming a better rate."""

import math
import time

from testbed.errors import TooSlowError
from testbed.experiment.streaming.session import Session

_WINDOW_S = 1.0  # on the host's clock
_MANY_GAPS = 4  # in a window; a pause of the whole host makes one in each queue, and all at once
_HEARD_SHARE = 0.5  # of the frames that were sent: with fewer, the gaps cost more than a lower rate would
_BAD_WINDOWS = 2  # in a row
_BUSY = 0.75  # of a core; the threads share one interpreter, so they gain little from more cores
_HEADROOM = 0.6  # of what was managed, which leaves time to search again and to catch up


class Pace:
    """Watches a session on the wall clock."""

    def __init__(self, session: Session) -> None:
        self._session, self._bad, self._then = session, 0, self._counts(session)
        self._hosts = time.monotonic(), time.process_time()
        self.advice: str | None = None  # once gaps have recurred

    def check(self) -> None:
        """Raise ``TooSlowError`` if gaps keep costing most of the frames."""
        session, hosts = self._session, (time.monotonic(), time.process_time())
        if (wall_s := hosts[0] - self._hosts[0]) < _WINDOW_S:
            return
        now = self._counts(session)
        gaps, sent, heard, *blocks = (after - before for after, before in zip(now, self._then, strict=True))
        busy, self._then, self._hosts = (hosts[1] - self._hosts[1]) / wall_s, now, hosts
        self._bad = self._bad + 1 if gaps >= _MANY_GAPS and heard < _HEARD_SHARE * sent else 0
        if gaps >= _MANY_GAPS:
            self.advice = self._advise(busy, [count * session.block_s / wall_s for count in blocks])
        if self._bad >= _BAD_WINDOWS:
            raise TooSlowError(self.advice)

    @property
    def is_struggling(self) -> bool:
        """Whether gaps have come since the last check, or spoiled its window."""
        return bool(self._bad) or self._counts(self._session)[0] - self._then[0] >= _MANY_GAPS

    def _advise(self, busy: float, speeds: list[float]) -> str:
        """``speeds`` has the share of real time that each worker managed."""
        session, rate_hz = self._session, self._session.air.record.setup.sample_rate_hz
        slowest = min(speeds)
        if busy > _BUSY:
            cause = "this host cannot process the streams"
            # A receiver that searches skips frames, so its speed flatters the host.
            slowest = min(slowest, sum(speeds) / len(speeds) / busy)
            remedy = "or fewer antennas"
        else:
            name = session.workers[speeds.index(slowest)].name
            cause = f"the USB or network link to {name}, or a host busy with other work, cannot keep up"
            remedy = "give each radio a port of its own, or raise stream.queue_s"
        workable_hz = max(_HEADROOM * min(slowest, 1.0) * rate_hz, 1e3)
        step = 10 ** (math.floor(math.log10(workable_hz)) - 1)
        workable_hz -= workable_hz % step
        return f"{cause} at {rate_hz / 1e6:g} MS/s: try rf.sample_rate_hz = {workable_hz:.0f}, {remedy}"

    @staticmethod
    def _counts(session: Session) -> list[int]:
        hops = session.hops.values()
        return [
            sum(worker.gaps for worker in session.workers),
            sum(hop.sent_frames for hop in hops),
            sum(hop.heard_frames for hop in hops),
            *(worker.blocks for worker in session.workers),
        ]
