"""What long work reports as it goes, for a progress bar or a live page to follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from testbed.arrays import Complex


@dataclass(frozen=True)
class Stage:
    """A stage has begun. Its ``name`` is for programs, such as "sounding", and ``text`` for people."""

    name: str
    text: str


@dataclass(frozen=True)
class Count:
    """So much of the work is ``done``, of a ``total``. The ``unit`` is "bytes", "rounds" or "trials"."""

    done: int
    total: int
    unit: str
    waiting: bool = False  # for a worker to join a cluster


@dataclass(frozen=True, eq=False)
class StreamStatus:
    """What a stream did in the ``span_s`` that ended ``time_s`` after its first payload, in radio time.

    A figure is None if the span gave nothing to measure it by. ``constellations`` has some equalised symbols
    of each stream, by a name such as "sr 1".
    """

    time_s: float
    span_s: float
    delivered_bytes: int
    latency_s: float | None
    cancellation_db: float | None
    blocks: int
    failed_blocks: int
    underruns: int
    overruns: int
    constellations: Mapping[str, "Complex"] = field(default_factory=dict)
    dropped_datagrams: int | None = None  # None: the stream carries no datagrams

    @property
    def delivered_mbit_s(self) -> float:
        """The throughput in this span."""
        return 8e-6 * self.delivered_bytes / self.span_s


Event: TypeAlias = Stage | Count | StreamStatus
Listener: TypeAlias = Callable[[Event], None]


def listener(
    on_event: Listener | None = None,
    *,
    text: Callable[[str], None] | None = None,
    count: Callable[[int, int], None] | None = None,
) -> Listener:
    """Join ``on_event`` with a ``progress`` callback that takes each stage's ``text``, or each ``count``."""

    def emit(event: Event) -> None:
        if on_event:
            on_event(event)
        if text and isinstance(event, Stage):
            text(event.text)
        if count and isinstance(event, Count):
            count(event.done, event.total)

    return emit
