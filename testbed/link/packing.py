"""Packs pieces of a payload into a frame's streams, and decodes them from a received frame."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex, Mask, Real, contiguous
from testbed.errors import InputError
from testbed.link.mcs import Mcs
from testbed.link.pieces import Piece, Transfer, fill_blocks, read_block
from testbed.link.stream import MAX_STREAMS, SCHEME_CODES, Header, StreamFormat, stream_format, stream_layout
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
    """What one stream yielded. ``blocks`` has each block's bytes, or None; without a header it is empty.

    ``sent`` is what was decoded, encoded again: the symbols ``(cells,)``, zero if unknown, and a mask.
    """

    form: StreamFormat
    header: Header | None
    blocks: list[bytes | None]
    pieces: list[Piece]
    sent: tuple[Complex, Mask]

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
        if not (self.header and (modem := self.form.plan(self.header.mcs).modem)):
            return None
        clean = np.array(self.passed)[~hit[modem.places].any(axis=1)]
        return float(1 - clean.mean()) if len(clean) else None


@dataclass(frozen=True, eq=False)
class DecodedStream:
    """A stream's equalised ``symbols`` and linear ``sinrs`` ``(cells,)``, and what was ``found``."""

    symbols: Complex
    sinrs: Real
    found: UnpackedStream

    @property
    def sent(self) -> tuple[Complex, Mask]:
        """What was decoded, as it was sent: the symbols ``(cells,)``, zero if unknown, and a mask."""
        return self.found.sent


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
        header, layout = Header(transfer, len(cells), schemes[stream], number), layouts[stream]
        size = layout.block_bytes - CHECKSUM_BYTES
        blocks, taken = fill_blocks(waiting, layout.blocks, size, wrap=number is not None)
        carried += taken
        if number and blocks:  # nor in a part of the frame that is always spoiled
            blocks = blocks[number % len(blocks) :] + blocks[: number % len(blocks)]
        symbols[stream] = stream_format(hop, stream, cells[stream]).modulate(header, blocks)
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
    return _unpack(stream_format(hop, stream, len(received)), received, variance, transfer)


def decode_frame(reception: Reception, hop: str, transfer: Transfer | None = None) -> list[DecodedStream]:
    """Decode a frame's streams in turn, each after subtracting those before it (successive cancellation).

    Blocks that fail are tried once more, when the later streams have been subtracted too.
    """
    equaliser, last, streams = Equaliser(reception), reception.layout.streams - 1, []
    for number in range(last + 1):
        symbols, variance = equaliser.stream(number)
        found = _unpack(stream_format(hop, number, len(symbols)), symbols, variance, transfer)
        streams.append(DecodedStream(symbols, np.reciprocal(variance, out=variance), found))
        if number < last or any(each.found.block_error_rate for each in streams[:last]):
            equaliser.subtract(number, *found.sent)
    for number, first in enumerate(streams[:last]):
        if first.found.block_error_rate and any(later.found.header for later in streams[number + 1 :]):
            second = _unpack(first.found.form, *equaliser.stream(number), transfer, first.found)
            # The next rate must suit the first try, so its SINRs stay.
            streams[number] = DecodedStream(first.symbols, first.sinrs, second)
    return streams


def _unpack(
    form: StreamFormat,
    symbols: Complex,
    variance: Real,
    transfer: Transfer | None,
    earlier: UnpackedStream | None = None,
) -> UnpackedStream:
    """Decode a stream, or only what an ``earlier`` try has left."""
    if earlier and earlier.header:
        header, sent, blocks = earlier.header, earlier.sent[0].copy(), earlier.blocks
    else:
        sent, blocks = np.empty(form.cells, np.complex64), []
        found = form.find_header(symbols, variance, sent)
        if found is None or (transfer and not found.belongs_to(transfer)):
            return UnpackedStream(form, None, [], [], (np.zeros_like(sent), np.zeros(form.cells, bool)))
        header = found
    blocks, pieces = form.demodulate(header, symbols, variance, sent, blocks), []
    for number, block in enumerate(blocks):
        if block is not None and (held := read_block(block, header.transfer)) is not None:
            pieces += held
        else:
            blocks[number] = None
    known = np.ones(form.cells, bool)
    if None in blocks and (modem := form.plan(header.mcs).modem):
        lost = modem.places[[block is None for block in blocks]]
        sent[lost], known[lost] = 0, False
    return UnpackedStream(form, header, blocks, pieces, (sent, known))


def _check_streams(schemes: Sequence[Mcs | None], cells: Sequence[int]) -> None:
    if not 1 <= len(schemes) == len(cells) <= MAX_STREAMS:
        raise InputError(
            f"{len(schemes)} MCS and {len(cells)} cell counts: expected 1 to {MAX_STREAMS} streams of each"
        )
    for mcs in schemes:
        if mcs not in SCHEME_CODES:
            raise InputError(f"{mcs!r} is not in MCS_TABLE, so no header can name it")
