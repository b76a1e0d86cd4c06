"""Showing events: a line for each stage, and a bar with the time left for each count."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache

from testbed.cli.common import console, say
from testbed.events import Count, Event, Listener, Stage

LOG_EVERY_S = 5.0


class Meter:
    """Words for the progress so far. The pace leaves out reused trials and the workers' start-up."""

    def __init__(self, noun: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._noun, self._clock = noun, clock
        self._reused: int | None = None
        self._first: tuple[float, int] | None = None
        self._latest = (0.0, 0)

    def describe(self, done: int, total: int, has_workers: bool) -> str:
        text = f"{done:,} of {total:,} {self._noun}"
        if self._reused is None:
            self._reused = done
        if not has_workers:
            self._reused, self._first = done, None
            return f"{text}, waiting for a worker to join the cluster"
        if self._first is None:
            self._first = (self._clock(), done) if done > self._reused else None
        elif self._first[1] < done < total:
            if done > self._latest[1]:
                self._latest = (self._clock(), done)
            left_s = (self._latest[0] - self._first[0]) * (total - done) / (done - self._first[1])
            return f"{text}, {timedelta(seconds=round(left_s))} left"
        return text


@contextmanager
def progress_display() -> Iterator[Listener]:
    """Yield a listener that draws a bar on a terminal, and logs a line now and then elsewhere."""
    from rich.progress import BarColumn, Progress, TextColumn

    screen, logged_at = console(stderr=True), -math.inf
    bar = Progress(BarColumn(), TextColumn("{task.description}"), console=screen, transient=True)
    task, meter = bar.add_task("starting", total=None), cache(Meter)

    def follow(event: Event) -> None:
        nonlocal logged_at
        if isinstance(event, Stage):
            if (
                event.name == "waiting" and screen.is_terminal
            ):  # for a person, whose prompt the bar would hide
                bar.stop()
            say(event.text)
            return
        assert isinstance(event, Count)
        noun = "bytes have arrived" if event.unit == "bytes" else event.unit
        text = meter(noun).describe(event.done, event.total, not event.waiting)
        if screen.is_terminal:
            bar.start()
            bar.update(task, completed=event.done, total=event.total, description=text)
        elif event.done == event.total or time.monotonic() - logged_at >= LOG_EVERY_S:
            logged_at = time.monotonic()
            say(text)

    try:
        yield follow
    finally:
        if screen.is_terminal:
            bar.stop()


@contextmanager
def trial_progress(noun: str = "trials") -> Iterator[Callable[[int, int, bool], None]]:
    """Yield the same display as the ``progress`` callback of a sweep."""
    with progress_display() as follow:
        yield lambda done, total, has_workers: follow(Count(done, total, noun, not has_workers))
