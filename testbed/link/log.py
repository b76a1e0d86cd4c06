"""What relaying packets leaves behind: running totals, whose size does not grow with the payload."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt, StringConstraints

from testbed.model import LINKS

HOPS = {hop: LINKS[hop] for hop in ("sr", "rd")}
HopName = Annotated[str, StringConstraints(pattern="^(sr|rd)$")]


class _Totals(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class StreamTotals(_Totals):
    """One stream of one hop in one period, summed over its frames."""

    period: int = Field(ge=1, le=2)
    stream: int = Field(ge=1)
    frames: NonNegativeInt = 0
    found: NonNegativeInt = 0  # the frames that the receiver found
    squared_error: NonNegativeFloat = 0.0  # Σ over those of the mean of |equalised − sent|²
    message_bits: NonNegativeFloat = 0.0  # Σ of the bits in a cell
    blocks: NonNegativeInt = 0
    failed_blocks: NonNegativeInt = 0
    scheme: str | None = None  # the last that carried payload


class HopTotals(_Totals):
    """One hop, summed over its frames. Each sum of bits is the one before, less one kind of loss."""

    frames: NonNegativeInt = 0  # of both periods, until the sender had finished
    hit_frames: NonNegativeInt = 0  # those in which the receiver saw a neighbour's burst
    energy: NonNegativeFloat = 0.0  # the sender's power in each frame, of which it may average 1
    bits_per_cell: NonNegativeFloat = 0.0  # log₂(1 + SINR) of all streams, averaged over the data cells
    gaussian_bits: NonNegativeFloat = 0.0  # the same, summed over the data cells
    message_bits: NonNegativeFloat = 0.0  # what the chosen schemes put in those cells
    payload_bits: NonNegativeFloat = 0.0  # the room for payload in that
    intact_bits: NonNegativeFloat = 0.0  # the part of that room in blocks that passed
    lost_bytes: NonNegativeInt = 0  # payload that had to be sent again
    streams: list[StreamTotals] = []

    def stream(self, period: int, stream: int) -> StreamTotals:
        """Its totals, which begin at zero. Both numbers count from 1."""
        for each in self.streams:
            if (each.period, each.stream) == (period, stream):
                return each
        self.streams.append(StreamTotals(period=period, stream=stream))
        return self.streams[-1]


class KeptHop(_Totals):
    """How a stored capture was received on the bench."""

    cfo: float  # where the search for it was centred, in cycles a sample
    passed_blocks: NonNegativeInt


class KeptFrame(_Totals):
    """A frame whose captures are among the record's takes."""

    number: int = Field(ge=1)
    period: int = Field(ge=1, le=2)
    hops: dict[HopName, KeptHop]


class PacketLog(_Totals):
    """One payload's way through the relay."""

    frames: list[NonNegativeInt] = Field(default=[0, 0], min_length=2, max_length=2)  # in each period
    delivered_bytes: NonNegativeInt = 0
    longest_queue_bytes: NonNegativeInt = 0
    soundings: NonNegativeInt = 0
    retaken_captures: NonNegativeInt = 0  # beyond the one that each receiver needs for a frame
    sounding_s: NonNegativeFloat = 0.0  # these two are on the host's clock
    relaying_s: NonNegativeFloat = 0.0
    hops: dict[HopName, HopTotals] = Field(default={"sr": HopTotals(), "rd": HopTotals()}, min_length=2)
    kept: dict[Annotated[str, StringConstraints(pattern="^[a-z0-9-]+$")], KeptFrame] = {}  # by take
    failure: str | None = None


class SentFile(_Totals):
    """A file that ``send`` was given, and whether its copy arrived with the same hash."""

    name: str = Field(pattern=r"^[^/\x00]+$")
    size: NonNegativeInt
    sha256: str
    delivered: bool = False
    rate_predicted: NonNegativeFloat | None = None  # averaged over the designs that were used


class Latency(_Totals):
    """The latencies of a stream's units of payload."""

    count: NonNegativeInt = 0
    sum_s: NonNegativeFloat = 0.0
    longest_s: NonNegativeFloat = 0.0

    def add(self, latencies_s: list[float]) -> None:
        """Count some more."""
        self.count += len(latencies_s)
        self.sum_s += sum(latencies_s)
        self.longest_s = max([self.longest_s, *latencies_s])


class DatagramTotals(_Totals):
    """What became of the datagrams that reached the input socket. Each is counted once."""

    delivered: NonNegativeInt = 0
    delivered_bytes: NonNegativeInt = 0  # without the lengths that travel before them
    dropped_by_socket: NonNegativeInt | None = None  # its buffer was full; None: the system does not tell
    dropped_by_queue: NonNegativeInt = 0  # they came faster than the link carried them
    dropped_at_output: NonNegativeInt = 0  # the system refused to send them on
    dropped_at_end: NonNegativeInt = 0  # they were still on their way

    @property
    def dropped(self) -> int:
        """How many were dropped in all."""
        early = (self.dropped_by_socket or 0) + self.dropped_by_queue
        return early + self.dropped_at_output + self.dropped_at_end


class NodeTotals(_Totals):
    """One radio and the work for it, summed over a stream."""

    underruns: NonNegativeInt = 0
    overruns: NonNegativeInt = 0
    searches: NonNegativeInt = 0  # times that its receiver lost a signal that it had tracked
    cpu_s: NonNegativeFloat = 0.0  # of its signal processing, without its radio's calls


class StreamLog(_Totals):
    """What a stream adds to its ``PacketLog``. Times are the radios', from the first payload on."""

    elapsed_s: NonNegativeFloat = 0.0  # all of it: soundings, gaps and searches too
    streamed_s: NonNegativeFloat = 0.0  # the part for which the radios streamed
    rate_predicted: NonNegativeFloat | None = None  # averaged over the designs that were used
    nodes: dict[str, NodeTotals] = {}
    warnings: list[str] = []
