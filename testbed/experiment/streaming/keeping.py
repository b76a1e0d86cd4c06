"""Keeping a few stretches of a stream as captures, which ``analyze`` can decode again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.arrays import from_db
from testbed.bench.station import Station
from testbed.dsp.waveforms import MARGIN, UNIT_POWER
from testbed.experiment.relaying.air import Air
from testbed.experiment.streaming.hop import Hop, layouts_in
from testbed.link.log import HOPS, KeptFrame, KeptHop, PacketLog
from testbed.link.state import RxFrame
from testbed.phy.receiver.stream import TrackedFrame
from testbed.radio import Capture, Samples, Settings
from testbed.records.run import CHOSEN, StepCaptures


@dataclass(frozen=True, eq=False)
class _Stretch:
    number: int
    period: int
    hop: KeptHop
    samples: Samples  # at 0 dB of gain; only those that are kept to the end are scaled back
    settings: Settings
    own: Samples | None  # in the model's unit


class KeptCaptures:
    """Keeps each hop's latest frame of each period, and the latest that lost a block."""

    def __init__(self, air: Air, stations: Mapping[str, Station], hops: Mapping[str, Hop]) -> None:
        self._air, self._stations, self._hops = air, stations, hops
        self._kept: dict[str, dict[str, _Stretch]] = {"1": {}, "2": {}, "lost": {}}

    def keeper(self, hop: str) -> Callable[[TrackedFrame[RxFrame]], None]:
        """Return what a hop's reader calls with each frame."""
        return partial(self._keep, hop)

    def store(self, log: PacketLog) -> None:
        """Enter the stretches in the log, and in the record of the sounding."""
        log.kept = {}
        for label, stretches in self._kept.items():
            if not stretches:
                continue
            name, last = f"packets-{CHOSEN}-{label}", max(stretches.values(), key=lambda each: each.number)
            step = self._air.record.steps[name] = StepCaptures(layouts=layouts_in(self._air, last.period))
            for hop, stretch in stretches.items():
                gain = np.float32(from_db(stretch.settings.rx_gain_db / 2))
                step.received[HOPS[hop][1]] = Capture(stretch.samples * gain, stretch.settings, False)
                if stretch.own is not None:
                    step.sent["relay"] = stretch.own * np.float32(np.sqrt(UNIT_POWER))
            hops = {hop: stretch.hop for hop, stretch in stretches.items()}
            log.kept[name] = KeptFrame(number=last.number + 1, period=last.period + 1, hops=hops)

    def _keep(self, hop: str, frame: TrackedFrame[RxFrame]) -> None:
        decoded, receiver, period = frame.decoded, self._hops[hop].receiver, frame.slot.period
        if decoded.number is None or decoded.reception is None:
            return
        first, count = round(frame.arrival) - MARGIN, self._air.record.band.capture_length
        settings, own = self._stations[HOPS[hop][1]].settings, None
        if (delay := receiver.own_delay) is not None and "rd" in self._air.plan.states[period]:
            own = receiver.sent(first - delay, count)
        samples = receiver.received(first, count)
        kept = KeptHop(cfo=decoded.reception.demodulator.cfo, passed_blocks=decoded.passed_blocks)
        stretch = _Stretch(frame.slot.number, period, kept, samples, settings, own)
        if (
            not all(all(stream.found.passed) for stream in decoded.streams)
            and hop in self._kept[str(period + 1)]
        ):
            self._kept["lost"] = {hop: stretch}
        else:
            self._kept[str(period + 1)][hop] = stretch
