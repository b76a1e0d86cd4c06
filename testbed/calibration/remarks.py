"""What a reader must know about a calibration: notes that explain a figure, and warnings that doubt one."""

from collections.abc import Mapping, Sequence

import numpy as np

from testbed.arrays import from_db
from testbed.calibration.intervals import TOLERATED, decibels
from testbed.calibration.links import LinkData
from testbed.calibration.results import Distortion, Estimate, Interference, LinkCalibration
from testbed.calibration.terms import Cause, Found, Terms

_SHALLOW_DB = -10.0  # an EVM of 32 %, at which even QPSK barely works
_LOUD_NEIGHBOUR_DB = 27.0  # mean power over the noise: a β of −40 dB then adds a twentieth to that noise
_OTHER_POWER = "the residual holds something that is neither κ nor β, so only the sum bounds {}: "
_BURSTS = "bursts of interference, as from a neighbour, hit {:.1f} % of {} and are left out of every figure"
_WITHHELD: dict[Cause, str] = {
    "interference": _OTHER_POWER + "look for a far echo, or interference that the noise record lacks",
    "motion": (
        "motion changes the channel too fast or too much to follow, so only the sum bounds {}: "
        "keep the room still, use cables, or raise the sample rate"
    ),
    "phase noise": (
        "the phase noise between the oscillators is too strong to take out, so only the sum bounds {}: "
        "give the radios one reference clock, or make the link stronger"
    ),
    "image": (
        "an I/Q image could be the receiver's or the transmitter's, so only the sum bounds {}: "
        "tune the receiver a little off the transmitter, or change the length of one cable"
    ),
    "above 0 dB": (
        "the fit gives distortion stronger than the signal, which no working radio has, so only the sum "
        "bounds {}: look for interference, or a transmit channel that is missing"
    ),
}


def term_warnings(found: Mapping[str, Found]) -> list[str]:
    """Warn of one radio's κ and β, which ``found`` holds under their symbols."""
    warnings = [
        f"{symbol} differs between the antennas, and its mean is reported"
        for symbol, term in found.items()
        if term.unequal and term.estimate.db is not None
    ]
    for cause, text in _WITHHELD.items():
        if symbols := [symbol for symbol, term in found.items() if term.withheld == cause]:
            warnings.append(text.format(" and ".join(symbols)))
    return warnings


def radio_notes(
    name: str, terms: Terms, own: LinkData | None, touching: Sequence[LinkData], live: bool
) -> list[str]:
    """Say why a figure is missing or only a bound, and what it rests on."""
    notes = []
    found = {"κ": terms.found.get(("kappa", name)), "β": terms.found.get(("beta", name))}
    if any(term and term.total is None and not term.withheld for term in found.values()):
        notes.append(_why_not_separable(own or touching[0], live))
    if own and own.first.noise is None:
        notes.append(
            "without a noise record the noise counts as distortion, so κ + β and β are upper bounds: "
            "give --noise, recorded at the same gain with the transmitter silent"
        )
    if all(link.glitch is None for link in touching):  # else its warning gives the cause of a bound
        notes += _why_bounded(found, own)
    by_steering = all(len(link.first.sounding.received) == 1 for link in touching) and any(
        found.linear.sounding.steered for link in touching for found in link.studies
    )
    if by_steering and any(term and term.estimate.db is not None for term in found.values()):
        notes.append(
            "κ and β were told apart by steering, which counts as β whatever the transmit antennas have in "
            "common, such as their oscillator's phase noise"
        )
    if terms.beams_dropped and any(len(link.first.sounding.kappa_shapes) > 1 for link in touching):
        notes.append(
            "steered captures were left out, because part of the distortion is steered with the signal"
        )
    return notes


def neighbour_warnings(found: Interference, burst_share: float) -> list[str]:
    """Name what a receiver got from outside the bench: while it listened, or else in ``burst_share``."""
    if found.kind == "bursty":
        loud = (found.inr_db or 0) + decibels(found.duty) > _LOUD_NEIGHBOUR_DB
        return [
            f"a neighbour's bursts were on the air for {100 * found.duty:.0f} % of the calibration, "
            f"{found.inr_db:.0f} dB over the noise. What this interference hit is left out of every figure"
            + ", but so loud a neighbour can raise the receiver's own noise, which widens the intervals"
            * loud
        ]
    late = [_BURSTS.format(100 * burst_share, "the captures")] if burst_share else []
    if found.kind:
        steady = (
            f"a {found.kind} neighbour was on the air during the calibration, {found.inr_db:.0f} dB over the "
            "noise. This interference counts as noise"
        )
        return [steady, *late]
    return late


def left_out_notes(floor: Estimate, phase_noise_db: float | None, found: Distortion) -> list[str]:
    """Say what a radio adds that its κ or its β does not hold."""
    notes = []
    ends = [
        end for end in (found.kappa_interval_db[1], found.kappa_plus_beta_interval_db[1]) if end is not None
    ]
    if floor.db is not None and floor.db > min(ends, default=-np.inf) + decibels(TOLERATED):
        notes.append(
            f"its transmitter has a noise floor of {floor.db:.1f} dB of unit power, which is left out of κ. "
            "It follows the gain and not the signal, so lower the power with tx_gain_db"
        )
    if phase_noise_db is not None and (beta_db := found.beta_interval_db[1]) is not None:
        notes.append(
            f"β lacks the receiver's phase noise, which its channels share and so is counted as κ. Both ends "
            f"together have {phase_noise_db:.1f} dB, so the receiver may add up to "
            f"{decibels(from_db(beta_db) + from_db(phase_noise_db)):.1f} dB in all"
        )
    return notes


