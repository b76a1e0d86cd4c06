"""One locked capture, cancelled in every way and reduced to what the figures need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Real, from_db, mean_power
from testbed.calibration.cancel.adaptive import cancel_adaptively
from testbed.calibration.cancel.cancellers import Cancelled, Structure, cross_validate, fit, held_out_power
from testbed.calibration.cancel.choice import Echo, stray_echo
from testbed.calibration.interference import glitches
from testbed.calibration.intervals import decibels
from testbed.calibration.neighbours import burst_power, mark_bursts
from testbed.calibration.observation import Observation, Sounding, known_bins, merged, occupied_bins
from testbed.calibration.results import Envelope
from testbed.calibration.spectra import Spectra, as_windowed, spectra_of
from testbed.calibration.steadying import Disturbances, mean_disturbances, steady
from testbed.calibration.sync.locking import Lock
from testbed.calibration.sync.pairs import Pair
from testbed.dsp.alignment import Alignment
from testbed.dsp.statistics import without_dc

NONLINEAR_DB = 0.5  # a non-linear canceller that gains this much has found real structure
_LEAST_SCORED = 0.1  # of the mean power: a quieter end of a capture is no fair test of the adaptive canceller
_ENVELOPE_EDGES_DB = np.arange(-20, 13, 2.0)


@dataclass(frozen=True)
class Origin:
    """Where a capture comes from. ``record`` is unique to it."""

    transmitter: str
    receiver: str
    record: str
    bins: int
    steered: bool = False
    repeats: bool = False  # whether the residual repeats with the frame
    busy: bool = False  # whether the receiver is known to have a neighbour that sends bursts
    unit_power: float = 1.0  # the loop's, in the units of the sent samples
    most_beta: float = 0.0  # that may spread a burst's distortion in time; live, what earlier captures allow


@dataclass(frozen=True)
class Cancellation:
    """What one canceller achieves. The powers are means over held-out samples."""

    structure: Structure
    held_out: float  # what it leaves of the capture as it was received
    steadied: float  # and of the steadied capture, which ``observation`` describes
    observation: Observation


@dataclass(frozen=True)
class Study:
    """One capture's figures. ``outcomes`` has ``linear``, and those of ``choose_terms`` if asked for."""

    outcomes: Mapping[str, Cancellation]
    coefficients: Complex  # the linear canceller's
    alignment: Alignment
    period: int | None
    span: range
    distinct: int
    delay: float
    sent_power: float  # of all antennas together
    received_power: float  # the mean over the antennas, DC aside
    received_density: Real
    kurtosis: float
    disturbances: Disturbances
    adaptive_nmse: float | None
    echo: Echo | None  # beyond the canceller's maximum lag
    glitch: int | None  # its place among the received samples
    envelope: Envelope
    burst_share: float  # of the samples, left out because a neighbour's bursts hit them

    @property
    def linear(self) -> Observation:
        """What the linear canceller leaves."""
        return self.outcomes["linear"].observation

    def cancellation_db(self, canceller: str, *, in_band: bool = False) -> float:
        """The received power, DC aside, over what is left of held-out samples."""
        received, left = self.received_power, self.outcomes[canceller].held_out
        if in_band:  # what steadying took out follows the signal, and so lies in its band
            seen, steadied = self.outcomes[canceller].observation, self.outcomes[canceller].steadied
            received *= seen.in_band(self.received_density) / self.received_density.mean()
            share = seen.in_band(seen.residual.power) / (seen.residual.power.mean() + 1e-200)
            left -= min(left, steadied) * (1 - share)
        return decibels(received / (left + 1e-200))

    @property
    def adaptive_db(self) -> float | None:
        """The adaptive canceller's depth. Noise that it predicts, such as a wandering DC, adds nothing."""
        if self.adaptive_nmse is None:
            return None
        floor = self.linear.noise.power.mean() / self.received_power if self.linear.noise else 0.0
        return -decibels(max(self.adaptive_nmse, floor))

    def response(self, frequencies: Real) -> Complex:
        """The channel's matrices ``(frequencies, M, N)``, up to a delay."""
        antennas = len(self.linear.sounding.kappa_shapes)
        return self.outcomes["linear"].structure.response(self.coefficients, antennas, frequencies)


