"""Live calibration: listen, find the links, step the levels, steer, and repeat until precise."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from testbed.analysis.interference import UNDERSTATED, Neighbour
from testbed.arrays import from_db, to_db
from testbed.bench.radios import silent_afterwards
from testbed.bench.station import Station
from testbed.calibration.beams import beams_for
from testbed.calibration.levels import Step
from testbed.calibration.links import LinkData
from testbed.calibration.noise import UNDITHERED
from testbed.calibration.radios import describe_radios
from testbed.calibration.remarks import neighbour_warnings
from testbed.calibration.results import CalibrationSetup, Interference, RadioCalibration
from testbed.calibration.terms import shortfall
from testbed.config.bench import CalibrateTable, Config
from testbed.errors import InputError, NoPilotError, OverloadError, SpoiledCaptureError
from testbed.events import Listener, Stage
from testbed.experiment.calibration_probe import LockedCapture, Probe
from testbed.experiment.listening import listen
from testbed.outcome import Outcome
from testbed.records.calibration import Calibration

GAIN_STEP_DB = 6.0
_HIGH_DRIVES_DB = (3.0, 7.0, 10.0)  # the pilots' power, and that of designs with τ = 0.2 and 0.1
_LEAST_SNR = 3.0  # below this a lower drive shows nothing but noise
_BACKOFFS_DB = (-30.0, -6.0)  # the most keeps the signal above carrier leakage; less would not show a floor
_OVER_RESIDUAL_DB = 10.0  # a backed-off signal stays so far over the residual, which may all be floor
_WORTH_TRYING = 4.0  # times the rounds allowed: beyond this, more rounds would not reach the goal
_BEAM_NAMES = {"null": "a null on RX", "aim": "a beam at RX", "single": "mainly TX"}


@dataclass(frozen=True)
class _Link:
    probe: Probe
    first: LockedCapture
    data: LinkData
    notes: list[str] = field(default_factory=list)


def calibrate_stations(config: Config, stations: Mapping[str, Station], emit: Listener) -> Calibration:
    """Measure κ and β on open radios. Once a link is measured, an error carries the calibration so far."""
    _check_bench(config, stations)
    schedule = _Schedule(config, stations, emit)
    failure = Outcome.of(schedule.run).failure
    return Outcome(schedule.calibration() if schedule.links else None, failure).unwrap()


class _Schedule:
    """Takes a calibration's captures."""

    def __init__(self, config: Config, stations: Mapping[str, Station], emit: Listener) -> None:
        self.config, self._stations, self._emit = config, stations, emit
        self.links: list[_Link] = []
        self._setups = {name: _setup(config, station) for name, station in stations.items()}
        self._interference: dict[str, Interference] = {}
        self._understated: set[str] = set()  # receivers whose neighbour reads too low
        self._stage: Stage | None = None  # None once all are done

    def run(self) -> None:
        """Go through every stage."""
        self._survey(self._listen())
        chosen = _strongest(self.links)
        for link in chosen:
            self._begin("stepping", f"{link.probe.name}: stepping the drive and the receive gain")
            _step_down(link, self.config.calibrate)
            _back_off(link)
            _step_up(link, self.config.calibrate)
        self._refine(chosen)
        self._stage = None

    def calibration(self) -> Calibration:
        """Work out the figures from the captures so far."""
        setups = dict(self._setups)
        for link in sorted(self.links, key=lambda link: link.data.snr):  # the strongest comes last, and stays
            state = {"rx_gain_db": link.first.settings.rx_gain_db, "temperature_c": link.first.temperature_c}
            setups[link.data.ends[1]] = setups[link.data.ends[1]].model_copy(update=state)
        radios = describe_radios([link.data for link in self.links], setups, live=True)
        return Calibration(
            source="live",
            radios={name: self._remarked(name, radio) for name, radio in radios.items()},
            interference=self._interference,
            stopped_in=self._stage.name if self._stage else None,
        )

    def _begin(self, name: str, text: str) -> None:
        self._stage = Stage(name, text)
        self._emit(self._stage)

    def _listen(self) -> dict[str, float]:
        """Note each receiver's neighbours, and return the mean length of their bursts in seconds."""
        self._begin("listening", "listening for neighbours")
        found = listen(self.config, self._stations)
        for name, listening in found.items():
            figures = Neighbour.of(listening, self.config.rf.occupancy).figures()
            self._interference[name] = Interference(
                **{key: figures[key] for key in Interference.model_fields}
            )
            self._understated |= {name} if figures["inr_is_lower_bound"] else set()
        return {name: listening.burst_s for name, listening in found.items()}

    def _survey(self, burst_s: Mapping[str, float]) -> None:
        for sender in (name for name, setup in self._setups.items() if setup.tx_antennas):
            self._begin("surveying", f"{sender}: finding the receivers that it reaches")
            for receiver in burst_s:
                probe = Probe(self.config, self._stations, sender, receiver, burst_s[receiver])
                with probe.sending():
                    received = probe.receive()
                if received:
                    self.links.append(
                        _Link(probe, received, LinkData([probe.study(received, adaptive=True)]))
                    )
        if not self.links:
            error = NoPilotError(
                "no transmitter reaches any receiver: connect a transmit port to a receive port through an "
                "attenuator, or raise tx_gain_db"
            )
            for name, found in self._interference.items():
                for warning in neighbour_warnings(found, 0.0):
                    error.add_note(f"{name}: {warning}")
            raise error

    def _refine(self, links: Sequence[_Link]) -> None:
        """Steer once on every link, and go on where more captures will narrow an interval to its goal."""
        table = self.config.calibrate
        for number in range(table.max_rounds):
            for link in links:
                probe, first = link.probe, link.data.studies[0]
                beams = beams_for(probe.sender.tx_antennas, probe.receiver.rx_antennas, number)
                for beam in [*beams, None] if number else beams:
                    frame = f"{_BEAM_NAMES[beam[0]]} {beam[1] + 1}" if beam else "unsteered"
                    text = f"{probe.name}: round {number + 1} of at most {table.max_rounds}, {frame}"
                    self._begin("steering", text)
                    with probe.sending(beam, first):
                        received = probe.receive(prefer_db=link.first.settings.rx_gain_db)
                    if received or not beam:  # a null may sink a weak signal out of sight
                        link.data.studies.append(probe.study(_expected(received, probe)))
            needs = shortfall([link.data for link in self.links], table.precision_db)
            reachable = _WORTH_TRYING * table.max_rounds / (number + 1)
            links = [link for link in links if any(1 < need < reachable for need in needs[link.data.ends])]
            if not links:
                return

    def _remarked(self, name: str, radio: RadioCalibration) -> RadioCalibration:
        """Add what only the schedule knows to a radio's notes and warnings."""
        sent, received = ([link for link in self.links if link.data.ends[end] == name] for end in (0, 1))
        notes = [*radio.notes, *(note for link in sent for note in link.notes)]
        warnings = [*self._stations[name].warnings, *radio.warnings]
        if name in self._understated:
            warnings.insert(0, f"it receives a neighbour {UNDERSTATED}")
        if name in self._interference:
            hit = max((link.data.burst_share for link in received), default=0.0)
            warnings[:0] = neighbour_warnings(self._interference[name], hit)
        if self._stage:
            warnings.insert(0, f"the calibration stopped early, at '{self._stage.text}': calibrate again")
        if self._stage is None or self._stage.name != "surveying":
            if radio.setup.tx_antennas and not sent:
                notes.append("its transmitter reaches no receiver, so κ is unknown")
            if radio.setup.rx_antennas and not received:
                notes.append("no transmitter reaches its receiver, so β is unknown")
        if any(link.probe.undithered for link in received):
            warnings.append(UNDITHERED)
        return radio.model_copy(update={"notes": notes, "warnings": warnings})


