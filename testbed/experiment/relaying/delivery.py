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
from testbed.errors import InputError, SpoiledCaptureError
from testbed.events import Count, Listener, listener
from testbed.experiment.relaying.chain import Chain
from testbed.experiment.relaying.planner import Planner
from testbed.link import DeliveryError, Transfer
from testbed.link.log import PacketLog
from testbed.records.calibration import Calibration
from testbed.records.run import CHOSEN, RunRecord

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
        self._planner, self._own = Planner(config, stations, calibration, own), own
        self.chain = Chain(CHOSEN, transfer, payload, copy)
        self._predicted = 0.0

    @property
    def record(self) -> RunRecord:
        """That of the last design."""
        return self._planner.record

    @property
    def packets(self) -> PacketLog:
        """The totals so far."""
        return self.chain.log

    def conclude(self, *, decode: bool = True) -> PacketResult:
        """The figures so far. With ``decode``, the kept captures are decoded for their constellations."""
        frames, self.record.packets = sum(self.chain.log.frames), {CHOSEN: self.chain.log}
        if (air := self._planner.air) is None:
            return review_packets(self.record, self._own, None)
        predicted = self._predicted / frames if frames else air.plan.predicted
        return review_packets(self.record, self._own, predicted, model=air.model, decode=decode)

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
        started = time.monotonic()
        try:
            with self._planner.sounded(CHOSEN, listener()) as air:
                self.chain.follow(air)
        finally:
            self.chain.log.sounding_s += time.monotonic() - started
