"""A stream's figures over time, in a bounded number of rows."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt

from testbed.events import StreamStatus

MOST_ROWS = 1000  # about a plot's width in pixels
_SHORTEST_S = 0.05  # a stream's last span may hold a single frame, whose throughput says nothing


class Interval(BaseModel):
    """Sums over a stretch of the radios' time. The sums of two stretches add up to those of both."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    span_s: float = Field(gt=0)
    delivered_bytes: NonNegativeInt
    timed_bytes: NonNegativeInt  # the weights of the latencies
    weighted_latency_s: NonNegativeFloat
    cancelled_s: NonNegativeFloat  # the weights of the cancellations
    weighted_cancellation_db: float
    blocks: NonNegativeInt
    failed_blocks: NonNegativeInt
    underruns: NonNegativeInt
    overruns: NonNegativeInt
    dropped_datagrams: NonNegativeInt

    @classmethod
    def of(cls, status: StreamStatus) -> "Interval":
        """Return the sums of one status."""
        timed_bytes = 0 if status.latency_s is None else max(status.delivered_bytes, 1)
        cancelled_s = 0.0 if status.cancellation_db is None else status.span_s
        return cls.model_construct(
            span_s=status.span_s,
            delivered_bytes=status.delivered_bytes,
            timed_bytes=timed_bytes,
            weighted_latency_s=timed_bytes * (status.latency_s or 0.0),
            cancelled_s=cancelled_s,
            weighted_cancellation_db=cancelled_s * (status.cancellation_db or 0.0),
            blocks=status.blocks,
            failed_blocks=status.failed_blocks,
            underruns=status.underruns,
            overruns=status.overruns,
            dropped_datagrams=status.dropped_datagrams or 0,
        )

    @classmethod
    def total(cls, intervals: Iterable["Interval"]) -> "Interval":
        """Add up at least one interval."""
        rows = [vars(each) for each in intervals]
        sums: dict[str, Any] = {key: sum(row[key] for row in rows) for key in rows[0]}
        return cls.model_construct(**sums)

    def figures(self) -> dict[str, Any]:
        """Return the means and the counts. A mean of nothing is None."""
        return {
            "span_s": self.span_s,
            "delivered_bytes": self.delivered_bytes,
            "delivered_mbit_s": 8e-6 * self.delivered_bytes / self.span_s,
            "latency_s": self.weighted_latency_s / self.timed_bytes if self.timed_bytes else None,
            "cancellation_db": self.weighted_cancellation_db / self.cancelled_s if self.cancelled_s else None,
            "block_error_rate": self.failed_blocks / self.blocks if self.blocks else None,
            **self.model_dump(
                include={"blocks", "failed_blocks", "underruns", "overruns", "dropped_datagrams"}
            ),
        }


class History:
    """Collects statuses in ``rows``. Past ``MOST_ROWS`` they merge in pairs, and later ones are as long."""

    def __init__(self) -> None:
        self.rows: list[Interval] = []
        self._per_row, self._in_last_row = 1, 1  # statuses

    def add(self, status: StreamStatus) -> None:
        """Append the next status."""
        is_short = status.span_s < _SHORTEST_S
        if self.rows and (is_short or self._in_last_row < self._per_row):
            self.rows[-1] = Interval.total([self.rows[-1], Interval.of(status)])
            self._in_last_row += not is_short
            return
        if len(self.rows) == MOST_ROWS:
            self.rows = [Interval.total(self.rows[first : first + 2]) for first in range(0, MOST_ROWS, 2)]
            self._per_row *= 2
        self.rows.append(Interval.of(status))
        self._in_last_row = 1


def history_table(rows: Iterable[Interval]) -> list[dict[str, Any]]:
    """Return each row's figures, after the ``time_s`` at which it ends."""
    table, time_s = [], 0.0
    for row in rows:
        time_s += row.span_s
        table.append({"time_s": time_s} | row.figures())
    return table