def _check_bench(config: Config, stations: Mapping[str, Station]) -> None:
    for key in ("tx_antennas", "rx_antennas"):
        if not any(getattr(station, key) for station in stations.values()):
            raise InputError(f"{config.path}: every radio has {key} = 0, and calibration needs both ends")
    for name, station in stations.items():
        if config.calibrate.frame_samples > (most := station.radio.info.max_samples):
            raise InputError(
                f"{config.path}: calibrate.frame_samples is over the {most:,} that {name} can take"
            )


def _setup(config: Config, station: Station) -> CalibrationSetup:
    # The loop never keys its destination, so that port may be unwired unless the config speaks of it.
    stated = config.radios[station.name].model_fields_set & {"tx_antennas", "tx_gain_db"}
    sends = station.tx_antennas > 0 and (station.name != "destination" or bool(stated))
    info = station.radio.info
    return CalibrationSetup(
        tx_antennas=station.tx_antennas if sends else 0,
        rx_antennas=station.rx_antennas,
        model=info.model,
        serial=info.serial,
        firmware=info.firmware,
        frequency_hz=station.nominal.frequency_hz,
        sample_rate_hz=station.nominal.sample_rate_hz,
        tx_gain_db=station.nominal.tx_gain_db if sends else None,
        rx_gain_fixed=not station.ranges_gain,
    )


