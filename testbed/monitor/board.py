"""The newest figures of a monitored bench and their recent past, in bounded memory."""

import threading
import time
from collections import deque
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from testbed.analysis.channel_use import ChannelUse
from testbed.analysis.forecast import Forecast, Links, NoForecast
from testbed.analysis.isolation_readings import Spoiled
from testbed.analysis.self_interference import SelfInterference
from testbed.arrays import Real
from testbed.experiment.monitoring.sender import SenderLevel
from testbed.experiment.monitoring.sounder import Warnings

WATERFALL_ROWS = 60
_KEPT_READINGS = 6000  # the default time limit's worth, at the highest pace
_KEPT_MARKS = 200

Shown = ChannelUse | SelfInterference | SenderLevel | Links | Forecast | NoForecast | Spoiled | Warnings


@dataclass(frozen=True)
class Point:
    """One reading of the isolation, or a labelled mark with the reading that was current then."""

    time_s: float
    isolation_db: float | None
    is_lower_bound: bool = False
    label: str = ""


@dataclass
class Board:
    """The radios' thread writes here, and the page's reads. Hold ``lock`` to read more than one field."""

    receivers: dict[str, ChannelUse] = field(default_factory=dict)
    waterfalls: dict[str, deque[Real]] = field(default_factory=dict)
    self_interference: SelfInterference | None = None
    best_db: float | None = None
    history: deque[Point] = field(default_factory=lambda: deque(maxlen=_KEPT_READINGS))
    marks: deque[Point] = field(default_factory=lambda: deque(maxlen=_KEPT_MARKS))
    senders: dict[str, SenderLevel] = field(default_factory=dict)
    links: Links | None = None
    forecast: Forecast | NoForecast | None = None
    carriers: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    spoiled: str | None = None
    updates: int = 0  # readings of the isolation, and looks
    times_s: dict[str, float] = field(default_factory=dict)  # of "radio NAME", "isolation", "forecast"
    lock: threading.RLock = field(default_factory=threading.RLock)
    started_s: float = field(default_factory=time.monotonic)

    @property
    def now_s(self) -> float:
        """The time since the monitor started."""
        return time.monotonic() - self.started_s

    def age_s(self, key: str) -> float | None:
        """Say how long ago one of ``times_s`` was measured."""
        return self.now_s - self.times_s[key] if key in self.times_s else None

    def copy(self) -> "Board":
        """Return a copy that later readings leave alone."""
        with self.lock:
            kept: dict[str, Any] = {
                key: copy(value) for key, value in vars(self).items() if isinstance(value, dict | deque)
            }
            kept["waterfalls"] = {name: copy(rows) for name, rows in self.waterfalls.items()}
            return replace(self, **kept, lock=threading.RLock())

    def show(self, reading: Shown) -> None:
        """Take in a reading."""
        with self.lock:
            match reading:
                case ChannelUse(radio=name):
                    self.receivers[name], self.times_s[f"radio {name}"] = reading, self.now_s
                    self.waterfalls.setdefault(name, deque(maxlen=WATERFALL_ROWS)).append(reading.mean_dbfs)
                    self.updates += 1
                case SelfInterference():
                    self._show_isolation(reading)
                case SenderLevel():
                    self.senders[reading.radio] = reading
                case Links():
                    self.links = reading
                case Forecast() | NoForecast():
                    self.forecast, self.times_s["forecast"] = reading, self.now_s
                case Spoiled():
                    self.spoiled = reading.reason
                case Warnings():
                    self.warnings = reading.texts

    def mark(self, label: str) -> None:
        """Put a label on the chart, with the isolation if that has just been read."""
        with self.lock:
            now_s = self.now_s
            last = (
                self.history[-1] if self.history and now_s - self.history[-1].time_s < 2 else Point(0, None)
            )
            self.marks.append(Point(now_s, last.isolation_db, last.is_lower_bound, label))

    def forget_carrier(self) -> None:
        """Drop what held only on the carrier that has been left."""
        with self.lock:
            for each in (self.receivers, self.waterfalls, self.senders, self.times_s):
                each.clear()
            self.self_interference = self.best_db = self.links = self.forecast = self.spoiled = None

    def figures(self) -> dict[str, Any]:
        """Give the newest figures, as ``monitor --json`` prints them."""
        with self.lock:
            radios = {name: each.figures() for name, each in self.receivers.items()}
            figures: dict[str, Any] = {"radios": radios, "seconds": self.now_s, "updates": self.updates}
            warnings = list(self.warnings)
            if found := self.self_interference:
                isolation = {key: found.budget[key] for key in ("isolation_db", "isolation_is_lower_bound")}
                radios.setdefault("relay", {}).update(isolation)
                figures |= isolation | {"best_isolation_db": self.best_db, "budget": found.budget}
                figures["senders"] = {name: _sender_figures(each) for name, each in self.senders.items()}
                warnings += found.warnings
            if self.links:
                figures |= {"snr_db": self.links.snr_db, "assumed_links": self.links.assumed}
            if isinstance(self.forecast, NoForecast):
                figures["caveats"] = [f"No rates can be predicted: {self.forecast.reason}."]
            elif self.forecast:
                figures |= vars(self.forecast)
            warnings += [text for level in self.senders.values() for text in _sender_warnings(level)]
            warnings += [f"The readings are spoiled: {self.spoiled}."] if self.spoiled else []
            return figures | {"carriers": self.carriers, "warnings": warnings}

    def _show_isolation(self, found: SelfInterference) -> None:
        point = Point(self.now_s, found.budget["isolation_db"], found.budget["isolation_is_lower_bound"])
        self.self_interference, self.times_s["isolation"], self.spoiled = found, point.time_s, None
        self.history.append(point)
        self.updates += 1
        # A bound is no record: a cable that has come off gives one too.
        if not point.is_lower_bound and (self.best_db is None or found.budget["isolation_db"] > self.best_db):
            self.best_db = point.isolation_db


def _sender_figures(level: SenderLevel) -> dict[str, Any]:
    return {key: value for key, value in vars(level).items() if key != "radio"} | {
        "margin_db": level.margin_db,
        "attenuation_db": level.attenuation_db,
    }


def _sender_warnings(level: SenderLevel) -> list[str]:
    warnings = []
    if level.backoff_db > 0:
        warnings.append(
            f"The {level.radio} has backed off by {level.backoff_db:.0f} dB, to protect a receiver. "
            "The figures are for that lower gain."
        )
    if level.refutes_config:
        warnings.append(
            f"radios.{level.radio}.attenuation_db = {level.stated_attenuation_db:g}, but the path to "
            f"{level.closest} now loses only about {level.least_loss_db:.0f} dB. Move the antennas apart, or "
            "correct the key before you run anything else."
        )
    return warnings
