"""Showing a stream as it runs: one line that is redrawn on a terminal, and logged now and then elsewhere."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.cli.common import console, say
from testbed.cli.progress import LOG_EVERY_S
from testbed.events import Event, Listener, Stage, StreamStatus
from testbed.report.stream_text import status_line

_RECENT_STATUSES = 10  # a second's worth, so that the figures stand still enough to read
_REDRAW_EVERY_S = 0.25  # drawing takes the interpreter from the nodes' threads


@contextmanager
def stream_display() -> Iterator[Listener]:
    """Yield a listener that prints the first stages, and then the status line."""
    from rich.live import Live
    from rich.text import Text

    from testbed.link.history import Interval

    screen, shown_at = console(stderr=True), -math.inf
    live = Live(console=screen, transient=True, auto_refresh=False)
    recent: deque[Interval] = deque(maxlen=_RECENT_STATUSES)
    gaps = dropped = 0

    def draw(text: str) -> None:
        live.start()
        live.update(Text(text), refresh=True)

    def follow(event: Event) -> None:
        nonlocal shown_at, gaps, dropped
        if isinstance(event, Stage) and not recent:
            say(event.text)
        elif isinstance(event, Stage) and screen.is_terminal:  # a long stream sounds again many times
            draw(event.text)
        elif isinstance(event, StreamStatus):
            recent.append(Interval.of(event))
            gaps, dropped = gaps + event.underruns + event.overruns, dropped + recent[-1].dropped_datagrams
            if time.monotonic() - shown_at >= (_REDRAW_EVERY_S if screen.is_terminal else LOG_EVERY_S):
                shown_at, drops = time.monotonic(), None if event.dropped_datagrams is None else dropped
                text = status_line(event.time_s, Interval.total(recent).figures(), gaps, drops)
                (draw if screen.is_terminal else say)(text)

    try:
        yield follow
    finally:
        live.stop()
