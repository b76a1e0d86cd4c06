"""What a stream leaves beside its last sounding and its packets' totals."""

from pydantic import BaseModel, Field

from testbed.link.history import MOST_ROWS, Interval
from testbed.link.log import DatagramTotals, Latency, StreamLog


class StreamRecord(BaseModel):
    """A stream's totals and history, whose size does not grow with its length."""

    log: StreamLog
    latency: Latency
    history: list[Interval] = Field(max_length=MOST_ROWS)
    half_duplex: bool = False  # whether that was asked for
    interrupted: bool = False  # by Ctrl-C or another signal
    datagrams: DatagramTotals | None = None  # None: the payload was something else
