"""The page of a stream: its throughput, latency, cancellation and constellations, and a Stop button."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.events import Event, Stage, StreamStatus
from testbed.link.history import Interval
from testbed.monitor import plots, words
from testbed.monitor.commands import Command, Press
from testbed.monitor.document import View
from testbed.monitor.permit import Permit, watchdog
from testbed.monitor.server import serve
from testbed.report.run_text import LINK_NAMES, Rows, number

_KEPT_SPANS = 600  # about a minute
_MEAN_SPANS = 10  # a figure is the mean over about a second, as one span holds only a few frames
_MOST_SYMBOLS = 500  # in a constellation
_OLD_S = 3.0
_CHARTS = {  # the unit, the factor to it, and the form of the figure
    "delivered_mbit_s": ("Mbit/s", 1.0, ".2f"),
    "latency_s": ("ms", 1e3, ".0f"),
    "cancellation_db": ("dB", 1.0, ".1f"),
}
_COUNTS = {
    "delivered_bytes": "Bytes delivered",
    "blocks": "Blocks",
    "failed_blocks": "Blocks that failed",
    "underruns": "Underruns",
    "overruns": "Overruns",
    "dropped_datagrams": "Datagrams dropped",
}


class StreamPage:
    """The page's ``Content`` for a stream. ``follow`` is the listener of its events."""

    template = "stream.html"

    def __init__(self, title: str, permit: Permit) -> None:
        self.permit, self._title = permit, title
        self.stop, self.finished = threading.Event(), False
        self.failure: BaseException | None = None
        self._stage, self._heard_s = "starting", time.monotonic()
        self._spans: deque[Interval] = deque(maxlen=_MEAN_SPANS)
        self._rows: deque[dict[str, Any]] = deque(maxlen=_KEPT_SPANS)
        self._total: Interval | None = None
        self._last: StreamStatus | None = None
        self._lock = threading.Lock()
        self._plots = {
            key: plots.line_plot("time (s)", unit, {"y": ("", plots.BLUE, "solid")}, height=190)
            for key, (unit, _, _) in _CHARTS.items()
        } | {"constellation": plots.constellation_plot()}

    def follow(self, event: Event) -> None:
        """Take in an event. It never waits for a page."""
        with self._lock:
            if isinstance(event, Stage):
                self._stage = event.text
            elif isinstance(event, StreamStatus):
                self._spans.append(span := Interval.of(event))
                recent = Interval.total(self._spans).figures()
                self._rows.append({"time_s": event.time_s} | {key: recent[key] for key in _CHARTS})
                self._total = Interval.total([self._total, span]) if self._total else span
                self._last, self._heard_s = event, time.monotonic()

    def layout(self) -> dict[str, Any]:
        """Give the template's values."""
        return {"title": self._title, "plots": self._plots}

    def version(self) -> object:
        """Return something that changes four times a second. More views would take the stream's time."""
        return int(4 * time.monotonic())

    def obey(self, command: Command) -> str:
        """Stop the stream. It takes no other command."""
        if command != Press(do="stop"):
            raise InputError("a stream can only be stopped")
        self.permit.revoke("Stop was pressed")
        return ""

    def record(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Give the totals so far, and the charts' rows."""
        with self._lock:
            return self._total.figures() if self._total else {}, list(self._rows)

    def view(self) -> View:
        """Give all that the page shows now."""
        ended, age_s = self.permit.ended, time.monotonic() - self._heard_s
        if self.finished:
            status = f"The stream has ended{f': {ended}' if ended else ''}."
        else:
            status = (
                "Stopping…"
                if ended
                else f"{self._stage[:1].upper()}{self._stage[1:]}.{words.time_left(self.permit.left_s)}"
            )
        age = f"old: {age_s:.0f} s ago" if self.finished or age_s > _OLD_S else ""
        last = self._last
        return {
            "state:status": "idle" if self.finished else "sending",
            "text:status": status,
            "text:failure": words.failure_text(self.failure),
            "enable:stop": not (ended or self.finished),
            **{
                f"old:{card}-card": age if last else "no reading yet"
                for card in (*_CHARTS, "counts", "clouds")
            },
            **(self._figures(last) if last else {}),
        }

    def _figures(self, last: StreamStatus) -> View:
        totals, rows = self.record()
        shown = [key for key in _COUNTS if key != "dropped_datagrams" or last.dropped_datagrams is not None]
        view: View = {
            "table:counts": vars(Rows(("So far", ""), [(_COUNTS[key], f"{totals[key]:,}") for key in shown])),
            "clouds:constellations": {
                _stream_name(name): {"x": np.round(z.real, 2), "y": np.round(z.imag, 2)}
                for name, symbols in last.constellations.items()
                if len(z := np.ravel(symbols)[:_MOST_SYMBOLS].astype(complex))
            },
        }
        for key, (_, scale, form) in _CHARTS.items():
            times_s, values = (np.array([row[name] for row in rows], float) for name in ("time_s", key))
            highest = np.nanmax(scale * values, initial=1e-3)
            span = [times_s[0], max(times_s[-1], 5)]
            chart = plots.curves(
                times_s, {"y": scale * values}, step=10 ** np.floor(np.log10(highest)), span=span
            )
            view[f"plot:{key}"] = chart | {"y_range": [0, chart["y_range"][1]]}
            view[f"text:{key}-now"] = number(rows[-1][key] and scale * rows[-1][key], form)
        return view


def _stream_name(name: str) -> str:
    link, _, index = name.partition(" ")
    return f"{LINK_NAMES[link]}, stream {index}" if link in LINK_NAMES else name


@contextmanager
def stream_page(
    title: str, folder: Callable[[], Path], *, port: int = 0, limit_s: float | None = None
) -> Iterator[tuple[str, StreamPage]]:
    """Serve a stream's page, and yield it after its address.

    Its ``stop`` is set at the Stop button, when no page is open, and after ``limit_s`` or the default limit.
    """
    page = StreamPage(title, Permit(allowed=True, needs_page=True, limit_s=limit_s))
    page.permit.grant()
    with serve(page, folder, port) as address, watchdog(lambda: bool(page.permit.ended), page.stop.set):
        try:
            yield address, page
        finally:
            page.finished = True
