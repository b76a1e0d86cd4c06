"""What a run would predict from the newest pilots, and how much isolation would change its verdict."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from testbed.analysis.bench_model import BenchModel, model_bench
from testbed.analysis.claims import CLEAR_WIN
from testbed.analysis.designs import best_design
from testbed.analysis.prediction import predicted_rates, transmissions
from testbed.analysis.room import link_figures
from testbed.analysis.soundings import Soundings, sounded_links
from testbed.arrays import Complex, from_db
from testbed.errors import NoPilotError, SpoiledCaptureError
from testbed.model import LINKS, Problem
from testbed.records.listening import Listening
from testbed.records.run import WANTED, BenchSetup, StepCaptures

SEARCHED_DB = 60.0  # either way; no placing of antennas changes the isolation by more
_NEAR_DB = 1.5  # the rate is as good as straight within this, and the answer is shown in whole dB
_MOST_SKIPPED = 2  # soundings in a row; what lasts longer is no burst


@dataclass(frozen=True, eq=False)
class Sounded:
    """Each link's newest pilots and its silence, by link. ``frame_samples`` is that of a run's data."""

    setup: BenchSetup
    assumed: Mapping[str, Complex]
    listening: Mapping[str, Listening]
    pilots: Mapping[str, StepCaptures]
    silences: Mapping[str, StepCaptures]
    frame_samples: int

    def model(self) -> BenchModel:
        """Model the bench. A hop whose pilots are not found counts as zero."""
        soundings = Soundings(self.setup, self.assumed, self.listening)
        for link in sounded_links(self.assumed):
            with suppress(NoPilotError):
                soundings.add_pilots(link, self.pilots[link])
        for link, silence in self.silences.items():
            soundings.add_silence(link, silence)
        return model_bench(soundings)


@dataclass(frozen=True)
class Links:
    """Each link's SNR for unit power, or None if its pilots were not found."""

    snr_db: dict[str, float | None]
    assumed: tuple[str, ...]

    @classmethod
    def of(cls, model: BenchModel) -> "Links":
        """Read them off a model."""
        return cls(
            {name: link_figures(model, name, {})["snr_db"] for name in LINKS}, tuple(model.soundings.assumed)
        )


@dataclass(frozen=True)
class Forecast:
    """The predicted rates in bits per channel use.

    ``isolation_change_db`` is the change of isolation at which the verdict turns: positive if full duplex
    needs so much more, and negative if it could spare so much. It is None if no change within ``SEARCHED_DB``
    turns it, or if ``margin_known`` is False because the noise hides the coupling, or κ and β.
    """

    rate_predicted: float
    rate_half_duplex: float
    full_duplex_wins: bool
    isolation_change_db: float | None
    margin_known: bool
    caveats: list[str]  # where the model and the pilots disagree


@dataclass(frozen=True)
class NoForecast:
    """Several soundings in a row could not be used, for this ``reason``."""

    reason: str


class Forecaster:
    """Forecasts from one sounding after another, and skips the odd one in which a burst has hidden a link."""

    def __init__(self) -> None:
        self._found: set[str] = set()
        self._skipped = 0
        self._turning_snr_db = 0.0  # of the self-interference, when the verdict was last found to turn

    def read(self, sounded: Sounded) -> Iterator[Links | Forecast | NoForecast]:
        """Yield the links, and then the forecast or why there is none."""
        self._skipped += 1
        try:
            links = Links.of(model := sounded.model())
        except SpoiledCaptureError as error:
            if self._skipped > _MOST_SKIPPED:
                yield NoForecast(str(error))
            return
        found = {name for name, snr_db in links.snr_db.items() if snr_db is not None}
        if self._found - found and self._skipped <= _MOST_SKIPPED:
            return
        self._found, self._skipped = found, 0
        yield links
        if missing := [" to the ".join(LINKS[hop]) for hop in WANTED.values() if hop not in found]:
            yield NoForecast(
                f"no pilots arrive from the {' or from the '.join(missing)}. Check the antennas, the gains "
                "and loop.max_offset_ppm"
            )
            return
        snr_db = links.snr_db["rr"] or 0.0
        yield (predicted := forecast(model, sounded.frame_samples, snr_db - self._turning_snr_db))
        self._turning_snr_db = snr_db - (predicted.isolation_change_db or 0.0)


def forecast(model: BenchModel, frame_samples: int, guess_db: float = 0.0) -> Forecast:
    """Optimise full and half duplex, and find where the verdict turns. A good guess of that saves time."""
    scheme = "tco-2-ic" if model.setup.scheme == "ohd" else model.setup.scheme
    half = _rate(model, "ohd", frame_samples)

    @cache
    def full(more_db: float) -> float:
        rate = _rate(_more_isolated(model, more_db), scheme, frame_samples)
        return max(rate, half) if scheme in ("tco-2-ic", "tco-2") else rate  # these may take turns too

    def lead(more_db: float) -> float:
        return full(more_db) - (1 + CLEAR_WIN) * half

    wins, change_db = lead(0.0) > 0, None
    hidden = "unknown" in (model.range.origins[key] for key in ("kappa_r", "beta_r"))
    known = not wins or (model.soundings.link("rr") is not None and not hidden)
    whole = (-SEARCHED_DB, 0.0) if wins else (0.0, SEARCHED_DB)
    near = np.clip([guess_db - _NEAR_DB, guess_db + _NEAR_DB], *whole).tolist()
    if known and lead(near[0]) <= 0 < lead(near[1]):
        change_db = float(np.interp(0, [lead(each) for each in near], near))
    elif known and lead(whole[0]) <= 0 < lead(whole[1]):
        change_db = float(brentq(lead, *whole, xtol=_NEAR_DB / 2))
    return Forecast(full(0.0), half, wins, change_db, known, model.warnings)


def _rate(model: BenchModel, scheme: str, frame_samples: int) -> float:
    design = best_design(model, scheme, model.setup.per_subcarrier)
    layouts = [
        {sender: sent.layout(frame_samples, sender) for sender, sent in period.items()}
        for period in transmissions(model, design)
    ]
    return min(predicted_rates(model, design, layouts)["real"])


def _more_isolated(model: BenchModel, more_db: float) -> BenchModel:
    """Weaken every path from the relay to itself by the same amount."""
    if (prior := model.priors.get("rr")) is None:
        return model
    power = from_db(-more_db)

    def weakened(problem: Problem) -> Problem:
        return replace(problem, channels=replace(problem.channels, rr=np.sqrt(power) * problem.channels.rr))

    response = replace(model.responses["rr"], taps=np.sqrt(power) * model.responses["rr"].taps)
    profile = replace(prior.profile, powers=power * prior.profile.powers)
    return replace(
        model,
        problem=weakened(model.problem),
        wideband=weakened(model.wideband),
        responses=model.responses | {"rr": response},
        priors=model.priors | {"rr": replace(prior, profile=profile)},
    )
