"""Blocks that are read ahead on the wall clock, because a search can outlast a radio's receive queue."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

from testbed.streaming import RxBlock

_POLL_S = 0.05  # how soon a thread that waits here notices the end
_DRIFT_S = 100.0  # a lag fades with this time constant, so that 100 ppm between two crystals leave only 10 ms


class Backlog:
    """Holds up to ``most`` blocks of a radio whose own queue has ``queued`` blocks, each ``block_s`` long.

    An emulated radio waits for its reader, so its backlog would always be full. It shows that by leaving the
    host's clock without an overrun, and is then read only one block ahead.
    """

    def __init__(self, read: Callable[[], RxBlock], most: int, queued: int, block_s: float) -> None:
        self._read, self._most, self._block_s = read, most, block_s
        self._slack_s = (queued + 2) * block_s  # the queue, the block in transfer, and the one being filled
        self._blocks: deque[RxBlock] = deque()
        self._changed = threading.Condition()
        self._lag_s, self._read_s = 0.0, math.inf  # of the radio behind the host, at the last read

    def __len__(self) -> int:
        return len(self._blocks)

    def fetch(self) -> None:
        """Read one block from the radio, unless there is no room for it for a while."""
        room = self._most if abs(self._lag_s) < self._slack_s else 1
        with self._changed:
            if not self._changed.wait_for(lambda: len(self) < room, _POLL_S):
                return
        block, before_s, self._read_s = self._read(), self._read_s, time.monotonic()
        lag_s = self._lag_s * (1 - self._block_s / _DRIFT_S) + self._read_s - before_s - self._block_s
        self._lag_s = 0.0 if block.overruns or before_s == math.inf else lag_s
        with self._changed:
            self._blocks.append(block)
            self._changed.notify_all()

    def take(self) -> RxBlock | None:
        """Return the oldest block, or None if none comes for a while."""
        with self._changed:
            if not self._changed.wait_for(self.__len__, _POLL_S):
                return None
            self._changed.notify_all()
            return self._blocks.popleft()
