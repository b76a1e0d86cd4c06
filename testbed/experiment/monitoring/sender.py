"""A transmitter whose gain follows the room, so that antennas which move closer overload no receiver."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from statistics import median_low

import numpy as np

from testbed.analysis.channel_use import headroom_db
from testbed.arrays import mean_power, to_db
from testbed.bench.checks import LEVEL_TOLERANCE_DB
from testbed.bench.power import MARGIN_DB
from testbed.bench.radios import retried, silent_afterwards
from testbed.bench.station import RAMP_STEP_DB, Station
from testbed.dsp.statistics import without_dc
from testbed.errors import OverloadError
from testbed.radio import Capture, Samples

# The headroom that is kept at a receiver's lowest gain, for what a hand can do between two readings.
_SPARE_DB = 12.0
_RATED_SPARE_DB = 20.0  # a physical receiver's rating may lie well under its full scale
_FIXED_GAIN_SPARE_DB = 3.0  # at a gain that the user has fixed, clipping spoils a reading but harms nothing
_HYSTERESIS_DB = 3.0  # the peaks of two captures differ by less, so the gain does not hunt
_BLIND_STEP_DB = 20.0  # a receiver that clips does not show by how much
_METER_TOLERANCE_DB = 3.0  # for a power meter's error, and for ports that differ from the one it measured
# Pilots are steady, so a capture's quieter blocks leave out a neighbour's bursts. They read 0.3 dB low.
_LEVEL_BLOCKS, _QUIET_SHARE = 16, 0.15


@dataclass(frozen=True)
class SenderLevel:
    """A transmitter's gain, and the least loss from it to any receiver.

    ``levels`` says how that loss was referred to the ports: by a "power meter", by the radios' "nominal"
    levels, or, if they are "unknown", by taking both full scales as equal.
    """

    radio: str
    tx_gain_db: float
    backoff_db: float  # how far that lies under the gain that was asked for
    room_db: float  # by how much the coupling may grow before it backs off; infinite for ideal converters
    closest: str  # the receiver with the least loss
    least_loss_db: float
    levels: str
    stated_attenuation_db: float | None

    @property
    def margin_db(self) -> float:
        """What is taken off the loss for the error of those levels."""
        return _METER_TOLERANCE_DB if self.levels == "power meter" else LEVEL_TOLERANCE_DB

    @property
    def attenuation_db(self) -> int:
        """The highest ``attenuation_db`` that the measurement supports."""
        return max(0, math.floor(self.least_loss_db - self.margin_db))

    @property
    def refutes_config(self) -> bool:
        """Whether the config's ``attenuation_db`` is too high by more than the measurement's error."""
        stated_db = self.stated_attenuation_db
        known = stated_db is not None and self.levels != "unknown"
        return known and self.least_loss_db + self.margin_db < (stated_db or 0)


class Sender:
    """Sends one frame again and again. It ramps up once, and then every capture steers its gain.

    ``metered_db`` is its transmitter's full scale over its own receiver's, if a power meter has shown that.
    """

    def __init__(
        self, station: Station, frame: Samples, bench: Mapping[str, Station], metered_db: float | None = None
    ) -> None:
        self.station, self.sent = station, frame
        self._frame, self._bench, self._metered_db = frame, bench, metered_db
        self._asked_db = station.radio.info.tx_gain_db.floor(station.tx_gain_db)
        self._allowed_db: dict[
            str, float
        ] = {}  # by receiver, the highest transmit gain that leaves its spare
        self._losses: defaultdict[str, deque[tuple[float, str]]] = defaultdict(lambda: deque(maxlen=3))

    @property
    def gain_db(self) -> float:
        """The present transmit gain."""
        return self.station.settings.tx_gain_db

    @contextmanager
    def on_air(self) -> Iterator[None]:
        """Send the frame, and fall silent on leaving. Capture at every receiver meanwhile."""
        with silent_afterwards({self.station.name: self.station}):
            if self._allowed_db:
                self._recover()
                self.sent = self.station.transmit(self._frame)
            else:
                self._ramp_up()
            yield

    def capture(self, receiver: Station, count: int) -> tuple[Capture, float]:
        """Capture without clipping, and back off if need be. Also returns the capture's transmit gain."""
        ranged = partial(receiver.capture_ranged, count, purpose=f"pilots-{self.station.name}")
        while True:
            gain_db = self.gain_db
            try:
                capture = retried(f"at {receiver.name}", ranged)
                break
            except OverloadError as error:
                self._back_off(_BLIND_STEP_DB, error)
        room_db = _room_at(receiver, capture)
        self._allowed_db[receiver.name] = gain_db + room_db
        self._losses[receiver.name].append(self._loss(receiver, capture, gain_db))
        if room_db < 0:
            cause = OverloadError(f"{receiver.name} is close to overload: move the antennas apart")
            self._back_off(_HYSTERESIS_DB / 2 - room_db, cause)
        return capture, gain_db

    def level(self) -> SenderLevel:
        """Sum up the newest captures."""
        losses = {name: median_low(each) for name, each in self._losses.items()}  # a burst may cover one
        closest, room_db = min(losses, key=lambda name: losses[name]), self._room_db()
        stated_db = self.station.ratings.attenuation_db if self.station.ratings else None
        backoff_db = self._asked_db - self.station.radio.info.tx_gain_db.floor(self.station.tx_gain_db)
        return SenderLevel(
            self.station.name, self.gain_db, backoff_db, room_db, closest, *losses[closest], stated_db
        )

    def _room_db(self) -> float:
        return min(self._allowed_db.values()) - self.gain_db

    def _ramp_up(self) -> None:
        while True:
            try:
                self.sent = self.station.ramp_up(self._frame, self._bench.values())
                return
            except OverloadError as error:
                self._lower(RAMP_STEP_DB, error)

    def _back_off(self, step_db: float, cause: OverloadError) -> None:
        self._lower(step_db, cause)
        self.station.set_gains(tx_db=self.station.tx_gain_db)

    def _lower(self, step_db: float, cause: OverloadError) -> None:
        station = self.station
        if station.tx_gain_db <= station.radio.info.tx_gain_db.low:
            raise OverloadError(f"{station.name} cannot back off any further, and {cause}") from cause
        station.back_off(math.floor(station.tx_gain_db - step_db - self._asked_db))

    def _recover(self) -> None:
        """Go back towards the gain that was asked for, by a ramp's step at most."""
        if self.gain_db < self._asked_db and (room_db := self._room_db()) > _HYSTERESIS_DB:
            step_db = min(room_db - _HYSTERESIS_DB / 2, RAMP_STEP_DB)
            self.station.back_off(math.floor(self.gain_db + step_db - self._asked_db))
            self.station.set_gains(tx_db=self.station.tx_gain_db)

    def _loss(self, receiver: Station, capture: Capture, gain_db: float) -> tuple[float, str]:
        """Bound the loss of every pair of antennas, as if one antenna had sent all that the loudest gets."""
        blocks = np.array_split(np.abs(without_dc(capture.samples)) ** 2, _LEVEL_BLOCKS, axis=1)
        loudest = (
            float(np.quantile([each.mean(axis=1) for each in blocks], _QUIET_SHARE, axis=0).max()) + 1e-30
        )
        loss_db = to_db(mean_power(self.sent) / loudest) + gain_db + capture.settings.rx_gain_db
        tx, rx = self.station.ratings, receiver.ratings
        if receiver is self.station and self._metered_db is not None:
            return loss_db + self._metered_db, "power meter"
        if tx and rx and tx.tx_full_scale_dbm is not None and rx.rx_full_scale_dbm is not None:
            return loss_db + tx.tx_full_scale_dbm - rx.rx_full_scale_dbm, "nominal"
        return loss_db, "unknown"


def _room_at(receiver: Station, capture: Capture) -> float:
    """Say how much stronger the signal may become before the receiver has less than its spare headroom."""
    info, ratings = receiver.radio.info, receiver.ratings
    if info.converter_bits is None and ratings is None:
        return math.inf
    spare_db = _RATED_SPARE_DB if ratings else _SPARE_DB
    if ratings and ratings.rx_full_scale_dbm is not None:
        over_rating_db = ratings.rx_full_scale_dbm - info.rx_gain_db.low - ratings.max_input_dbm
        spare_db = max(spare_db, over_rating_db + MARGIN_DB)
    now_db = headroom_db(capture)
    room_db = now_db + capture.settings.rx_gain_db - info.rx_gain_db.low - spare_db
    return room_db if receiver.ranges_gain else min(room_db, now_db - _FIXED_GAIN_SPARE_DB)
