"""The optional interface of a radio that sends and receives without a pause.

Blocks are ``complex64`` of shape ``(antennas, block_samples)``. Full scale is 1 in I and in Q. A sample's
index counts the samples that the host wrote, or read, before it. Lost samples have no index.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from testbed.errors import InputError, StreamStoppedError
from testbed.radio import Radio, RadioInfo, Samples, Settings, check_frame

MOST_QUEUED_BLOCKS = 64  # a deeper queue only adds latency: use longer blocks
MOST_QUEUED_SAMPLES = 1 << 22  # a second at 4 MS/s, which bounds how long a stalled host stays on the air


@dataclass(frozen=True)
class StreamSetup:
    """A stream's directions, the even length of its blocks, and how many of them each queue holds."""

    block_samples: int
    queued_blocks: int = 4
    transmit: bool = True
    receive: bool = True


@dataclass(frozen=True)
class Gap:
    """A break in a stream, just before a sample whose index lies from ``earliest`` to ``latest``.

    The two are equal if the radio knows the place. Otherwise the span may hold several breaks.
    ``samples`` is the length of the break, or None if the radio cannot tell.
    """

    earliest: int
    latest: int
    samples: int | None = None


@dataclass(frozen=True)
class TxBlock:
    """A block as it is really sent, the index of its first sample, and the underruns since the last write.

    An underrun can come to light a few blocks after its place. No written sample is lost in it.
    """

    samples: Samples
    index: int
    underruns: tuple[Gap, ...] = ()


@dataclass(frozen=True)
class RxBlock:
    """A received block, the index of its first sample, and the overruns since the last read.

    An overrun is reported no later than with the first sample after it, so its place may lie ahead.
    ``rx_gain_db`` held for the whole block. It is None if a change of gain may fall inside the block.
    """

    samples: Samples
    index: int
    rx_gain_db: float | None
    clipped: bool
    overruns: tuple[Gap, ...] = ()


class Stream(Protocol):
    """A radio's two queues. One thread may write while another reads.

    After the radio's ``stop`` or ``close``, every call raises ``StreamStoppedError``, also one that waits.
    """

    @property
    def due_s(self) -> float | None:
        """None on the wall clock. On a simulated clock, the time at which the next read need not wait.

        A stream that does not receive gives that time for its next write. Until that direction has
        started, it is the present time. A simulated clock moves only while a call waits, so one thread
        must serve all of a bench's streams, the earliest first.
        """

    def write(self, block: Samples) -> TxBlock:
        """Queue a block to be sent once, and wait while the queue is full. The first one starts the sending.

        When the queue runs dry the radio sends nothing, and goes on with the next block that is written.
        """

    def read(self) -> RxBlock:
        """Wait for the next block. The first call starts the receiving. A full queue loses new samples."""


@runtime_checkable
class StreamingRadio(Radio, Protocol):
    """A radio that can also stream."""

    def start_stream(self, setup: StreamSetup) -> Stream:
        """End any repeating frame, and open a stream that lasts until ``stop`` or ``close``.

        Meanwhile ``configure`` changes the gains at once, also for blocks that wait to be sent. It refuses
        any other change, and ``transmit``, ``capture`` and ``start_stream`` are refused too.
        """


def streaming_radios(radios: Mapping[str, Radio]) -> dict[str, StreamingRadio]:
    """Return the radios as ones that stream, or raise an ``InputError`` that names those that cannot."""
    able = {name: radio for name, radio in radios.items() if isinstance(radio, StreamingRadio)}
    if unable := [name for name in radios if name not in able]:
        raise InputError(
            f"{' and '.join(unable)} cannot stream: a radio behind a node, or one whose backend has no "
            "start_stream, only repeats frames. Attach the radio to this host, or use send or run --packets"
        )
    return able


def check_setup(setup: StreamSetup, info: RadioInfo) -> None:
    """Refuse a stream that the radio cannot open."""
    block, blocks = setup.block_samples, setup.queued_blocks
    if not isinstance(blocks, int | np.integer) or not 2 <= blocks <= MOST_QUEUED_BLOCKS:
        raise InputError(f"queued_blocks is a whole number from 2 to {MOST_QUEUED_BLOCKS}, not {blocks}")
    longest = min(info.max_samples, MOST_QUEUED_SAMPLES // blocks)
    if not isinstance(block, int | np.integer) or block % 2 or not 2 <= block <= longest:
        raise InputError(
            f"with {blocks} queued blocks, block_samples is an even number from 2 to {longest}, not {block}"
        )
    if not (setup.transmit or setup.receive):
        raise InputError("a stream must transmit, receive or do both")
    if setup.transmit and not info.tx_antennas:
        raise InputError(f"{info.model} has no transmit antenna: give transmit=False")
    if setup.receive and not info.rx_antennas:
        raise InputError(f"{info.model} has no receive antenna: give receive=False")


def check_block(block: Samples, setup: StreamSetup, info: RadioInfo) -> Samples:
    """Refuse a block that the stream cannot send as it is; return a copy as ``complex64``."""
    if not setup.transmit:
        raise InputError("this stream was started with transmit=False")
    block = np.ascontiguousarray(check_frame(block, info))
    if block.shape[1] != setup.block_samples:
        raise InputError(f"this stream's blocks have {setup.block_samples} samples, not {block.shape[1]}")
    return block


def check_receives(setup: StreamSetup) -> None:
    """Refuse to read from a stream that only transmits."""
    if not setup.receive:
        raise InputError("this stream was started with receive=False")


def check_gains_only(wanted: Settings, *accepted: Settings) -> None:
    """Refuse to retune a radio that streams. ``accepted`` is what it was asked for, and what it set."""
    for name in ("frequency_hz", "sample_rate_hz", "bandwidth_hz"):
        if all(getattr(wanted, name) != getattr(settings, name) for settings in accepted):
            raise refused_retune(name)


def refused_retune(name: str = "the tuning") -> InputError:
    """Make the error for a change that a radio refuses while it streams."""
    return InputError(f"{name} cannot change while the radio streams: call stop first")


def busy_streaming() -> InputError:
    """Make the error for a call that a radio refuses while it streams."""
    return InputError("the radio is streaming: call stop first")


def stream_stopped() -> StreamStoppedError:
    """Make the error for a call on a stream that has ended."""
    return StreamStoppedError("the stream has been stopped")
