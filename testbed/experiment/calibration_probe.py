"""One link of a live calibration: send a frame, capture it, and measure the noise at the same gain."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from testbed.analysis.soundings import referred
from testbed.arrays import Complex, from_db, mean_power
from testbed.bench.radios import retried, silent_afterwards
from testbed.bench.station import Station
from testbed.calibration.beams import Beam, plain_frame, steered_frame
from testbed.calibration.neighbours import fit_between_bursts
from testbed.calibration.noise import noise_spectra, undithered
from testbed.calibration.spectra import Spectra
from testbed.calibration.steadying import steady
from testbed.calibration.study import Origin, Study, study
from testbed.calibration.sync.acquisition import acquire
from testbed.calibration.sync.locking import Lock, lock
from testbed.calibration.sync.pairs import Sent, pair_up
from testbed.calibration.sync.steadiness import block_power, settled_part
from testbed.config.bench import Config, round_rng
from testbed.dsp.waveforms import UNIT_POWER, Band
from testbed.errors import NoPilotError, SpoiledCaptureError
from testbed.radio import Settings

_BINS = 256
_UNBROKEN = 0.8  # the share of a capture that must hold the signal without a break
_LEAST_CLEAN = 0.2  # of a capture must be free of bursts; less could hide a weaker burst that fills it
_AS_WELL = 1.2  # times the NMSE: a slip or a transient leaves far more
_AUDIBLE = 0.7  # the most of a capture that may be left once the signal is cancelled
_BURSTS_IN_FRAME = 8  # mean burst lengths, so that bursts never fill a capture
_LONGEST_FRAME = 1 << 18  # samples; a longer one takes over ten seconds to analyse


@dataclass(frozen=True)
class LockedCapture:
    """A locked capture, referred to 0 dB of both gains, and the conditions that it was taken in."""

    lock: Lock
    drive_db: float
    tx_gain_db: float
    settings: Settings
    temperature_c: float | None
    steered: bool


class Probe:
    """Measures from one station to another, which may be the same. No gain exceeds the configured one.

    ``burst_s`` is the mean length of the neighbours' bursts at the receiver, or 0 if it has none.
    """

    def __init__(
        self, config: Config, stations: Mapping[str, Station], sender: str, receiver: str, burst_s: float
    ) -> None:
        self.stations, self.sender, self.receiver = stations, stations[sender], stations[receiver]
        period = config.calibrate.frame_samples
        most = min(_LONGEST_FRAME, self.sender.radio.info.max_samples, self.receiver.radio.info.max_samples)
        while period < _BURSTS_IN_FRAME * burst_s * config.rf.sample_rate_hz and 2 * period <= most:
            period *= 2
        self.band = Band(period, config.rf.occupancy)
        self.name = f"{sender} → {receiver}"
        self.undithered, self._busy = False, burst_s > 0
        self._rng = round_rng(config, "calibrate", sender, receiver)
        self._numbers = count()
        self._cfo, self._most_beta = 0.0, 1.0
        self._sent, self._steered, self._drive_db = np.zeros((0, 0), dtype=complex), False, 0.0

    @property
    def remedy(self) -> str:
        """What to do about captures that keep failing."""
        if self._busy:
            return f"a neighbour's bursts reach {self.receiver.name}, so try another frequency, or shielding"
        return "lower sample_rate_hz, and check the radio's cables and power"

    @contextmanager
    def sending(
        self, beam: Beam | None = None, channel: Study | None = None, *, drive_db: float = 0.0
    ) -> Iterator[None]:
        """Ramp a fresh frame up to the configured gain, and fall silent on leaving."""
        if beam and channel:
            response = channel.response(self.band.bins / self.band.period)
            frame = steered_frame(self.band, response, beam, self._rng)
        else:
            frame = plain_frame(self.band, self.sender.tx_antennas, self._rng, from_db(drive_db))
        with silent_afterwards(self.stations):
            self._sent = self.sender.ramp_up(frame, self.stations.values()).astype(complex)
            self._steered, self._drive_db = beam is not None, drive_db
            yield

    def receive(
        self, *, prefer_db: float | None = None, fixed_db: float | None = None
    ) -> LockedCapture | None:
        """Capture at a gain that suits the signal, or at ``fixed_db``. None if the signal is not there."""
        try:
            return retried(f"of {self.name}", partial(self._capture, prefer_db, fixed_db))
        except NoPilotError:
            return None

    def _capture(self, prefer_db: float | None, fixed_db: float | None) -> LockedCapture | None:
        if fixed_db is None:
            capture = self.receiver.capture_ranged(self.band.period, prefer_db=prefer_db)
        else:
            self.receiver.set_gains(rx_db=fixed_db)
            capture = self.receiver.capture(self.band.period)
        tx_gain_db = self.sender.settings.tx_gain_db
        sent, received = Sent(self._sent * np.sqrt(from_db(tx_gain_db)), repeats=True), referred(capture)
        acquisition = acquire(sent, received, self._cfo)
        locked = lock(sent, received, acquisition, range(self.band.period)) if acquisition else None
        if locked is None or locked.nmse > _AUDIBLE:
            if self._busy:
                raise NoPilotError("bursts may have hidden the signal")  # so that it is tried again
            return None
        if locked.pair.count < self.band.period:
            locked = _whole(sent, received, locked, self._busy)
        broken = locked.pair.count < _UNBROKEN * self.band.period or locked.pair.clean_share < _LEAST_CLEAN
        if broken or capture.clipped:
            raise SpoiledCaptureError(f"the signal jumps, clips or is drowned within them: {self.remedy}")
        self._cfo = locked.pair.alignment.cfo
        drive_db = round(self._drive_db + tx_gain_db - self.sender.nominal.tx_gain_db, 2)
        return LockedCapture(
            locked, drive_db, tx_gain_db, capture.settings, capture.temperature_c, self._steered
        )

    def study(self, received: LockedCapture, *, linear_only: bool = False, adaptive: bool = False) -> Study:
        """Analyse the latest capture. The bench must be silent, since this measures the noise."""
        record, noise = self._record(), retried(f"at {self.receiver.name}", self._noise)
        origin = Origin(
            self.sender.name,
            self.receiver.name,
            record,
            _BINS,
            steered=received.steered,
            busy=self._busy,
            unit_power=UNIT_POWER * from_db(received.tx_gain_db),
            most_beta=self._most_beta,
        )
        found = study(received.lock, noise, origin, {} if linear_only else None, adaptive=adaptive)
        self._most_beta = min(self._most_beta, found.linear.residual.power.mean() / found.linear.removed)
        return replace(found, period=None)

    def _noise(self) -> Spectra:
        """Record the noise before the gain is touched again: a gain never comes back exactly as it was."""
        capture = self.receiver.capture(min(2 * self.band.period, self.receiver.radio.info.max_samples))
        noise = noise_spectra(referred(capture), _BINS, self._record(), busy=self._busy)
        if capture.clipped and not noise.among_bursts:
            raise SpoiledCaptureError("it clips while the bench is silent, so something else is transmitting")
        self.undithered |= undithered(capture.samples)
        return noise

    def _record(self) -> str:
        return f"{self.name} {next(self._numbers)}"


def _whole(sent: Sent, received: Complex, locked: Lock, busy: bool) -> Lock:
    """Lock on all of a capture, if what was cut off as unsettled is only motion, phase noise or a burst."""
    whole = pair_up(sent, received, locked.pair.alignment, range(received.shape[1]), locked.pair.max_lag)
    whole = fit_between_bursts(whole, locked.linear)[0]
    steadied = steady(whole, locked.linear, {})
    linear = steadied.structures["linear"]
    pair, cancelled = fit_between_bursts(steadied.pair, linear, busy=busy)
    settled = len(settled_part(block_power(cancelled.residual, pair.hit), whole.count)) == whole.count
    left = mean_power(cancelled.residual) / mean_power(pair.blanked(pair.received))
    if settled and left < _AS_WELL * locked.nmse:
        return Lock(replace(whole, hit=pair.hit), linear, locked.nmse)
    return locked
