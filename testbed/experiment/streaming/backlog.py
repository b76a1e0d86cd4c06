"""Blocks that are read ahead on the wall clock, because a search can outlast a radio's receive queue."""

import threading
from collections import deque
from collections.abc import Callable

from testbed.streaming import RxBlock

_POLL_S = 0.005  # how soon the start of a search is noticed; a queue holds ten times that
_CATCH_UP = 0.25  # blocks for each one that is tracked, which a host manages at a load of up to 0.75


class Backlog:
    """Holds up to ``most`` blocks while a receiver ``is_searching``, and soon afterwards only one.

    An emulated radio is as fast as its reader, so a backlog that could stay would always be full.
    """

    def __init__(self, read: Callable[[], RxBlock], most: int, is_searching: Callable[[], bool]) -> None:
        self._read, self._most, self._is_searching = read, most, is_searching
        self._blocks: deque[RxBlock] = deque()
        self._room, self._changed = 1.0, threading.Condition()

    def __len__(self) -> int:
        return len(self._blocks)

    def fetch(self) -> None:
        """Read one block from the radio, or wait a moment if there is no room for it."""
        with self._changed:
            if self._is_searching():
                self._room = min(max(self._room, len(self) + 2), self._most)
            if len(self) >= self._room:
                self._changed.wait(_POLL_S)
                return
        block = self._read()
        with self._changed:
            self._blocks.append(block)
            self._changed.notify_all()

    def take(self) -> RxBlock | None:
        """Return the oldest block, or None if none comes for a while."""
        with self._changed:
            if not self._changed.wait_for(self.__len__, 10 * _POLL_S):
                return None
            self._room = max(1.0, min(self._room, len(self) + 2) - _CATCH_UP)
            self._changed.notify_all()
            return self._blocks.popleft()
