"""The format of one spatial stream on the air: a header and code blocks, interleaved and scrambled.

``cells`` is always the number of a stream's resource elements that carry data.
"""

import hashlib
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from testbed.arrays import Complex, Index, Real
from testbed.errors import InputError
from testbed.link.mcs import ITERATIONS, MCS_TABLE, SPLITS, Mcs
from testbed.link.pieces import ADDRESS, MAX_TRANSFER_BYTES, Transfer
from testbed.phy.coding import CHECKSUM_BYTES, QAM_BITS
from testbed.phy.coding.blocks import BlockModem, single_points
from testbed.phy.coding.qam import qam_labels

HOPS = {"sr": "source to relay", "rd": "relay to destination"}
MAX_STREAMS = 8
# A version covers all that is on the air: the header, the MCS table's order, the segmentation and the
# sequences. Version 1 spreads each block over the frame, and versions 2 to 5 have the other splits.
# Versions 6 to 10 are the same for numbered frames.
_VERSIONS = {split: number for number, split in enumerate(SPLITS, 1)}
FIELDS = struct.Struct(">BBII")  # version and streams, MCS, transfer id, transfer size or frame number
SCHEME_CODES: dict[Mcs | None, tuple[int, int]] = {None: (1, 0)} | {
    replace(mcs, split=split): (version, index)
    for split, version in _VERSIONS.items()
    for index, mcs in enumerate(MCS_TABLE, 1)
}
_SCHEMES = {code: mcs for mcs, code in SCHEME_CODES.items()}

HEADER_BITS = 8 * (FIELDS.size + CHECKSUM_BYTES)
HEADER_CELLS = (80, 96, 136, 200, 320, 544, 896, 1344)  # of 4-QAM; a receiver tries each in turn
# A lost header loses every block, and so short a code needs 2 dB more than a long one. So it has a lower
# spectral efficiency than the blocks, against noise, and a lower code rate, against fading.
HEADER_EFFICIENCY_SHARE = 0.45
HEADER_RATE_SHARE = 0.8
_HEADER_AMONG_BURSTS = 2  # times as long, so that it survives when bursts erase over half of the frame
MAX_HEADER_SHARE = 0.6  # leaves the shortest streams room for a block
MIN_CELLS = math.ceil(HEADER_CELLS[0] / MAX_HEADER_SHARE)
BLOCK_OVERHEAD_BYTES = CHECKSUM_BYTES + ADDRESS.size
_SCRAMBLER_PERIOD = 1 << 16  # frames; minutes of air time, against delays of a few frames


@dataclass(frozen=True)
class Header:
    """Opens each stream: the ``transfer``, the frame's count of ``streams``, and the ``mcs`` or None.

    A frame's ``number`` is sent in place of the transfer's size, which then reads as ``MAX_TRANSFER_BYTES``.
    """

    transfer: Transfer
    streams: int
    mcs: Mcs | None
    number: int | None = None

    def __post_init__(self) -> None:
        if self.number is None and self.transfer.size > MAX_TRANSFER_BYTES:
            raise InputError(f"a transfer of {self.transfer.size} bytes: expected 0 to {MAX_TRANSFER_BYTES}")
        if self.number is not None and not 0 <= self.number < 2**32:
            raise InputError(f"frame number {self.number}: expected 0 to {2**32 - 1}")

    def belongs_to(self, transfer: Transfer) -> bool:
        """Say whether the header names this transfer."""
        return transfer == self.transfer if self.number is None else transfer.id == self.transfer.id

    def to_bytes(self) -> bytes:
        (version, index), last = SCHEME_CODES[self.mcs], self.transfer.size
        if self.number is not None:
            version, last = version + len(SPLITS), self.number
        return FIELDS.pack(version << 4 | self.streams, index, self.transfer.id, last)

    @staticmethod
    def from_bytes(data: bytes) -> "Header | None":
        """Parse a header. Returns None if a field is out of range."""
        first, index, transfer_id, size = FIELDS.unpack(data)
        (version, streams), number = divmod(first, 16), None
        if version > len(SPLITS):
            version, number, size = version - len(SPLITS), size, MAX_TRANSFER_BYTES
        if (version, index) not in _SCHEMES or not 1 <= streams <= MAX_STREAMS:
            return None
        return Header(Transfer(transfer_id, size), streams, _SCHEMES[version, index], number)


