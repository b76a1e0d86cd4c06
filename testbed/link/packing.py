"""Packs pieces of a payload into a frame's streams, and decodes them from a received frame."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.arrays import Complex, Mask, Real, contiguous
from testbed.errors import InputError
from testbed.link.mcs import Mcs
from testbed.link.pieces import Piece, Transfer, fill_block, read_block
from testbed.link.stream import MAX_STREAMS, SCHEME_CODES, Header, stream_format, stream_layout
from testbed.phy.coding import CHECKSUM_BYTES
from testbed.phy.receiver.equaliser import Equaliser
from testbed.phy.receiver.receiver import Reception


@dataclass(frozen=True, eq=False)
class PackedFrame:
    """Each stream's ``symbols`` (cells,) of unit power, its count of ``blocks``, and all the ``pieces``."""

    symbols: list[Complex]
    blocks: list[int]
    pieces: list[Piece]


@dataclass(frozen=True, eq=False)
class UnpackedStream:
    """What one stream yielded. ``blocks`` has each block's bytes, or None; without a header it is empty."""

    hop: str
    stream: int
    cells: int
    header: Header | None
    blocks: list[bytes | None]
    pieces: list[Piece]

    @property
    def passed(self) -> list[bool]:
        """Whether each block passed its checksum."""
        return [block is not None for block in self.blocks]

    @property
    def block_error_rate(self) -> float:
        """The share of blocks that failed. A lost header loses them all."""
        return self.blocks.count(None) / max(len(self.blocks), 1) if self.header else 1.0

    def error_rate_between_bursts(self, hit: Mask) -> float | None:
        """Find the error rate of the blocks with no ``hit`` resource element. None if there are none."""
        if not hit.any():
            return self.block_error_rate
        if not (self.header and self.header.mcs and self.blocks):
            return None
        places = stream_format(self.hop, self.stream, self.cells).block_places(self.header.mcs)
        clean = np.array(self.passed)[~hit[places].any(axis=1)]
        return float(1 - clean.mean()) if len(clean) else None

    def reencode(self) -> tuple[Complex, NDArray[np.bool_]]:
        """Encode again what was decoded. Returns the symbols (cells,), zero if unknown, and a mask."""
        if self.header is None:
            return np.zeros(self.cells, np.complex64), np.zeros(self.cells, bool)
        passed = {number: block for number, block in enumerate(self.blocks) if block is not None}
        return stream_format(self.hop, self.stream, self.cells).modulate(self.header, passed)


@dataclass(frozen=True, eq=False)
class DecodedStream:
    """A stream's equalised ``symbols`` and linear ``sinrs`` ``(cells,)``, and what was ``found``."""

    symbols: Complex
    sinrs: Real
    found: UnpackedStream

    @cached_property
    def sent(self) -> tuple[Complex, Mask]:
        """What was decoded, as it was sent: the symbols ``(cells,)``, zero if unknown, and a mask."""
        return self.found.reencode()


def frame_capacity(schemes: Sequence[Mcs | None], cells: Sequence[int]) -> int:
    """Count the payload bytes that fit in a frame, given each stream's MCS and resource elements."""
    _check_streams(schemes, cells)
    return sum(stream_layout(count, mcs).payload_bytes for mcs, count in zip(schemes, cells, strict=True))


