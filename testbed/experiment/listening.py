"""Listening before anything is sent, for long enough to see a neighbour's bursts."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from testbed.analysis.interference import Neighbour, Survey
from testbed.arrays import Real, from_db
from testbed.bench.radios import retried
from testbed.bench.station import Station
from testbed.config.bench import Config
from testbed.records.listening import Listening

_BUSY_LOOKS = 10  # among Wi-Fi's bursts, a second gives the duty to 0.01
_SHORTEST, _LONGEST = 1 << 14, 1 << 22  # samples in one look, whatever the sample rate
_CAPTURE_SAMPLES = 1 << 19  # bounds the memory, and a node's message
_LOUD = 500.0  # mean power over the noise: a β of −40 dB then adds a twentieth to that noise
_FLOOR_GAINS = 5  # a noise figure is smooth in the gain
_FLOOR_TRIES = 6  # short captures, of which one should miss every burst
_FLOOR_BLOCKS = 72  # in each: after the settling, they give the noise to 0.1 dB
_LINEAR_DBFS = -12.0  # between the bursts. Over it the converter clips, and the noise reads too low


def listen(config: Config, stations: Mapping[str, Station]) -> dict[str, Listening]:
    """Listen on every receiver for ``loop.listen_s``, and ten times as long if any of them sees a burst.

    The stations must be silent. From then on, each keeps its gain low enough for the bursts that it saw.
    """
    receivers = {name: station for name, station in stations.items() if station.rx_antennas}
    surveys = {
        name: Survey(config.rf.occupancy, each.settings.sample_rate_hz) for name, each in receivers.items()
    }
    clipped, retaken = set(), sum(each.clipped_silences for each in receivers.values())
    for look in range(_BUSY_LOOKS):
        # A capture that clipped was taken again at a lower gain, so no survey has its bursts.
        overdriven = sum(each.clipped_silences for each in receivers.values()) > retaken
        if look and not overdriven and not any(survey.bursts for survey in surveys.values()):
            break
        for name, station in receivers.items():
            count = int(np.clip(config.loop.listen_s * station.settings.sample_rate_hz, _SHORTEST, _LONGEST))
            parts = math.ceil(count / min(_CAPTURE_SAMPLES, station.radio.info.max_samples))
            for _ in range(parts):
                capture = retried(f"at {name}", partial(station.capture_silence, count // parts))
                surveys[name].add(capture)
                clipped |= {name} if capture.clipped else set()
    found = {}
    for name, survey in surveys.items():
        listening = replace(survey.result(), lower_bound=name in clipped)
        receivers[name].leave_room_for(float(np.diag(listening.bursts).real.max()))
        found[name] = with_own_floors(listening, receivers[name], config.rf.occupancy)
    return found


def with_own_floors(listening: Listening, station: Station, occupancy: float) -> Listening:
    """Add the noise that a receiver would have without a strong neighbour, from captures between its bursts.

    Such a neighbour raises the noise by forcing the gain down, and through the receiver's distortion.
    """
    neighbour, gain_db = Neighbour.of(listening, occupancy), station.settings.rx_gain_db
    if denied_db := station.gains_denied_db():
        gains_db = np.unique(np.linspace(*denied_db, _FLOOR_GAINS).round())
    elif listening.duty * np.diag(listening.bursts).real.max() > _LOUD * neighbour.own_floor:
        gains_db = np.array([gain_db])
    else:
        return listening
    floors = _floors(station, gains_db, occupancy)
    if denied_db:
        station.set_gains(rx_db=denied_db[0])
    hidden = not len(floors) or (len(floors) < len(gains_db) and neighbour.steady is not None)
    return replace(
        listening, floors=floors if len(floors) else None, lower_bound=listening.lower_bound or hidden
    )


def _floors(station: Station, gains_db: Real, occupancy: float) -> Real:
    """List each gain with the radio's own noise there, up to the gain at which the quiet samples clip."""
    rows = []
    for gain_db in gains_db:
        if station.ranges_gain:
            station.set_gains(rx_db=float(gain_db))
        quiet = []
        for _ in range(_FLOOR_TRIES):
            survey = Survey(occupancy, station.settings.sample_rate_hz)
            count = min(_FLOOR_BLOCKS * survey.bins, station.radio.info.max_samples)
            survey.add(retried(f"at {station.name}", partial(station.capture, count)))
            found = survey.result()
            level = np.einsum("fmm->m", found.steady).real.max() / (len(found.steady) * occupancy)
            if level * from_db(station.settings.rx_gain_db) < from_db(_LINEAR_DBFS):
                quiet.append(Neighbour.of(found, occupancy).own_floor)
        if not quiet:
            break
        rows.append([station.settings.rx_gain_db, min(quiet)])
    floors = np.array(rows).reshape(-1, 2)
    floors[:, 1] = np.minimum.accumulate(floors[:, 1])  # more gain adds no noise, but a long burst seems to
    return floors