@dataclass(frozen=True)
class Segmentation:
    """How a stream divides into a header, code blocks of one size, and spare resource elements."""

    header_cells: int
    blocks: int = 0
    block_cells: int = 0
    block_bytes: int = 0

    @property
    def payload_bytes(self) -> int:
        """The most payload that the stream carries, with one piece in each block."""
        return self.blocks * (self.block_bytes - BLOCK_OVERHEAD_BYTES)

    @property
    def block_places(self) -> slice:
        return slice(self.header_cells, self.header_cells + self.blocks * self.block_cells)


def header_lengths(cells: int) -> list[int]:
    """List the lengths, in resource elements, that the header of such a stream may have."""
    if cells < MIN_CELLS:
        raise InputError(f"a stream of {cells} data cells cannot carry packets: it needs {MIN_CELLS}")
    return [length for length in HEADER_CELLS if length <= MAX_HEADER_SHARE * cells]


@lru_cache(maxsize=4096)
def stream_layout(cells: int, mcs: Mcs | None) -> Segmentation:
    """Divide a stream into the fewest equal blocks whose code rate is no higher than that of ``mcs``."""
    lengths = header_lengths(cells)
    if mcs is None:
        return Segmentation(lengths[-1])
    needed = HEADER_BITS / min(
        HEADER_EFFICIENCY_SHARE * mcs.efficiency, HEADER_RATE_SHARE * 2 * mcs.rate_1024 / 1024
    )
    needed *= _HEADER_AMONG_BURSTS if mcs.split else 1
    header_cells = next((length for length in lengths if length >= needed), lengths[-1])
    blocks = math.ceil((cells - header_cells) * mcs.efficiency * max(mcs.split, 1) / mcs.longest_block_bits)
    block_cells = (cells - header_cells) // blocks
    block_bytes = int(block_cells * mcs.efficiency / 8)
    if block_bytes <= BLOCK_OVERHEAD_BYTES:
        return Segmentation(header_cells)
    return Segmentation(header_cells, blocks, block_cells, block_bytes)


def hop_name(hop: str) -> str:
    """Name the hop in words."""
    if hop not in HOPS:
        raise InputError(f"hop = {hop!r}: expected one of {', '.join(HOPS)}")
    return HOPS[hop]


@dataclass(frozen=True, eq=False)
class McsPlan:
    """Holds what a stream needs for one MCS. Without blocks it has no ``modem``."""

    layout: Segmentation
    modem: BlockModem | None
    masks: Index  # that scramble the blocks of a frame without a number
    spare: Index  # the resource elements that are left over


