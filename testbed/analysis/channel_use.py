"""How busy a channel is: one receiver's recent silence, and a ranking of carriers."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.analysis.interference import Neighbour, Survey
from testbed.arrays import Real, from_db, to_db
from testbed.dsp.statistics import without_dc
from testbed.radio import Capture, peak

KEPT_LOOKS = 50  # nearly two seconds of samples, which gives the duty of Wi-Fi's bursts to 0.01
_KEPT_S = 60.0  # older looks no longer describe the channel, however few there are


@dataclass(frozen=True, eq=False)
class ChannelUse:
    """What one receiver picks up while the bench is silent. Levels are referred to a gain of 0 dB.

    The spectra are the newest look's, across the sampled band. Each point is scaled as the power that the
    occupied band would hold at that density, so white noise lies at ``noise_floor_dbfs``.
    """

    radio: str
    neighbour: Neighbour  # over the recent looks
    mean_dbfs: Real
    peak_dbfs: Real
    rx_gain_db: float
    headroom_db: float  # of the newest look, at that gain; 0 if it clipped

    def figures(self) -> dict[str, Any]:
        """Give the keys of a run's ``interference``, with the gain and the headroom."""
        return self.neighbour.figures() | {"rx_gain_db": self.rx_gain_db, "headroom_db": self.headroom_db}


class RecentSurvey:
    """A ``Survey`` of one receiver that forgets its older captures."""

    def __init__(self, radio: str, occupancy: float, sample_rate_hz: float) -> None:
        self._radio, self._occupancy, self._rate_hz = radio, occupancy, sample_rate_hz
        self._looks: deque[tuple[float, Survey]] = deque(maxlen=KEPT_LOOKS)

    @property
    def saw_bursts(self) -> bool:
        """Whether any recent look held a burst, even if too few did for a duty."""
        return any(look.bursts for _, look in self._looks)

    def add(self, capture: Capture, time_s: float) -> ChannelUse:
        """Take in a capture of silence that was made at ``time_s``, and sum up the recent ones."""
        newest, total = (Survey(self._occupancy, self._rate_hz) for _ in range(2))
        newest.add(capture)
        self._looks.append((time_s, newest))
        while self._looks[0][0] < time_s - _KEPT_S:
            self._looks.popleft()
        for _, look in self._looks:
            total.merge(look)
        gain_db = capture.settings.rx_gain_db
        powers = np.mean(np.abs(newest.spectra(capture)) ** 2, axis=0) + 1e-30
        offset_db = to_db(self._occupancy) - gain_db
        return ChannelUse(
            self._radio,
            Neighbour.of(total.result(), self._occupancy),
            10 * np.log10(powers.mean(axis=0)) + offset_db,
            10 * np.log10(powers.max(axis=0)) + offset_db,
            gain_db,
            headroom_db(capture),
        )


def headroom_db(capture: Capture) -> float:
    """Say how much stronger a capture's signal could be before it reaches full scale."""
    return 0.0 if capture.clipped else -to_db(peak(without_dc(capture.samples)) ** 2 + 1e-30)


def rank_carriers(found: Mapping[float, Mapping[str, Mapping[str, Any]]]) -> list[dict[str, Any]]:
    """Rank carriers from what ``Bench.listen`` found on each, the best first.

    A receiver's loss is its noise and interference in dB, averaged over time, over its lowest floor on any of
    the carriers. That is about the SNR that a link loses there. A carrier counts as its worst receiver.

    >>> free = {"noise_floor_dbfs": -110, "duty": 0, "inr_db": None, "steady_inr_db": None, "kind": None}
    >>> busy = free | {"duty": 0.1, "inr_db": 30, "kind": "bursty"}
    >>> ranked = rank_carriers({2.437e9: {"relay": busy}, 2.48e9: {"relay": free}})
    >>> [(row["frequency_hz"], round(row["snr_loss_db"], 1)) for row in ranked]
    [(2480000000.0, 0.0), (2437000000.0, 3.0)]
    """
    rows = []
    for frequency_hz, radios in found.items():
        losses = {
            name: _mean_level_db(figures) - min(each[name]["noise_floor_dbfs"] for each in found.values())
            for name, figures in radios.items()
        }
        worst = max(losses, key=lambda name: losses[name])
        rows.append(
            {"frequency_hz": frequency_hz, "snr_loss_db": losses[worst], "radio": worst, **radios[worst]}
        )
    return sorted(rows, key=lambda row: row["snr_loss_db"])


def _mean_level_db(figures: Mapping[str, Any]) -> float:
    between = from_db(figures.get("noise_rise_db", 0.0))
    between += 0.0 if figures["steady_inr_db"] is None else from_db(figures["steady_inr_db"])
    duty, burst = (figures["duty"], from_db(figures["inr_db"])) if figures["kind"] == "bursty" else (0.0, 0.0)
    return float(figures["noise_floor_dbfs"] + (1 - duty) * to_db(between) + duty * to_db(between + burst))
