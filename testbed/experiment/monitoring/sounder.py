"""Sounding a bench again and again: the self-interference most often, and the other links in between."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np

from testbed.analysis.budget import full_scales_dbm
from testbed.analysis.forecast import Sounded
from testbed.analysis.soundings import sounded_links
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.bench.radios import retried
from testbed.bench.station import Station
from testbed.config.bench import Config
from testbed.dsp.waveforms import UNIT_POWER
from testbed.errors import InputError, SpoiledCaptureError
from testbed.experiment.monitoring.sender import Sender, SenderLevel
from testbed.experiment.monitoring.watching import Watch
from testbed.experiment.setup import start_record
from testbed.experiment.sounding import capture_silence, make_pilots
from testbed.model import LINKS
from testbed.model.training import PILOT_POWER
from testbed.radio import Capture, Samples
from testbed.records.calibration import Calibration
from testbed.records.run import ROLES, RunRecord, RunSetup, StepCaptures

_PILOT_SAMPLES = 4096  # the shortest frame: its fit takes a quarter of the default frame's time
_READINGS_IN_TURN = 3  # which spreads the calls that start and stop the relay, yet leaves no long gap


@dataclass(frozen=True)
class Warnings:
    """What the ramps and the calibration have put in doubt."""

    texts: list[str]


Reading = RunRecord | Sounded | SenderLevel | Warnings  # the record has the relay's pilots and silences


@dataclass(frozen=True, eq=False)
class _Pilots:
    sent: Samples
    capture: Capture
    tx_gain_db: float


def check_sounding(config: Config) -> None:
    """Refuse a config that has nothing to sound. No radio is opened."""
    if "relay" not in config.radios:
        raise InputError(f"{config.path} has no radio named relay, whose isolation could be measured")


def can_relay(config: Config) -> bool:
    """Whether the config has or assumes all four links, so that rates can be predicted."""
    return config.assumed is not None or set(ROLES) <= set(config.radios)


class Sounder:
    """Sounds freshly tuned stations in turns, and emits each ``Reading``. All are silent between turns.

    It asks ``go_on()`` before it sends or captures anything more. What was captured counts only if the next
    answer is True, as another thread may have stopped the radios meanwhile.
    """

    def __init__(
        self,
        config: Config,
        stations: Mapping[str, Station],
        calibration: Calibration | None,
        watch: Watch,
        emit: Callable[[Reading], None],
    ) -> None:
        whole = config.assumed is None and can_relay(config)
        used = {name: stations[name] for name in (ROLES if whole else ["relay"])}
        loop = config.loop.model_copy(update={"frame_samples": _PILOT_SAMPLES, "solver": "fast"})
        self._record = start_record(replace(config, loop=loop), used, calibration, 1, UserAlgorithms())
        self._record.listening = watch.listening
        self._config, self._stations, self._watch, self._emit = config, stations, watch, emit
        self._links = sounded_links(self._record.assumed) if can_relay(config) else ["rr"]
        self._receivers = sorted(
            (each for each in stations.values() if each.rx_antennas), key=lambda each: each.name != "relay"
        )
        self._senders = {name: self._sender(name) for name in ("relay", "source") if name in used}
        self._pilots: dict[str, _Pilots] = {}
        self._silences: dict[str, StepCaptures] = {}
        self._turns = 0
        self._chores = self._chores_in_turn()

    @property
    def has_sounded_all(self) -> bool:
        """Whether every link has been sounded."""
        return len(self._pilots) == len(self._links)

    def turn(self, go_on: Callable[[], bool], rest: Callable[[], None]) -> None:
        """Capture the relay's pilots a few times, each after a ``rest``, and then do one other job."""
        if "sr" not in self._silences:
            self._capture_silence("sr")
        if go_on():
            self._sound_relay(go_on, rest)
        if go_on() and "source" in self._senders and self._turns % 2 == 0:
            self._sound_source(go_on)
        elif go_on():
            next(self._chores)()
        if go_on():
            found = [f"{name}: {text}" for name, each in self._stations.items() for text in each.warnings]
            self._emit(Warnings([*self._record.setup.warnings, *found]))
            if can_relay(self._config) and self.has_sounded_all:
                self._emit(self._sounded())
        self._turns += 1

    def _sender(self, name: str) -> Sender:
        antennas = self._stations[name].tx_antennas
        pilots = make_pilots(self._record, f"pilots-{name}", antennas, antennas, PILOT_POWER / antennas)
        tx_dbm, rx_dbm, _ = full_scales_dbm(self._record.setup)
        metered_db = None if name != "relay" or tx_dbm is None or rx_dbm is None else tx_dbm - rx_dbm
        return Sender(self._stations[name], np.sqrt(UNIT_POWER) * pilots, self._stations, metered_db)

    def _sound_relay(self, go_on: Callable[[], bool], rest: Callable[[], None]) -> None:
        relay, unread = self._senders["relay"], False
        with relay.on_air():
            for reading in range(_READINGS_IN_TURN):
                rest()
                if not self._capture(relay, self._receivers[:1], go_on):
                    return
                # At a new gain the reading must wait for its silence, so the turn ends early.
                if not (unread := self._lacks_silence("rr")):
                    self._emit_own_pilots()
                if not reading and not self._capture(relay, self._receivers[1:], go_on):
                    return
                if unread:
                    break
        self._after_sending(relay)
        if unread:
            self._emit_own_pilots()

    def _sound_source(self, go_on: Callable[[], bool]) -> None:
        source = self._senders["source"]
        with source.on_air():
            if not self._capture(source, self._receivers, go_on):
                return
        self._after_sending(source)

    def _capture(self, sender: Sender, receivers: list[Station], go_on: Callable[[], bool]) -> bool:
        """Capture a sender's pilots at each receiver, and say whether to go on."""
        for receiver in receivers:
            if not go_on():
                return False
            capture, gain_db = sender.capture(receiver, self._record.band.capture_length)
            for link in self._links:
                if LINKS[link] == (sender.station.name, receiver.name):
                    self._pilots[link] = _Pilots(sender.sent, capture, gain_db)
        return go_on()

    def _after_sending(self, sender: Sender) -> None:
        self._emit(sender.level())
        for link in self._pilots:
            if self._lacks_silence(link):
                self._capture_silence(link)

    def _chores_in_turn(self) -> Iterator[Callable[[], None]]:
        """Yield without end what needs a silent bench: each receiver's look, with one of the silences."""
        links = cycle(dict.fromkeys([*self._links, "sr"]))

        def chore(receiver: Station) -> None:
            self._watch.look(receiver)
            if (link := next(links)) in self._silences:
                self._capture_silence(link)

        return (partial(chore, receiver) for receiver in cycle(self._receivers))

    def _lacks_silence(self, link: str) -> bool:
        silence, pilots = self._silences.get(link), self._pilots[link].capture
        return (
            not silence or silence.received[LINKS[link][1]].settings.rx_gain_db != pilots.settings.rx_gain_db
        )

    def _capture_silence(self, link: str) -> None:
        """Capture the noise at the gain of a link's pilots, or without them at one that suits the noise."""
        station = self._stations[LINKS[link][1]]
        if link in self._pilots:
            station.set_gains(rx_db=self._pilots[link].capture.settings.rx_gain_db)
        else:
            count = self._record.band.capture_length
            retried(f"at {station.name}", partial(station.capture_ranged, count, purpose="silence"))
        try:
            self._silences[link] = capture_silence(self._record, station, f"noise-{link}")
        except SpoiledCaptureError:
            # A strong neighbour may have come. The last silence serves until a look has made room for it.
            if link not in self._silences:
                raise

    def _emit_own_pilots(self) -> None:
        gains_db = {"relay": self._pilots["rr"].tx_gain_db}
        steps = {f"noise-{link}": self._silences[link] for link in ("rr", "sr")}
        steps["pilots-relay"] = self._step("rr", gains_db)
        self._emit(replace(self._record, setup=self._setup(gains_db), steps=steps))

    def _sounded(self) -> Sounded:
        gains_db: dict[str, float] = {name: sender.gain_db for name, sender in self._senders.items()}
        return Sounded(
            self._setup(gains_db),
            self._record.assumed,
            {name: each for name, each in self._watch.listening.items() if name in self._record.setup.radios},
            {link: self._step(link, gains_db) for link in self._links},
            dict(self._silences),
            self._config.loop.frame_samples,
        )

    def _setup(self, gains_db: Mapping[str, float]) -> RunSetup:
        """Describe the bench as if these transmit gains were the config's."""
        setup = self._record.setup
        moved = {
            name: setup.radios[name].model_copy(update={"tx_gain_db": gains_db[name]}) for name in gains_db
        }
        return setup.model_copy(update={"radios": setup.radios | moved})

    def _step(self, link: str, gains_db: Mapping[str, float]) -> StepCaptures:
        (sender, receiver), pilots = LINKS[link], self._pilots[link]
        backoff_db = {sender: pilots.tx_gain_db - gains_db[sender]}
        return StepCaptures({sender: pilots.sent}, {receiver: pilots.capture}, backoff_db=backoff_db)
