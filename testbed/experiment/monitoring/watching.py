"""Listening without end, in looks that are short enough for a live page."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from testbed.analysis.channel_use import KEPT_LOOKS, ChannelUse, RecentSurvey
from testbed.bench.radios import retried
from testbed.bench.station import Station
from testbed.config.bench import RfTable
from testbed.experiment.listening import with_own_floors
from testbed.records.listening import Listening

_LOOK_S = 0.035  # four times a microwave oven's burst, so that every look also shows the noise
_SHORTEST, _LONGEST = 1 << 14, 1 << 19  # samples in a look, whatever the sample rate
# Before anything is sent: a Wi-Fi beacon's period, and among bursts enough to know their duty to 0.015.
_FIRST_LOOKS, _FIRST_BUSY_LOOKS = 3, 30


class Watch:
    """Keeps what each receiver has lately picked up on one carrier, and emits it after every look."""

    def __init__(self, rf: RfTable, emit: Callable[[ChannelUse], None]) -> None:
        self.listening: dict[str, Listening] = {}
        self._rf, self._emit = rf, emit
        self._surveys: dict[str, RecentSurvey] = {}
        self._looks: Counter[str] = Counter()

    @property
    def knows_channel(self) -> bool:
        """Whether it has listened for long enough to give a neighbour's duty."""
        busy = any(survey.saw_bursts for survey in self._surveys.values())
        return min(self._looks.values(), default=0) >= (_FIRST_BUSY_LOOKS if busy else _FIRST_LOOKS)

    def look_at_all(self, stations: Mapping[str, Station]) -> None:
        """Take a look with every receiver. The bench must be silent."""
        for station in stations.values():
            if station.rx_antennas:
                self.look(station)

    def look(self, station: Station) -> None:
        """Take one look. From then on, the station keeps its gain low enough for the bursts that it saw."""
        name, rate_hz = station.name, station.settings.sample_rate_hz
        count = min(int(np.clip(_LOOK_S * rate_hz, _SHORTEST, _LONGEST)), station.radio.info.max_samples)
        if self._looks[name] % KEPT_LOOKS == 0:
            station.forget_listening_gain()
        capture = retried(f"at {name}", partial(station.capture_silence, count))
        survey = self._surveys.setdefault(name, RecentSurvey(name, self._rf.occupancy, rate_hz))
        found = survey.add(capture, monotonic())
        listening, before = found.neighbour.listening, self.listening.get(name)
        station.leave_room_for(float(np.diag(listening.bursts).real.max()))
        # The floors take longer than a look, so they are measured again only when the neighbour may differ.
        alike = before is not None and before.floors is not None and bool(before.duty) == bool(listening.duty)
        if before and self._looks[name] % KEPT_LOOKS and alike:
            listening = replace(listening, floors=before.floors, lower_bound=before.lower_bound)
        else:
            listening = with_own_floors(
                replace(listening, lower_bound=capture.clipped), station, self._rf.occupancy
            )
        self._looks[name] += 1
        self.listening[name] = listening
        self._emit(replace(found, neighbour=replace(found.neighbour, listening=listening)))
