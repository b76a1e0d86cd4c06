"""A monitored bench in the terminal: while it runs, and when it has ended."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live

from testbed.monitor import words
from testbed.monitor.session import Session
from testbed.report.budget_text import levels_line, pair_rows

_REDRAW_S, _LOG_S = 0.25, 1.0


def summary(figures: dict[str, Any]) -> list[RenderableType]:
    """Lay out the main figures."""
    parts: list[RenderableType] = []
    if "isolation_db" in figures:
        isolation = words.isolation_text(figures["isolation_db"], figures["isolation_is_lower_bound"])
        best = "" if (best_db := figures["best_isolation_db"]) is None else f" Best so far: {best_db:.1f} dB."
        parts += [f"Isolation: {isolation} dB.{best}", levels_line(figures["budget"])]
    if "rate_predicted" in figures:
        rates = f"{figures['rate_predicted']:.2f} and {figures['rate_half_duplex']:.2f} bits per channel use"
        parts += [f"Predicted for full and half duplex: {rates}.", words.verdict(figures)]
    tables: list[Any] = [  # a short terminal loses the last ones
        figures["carriers"] and words.carrier_rows(figures["carriers"]),
        figures["radios"] and words.receiver_rows(figures["radios"]),
        "snr_db" in figures and words.link_rows(figures["snr_db"], figures["assumed_links"]),
        "budget" in figures and pair_rows(figures["budget"]),
        figures.get("senders") and words.sender_rows(figures["senders"]),
    ]
    for rows in filter(None, tables):
        parts += ["", rows.for_terminal()]
    return parts + (["", words.levels_note(figures["senders"])] if figures.get("senders") else [])


@contextmanager
def following(session: Session, screen: Console, *, with_figures: bool) -> Iterator[None]:
    """Print each change of state, and perhaps the figures. A stalled terminal holds up no radio."""
    leaving = threading.Event()

    def log() -> None:
        said, logged_s = None, time.monotonic()
        while not leaving.wait(_REDRAW_S):
            if (state := _state(session)) != said:
                screen.print(said := state, soft_wrap=True)
            if with_figures and session.board.receivers and time.monotonic() - logged_s >= _LOG_S:
                logged_s = time.monotonic()
                screen.print(words.brief_line(session.figures()), soft_wrap=True)

    def redraw() -> None:
        with Live(console=screen, auto_refresh=False, transient=True, redirect_stdout=False) as live:
            while not leaving.wait(_REDRAW_S):
                figures = session.figures()
                warnings = [f"warning: {text}" for text in figures["warnings"]]
                parts = [f"{_state(session)} Ctrl-C ends it.", *warnings, "", *summary(figures)]
                live.update(Group(*parts), refresh=True)

    thread = threading.Thread(target=redraw if with_figures and screen.is_terminal else log, daemon=True)
    thread.start()
    try:
        yield
    finally:
        leaving.set()
        thread.join(1.0)


def _state(session: Session) -> str:
    return f"{words.status(session)[1]} {words.failure_text(session.failure)}".strip()