def _why_bounded(found: Mapping[str, Found | None], own: LinkData | None) -> list[str]:
    unrecorded = own is not None and own.first.noise is None
    notes = [
        f"{symbol} is hidden by the noise or by the rest of κ + β, so only an upper bound is given: "
        "use a stronger signal or more samples"
        for symbol, term in found.items()
        if term and term.total and term.estimate.db is None and not (unrecorded and symbol == "β")
    ]
    unsplit = all(term and term.total is None for term in found.values())
    if unsplit and own and own.first.total.value < 1 and own.total("linear").db is None:
        notes.append(
            "the distortion is under the noise, so only an upper bound is given: use a stronger signal"
        )
    return notes


def _why_not_separable(link: LinkData, live: bool) -> str:
    sounding = link.first.sounding
    n, m = sounding.antennas
    what = f"this {n}×{m} {'link' if live else 'recording'} cannot separate κ from β and shows only their sum"
    if m == 1:
        remedy = f"{what}: add a second receive channel that the same transmitter reaches"
        others = ", a second transmit channel to steer a null, or a second radio with two receive channels"
        return remedy + others if live and n == 1 else remedy
    if not sounding.inside.any():
        return f"{what}: send an independent signal on each antenna, all in one band"
    if not link.first.total.detected:
        return f"{what}: use a stronger signal" if link.glitch is None else what
    return f"{what}: its receive channels have too little in common, so let one transmitter reach two of them"


def link_remarks(link: LinkData, entry: LinkCalibration, live: bool) -> tuple[list[str], list[str]]:
    """The notes and the warnings about one link."""
    notes, warnings = _disturbances(link, entry)
    warnings += [
        f"the model's assumption '{check.name}' fails: {check.evidence}"
        for check in entry.checks
        if check.holds is False and check.name != "steady"
    ]
    if link.burst_share and not live:  # a live calibration listens for its neighbours, and names them itself
        warnings.append(_BURSTS.format(100 * link.burst_share, "rx"))
    if live and link.first.resolves(link.first.total * -1):
        warnings.append(
            "the noise record is stronger than what the canceller leaves, so the noise changes between "
            "captures and no figure is safe: look for interference"
        )
    if echo := link.studies[0].echo:
        warnings.append(
            f"an echo {echo.lag:+d} samples from the main path is not cancelled, and counts as distortion"
        )
    if (glitch := link.glitch) is not None:
        where, remedy = (
            ("in a capture", "measure") if live else (f"near sample {glitch:,} of rx", "cut it off or record")
        )
        warnings.append(
            f"a glitch or a clipped peak {where} counts as distortion and widens intervals: {remedy} again"
        )
    if (total := link.first.total).detected and (total_db := decibels(total.value)) > _SHALLOW_DB:
        size = "above 0 dB is not reported, as it" if total_db > 0 else f"of {total_db:.1f} dB"
        warnings.append(
            f"κ + β {size} is far worse than a working radio's: look for interference, "
            "clipping, a transmit channel that is missing, or unequal sample rates"
        )
    place = " → ".join(link.ends) + ": " if live else ""
    return [place + note for note in notes], [place + warning for warning in warnings]


def _disturbances(link: LinkData, entry: LinkCalibration) -> tuple[list[str], list[str]]:
    """What was left out of κ and β. It is a warning where it limits the linear canceller."""
    notes: list[str] = []
    warnings: list[str] = []
    found, residual = link.disturbances, link.first.residual.power.mean() / link.first.removed
    steady = next((check for check in entry.checks if check.name == "steady"), None)
    if link.too_fast:
        warnings.append(
            "the model's assumption 'steady' fails: motion or phase noise changes the channel too fast to "
            "follow, and counts as distortion, so κ + β is an upper bound"
        )
    elif steady and steady.holds is False:
        (warnings if found.change > TOLERATED * residual else notes).append(
            f"the model's assumption 'steady' fails: {steady.evidence}. This motion or drift is left out of "
            "κ and β, but a fixed canceller does not remove it"
        )
    if found.rx_image > TOLERATED * residual:
        warnings.append(
            f"the receiver has an I/Q image at {entry.rx_image_db:.1f} dB. It is left out of κ and β, "
            "but a linear canceller does not remove it"
        )
    if found.either_image > TOLERATED * residual and not found.rx_image:
        notes.append(
            f"κ + β includes an I/Q image at {decibels(found.either_image):.1f} dB, which could be the "
            "transmitter's or the receiver's"
        )
    if (total := link.first.total).detected and found.jitter > TOLERATED * total.value:
        notes.append(
            f"κ + β includes phase noise of {np.degrees(np.sqrt(found.jitter)):.2g}° rms, or "
            f"{decibels(found.jitter):.1f} dB, which is too fast to track"
        )
    return notes, warnings
