"""One hop's frames of packets, and the state that its two ends keep between them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from testbed.arrays import Complex, Mask, Real
from testbed.link import (
    BurstCount,
    DecodedStream,
    Mcs,
    PackedFrame,
    Piece,
    RateControl,
    Transfer,
    frame_capacity,
    pack_frame,
    stream_layout,
)
from testbed.link.arq import Sender
from testbed.link.log import HopTotals
from testbed.link.rate_control import SAME_POWER, BurstPolicy
from testbed.link.stream import stream_format
from testbed.phy.frame import Layout
from testbed.phy.receiver import Reception

if TYPE_CHECKING:
    from testbed.phy.modulator import Modulator

_SMOOTHING = 0.25  # the weight of the latest frame in a hop's recent rate
_SHORT_BLOCKS = 8  # in a frame, as rate control makes them among bursts
_USEFUL = 0.1  # resource elements under this SINR carry next to nothing, and their errors would swamp the EVM


@dataclass(frozen=True, eq=False)
class RxFrame:
    """Holds what a hop's receiver made of one capture. It has no streams if the frame was not found."""

    reception: Reception | None = None
    streams: list[DecodedStream] = field(default_factory=list)
    spoiled: str | None = None  # why the capture says nothing of the hop's SINR

    @property
    def passed_blocks(self) -> int:
        """In all streams."""
        return sum(sum(stream.found.passed) for stream in self.streams)

    @property
    def number(self) -> int | None:
        """The number in the first header that was read."""
        return next((each.found.header.number for each in self.streams if each.found.header), None)

    @property
    def known(self) -> list[tuple[Complex, Mask]]:
        """What was decoded of each stream, as it was sent."""
        return [stream.sent for stream in self.streams]

    @property
    def pieces(self) -> list[Piece]:
        """The payload that passed its checksums."""
        return [piece for stream in self.streams for piece in stream.found.pieces]

    @cached_property
    def hit(self) -> Mask:
        """Which of each stream's resource elements a burst has hit, ``(cells,)``."""
        if self.reception is None:
            return np.zeros(0, bool)
        starts = self.reception.layout.format.data_starts
        return self.reception.hit.repeat(starts[1:] - starts[:-1])

    @cached_property
    def was_hit(self) -> bool:
        """Whether a burst has hit any of them."""
        return bool(self.reception and np.count_nonzero(self.reception.hit) and self.hit.any())

    @cached_property
    def clean(self) -> Mask | slice:
        """Selects the resource elements that no burst has hit."""
        return ~self.hit if self.was_hit else slice(None)

    @property
    def spared(self) -> float:
        """The share of the frame that lies in stretches of a short block's length which no burst has hit."""
        if not self.was_hit:
            return 1.0
        return 1 - float(np.mean([part.any() for part in np.array_split(self.hit, _SHORT_BLOCKS)]))

    @property
    def lost_to_bursts(self) -> bool:
        """Whether bursts have hit the frame, and every block that failed."""
        rates = (stream.found.error_rate_between_bursts(self.hit) for stream in self.streams)
        return self.was_hit and not any(rates)

    def bits_per_cell(self, where: Mask | slice = slice(None)) -> float:
        """Compute what Gaussian codes could carry in these resource elements of the equalised streams."""
        if isinstance(where, slice) and where == slice(None):
            return self._mean_bits
        return _gaussian_bits([stream.sinrs[where] for stream in self.streams])

    @cached_property
    def _mean_bits(self) -> float:
        return _gaussian_bits([stream.sinrs for stream in self.streams])


def _gaussian_bits(sinrs: list[Real]) -> float:
    """Sum the mean of log₂(1 + SINR) over the streams."""
    return sum(float(np.log(1 + each).sum() / len(each)) for each in sinrs) / math.log(2)


def _energy(samples: Complex) -> float:
    return float(np.vdot(samples, samples).real)


@dataclass(frozen=True, eq=False)
class TxFrame:
    """Holds one hop's frame, as its sender made it."""

    layout: Layout
    schemes: list[Mcs | None]
    packed: PackedFrame
    samples: Complex
    power_share: float  # of the design's power
    earlier: int = 0  # the frames that its link state made before it


