"""When a transmitter that a page controls may be on."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from testbed.errors import InputError

TIME_LIMIT_S = (
    600.0  # enough to place antennas, and short enough for a bench that someone has walked away from
)
FIRST_PAGE_S = 30.0  # to paste the address into a browser
RELOAD_S = 3.0  # a page that is reloaded is back by then
_LOOK_S = 0.05


class Permit:
    """Leave to transmit. It ends at ``revoke``, at a time limit, and when no page is open to stop it.

    Once it has ended, only ``grant`` brings it back. Any thread may use it.
    """

    def __init__(
        self,
        *,
        allowed: bool,
        needs_page: bool,
        limit_s: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.allowed, self.needs_page = allowed, needs_page
        self._limit_s, self._clock, self._lock = limit_s or TIME_LIMIT_S, clock, threading.RLock()
        self._pages, self._had_page = 0, False
        self._ends_s = self._page_due_s = -math.inf
        self._ended: str | None = "it has not started"

    def grant(self) -> None:
        """Start the time limit. A permit that is still held keeps the limit that it has."""
        if not self.allowed:
            raise InputError("this monitor only listens: start it with --transmit to send")
        with self._lock:
            if self.ended:
                self._ended, self._ends_s = None, self._clock() + self._limit_s
                self._page_due_s = self._clock() + (RELOAD_S if self._had_page else FIRST_PAGE_S)

    def revoke(self, reason: str) -> None:
        """End it. The first reason stays."""
        with self._lock:
            self._ended = self.ended or reason

    def count_pages(self, pages: int) -> None:
        """Note how many pages are open now."""
        with self._lock:
            self._ended = self.ended  # a page that comes too late does not undo the end
            self._pages, self._had_page = pages, self._had_page or pages > 0
            self._page_due_s = self._clock() + RELOAD_S

    @property
    def ended(self) -> str | None:
        """Why nothing may be sent, or None while it may."""
        with self._lock:
            if self._ended is None and self._clock() >= self._ends_s:
                self._ended = f"the time limit of {self._limit_s:g} s was reached"
            if (
                self._ended is None
                and self.needs_page
                and not self._pages
                and self._clock() >= self._page_due_s
            ):
                self._ended = "the last page was closed" if self._had_page else "no page was opened"
            return self._ended

    @property
    def left_s(self) -> float:
        """The time up to the limit."""
        return max(0.0, self._ends_s - self._clock())


@contextmanager
def watchdog(is_due: Callable[[], bool], act: Callable[[], None], grace_s: float = 0.0) -> Iterator[None]:
    """Call ``act`` from a thread of its own whenever ``is_due`` has been true for ``grace_s``."""
    leaving = threading.Event()

    def watch() -> None:
        since_s = time.monotonic()
        while not leaving.wait(_LOOK_S):
            if not is_due():
                since_s = time.monotonic()
            elif time.monotonic() - since_s >= grace_s:
                act()
                since_s = time.monotonic()

    thread = threading.Thread(target=watch, name="watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        leaving.set()
        thread.join(1.0)  # it may be stuck in a radio that has died
