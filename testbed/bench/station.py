"""A radio in its place on a bench: the antennas in use, gain ranging, and the power ramp."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import monotonic

import numpy as np

from testbed.arrays import mean_power, to_db
from testbed.bench.checks import LossCheck, check_image
from testbed.bench.levels import SafeLevel, spectrum_of
from testbed.bench.underflows import unspoiled
from testbed.config.backends import Ratings
from testbed.config.bench import RadioTable, RfTable
from testbed.dsp.statistics import without_dc
from testbed.dsp.waveforms import RANGED_DBFS
from testbed.errors import InputError, OverloadError, RadioError, TestbedError
from testbed.radio import Capture, Radio, Samples, Settings, peak

RAMP_STEP_DB = 10.0
RAMP_STEPS = 4
# To skip a ramp, this much headroom must be sure to remain: 6 dB for a second transmitter that is as loud,
# and 6 dB for peaks and for a room that has changed.
_SPARE_DB = 12.0
_PROBE_SAMPLES = 2048
_HIGHEST_DBFS = -11.0
_LOWEST_DBFS = -25.0
# Under the highest receive gain: first enough to lift thermal noise over the converter's, then less.
_SENSITIVE_BACKOFFS_DB = (10.0, 40.0, 70.0)
_RANGING_TRIES = 12
_BURST_DBFS = -18.0  # in the band. A burst is wider than that, and comes on top of the signal
_OVER_CONVERTER_DB = 20.0  # silence is captured so far over the converter's step, and no further


class Station:
    """Wraps any ``Radio``. Errors gain the radio's name."""

    def __init__(self, name: str, radio: Radio, rf: RfTable, table: RadioTable) -> None:
        self.name, self.radio = name, radio
        self.ratings: Ratings | None = None  # if its backend states them
        self.others: dict[str, Radio] = {}  # the bench's other radios, whose underflows spoil its captures
        self.before_frame: Callable[[], None] = lambda: None  # may raise, to keep a frame off the air
        self.measured_loss_db = np.inf  # the least that a ramp has shown, where it refutes attenuation_db
        self.warnings: list[str] = []  # for the results; each can follow "NAME: "
        self.tx_gain_db = self._full_gain_db = table.tx_gain_db  # a ramp ends at the first
        self.ranges_gain = table.rx_gain_db is None
        with self.named():
            info = radio.info
            self.tx_antennas = _in_use(table.tx_antennas, info.tx_antennas, "tx_antennas")
            self.rx_antennas = _in_use(table.rx_antennas, info.rx_antennas, "rx_antennas")
            self.settings = radio.configure(
                Settings(
                    frequency_hz=rf.frequency_hz,
                    sample_rate_hz=rf.sample_rate_hz,
                    # The analogue filter stays clear of the signal's edges and of a carrier offset.
                    bandwidth_hz=info.bandwidth_hz.floor(rf.sample_rate_hz),
                    tx_gain_db=table.tx_gain_db,
                    rx_gain_db=info.rx_gain_db.floor(0) if table.rx_gain_db is None else table.rx_gain_db,
                )
            )
            if rf.occupancy * rf.sample_rate_hz > info.bandwidth_hz.high:
                raise InputError(f"the signal is wider than its filter, {info.bandwidth_hz.high:g} Hz")
        self.captures = 0  # so far, gain probes and spoiled ones included
        self.clipped_silences = 0  # so far; each shows a neighbour, even if the next try misses it
        self.nominal = self.settings  # before any ramp or ranging
        self._safe: SafeLevel | None = None
        self._image_checked = False
        self.least_power = 1.0  # in the model's unit; a quieter frame gets its power from a lower gain
        self._ceiling_db = np.inf  # the receive gain over which a neighbour's bursts would clip
        self._gains_db: dict[str, float] = {}  # the receive gain that suited each purpose
        # Read-backs are a few Hz off, and asking for them would retune.
        self._asked = replace(
            self.settings,
            frequency_hz=rf.frequency_hz,
            sample_rate_hz=rf.sample_rate_hz,
            bandwidth_hz=info.bandwidth_hz.floor(rf.sample_rate_hz),
        )

    def set_gains(self, *, tx_db: float | None = None, rx_db: float | None = None) -> Settings:
        """Move to the nearest gains at or below those given, with no retune."""
        info, asked = self.radio.info, self._asked
        if tx_db is not None:
            asked = replace(asked, tx_gain_db=info.tx_gain_db.floor(tx_db))
        if rx_db is not None:
            asked = replace(asked, rx_gain_db=info.rx_gain_db.floor(rx_db))
        if asked != self._asked:
            with self.named():
                self.settings, self._asked = self.radio.configure(asked), asked
        return self.settings

    def back_off(self, wanted_db: float) -> float:
        """Lower the next frame's gain from the configured one, by up to ``wanted_db``. Returns by how much.

        Both are 0 or negative. The gain keeps to the radio's steps, and to whole dB.
        """
        gains, full_db = self.radio.info.tx_gain_db, self.radio.info.tx_gain_db.floor(self._full_gain_db)
        self.tx_gain_db = min(
            self._full_gain_db, gains.floor(self._full_gain_db + np.ceil(min(wanted_db, 0)))
        )
        return float(gains.floor(self.tx_gain_db) - full_db)

    def transmit(self, frame: Samples) -> Samples:
        """Send on the antennas in use, with zeros on the rest; return what those in use really send."""
        self.before_frame()
        idle = self.radio.info.tx_antennas - len(frame)
        with self.named():
            return self.radio.transmit(np.pad(frame, ((0, idle), (0, 0))))[: len(frame)]

    def proved_safe(self, frame: Samples, listeners: Iterable["Station"]) -> bool:
        """Whether an earlier ramp shows that ``frame`` can start at ``tx_gain_db`` without one."""
        if self._safe is None:
            return False
        known = self._safe.headroom_for(spectrum_of(frame), self.tx_gain_db)
        return all(known.get(each.name, -np.inf) >= _SPARE_DB for each in listeners if each.rx_antennas)

    def ramp_up(self, frame: Samples, listeners: Iterable["Station"]) -> Samples:
        """Start ``frame`` low and step up to ``tx_gain_db``, unless a step would overload a listener.

        Below the radio's lowest gain, the frame is scaled down instead.
        On radios with ratings, the first ramp also checks ``attenuation_db`` and the receivers' I/Q images.
        Listeners whose gain follows the signal are left at their lowest gain.
        """
        bench = list(listeners)
        listeners, loss = [each for each in bench if each.rx_antennas], LossCheck(self, bench)
        backoff_db = self._set_level(self.tx_gain_db - RAMP_STEPS * RAMP_STEP_DB)
        sent = self.transmit(frame * 10 ** (-backoff_db / 20))
        for remaining in range(RAMP_STEPS - 1, -1, -1):
            level_db, probed_db = (
                self.tx_gain_db - remaining * RAMP_STEP_DB,
                self.settings.tx_gain_db - backoff_db,
            )
            if self._safe is None:
                loss.step(sent)
            headroom_db = {listener.name: listener.headroom_db() for listener in listeners}
            for name, room_db in headroom_db.items():
                if room_db < level_db - probed_db:
                    self.stop()
                    raise OverloadError(
                        f"{self.name} would overload {name} at tx_gain_db = {level_db:g}, even at "
                        "its lowest receive gain: add attenuation between them, or lower tx_gain_db"
                    )
            was_backed_off, backoff_db = backoff_db > 0, self._set_level(level_db)
            if was_backed_off:
                sent = self.transmit(frame * 10 ** (-backoff_db / 20))
        self._safe = self._safe or SafeLevel(spectrum_of(frame), probed_db, headroom_db)
        # Once the wiring has proved safe, and before anything is measured that could age meanwhile.
        if unchecked := [each for each in listeners if each.ratings and not each._image_checked]:
            self.stop()
            for listener in unchecked:
                check_image(listener)
                listener._image_checked = True
            self.transmit(frame)
        for listener in listeners:
            if not listener.ranges_gain:
                listener.set_gains(rx_db=listener.nominal.rx_gain_db)
        return sent

    def forget_safe_level(self) -> None:
        """Make the next frame ramp up again, as someone may have changed the bench."""
        self._safe = None

    def headroom_db(self) -> float:
        """Move to the lowest receive gain, and say how much stronger the input could be before it clips."""
        info = self.radio.info
        if info.converter_bits is None:
            return np.inf
        self.set_gains(rx_db=info.rx_gain_db.low)
        with self.named():
            probe = self._capture_all(_PROBE_SAMPLES)  # idle antennas can be damaged too
        return -np.inf if probe.clipped else -to_db(peak(without_dc(probe.samples)) ** 2)

    def capture_sensitive(self, count: int) -> Capture | None:
        """Capture on all antennas at a high receive gain that does not clip, and stay at that gain."""
        for backoff_db in _SENSITIVE_BACKOFFS_DB:
            self.set_gains(rx_db=self.radio.info.rx_gain_db.high - backoff_db)
            with self.named():
                if not (capture := self._capture_all(count)).clipped:
                    return capture
        return None

    def capture(self, count: int) -> Capture:
        """Capture on the antennas in use, at the present gain. The host's clock may give the time."""
        called_s = monotonic()
        self.captures += 1
        with self.named():
            capture = self._capture_all(count)
            shape = np.shape(capture.samples)
            if len(shape) != 2 or not self.rx_antennas <= shape[0] <= self.radio.info.rx_antennas:
                raise RadioError(f"its backend gave a capture of shape {shape}, not (antennas, time)")
        time_s = getattr(capture, "time_s", None)
        return Capture(
            capture.samples[: self.rx_antennas],
            capture.settings,
            capture.clipped,
            capture.temperature_c,
            called_s if time_s is None else time_s,
        )

    def capture_ranged(self, count: int, *, prefer_db: float | None = None, purpose: str = "") -> Capture:
        """Capture without clipping, well above the converter's noise.

        The gain starts where it last suited this ``purpose``, or else at ``prefer_db``, and stays there if
        that serves. With neither, short probes find it. A gain that the config fixes is never moved.
        """
        ranging = self.ranges_gain and self.radio.info.converter_bits is not None
        start_db = self._gains_db.get(purpose, prefer_db)
        if ranging and start_db is None:
            self.set_gains(rx_db=min(self.settings.rx_gain_db, self._ceiling_db))
            self._range_gain()
        elif ranging and start_db is not None:
            self.set_gains(rx_db=min(start_db, self._ceiling_db))
        for tried in range(_RANGING_TRIES):
            capture, gain_db = self.capture(count), self.settings.rx_gain_db
            if (
                ranging
                and not tried
                and (capture.clipped or not _LOWEST_DBFS <= _level_db(capture) <= _HIGHEST_DBFS)
            ):
                self._range_gain(capture)
                if self.settings.rx_gain_db != gain_db:
                    continue
            if not capture.clipped:
                self._gains_db |= {purpose: gain_db} if purpose else {}
                return capture
            if not ranging or self.set_gains(rx_db=gain_db - 4).rx_gain_db == gain_db:
                break
        remedy = "add attenuation or lower tx_gain_db" if ranging else "lower rx_gain_db, or leave it out"
        raise OverloadError(f"{self.name} clips at a receive gain of {gain_db:g} dB: {remedy}")

    def capture_silence(self, count: int) -> Capture:
        """Capture the noise just above the converter's own, which leaves most room for a neighbour."""
        info = self.radio.info
        if not self.ranges_gain or info.converter_bits is None:
            return self.capture(count)
        wanted_dbfs = min(_OVER_CONVERTER_DB - 6.02 * (info.converter_bits - 1), _LOWEST_DBFS)
        self.set_gains(rx_db=self._gains_db.get("listening", info.rx_gain_db.high - 10))
        clipped = False
        for _ in range(_RANGING_TRIES):
            capture, gain_db = self.capture(count), self.settings.rx_gain_db
            clipped |= capture.clipped
            self.clipped_silences += capture.clipped
            step_db = -10 if capture.clipped else round(wanted_dbfs - _level_db(capture))
            settled = not capture.clipped and (clipped or "listening" in self._gains_db or step_db < 10)
            if settled or self.set_gains(rx_db=gain_db + step_db).rx_gain_db == gain_db:
                break
        self._gains_db["listening"] = gain_db
        return capture

    def forget_listening_gain(self) -> None:
        """Make ``capture_silence`` find its gain afresh, as a neighbour that forced it down may have gone."""
        self._gains_db.pop("listening", None)

    def gains_denied_db(self) -> tuple[float, float] | None:
        """Give the highest receive gain that a neighbour allows and the radio's highest, after listening.

        None if the gain is fixed, or if the neighbour allows the gain at which listening starts.
        """
        high_db, listening_db = self.radio.info.rx_gain_db.high, self._gains_db.get("listening")
        usual_db = self.radio.info.rx_gain_db.floor(high_db - 10)
        if listening_db is None or min(listening_db, self._ceiling_db) > usual_db - 1:
            return None
        return min(self._ceiling_db if self._ceiling_db < np.inf else listening_db, high_db), high_db

    def leave_room_for(self, power: float) -> None:
        """Keep the receive gain low enough for bursts of this ``power`` at 0 dB of gain."""
        self._ceiling_db = float(np.floor(_BURST_DBFS - to_db(power)))

    def stop(self) -> None:
        """Fall silent."""
        with self.named():
            self.radio.stop()

    def _set_level(self, level_db: float) -> float:
        """Set the transmit gain for a level, and return the dB that its range leaves to digital scaling."""
        self.set_gains(tx_db=level_db)
        return max(self.radio.info.tx_gain_db.low - level_db, 0.0)

    def _capture_all(self, count: int) -> Capture:
        return unspoiled(self.others, lambda: self.radio.capture(count))

    def _range_gain(self, seen: Capture | None = None) -> None:
        for _ in range(_RANGING_TRIES):
            probe, gain_db, seen = seen or self.capture(_PROBE_SAMPLES), self.settings.rx_gain_db, None
            step_db = -20.0 if probe.clipped else min(RANGED_DBFS - _level_db(probe), 40.0)
            wanted_db = min(round(gain_db + step_db), self._ceiling_db)
            if abs(step_db) <= 2 or self.set_gains(rx_db=wanted_db).rx_gain_db == gain_db:
                return

    @contextmanager
    def named(self) -> Iterator[None]:
        """Put the radio's name before the message of any error."""
        try:
            yield
        except TestbedError as error:
            error.args = (f"{self.name}: {error}",)
            raise
        except Exception as error:
            error.add_note(f"It came from the backend of {self.name}, whose faults should raise RadioError.")
            raise


def _level_db(capture: Capture) -> float:
    return to_db(max(mean_power(row) for row in without_dc(capture.samples)))


def _in_use(wanted: int | None, present: int, key: str) -> int:
    if wanted is not None and wanted > present:
        raise InputError(f"{key} = {wanted}, but the radio has {present}")
    return present if wanted is None else wanted
