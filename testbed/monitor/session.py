"""A monitored bench: the one thread that drives its radios, and the commands that steer it."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from testbed.analysis.channel_use import rank_carriers
from testbed.analysis.forecast import Forecaster, Sounded
from testbed.analysis.isolation_readings import IsolationReader
from testbed.bench.radios import silent_afterwards, tuned_stations
from testbed.bench.station import Station
from testbed.errors import InputError, OverloadError, SpoiledCaptureError, WiringError
from testbed.experiment.bench import Bench
from testbed.experiment.monitoring.sounder import Reading, Sounder
from testbed.experiment.monitoring.watching import Watch
from testbed.files.csv_table import plain_text
from testbed.monitor.board import Board
from testbed.monitor.commands import Command, Mark, Press, Scan, Tune
from testbed.monitor.knobs import KnobLimits, Knobs
from testbed.monitor.permit import Permit, watchdog
from testbed.monitor.worker import Worker
from testbed.records.calibration import Calibration
from testbed.records.run import RunRecord

_UPDATE_S = 0.1  # the eye follows nothing quicker, and a simulator would take a whole core
_FORECAST_REST = 3.0  # so that forecasts take a quarter of the time, and leave the rest to the isolation
_STUCK_S = 0.5  # the loop falls silent well within this, unless one of its calls is stuck
_FIRST_SOUNDING_S = 60.0  # the slowest bench has been sounded once by then


class _Withdrawn(Exception):
    """A frame was about to start after sending had been stopped."""


class Session:
    """Listens on an open bench, and sounds it while the ``permit`` holds. The ``board`` has the figures.

    ``run`` belongs in the main thread, where signals arrive. Any thread may call ``obey``.
    """

    def __init__(
        self,
        bench: Bench,
        *,
        transmit: bool = False,
        has_page: bool = False,
        seconds: float | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        self.board, self.config, self.limits = Board(), bench.config, KnobLimits.of(bench, transmit)
        if not self.limits.rx_gain_db:
            raise InputError(f"{bench.config.path} has no radio with a receive antenna")
        limit_s = seconds and max(seconds, _FIRST_SOUNDING_S)
        self.permit = Permit(allowed=transmit, needs_page=has_page, limit_s=limit_s)
        self.knobs = self._wanted = self.limits.knobs_of(bench.config)
        self.paused = self.finished = False
        self.failure: Exception | None = None
        self.refusal: str | None = None  # of the last change, by a radio
        self.to_scan: list[float] = []
        self._bench, self._seconds, self._calibration = bench, seconds or math.inf, calibration
        self._watch, self._scanned = Watch(bench.config.rf, self.board.show), dict[float, Any]()
        self._changed, self._lock = threading.Event(), threading.RLock()
        self._sending, self._owes_sounding, self._updated_s = False, transmit, 0.0
        self._reader = Worker(IsolationReader().read, self.board)
        self._forecaster = Worker(Forecaster().read, self.board, _FORECAST_REST)
        if transmit:  # refuse now a bench that cannot be sounded
            Sounder(bench.config, bench.stations, calibration, self._watch, self._emit)

    @property
    def left_s(self) -> float:
        """The time until sending stops by itself."""
        return max(0.0, min(self.permit.left_s, self._seconds - self.board.now_s))

    @property
    def is_sending(self) -> bool:
        """Whether a transmitter may be on at this moment."""
        return self._sending

    def run(self) -> None:
        """Work until the time is up. A failure ends it only if no page can show that and try again."""
        self.board.started_s = time.monotonic()
        if self.permit.allowed:
            self.permit.grant()
        with ExitStack() as stack:
            for name in self.limits.tx_gain_db:  # one each, as a dead radio's stop can be stuck too
                stack.enter_context(watchdog(self._is_overdue, partial(self._cut_off, name), _STUCK_S))
            try:
                while not self._is_over():
                    self._step()
            finally:
                self.finished = True
                self.permit.revoke("the monitor has ended")

    def close(self) -> None:
        """Wait for the last analysis, and raise what went wrong and was not mended."""
        self._reader.close()
        self._forecaster.close()
        if failure := self.failure or self._reader.failure or self._forecaster.failure:
            raise failure
        if self.board.spoiled and not self.board.history:
            raise SpoiledCaptureError(self.board.spoiled)

    def obey(self, command: Command) -> str:
        """Carry out a command, or leave it for the radios' thread. Returns the answer for the user."""
        with self._lock:
            match command:
                case Mark(label=label):
                    self.board.mark(plain_text(label) or f"mark {len(self.board.marks) + 1}")
                    return "Marked."
                case Press(do="reset"):
                    self.board.best_db = None
                    return "The best value starts again."
                case Press(do="stop"):
                    self.permit.revoke("Stop was pressed")
                case Press(do="start"):
                    self.permit.grant()
                    self.paused, self.failure = False, None
                case Press(do="pause"):
                    self.paused = True
                case Press(do="resume"):
                    self.paused, self.failure = False, None
                case Tune():
                    self._wanted = self.limits.turned(self._wanted, command)
                    self.refusal = None
                case Scan():
                    self.scan(command.frequencies_hz)
            self._changed.set()
            return "It waits for Resume." if self.paused and not isinstance(command, Press) else ""

    def scan(self, frequencies_hz: Sequence[float]) -> None:
        """Have these carriers ranked next. Nothing is sent meanwhile."""
        for frequency_hz in frequencies_hz:
            self.limits.check_carrier(frequency_hz)
        self.to_scan, self._scanned, self.board.carriers = list(dict.fromkeys(frequencies_hz)), {}, []

    def figures(self) -> dict[str, Any]:
        """Give the board's figures, with the carrier and why sending stopped."""
        stopped = {"sending_stopped": self.permit.ended} if self.permit.allowed else {}
        return {"frequency_hz": self.knobs.frequency_hz} | self.board.figures() | stopped

    def _step(self) -> None:
        self._changed.clear()
        try:
            if self.paused:
                self._changed.wait(_UPDATE_S)
            elif self.to_scan:
                self._scan_next()
            else:
                self._measure()
        except Exception as error:
            if not self.permit.needs_page:
                raise
            with self._lock:
                self.permit.revoke("it would be unsafe" if _is_refusal(error) else "something failed")
                self.failure, self.paused = error, not _is_refusal(error)

    def _scan_next(self) -> None:
        with self._lock:
            carriers, found = self.to_scan, self._scanned  # a new scan may replace both meanwhile
        try:
            self._bench.change({"rf.frequency_hz": carriers[0]})
        except InputError as error:
            self.refusal = f"{carriers[0] / 1e6:g} MHz was left out: {error}"
        else:
            found[carriers[0]] = self._bench.listen()
        with self._lock:
            if found is self._scanned:
                self.board.carriers, self.to_scan = rank_carriers(found), carriers[1:]

    def _measure(self) -> None:
        """Tune, and then listen or sound until something changes. Each call ramps the power afresh."""
        wanted = self._wanted
        with ExitStack() as stack:
            try:
                if self._bench.config.rf.frequency_hz != wanted.frequency_hz:
                    self._bench.change({"rf.frequency_hz": wanted.frequency_hz})
                stations = stack.enter_context(self._bench.in_use())
                if (config := wanted.with_gains(self._bench.config)) != self._bench.config:
                    stations = tuned_stations(config, {name: each.radio for name, each in stations.items()})
            except InputError as error:
                if wanted == self.knobs:
                    raise
                self._wanted, self.refusal = self.knobs, f"The change was refused: {error}"
                return
            self._note_change(wanted)
            self._listen(stations)
            if self._may_send():
                self._sound(Sounder(config, stations, self._calibration, self._watch, self._emit), stations)

    def _note_change(self, knobs: Knobs) -> None:
        before, self.knobs = self.knobs, knobs
        if knobs.frequency_hz != before.frequency_hz:
            self._reader.discard()
            self._forecaster.discard()
            self.board.forget_carrier()
            self.board.mark(f"{knobs.frequency_hz / 1e6:g} MHz")
        if knobs.frequency_hz != before.frequency_hz or knobs.rx_gain_db != before.rx_gain_db:
            self._watch = Watch(self._bench.config.rf, self.board.show)

    def _listen(self, stations: Mapping[str, Station]) -> None:
        """Listen until the channel is known and sending may start, or else until something changes."""
        while not self._changed.is_set():
            self._rest()
            self._watch.look_at_all(stations)
            if self._is_over() or (self._watch.knows_channel and not self.permit.ended):
                return

    def _sound(self, sounder: Sounder, stations: Mapping[str, Station]) -> None:
        for station in stations.values():
            station.before_frame = self._check_permit  # a ramp starts frames of its own
        self._sending = True
        try:
            with silent_afterwards(stations), suppress(_Withdrawn):
                while self._may_send():
                    sounder.turn(self._may_send, self._rest)
                    if sounder.has_sounded_all and (self.board.history or self.board.spoiled):
                        self._owes_sounding = False
        finally:
            self._sending = False

    def _emit(self, reading: Reading) -> None:
        for worker in (self._reader, self._forecaster):
            if failure := worker.failure:
                worker.failure = None
                raise failure
        if isinstance(reading, RunRecord):
            self._reader.offer(reading)
        elif isinstance(reading, Sounded):
            self._forecaster.offer(reading)
        else:
            self.board.show(reading)

    def _rest(self) -> None:
        self._changed.wait(max(0.0, self._updated_s + _UPDATE_S - time.monotonic()))
        self._updated_s = time.monotonic()

    def _may_send(self) -> bool:
        return not (self.permit.ended or self.paused or self._changed.is_set() or self._is_over())

    def _check_permit(self) -> None:
        if not self._may_send():
            raise _Withdrawn

    def _is_over(self) -> bool:
        """Whether to end. However short the time, a scan and the first figures are finished."""
        if self.permit.allowed and self.permit.ended and not self.permit.needs_page:
            return True  # nobody could start it again
        owes = (
            self.to_scan or not self._watch.knows_channel or (self._owes_sounding and not self.permit.ended)
        )
        return self.board.now_s >= self._seconds and (self.paused or not owes)

    def _is_overdue(self) -> bool:
        return self._sending and not self._may_send()

    def _cut_off(self, name: str) -> None:
        with suppress(Exception):  # the loop stops it again once it is free, and reports a failure
            self._bench.stations[name].stop()


def _is_refusal(error: Exception) -> bool:
    """Whether the radios work and are silent, but sending would be unsafe."""
    return isinstance(error, WiringError | OverloadError) and not hasattr(error, "__notes__")