class LinkState:
    """Holds one hop's frame format and rate controllers in one period, and its ``predicted`` rate.

    Both periods of a hop share its count of ``bursts``. A ``fixed`` MCS overrides the controllers' choice.
    """

    def __init__(
        self,
        hop: str,
        layout: Layout,
        predicted: float,
        power: float,
        bursts: BurstCount,
        fixed: Mcs | None = None,
    ) -> None:
        self.hop, self.layout, self.predicted, self._bursts = hop, layout, predicted, bursts
        self.power, self._fixed = power, fixed
        self.first_rate: float | None = None  # as measured between bursts, in bits per resource element
        self.recent_rate = self._last_rate = 0.0
        self._cells = [self.layout.format.data_cells] * self.layout.streams
        self._made, self._policy = 0, BurstPolicy()
        self._controls = [RateControl(cells) for cells in self._cells]
        self._modulator = _prepare(hop, layout)

    def load(
        self,
        transfer: Transfer,
        sender: Sender | None,
        room: int,
        power_share: float,
        number: int | None = None,
    ) -> TxFrame:
        """Make the next frame, with up to ``room`` bytes. Without a sender, it holds only headers.

        ``number`` is as in ``pack_frame``.
        """
        bursts = 0.0 if self._policy.codes_through else self._bursts.per_frame
        schemes = [
            (self._fixed or control.choose(power_share, bursts)) if sender else None
            for control in self._controls
        ]
        offered: list[Piece] = sender.peek(min(room, frame_capacity(schemes, self._cells))) if sender else []
        packed = pack_frame(transfer, offered, schemes, self._cells, hop=self.hop, number=number)
        if sender:
            sender.mark_sent(packed.pieces)
        samples = self._modulator.frame(packed.symbols, power_share * self.power)
        self._made += 1
        return TxFrame(self.layout, schemes, packed, samples, power_share, self._made - 1)

    def learn(self, sent: TxFrame, rx_frame: RxFrame) -> None:
        """Take in the receiver's report, which may come frames later.

        A frame that was too weak to find counts as an SINR of zero.
        """
        if rx_frame.spoiled:
            return
        delay = max(1, self._made - sent.earlier)
        if reception := rx_frame.reception:
            self._bursts.update(reception.hit[reception.demodulator.firsts.argsort()])
        rate = rx_frame.bits_per_cell(rx_frame.clean)
        if rx_frame.streams:
            self._policy.update(rx_frame.spared, rate, rx_frame.bits_per_cell())
        between = rx_frame.was_hit and not self._policy.codes_through
        for number, (control, mcs) in enumerate(zip(self._controls, sent.schemes, strict=True)):
            if rx_frame.streams:
                stream = rx_frame.streams[number]
                errors = (
                    stream.found.error_rate_between_bursts(rx_frame.hit)
                    if between
                    else stream.found.block_error_rate
                )
                control.update(
                    stream.sinrs[rx_frame.clean] if between else stream.sinrs,
                    sent.power_share,
                    mcs,
                    errors,
                    delay,
                )
            else:
                control.update(np.zeros(1))
        if self.first_rate is None:
            self.first_rate = self.recent_rate = self._last_rate = rate
        elif sent.power_share >= SAME_POWER:
            # A burst that covers a whole frame looks like a fade, but is gone by the next frame.
            lasting, self._last_rate = max(rate, self._last_rate) if self._bursts.per_frame else rate, rate
            self.recent_rate += _SMOOTHING * (lasting - self.recent_rate)


def _prepare(hop: str, layout: Layout) -> "Modulator":
    """Load or compile all that a frame needs, so that no radio has to wait for it."""
    from testbed.phy.modulator import Modulator  # Numba is slow to import

    import_module("testbed.phy.receiver.equaliser_kernels")
    for stream in range(layout.streams):
        stream_format(hop, stream, layout.format.data_cells)
    return Modulator(layout)


def add_frame(totals: HopTotals, period: int, sent: TxFrame, rx_frame: RxFrame) -> None:
    """Add a frame of period 0 or 1 to its hop's totals. Only here does what was sent meet what arrived."""
    cells, bits_per_cell = sent.layout.format.data_cells, rx_frame.bits_per_cell()
    totals.hit_frames += rx_frame.was_hit
    totals.energy += _energy(sent.samples) / sent.samples.shape[1]
    totals.bits_per_cell += bits_per_cell
    totals.gaussian_bits += bits_per_cell * cells
    for number, mcs in enumerate(sent.schemes):
        stream, layout, passed = totals.stream(period + 1, number + 1), stream_layout(cells, mcs), 0
        stream.frames += 1
        if rx_frame.streams:
            received = rx_frame.streams[number]
            passed = sum(received.found.passed)
            errors = (received.symbols - sent.packed.symbols[number])[rx_frame.clean]
            if (sinrs := received.sinrs[rx_frame.clean]).min() < _USEFUL:
                errors = errors[sinrs >= min(_USEFUL, sinrs.max() / 10)]
            stream.found += 1
            stream.squared_error += _energy(errors) / len(errors)
        if mcs and layout.blocks:
            stream.scheme = str(mcs)
            stream.message_bits += mcs.efficiency
            stream.blocks += layout.blocks
            stream.failed_blocks += layout.blocks - passed
            totals.message_bits += mcs.efficiency * cells
            totals.payload_bits += 8 * layout.payload_bytes
            totals.intact_bits += 8 * layout.payload_bytes * passed / layout.blocks