class StreamFormat:
    """Modulates and demodulates one stream, in single precision. Both ends know its hop, number and size.

    Its interleaver and scrambler come from SHAKE-128, so that no new random generator can make a stored
    capture unreadable. They differ between hops and streams, or a relay that forwards what the source repeats
    would send the source's own symbols, and its canceller would remove both.
    """

    def __init__(self, hop: str, stream: int, cells: int) -> None:
        if not 0 <= stream < MAX_STREAMS:
            raise InputError(f"stream {stream}: expected 0 to {MAX_STREAMS - 1}")
        self.cells, self._label = cells, hop_name(hop).encode() + bytes([stream])
        lengths = header_lengths(cells)
        self._order = np.argsort(np.frombuffer(self._noise(b"order", 8 * cells), ">u8"), kind="stable")
        self._scrambler = np.unpackbits(
            np.frombuffer(self._noise(b"bits", max(QAM_BITS) * cells // 8 + 1), np.uint8)
        )
        self._qpsk_masks = qam_labels(self._scrambler, 2)
        # Without a bit interleaver, a shorter header is the start of a longer one.
        self._headers = {
            length: BlockModem(HEADER_BITS // 8, 2, self._order[None, :length], interleaved=False)
            for length in lengths
        }
        # The MCS wanders among a few dozen schemes, and neighbours share their masks and stretches.
        self.plan = lru_cache(maxsize=64)(self._make_plan)
        self._block_masks = lru_cache(maxsize=16)(self._make_block_masks)
        self._stretches = lru_cache(maxsize=16)(self._make_stretches)

    def modulate(self, header: Header, blocks: Sequence[bytes]) -> Complex:
        """Encode a header and all its blocks into the symbols (cells,)."""
        plan, opening, symbols = self.plan(header.mcs), header.to_bytes(), np.empty(self.cells, np.complex64)
        self._headers[plan.layout.header_cells].send([opening], self._label, self._qpsk_masks, symbols)
        masks = self._fill_spare(plan, header, symbols)
        if plan.modem:
            plan.modem.send(blocks, self._label + opening, masks, symbols)
        return symbols

    def find_header(self, symbols: Complex, variances: Real, sent: Complex) -> Header | None:
        """Decode the header, trying each length from the shortest up, and encode it again into ``sent``."""
        for length, modem in self._headers.items():
            (data,) = modem.receive(symbols, variances, self._label, self._qpsk_masks, ITERATIONS, sent)
            if data is not None:
                header = Header.from_bytes(data)
                if header and (whole := self.plan(header.mcs).layout.header_cells) != length:
                    self._headers[whole].send([data], self._label, self._qpsk_masks, sent)
                return header
        return None

    def demodulate(
        self,
        header: Header,
        symbols: Complex,
        variances: Real,
        sent: Complex,
        known: Sequence[bytes | None] = (),
    ) -> list[bytes | None]:
        """Decode the blocks, as ``BlockModem.receive`` does. The spare cells go into ``sent`` too."""
        plan = self.plan(header.mcs)
        masks = self._fill_spare(plan, header, sent)
        if not plan.modem:
            return []
        return plan.modem.receive(
            symbols, variances, self._label + header.to_bytes(), masks, ITERATIONS, sent, known
        )

    def _fill_spare(self, plan: McsPlan, header: Header, symbols: Complex) -> Index:
        """Write the spare cells' known symbols. Returns the masks that scramble the blocks."""
        masks, tail = plan.masks, self._qpsk_masks
        if header.number is not None:
            # Each number starts one step further into a sequence. The interleaver hides that it is the same.
            start = header.number % _SCRAMBLER_PERIOD
            masks = tail = self._long_scrambler[start + plan.layout.header_cells : start + self.cells]
        if spare := len(plan.spare):
            symbols[plan.spare] = single_points(2)[tail[-spare:] & 3]
        return masks

    def _make_plan(self, mcs: Mcs | None) -> McsPlan:
        layout = stream_layout(self.cells, mcs)
        spare = self._order[layout.block_places.stop :]
        if not (mcs and layout.blocks):
            return McsPlan(layout, None, self._qpsk_masks[:0], spare)
        places: Index = self._order[layout.block_places].reshape(layout.blocks, layout.block_cells)
        if mcs.split:
            places = self._stretches(layout.header_cells, layout.blocks, layout.block_cells)
        modem = BlockModem(layout.block_bytes, mcs.bits_per_symbol, places)
        return McsPlan(layout, modem, self._block_masks(layout.header_cells, mcs.bits_per_symbol), spare)

    def _make_stretches(self, header_cells: int, blocks: int, block_cells: int) -> Index:
        """Give each block one stretch of time, within which it keeps its interleaved order."""
        places = self._order[header_cells:][: blocks * block_cells]
        stretches = np.argsort(np.argsort(places)) // block_cells
        return places[np.argsort(stretches, kind="stable")].reshape(blocks, block_cells)

    def _make_block_masks(self, header_cells: int, bits_per_symbol: int) -> Index:
        count = bits_per_symbol * (self.cells - header_cells)
        return qam_labels(self._scrambler[2 * header_cells :][:count], bits_per_symbol)

    @cached_property
    def _long_scrambler(self) -> Index:
        noise = self._noise(b"frames", 2 * (_SCRAMBLER_PERIOD + self.cells))
        return np.frombuffer(noise, "<u2").astype(np.uint16)

    def _noise(self, purpose: bytes, size: int) -> bytes:
        return hashlib.shake_128(purpose + self._label).digest(size)


stream_format = lru_cache(maxsize=32)(StreamFormat)  # both hops in both periods, with up to 8 streams
