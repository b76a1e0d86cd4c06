"""``send`` in repeated frames: one payload, with a new design whenever the old one has gone stale."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from testbed.analysis.packets import PacketResult, review_packets
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.bench.station import Station
from testbed.config.bench import Config
from testbed.errors import InputError, NoPilotError, SpoiledCaptureError
from testbed.events import Count, Listener, listener
from testbed.experiment.loop import prepare
from testbed.experiment.relaying.air import Air
from testbed.experiment.relaying.chain import Chain
from testbed.experiment.setup import start_record
from testbed.link import DeliveryError, Transfer
from testbed.link.log import PacketLog
from testbed.link.stream import hop_name
from testbed.records.calibration import Calibration
from testbed.records.run import CHOSEN

MAX_FILE_BYTES = 64 << 20  # about half an hour on a good bench
_USUAL_RATE, _USUAL_PAUSE_S = 6.0, 0.25  # in bits per channel use, and for each frame: a 2×2 bench over USB
_LEAST_FRAMES = 16  # between two soundings of a link that still works; a sounding takes about as long
_MISSES = 4  # frames in a row that a hop may lose before the bench is sounded again


def check_size(path: Path, size: int, config: Config) -> None:
    """Refuse a file that would keep the bench for too long."""
    if size > MAX_FILE_BYTES:
        frames = 8 * size / (_USUAL_RATE * config.loop.frame_samples * config.rf.occupancy)
        hours = frames * (_USUAL_PAUSE_S + config.loop.frame_samples / config.rf.sample_rate_hz) / 3600
        time_taken = f"{hours:,.1f} hours" if hours >= 2 else f"{60 * hours:.0f} minutes"
        raise InputError(
            f"{path} has {size:,} bytes, and send takes at most {MAX_FILE_BYTES >> 20} MiB. "
            f"In repeated frames it would take about {time_taken}, at {_USUAL_RATE:g} bits per channel use "
            f"and a pause of {_USUAL_PAUSE_S:g} s for each frame: send a part of it"
        )


class Delivery:
    """One payload on open radios. However ``run`` ends, ``conclude`` gives the figures."""

    def __init__(
        self,
        config: Config,
        stations: Mapping[str, Station],
        calibration: Calibration | None,
        own: UserAlgorithms,
        transfer: Transfer,
        payload: BinaryIO,
        copy: BinaryIO,
    ) -> None:
        self._config, self._stations, self._calibration, self._own = config, stations, calibration, own
        self.chain = Chain(CHOSEN, transfer, payload, copy)
        self.record = start_record(config, stations, calibration, 1, own)  # that of the last design
        self.air: Air | None = None
        self._predicted = 0.0

    @property
    def packets(self) -> PacketLog:
        """The totals so far."""
        return self.chain.log

    def conclude(self, *, decode: bool = True) -> PacketResult:
        """The figures so far. With ``decode``, the kept captures are decoded for their constellations."""
        frames, self.record.packets = sum(self.chain.log.frames), {CHOSEN: self.chain.log}
        if not self.air:
            return review_packets(self.record, self._own, None)
        predicted = self._predicted / frames if frames else self.air.plan.predicted
        return review_packets(self.record, self._own, predicted, model=self.air.model, decode=decode)

    def run(self, emit: Listener) -> None:
        """Relay it all, or raise ``DeliveryError``."""
        chain, age = self.chain, 0
        emit(Count(0, chain.transfer.size, "bytes"))
        self._sound()
        while not chain.destination.done:
            before = dict(chain.misses)
            chain.step()
            self._predicted += chain.air.plan.predicted
            emit(Count(chain.log.delivered_bytes, chain.transfer.size, "bytes"))
            age += 1
            stalled = any(count > before[hop] and count % _MISSES == 0 for hop, count in chain.misses.items())
            if stalled or (age >= _LEAST_FRAMES and chain.air.plan.stale and not chain.source.done):
                age = 0
                # The link may come back. If it does not, the chain says so within a few frames.
                with suppress(DeliveryError, SpoiledCaptureError):
                    self._sound()

    def _sound(self) -> None:
        started, number = time.monotonic(), self.chain.log.soundings + 1
        record = start_record(self._config, self._stations, self._calibration, number, self._own)
        self.record = self.record if self.air else record
        try:
            record.listening = (
                self.record.listening
            )  # a second of listening for each design would cost too much
            model, designs = prepare(self._config, record, self._stations, self._own, listener())
            air = Air(self._stations, record, model, designs[CHOSEN], self._own)
            self.chain.follow(air)
            self.record, self.air = record, air
        except NoPilotError as error:
            hop = "sr" if "pilots-source" in record.steps else "rd"  # the relay's pilots go first
            raise DeliveryError(f"the hop from {hop_name(hop)} carries nothing: {error}", hop) from error
        finally:
            self.chain.log.sounding_s += time.monotonic() - started