def pack_frame(
    transfer: Transfer,
    pieces: Iterable[Piece],
    schemes: Sequence[Mcs | None],
    cells: Sequence[int],
    *,
    hop: str,
    number: int | None = None,
) -> PackedFrame:
    """Fill a frame with as much of ``pieces`` as fits, in their order. ``hop`` is "sr" or "rd".

    Blocks for which no payload is left are padding. A stream whose MCS is None has only a header and known
    symbols. Either way the frame is full, so the transmit covariance does not depend on the payload.

    A frame with a ``number`` is scrambled by it, and its offsets arrive modulo ``OFFSET_MODULUS``.

    >>> from testbed.link import MCS_TABLE
    >>> frame = pack_frame(Transfer(id=7, size=5), [Piece(0, b"hello")], [MCS_TABLE[60]], [2000], hop="sr")
    >>> unpack_stream(frame.symbols[0], 0.01, hop="sr", stream=0).pieces
    [Piece(offset=0, data=b'hello')]
    """
    _check_streams(schemes, cells)
    waiting = deque(pieces)
    for piece in waiting:
        transfer.check(piece)
    layouts = [stream_layout(count, mcs) for mcs, count in zip(schemes, cells, strict=True)]
    symbols, carried = {}, []
    # Retransmissions come first, and must not keep landing on a stream that is dying.
    for stream in sorted(
        range(len(cells)), key=lambda stream: -layouts[stream].payload_bytes / cells[stream]
    ):
        header, blocks = Header(transfer, len(cells), schemes[stream], number), {}
        size = layouts[stream].block_bytes - CHECKSUM_BYTES
        for block in range(layouts[stream].blocks):
            blocks[block], taken = fill_block(waiting, size, wrap=number is not None)
            carried += taken
        symbols[stream], _ = stream_format(hop, stream, cells[stream]).modulate(header, blocks)
    return PackedFrame(
        [symbols[stream] for stream in sorted(symbols)], [each.blocks for each in layouts], carried
    )


def unpack_stream(
    symbols: ArrayLike,
    noise_variance: ArrayLike,
    *,
    hop: str,
    stream: int,
    transfer: Transfer | None = None,
    threads: int | None = None,
) -> UnpackedStream:
    """Decode one stream from its unbiased equalised symbols, (cells,), and their noise variances.

    The variance is one number, or one for each symbol. If ``transfer`` is given, a header that names another
    counts as lost, so that a stale frame adds nothing to this payload.
    """
    received, variance = np.asarray(symbols), np.asarray(noise_variance)
    if received.ndim != 1 or variance.shape not in ((), received.shape):
        raise InputError(
            f"symbols {received.shape} and variances {variance.shape}: expected (cells,) for both"
        )
    if variance.dtype.kind not in "iuf" or (variance < 0).any():
        raise InputError("a noise variance must be real and not negative")
    received = contiguous(received, np.complex64)
    variance = contiguous(variance if variance.ndim else np.full(received.shape, variance), np.float32)
    form = stream_format(hop, stream, len(received))
    header = form.find_header(received, variance)
    if header is None or (transfer and not header.belongs_to(transfer)):
        return UnpackedStream(hop, stream, len(received), None, [], [])
    blocks, pieces = [], []
    for block in form.demodulate(header, received, variance, threads):
        found = None if block is None else read_block(block, header.transfer)
        blocks.append(None if found is None else block)
        pieces += found or []
    return UnpackedStream(hop, stream, len(received), header, blocks, pieces)


def decode_frame(reception: Reception, hop: str, transfer: Transfer | None = None) -> list[DecodedStream]:
    """Decode a frame's streams in turn, each after subtracting those before it (successive cancellation).

    A stream with failed blocks is tried once more, when the later streams have been subtracted too.
    """
    equaliser, last = Equaliser(reception), reception.layout.streams - 1

    def decode(number: int) -> DecodedStream:
        symbols, variance = equaliser.stream(number)
        found = unpack_stream(symbols, variance, hop=hop, stream=number, transfer=transfer, threads=1)
        return DecodedStream(symbols, 1 / variance, found)

    streams: list[DecodedStream] = []
    for number in range(last + 1):
        streams.append(decode(number))
        if number < last or any(each.found.block_error_rate for each in streams[:last]):
            equaliser.subtract(number, *streams[number].sent)
    for number, first in enumerate(streams[:last]):
        if first.found.block_error_rate and any(later.found.header for later in streams[number + 1 :]):
            second = decode(number).found
            if second.block_error_rate < first.found.block_error_rate:
                # The next rate must suit the first try, so its SINRs stay.
                streams[number] = DecodedStream(first.symbols, first.sinrs, second)
    return streams


def _check_streams(schemes: Sequence[Mcs | None], cells: Sequence[int]) -> None:
    if not 1 <= len(schemes) == len(cells) <= MAX_STREAMS:
        raise InputError(
            f"{len(schemes)} MCS and {len(cells)} cell counts: expected 1 to {MAX_STREAMS} streams of each"
        )
    for mcs in schemes:
        if mcs not in SCHEME_CODES:
            raise InputError(f"{mcs!r} is not in MCS_TABLE, so no header can name it")
