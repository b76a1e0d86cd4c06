"""The page of a stream: its throughput, latency, cancellation and constellations, and a Stop button."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.events import Event, Listener, Stage, StreamStatus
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
_CHARTS = {  # the label, the step of the axis, and the form of the figure
    "delivered_mbit_s": ("Mbit/s", 0.5, ".2f"),
    "latency_ms": ("ms", 20, ".0f"),
    "cancellation_db": ("dB", 5, ".1f"),
}
_COUNTS = {
    "delivered_bytes": "Bytes delivered",
    "blocks": "Blocks",
    "failed_blocks": "Blocks that failed",
    "underruns": "Underruns",
    "overruns": "Overruns",
}


class StreamPage:
    """The page's ``Content`` for a stream. ``follow`` is the listener of its events."""

    template = "stream.html"

    def __init__(self, title: str, permit: Permit) -> None:
        self.permit, self._title = permit, title
        self.finished = False
        self.failure: BaseException | None = None
        self._stage, self._events, self._heard_s = "starting", 0, time.monotonic()
        self._spans: deque[dict[str, Any]] = deque(maxlen=_KEPT_SPANS)
        self._counts, self._symbols = dict.fromkeys(_COUNTS, 0), dict[str, Any]()
        self._lock = threading.Lock()
        self._plots = {
            key: plots.line_plot("time (s)", unit, {"y": ("", plots.BLUE, "solid")}, height=190)
            for key, (unit, _, _) in _CHARTS.items()
        } | {"constellation": plots.constellation_plot()}

    def follow(self, event: Event) -> None:
        """Take in an event. It only stores, so that the stream is not held up."""
        with self._lock:
            self._events += 1
            if isinstance(event, Stage):
                self._stage = event.text
            elif isinstance(event, StreamStatus):
                latency_ms = None if event.latency_s is None else 1e3 * event.latency_s
                span = {key: getattr(event, key) for key in ("time_s", "span_s", "delivered_mbit_s")}
                self._spans.append(
                    span | {"latency_ms": latency_ms, "cancellation_db": event.cancellation_db}
                )
                self._counts = {key: count + getattr(event, key) for key, count in self._counts.items()}
                self._symbols, self._heard_s = dict(event.constellations), time.monotonic()

    def layout(self) -> dict[str, Any]:
        """Give the template's values."""
        return {"title": self._title, "plots": self._plots}

    def version(self) -> object:
        """Return something that changes with each event."""
        return self._events

    def obey(self, command: Command) -> str:
        """Stop the stream. It takes no other command."""
        if command != Press(do="stop"):
            raise InputError("a stream can only be stopped")
        self.permit.revoke("Stop was pressed")
        return ""

    def record(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Give the totals so far, and the charts' rows."""
        with self._lock:
            return dict(self._counts), list(self._spans)

    def view(self) -> View:
        """Give all that the page shows now."""
        counts, spans = self.record()
        ended, age_s = self.permit.ended, time.monotonic() - self._heard_s
        age = f"old: {age_s:.0f} s ago" if self.finished or age_s > _OLD_S else ""
        left = timedelta(seconds=round(min(self.permit.left_s, 1e9)))
        status = f"{self._stage[:1].upper()}{self._stage[1:]}." + f" Stops in {left}." * (left.days < 1)
        if self.finished:
            status = f"The stream has ended{f': {ended}' if ended else ''}."
        view: View = {
            "state:status": "idle" if self.finished else "sending",
            "text:status": "Stopping…" if ended and not self.finished else status,
            "text:failure": words.failure_text(self.failure),
            "enable:stop": not (ended or self.finished),
            "table:counts": vars(
                Rows(("So far", ""), [(_COUNTS[key], f"{n:,}") for key, n in counts.items()])
            ),
            "clouds:constellations": {
                _stream_name(name): {"x": np.round(z.real, 2), "y": np.round(z.imag, 2)}
                for name, symbols in sorted(self._symbols.items(), reverse=True)
                if len(z := np.ravel(symbols)[:_MOST_SYMBOLS].astype(complex))
            },
        }
        view |= {
            f"old:{card}-card": age if spans else "no reading yet" for card in (*_CHARTS, "counts", "clouds")
        }
        for key, (_, step, form) in _CHARTS.items() if spans else ():
            times_s, values = (np.array([span[name] for span in spans], float) for name in ("time_s", key))
            recent = [span for span in spans[-_MEAN_SPANS:] if span[key] is not None]
            weights = [span["span_s"] for span in recent]
            mean = float(np.average([span[key] for span in recent], weights=weights)) if recent else None
            chart = plots.curves(times_s, {"y": values}, step=step, span=[times_s[0], max(times_s[-1], 5)])
            chart["y_range"][0] = chart["y_range"][0] if key == "cancellation_db" else 0
            view |= {f"text:{key}-now": number(mean, form), f"plot:{key}": chart}
        return view


def _stream_name(name: str) -> str:
    link, _, index = name.partition(" ")
    return f"{LINK_NAMES[link]}, stream {index}" if link in LINK_NAMES else name


@contextmanager
def stream_page(
    title: str,
    stop: threading.Event,
    folder: Callable[[], Path],
    *,
    port: int = 0,
    limit_s: float | None = None,
) -> Iterator[tuple[str, Listener, Permit]]:
    """Serve a stream's page, and yield its address, the listener that feeds it, and its permit.

    ``stop`` is set at the Stop button, when no page is open, and after ``limit_s`` or the default limit.
    """
    page = StreamPage(title, Permit(allowed=True, needs_page=True, limit_s=limit_s))
    page.permit.grant()
    with serve(page, folder, port) as address, watchdog(lambda: bool(page.permit.ended), stop.set):
        try:
            yield address, page.follow, page.permit
        except Exception as error:
            page.failure = error
            raise
        finally:
            page.finished = True