def _strongest(links: Sequence[_Link]) -> list[_Link]:
    """Each radio's link to itself, and each transmitter's and each receiver's best."""
    chosen = []
    for link in links:
        rivals = (
            [other.data.snr for other in links if other.data.ends[end] == link.data.ends[end]]
            for end in (0, 1)
        )
        if len(set(link.data.ends)) == 1 or any(link.data.snr >= max(snrs) for snrs in rivals):
            chosen.append(link)
    return chosen


def _step_down(link: _Link, table: CalibrateTable) -> None:
    """Lower the receive gain, and then the transmit gain."""
    probe, top = link.probe, link.first.settings.rx_gain_db
    start = Step(0.0, top, link.data.first)
    link.data.drives.append(start)
    link.data.gains.append(start)
    lowest_db = probe.receiver.radio.info.rx_gain_db.low
    for gain_db in top - GAIN_STEP_DB * np.arange(1, table.gain_steps):
        if gain_db >= lowest_db:
            with probe.sending():
                received = _expected(probe.receive(fixed_db=float(gain_db)), probe)
            link.data.gains.append(_step(probe, received))
    sender = probe.sender
    for drive_db in np.linspace(0, -table.drive_span_db, table.drive_steps)[1:]:
        wanted_db = sender.nominal.tx_gain_db + drive_db
        if link.data.snr * from_db(drive_db) < _LEAST_SNR or wanted_db < sender.radio.info.tx_gain_db.low:
            break
        with probe.sending():
            sender.set_gains(tx_db=wanted_db)
            lower = probe.receive(prefer_db=link.data.drives[-1].rx_gain_db)
        if lower is None:
            break
        link.data.drives.append(_step(probe, lower))


def _back_off(link: _Link) -> None:
    """Reach a low drive with smaller samples, at the configured gain, where a transmit floor stands out."""
    seen, steps = link.data.first, link.data.drives
    least_db = max(to_db(seen.residual.power.mean() / seen.removed) + _OVER_RESIDUAL_DB, _BACKOFFS_DB[0])
    if least_db > _BACKOFFS_DB[1] or not seen.sounding.inside.any():
        return
    like = min((step for step in steps if step.drive_db >= least_db), key=lambda step: step.drive_db)
    with suppress(_Unusable):
        drive_db = like.drive_db if like.drive_db <= _BACKOFFS_DB[1] else least_db
        weak = _optional_step(link.probe, drive_db, like.rx_gain_db)
        # Undithered rounding is missing from the noise record, and would pass for a floor.
        if weak.seen.sounding.inside.any() and not link.probe.undithered:
            link.data.backed_off = weak


def _step_up(link: _Link, table: CalibrateTable) -> None:
    """Raise the drive with larger samples, as pilots and designs do. The transmit gain stays."""
    gain_db = link.first.settings.rx_gain_db
    for drive_db in sorted({min(drive_db, table.max_drive_db) for drive_db in _HIGH_DRIVES_DB} - {0}):
        try:
            link.data.drives.append(step := _optional_step(link.probe, drive_db, gain_db))
        except _Unusable as error:
            link.notes.append(f"{link.probe.name}: drives from {drive_db:g} dB on were not measured: {error}")
            return
        gain_db = step.rx_gain_db


class _Unusable(Exception):
    """A drive cannot be measured on this bench, although the radios work."""


def _optional_step(probe: Probe, drive_db: float, prefer_db: float) -> Step:
    with silent_afterwards(probe.stations):  # a radio that cannot be stopped is never passed over
        try:
            with probe.sending(drive_db=drive_db):
                received = _expected(probe.receive(prefer_db=prefer_db), probe)
            return _step(probe, received)
        except (OverloadError, SpoiledCaptureError) as error:
            reason = str(error)
    raise _Unusable(reason)


def _step(probe: Probe, received: LockedCapture) -> Step:
    seen = probe.study(received, linear_only=True).linear
    return Step(received.drive_db, received.settings.rx_gain_db, seen)


def _expected(received: LockedCapture | None, probe: Probe) -> LockedCapture:
    if received is None:
        raise SpoiledCaptureError(f"the signal of {probe.name} was lost: {probe.remedy}")
    return received
