"""Why a run's rates are what they are: the cost of each cause, and warnings where model and bench part."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.analysis.bench_model import BenchModel
from testbed.analysis.claims import Measured
from testbed.analysis.designs import losses
from testbed.analysis.drive import loudest_antenna
from testbed.analysis.measurement import Measurement
from testbed.analysis.prediction import received_power
from testbed.arrays import Complex, from_db, to_db
from testbed.dsp.waveforms import RANGED_DBFS
from testbed.model import LINKS, Design
from testbed.records.run import BUILT_IN, CHOSEN, WANTED

NOTABLE_MISS = 0.10  # of a prediction; on benches that the model fits, runs stay within half of it
_NOTABLE_LOSS = 0.03  # of the rate, which is more than a run's scatter
_MOVED_DB = -13.0  # a link that has changed by a twentieth of its power outdates a design
_FAST_TURNS = 0.05  # a Doppler spread of so many turns in a capture is more than the receiver can follow


def costs(measurement: Measurement) -> dict[str, float]:
    """Find the bits that each cause costs the design. The bursts' cost is measured, and the rest modelled."""
    model, designs = measurement.model, measurement.record.designs
    between, still, ideal = (
        min(measurement.predicted(CHOSEN)[kind]) for kind in ("between_bursts", "still", "ideal")
    )
    ours = measurement.measured(CHOSEN, built_in=True)
    quiet = _without_neighbours(model, designs[CHOSEN])
    steady = (
        min(replace(model, steady=quiet).hop_rates(designs[CHOSEN], exact=True)) - ideal if quiet else 0.0
    )
    return losses(model, designs.get(BUILT_IN, designs[CHOSEN])) | {
        "estimation_error": max(0.0, ideal - still),
        "motion": max(0.0, still - between),
        "interference": max(0.0, ours.clean_rate - ours.rate) + max(0.0, steady),
    }


def _without_neighbours(model: BenchModel, design: Design) -> dict[str, Complex]:
    """Find how Σ ``(2, 1, M, M)`` differs from I with no steady neighbour, at each period's own gain."""
    quiet = {}
    for node, neighbour in model.soundings.neighbours.items():
        if node in WANTED and (node in model.steady or neighbour.listening.floors is not None):
            noise = model.soundings.noise_power(node)
            levels = [noise.mean() * (1 + received_power(model, design, n, WANTED[node])) for n in (0, 1)]
            shares = np.array([neighbour.floor_share(RANGED_DBFS - to_db(level)) for level in levels])
            shares *= neighbour.own_floor / noise[0] if node in model.steady else 1.0
            quiet[node] = (shares - 1).reshape(2, 1, 1, 1) * np.eye(len(noise), dtype=complex)
    return quiet


def shortfall_cause(measurement: Measurement, links: Mapping[str, Any]) -> tuple[str, str]:
    """Name what best explains a rate under its prediction: as a key of ``costs``, and in words."""
    model = measurement.model
    capture_s = model.soundings.band.capture_length / model.setup.sample_rate_hz
    fastest = max(
        links,
        key=lambda name: (bool(links[name]["doppler_is_lower_bound"]), links[name]["doppler_hz"] or 0.0),
    )
    doppler_hz, beyond = links[fastest]["doppler_hz"] or 0.0, links[fastest]["doppler_is_lower_bound"]
    if beyond or doppler_hz * capture_s > _FAST_TURNS:
        return "motion", (
            f"link {fastest} moves too fast to follow, with a Doppler spread of {'at least ' * bool(beyond)}"
            f"{doppler_hz:.1f} Hz. Try a lower loop.frame_samples"
        )
    changes = {name: link["change_db"] for name, link in links.items() if link["change_db"] is not None}
    name = max(changes, key=lambda name: changes[name], default=None)
    if name and changes[name] > _MOVED_DB and not model.range.warnings:
        share = from_db(changes[name])
        return (
            "motion",
            f"the links moved after they were sounded, link {name} by {share:.0%} of its power",
        )
    named = any(each.figures()["kind"] for each in model.soundings.neighbours.values())
    if (named or measurement.among_bursts()) and not model.range.warnings:
        return "interference", "the neighbour costs more than the listening led the model to expect"
    return "model_mismatch", "the model does not fit this bench"


def shortfall(measurement: Measurement) -> float:
    """Return the bits by which the design misses its prediction, less what ``costs`` gives to bursts."""
    predicted, ours = measurement.predicted(CHOSEN), measurement.measured(CHOSEN, built_in=True)
    if measurement.among_bursts():
        return min(predicted["between_bursts"]) - ours.clean_rate
    return min(predicted["real"]) - ours.rate


def surplus_cause(measurement: Measurement, rate: float) -> str:
    """Say in words what best explains a ``rate`` over its prediction."""
    if rate < (1 + NOTABLE_MISS) * min(measurement.predicted(CHOSEN)["between_bursts"]):
        return (
            "the neighbour's bursts cost less than the listening led the model to expect. "
            "It may defer to our signal"
        )
    return "the model does not fit this bench"


def misses(measured: Measured, predicted: float) -> bool:
    """Say whether a rate is clearly not the one that was predicted."""
    low, high = measured.interval
    return abs(measured.rate - predicted) > NOTABLE_MISS * predicted and not low <= predicted <= high


def main_limit(lost: Mapping[str, float], rate: float, unexplained: float) -> str:
    """Name the cause that costs most, or ``noise`` if none costs much."""
    if unexplained > max(NOTABLE_MISS * rate, *lost.values()):
        return "model_mismatch"
    notable = {cause: bits for cause, bits in lost.items() if bits > _NOTABLE_LOSS * rate}
    # Distortion costs mostly through self-interference, which is then the cause to name.
    if notable.get("self_interference", 0) > notable.get("distortion", np.inf) / 2:
        del notable["distortion"]
    return max(notable, key=lambda cause: notable[cause], default="noise")


def compression_warnings(model: BenchModel, designs: Mapping[str, Design]) -> list[str]:
    """Name each amplifier that compresses, and the power that the designs give it."""
    warnings = {}
    for link, amplifier in sorted(model.amplifiers.items()):
        sender, (low, *_, high) = LINKS[link][0], amplifier.points
        used = ", ".join(
            f"{label.replace('half-', 'half ')} {loudest_antenna(design, sender):.2g}"
            for label, design in designs.items()
        )
        warnings[sender] = (
            f"The {sender}'s amplifier is in compression: its distortion is {to_db(high.distortion):.0f} dB "
            f"of the signal at a power of {high.power:.2g} on an antenna, and at most "
            f"{to_db(max(low.distortion, 0) + 2 * low.error):.0f} dB at {low.power:.2g}. The optimiser "
            f"allows for that, and the highest powers sent are: {used}."
        )
    return list(warnings.values())