def study(
    lock: Lock,
    noise: Spectra | None,
    origin: Origin,
    others: Mapping[str, Structure] | None = None,
    *,
    adaptive: bool = True,
) -> Study:
    """Cancel a capture linearly and with the ``others``, and measure what is left.

    Unless those are given they are chosen from the data, and the ``adaptive`` canceller is tried too.
    """
    steadied = steady(lock.pair, lock.linear, others, repeats=origin.repeats)
    # Motion and distortion may have hidden bursts from the lock.
    busy = origin.busy or lock.pair.hit is not None or bool(noise and noise.among_bursts)
    if (marked := mark_bursts(lock.pair, steadied.cancelled, busy=busy)) is not lock.pair:
        lock = replace(lock, pair=marked)
        steadied = steady(marked, lock.linear, others, repeats=origin.repeats)
    pair, structures = steadied.pair, steadied.structures
    linear, held_out = cross_validate(pair, structures["linear"])
    sent = spectra_of(pair.sent[:, pair.max_lag : -pair.max_lag], origin.bins)
    sounding = _sound(pair, linear, sent, origin)
    noise = _doubted(noise.shifted(-pair.alignment.cfo), pair, linear, origin) if noise else None

    def conclude(cancelled: Cancelled, held_out: float) -> Cancellation:
        blocks = (pair.clean(pair.places), pair.distinct) if origin.repeats else ()
        residual = spectra_of(pair.clean(cancelled.residual), origin.bins, origin.record, *blocks)
        mend_edge = bool(linear.structure.slope_lags) and origin.bins >= 256
        removed = mean_power(without_dc(pair.clean(cancelled.removed))) + 1e-200
        as_received = held_out if pair is lock.pair else held_out_power(lock.pair, cancelled.structure)
        seen = Observation(sounding, residual, noise, removed, mend_edge)
        return Cancellation(cancelled.structure, as_received, held_out, seen)

    done = {linear.structure: conclude(linear, held_out)}
    for structure in structures.values():
        if structure not in done:
            done[structure] = conclude(*cross_validate(pair, structure))
    outcomes = {name: done[structure] for name, structure in structures.items()}
    deepest = min(outcome.steadied for outcome in outcomes.values())
    for name, outcome in outcomes.items():
        if outcome.steadied > from_db(NONLINEAR_DB) * deepest:
            outcomes[name] = replace(outcome, observation=replace(outcome.observation, nonlinear=True))
    as_received = linear if pair is lock.pair else fit(lock.pair, linear.structure)
    received = without_dc(pair.clean(as_received.removed)) + pair.clean(as_received.residual)
    tracked = adaptive and others is None
    residual = pair.clean(linear.residual)
    power, glitch = np.abs(residual) ** 2, glitches(residual)
    return Study(
        outcomes=outcomes,
        coefficients=linear.coefficients,
        alignment=pair.alignment,
        period=pair.period,
        span=pair.span,
        distinct=pair.distinct,
        delay=_delay(pair, linear, sent),
        sent_power=float(sent.power.mean()) * len(pair.sent),
        received_power=mean_power(received),
        received_density=spectra_of(received, origin.bins).power,
        kurtosis=float(np.mean(np.mean(power**2, axis=1) / (np.mean(power, axis=1) ** 2 + 1e-300))),
        disturbances=steadied.disturbances,
        adaptive_nmse=_adaptive_nmse(lock.pair, structures["nonlinear"], as_received) if tracked else None,
        echo=stray_echo(pair, linear.residual, pair.count) if len(structures) > 1 else None,
        glitch=int(pair.clean(pair.times)[power.sum(axis=0).argmax()]) if len(glitch) else None,
        envelope=_envelope(pair.clean(linear.removed), residual),
        burst_share=1 - pair.clean_share,
    )


def extended(first: Study, more: Study) -> Study:
    """Add another part of a recording to its study. Most diagnostics stay the first part's."""
    counts = [part.linear.sounding.count for part in (first, more)]

    def mean(one: float, other: float) -> float:
        return float(np.average([one, other], weights=counts))

    outcomes = {
        name: Cancellation(
            outcome.structure,
            mean(outcome.held_out, more.outcomes[name].held_out),
            mean(outcome.steadied, more.outcomes[name].steadied),
            merged(outcome.observation, more.outcomes[name].observation),
        )
        for name, outcome in first.outcomes.items()
    }
    return replace(
        first,
        outcomes=outcomes,
        glitch=more.glitch if first.glitch is None else first.glitch,
        span=range(min(first.span.start, more.span.start), max(first.span.stop, more.span.stop)),
        burst_share=mean(first.burst_share, more.burst_share),
        sent_power=mean(first.sent_power, more.sent_power),
        received_power=mean(first.received_power, more.received_power),
        disturbances=mean_disturbances([first.disturbances, more.disturbances], counts),
    )


def _doubted(noise: Spectra, pair: Pair, linear: Cancelled, origin: Origin) -> Spectra:
    """Allow for a receiver whose distortion of a burst also reaches the samples between the bursts.

    That adds up to β times the bursts' mean power, which differs between a capture and its noise record.
    """
    difference = np.abs(burst_power(pair.received, pair.hit) - noise.burst_power)
    if not np.any(origin.most_beta * difference):
        return noise
    left = mean_power(pair.clean(linear.residual)) / (mean_power(pair.clean(linear.removed)) + 1e-200)
    return replace(noise, doubt=min(left, origin.most_beta) * difference)


def _adaptive_nmse(pair: Pair, structure: Structure, linear: Cancelled) -> float | None:
    """None where the end of the capture, on which it would be scored, holds too little of the signal."""
    scored, errors = cancel_adaptively(pair, structure)
    received = pair.blanked(without_dc(linear.removed)) + linear.residual
    power = mean_power(received[:, scored])
    return mean_power(errors) / power if power > _LEAST_SCORED * mean_power(received) else None


def _sound(pair: Pair, linear: Cancelled, sent: Spectra, origin: Origin) -> Sounding:
    known = known_bins(sent)
    response = linear.structure.response(linear.coefficients, len(pair.sent), fft.fftfreq(2 * origin.bins))
    sent_power = np.mean(np.abs(pair.clean(pair.sent[:, pair.max_lag : -pair.max_lag])) ** 2, axis=1)
    weights = np.repeat(known, 2).astype(complex)[:, None, None, None]
    outer = np.einsum("fin,fjn,n->fnij", response, np.conj(response), sent_power)  # Pₙ hₙ hₙᴴ
    shapes = as_windowed(outer * weights) / (as_windowed(weights).real + 1e-9)
    return Sounding(
        transmitter=origin.transmitter,
        receiver=origin.receiver,
        occupied=occupied_bins(sent.power),
        known=known,
        kappa_shapes=shapes.transpose(1, 0, 2, 3),
        received=np.mean(np.abs(without_dc(pair.clean(linear.removed))) ** 2, axis=1) + 1e-200,
        count=pair.count,
        drives=sent_power / origin.unit_power,
        steered=origin.steered,
    )


def _delay(pair: Pair, linear: Cancelled, sent: Spectra) -> float:
    """Where the correlation of sent and received peaks, for the first received sample."""
    fineness = 4  # so that the longest canceller does not wrap around
    frequencies = fft.fftfreq(fineness * max(len(sent.mean), 256))
    density = np.interp(frequencies, fft.fftfreq(len(sent.mean)), sent.power, period=1)
    response = linear.structure.response(linear.coefficients, len(pair.sent), frequencies)
    paths = (response * (density * occupied_bins(density))[:, None, None]).reshape(len(frequencies), -1)
    coarse = np.sum(np.abs(fft.ifft(paths, axis=0)) ** 2, axis=1).argmax()
    lags = frequencies[coarse] * len(frequencies) + np.linspace(-1, 1, 101)
    fine = np.sum(np.abs(np.exp(2j * np.pi * np.outer(lags, frequencies)) @ paths) ** 2, axis=1)
    delay = (lags[fine.argmax()] - pair.alignment.start) / (1 + pair.alignment.sfo)
    if pair.period:
        early = min(pair.period // 8, 64)  # a frame that comes a little early is not a whole period late
        delay = (delay + early) % pair.period - early
    return round(float(delay), 2)


def _envelope(removed: Complex, left: Complex) -> Envelope:
    signal, residual = (
        (power / (power.mean(axis=1, keepdims=True) + 1e-200)).ravel()
        for power in (np.abs(removed) ** 2, np.abs(left) ** 2)
    )
    classes = np.searchsorted(10 ** (_ENVELOPE_EDGES_DB / 10), signal)
    counts = np.bincount(classes)
    kept = np.flatnonzero(counts >= 30)
    means = (
        [decibels(x) for x in np.bincount(classes, power)[kept] / counts[kept]]
        for power in (signal, residual)
    )
    return Envelope(signal_db=next(means), residual_db=next(means))
