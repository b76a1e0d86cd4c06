"""Estimating a frame's channel, phase and noise, together with what is left of the self-interference.

On the pilots z = A_w c_w + A_o c_o + noise, where the columns of A_w are the known symbols through each mode
of the wanted link's delay profile, and those of A_o are the relay's own signal through each of its modes. The
relay's fit to the whole capture, in which the wanted signal was noise, enters as a prior on c_o. The result
is the linear MMSE estimate of both. Pilots that a burst has hit weigh as little as their noise demands.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, cho_solve, eigh, lapack

from testbed.arrays import Complex, Real, adjoint
from testbed.dsp.alignment import carrier
from testbed.dsp.basis_expansion import envelopes
from testbed.dsp.regression import factor
from testbed.dsp.statistics import covariance
from testbed.phy.delay_profile import DelayProfile
from testbed.phy.frame import Layout, Mask
from testbed.phy.receiver.canceller import Fit
from testbed.phy.receiver.common_phase import phase_at_each_sample, smooth_phase
from testbed.phy.receiver.continuity import check_unbroken
from testbed.phy.receiver.demodulation import Demodulator
from testbed.phy.receiver.noise import burst_rises, noise_across_band, noise_in_bursts
from testbed.phy.response import steering

_MAX_PASSES = 6  # a frame that is found settles in two or three
_BURST_PASSES = 3  # a loud burst blurs the first fit, and may hide its own edges until the second
_SETTLED = 0.02  # the share of the residual that a further pass would remove, at which none is made
_SFO_EVIDENCE = 16.0  # four standard errors; a false SFO would blur the band's edges
_MOST_ABSORBED = 0.9  # of the noise; keeps the correction finite with nearly as many unknowns as pilots


@dataclass(frozen=True, eq=False)
class Reception:
    """Holds a received frame, in which ``cells`` = ``channel`` · what each antenna sent + noise."""

    layout: Layout
    cells: Complex  # (M, symbols, subcarriers), without the relay's own signal
    channel: Complex  # (symbols or 1, subcarriers, M, N); known only along the layout's beams
    noise: Complex  # the covariance on a data cell, estimation error included: (subcarriers, M, M)
    channel_error: float  # the share of that noise which is estimation error
    demodulator: Demodulator
    phase: Real  # that was taken off each sample
    own_signal: Complex | None  # that was taken off the capture, (M, time)
    hit: Mask  # (symbols,): those that a burst has hit, to which ``noise`` does not apply
    hit_noise: Complex  # their covariances, (hit symbols, subcarriers, M, M)
    # With these, (orders, symbols), ``channel`` has one term for each order, and symbol s has Σ e[o, s] H[o].
    envelopes: Real | None = None

    @property
    def noise_by_symbol(self) -> Complex:
        """The covariance on every resource element, ``(symbols or 1, subcarriers, M, M)``."""
        if not self.hit.any():
            return self.noise[None]
        noise = np.repeat(self.noise[None], len(self.hit), axis=0)
        noise[self.hit] = self.hit_noise
        return noise


@dataclass(frozen=True, eq=False)
class Estimate:
    """Holds the fitted coefficients ``(modes, M)``, and their residual on the pilots."""

    wanted: Complex
    own: Complex  # to add to the relay's first fit
    fitted: Complex  # the wanted signal, (M, cells)
    residual: Complex
    absorbed: float  # the share of the noise on these cells that the fit took up


def estimate(
    left: Complex,
    layout: Layout,
    profile: DelayProfile,
    own: Fit | None,
    demodulator: Demodulator,
    sent: Complex,
    known: Mask,
    expected_noise: Complex | None = None,
    weights: Real | None = None,
) -> Reception:
    """Fit the channels, each symbol's phase and the SFO to the ``known`` cells of ``sent``.

    ``left`` is the capture less DC and the relay's first fit. ``sent`` is ``(N, symbols, subcarriers)``.
    """
    form, count = layout.format, left.shape[1]
    symbol, subcarrier = np.nonzero(known)
    changes = envelopes(demodulator.middles, count, len(profile.modes))
    shapes = [steering(form.frequencies, profile.delays) @ taps for taps, _ in profile.modes]
    modes = np.hstack(
        [change[symbol, None] * shape[subcarrier] for change, shape in zip(changes, shapes, strict=True)]
    )
    wanted = (modes[:, :, None] * sent[:, known].T[:, None]).reshape(len(symbol), -1)
    echoes = np.empty((len(symbol), 0), dtype=complex)
    if own is not None:
        # The relay's own signal has no CFO to speak of; what it has is applied after the taps.
        shifted = replace(demodulator, cfo=demodulator.cfo - own.regressors.alignment.cfo)
        echoes = own.regressors.project(shifted.delayed_cells(own.regressors.taps, known))
    received, constant = np.split(demodulator.cells(np.vstack([left, np.ones(count)]))[:, known], [-1])
    weights = np.ones(len(form.subcarriers)) if weights is None else weights
    if (weights < 1).any():
        received, constant = received * weights[subcarrier], constant * weights[subcarrier]
        wanted, echoes = wanted * weights[subcarrier, None], echoes * weights[subcarrier, None]
    order = np.argsort(demodulator.firsts)
    rises: Real = np.ones(form.symbols)
    for _ in range(_BURST_PASSES):
        found, phases, sfo, dc = _track(received, wanted, echoes, constant[0], own, demodulator, known, rises)
        before, rises = rises, burst_rises(found.residual, symbol, order)
        if np.array_equal(rises > 1, before > 1) and np.all(np.abs(np.log(rises / before)) < 1):
            break
    hit, clean = rises > 1, rises[symbol] == 1

    left, own_signal = left - dc[:, None], None
    if own is not None:
        more = own.regressors.signal(found.own) * carrier(own.regressors.alignment.cfo, range(count))
        left, own_signal = left - more, own.signal + more
    offsets = demodulator.offsets + sfo * (demodulator.firsts - demodulator.middles.mean())
    demodulator = replace(demodulator, sfo=demodulator.sfo + sfo, offsets=offsets)
    phase = phase_at_each_sample(demodulator.middles, phases, count)
    cells = demodulator.cells(left, phase)
    fitted, residual = np.zeros((2, *cells.shape), dtype=complex)
    fitted[:, known], residual[:, known] = found.fitted, (cells * weights)[:, known] - found.fitted
    check_unbroken((sent * known * weights)[:, order], fitted[:, order], residual[:, order], hit[order])

    ends = np.cumsum([shape.shape[1] for shape in shapes])[:-1]
    parts = np.split(found.wanted.reshape(modes.shape[1], len(sent), -1).swapaxes(1, 2), ends)
    responses = np.stack([np.tensordot(shape, part, 1) for shape, part in zip(shapes, parts, strict=True)])
    channel = np.tensordot(changes.T + 0j, responses, 1) if responses[1:].any() else responses[:1]
    # The fit took up a share of the noise on its own cells, and adds as much to the others.
    absorbed = min(found.absorbed, _MOST_ABSORBED)
    errors = residual[:, known] / weights[subcarrier]
    noise = noise_across_band(errors[:, clean], subcarrier[clean], len(form.subcarriers), expected_noise)
    noise /= (1 - absorbed) ** 2
    hit_noise = np.empty((0, *noise.shape), complex)
    if hit.any():
        hit_noise = noise_in_bursts(errors[:, ~clean], symbol[~clean], subcarrier[~clean], noise)
    return Reception(layout, cells, channel, noise, absorbed, demodulator, phase, own_signal, hit, hit_noise)


def estimate_channels(
    received: Complex, wanted: Complex, own: Complex, first: Fit | None, noise: Complex
) -> Estimate:
    """Fit ``received`` ``(M, cells)`` with the columns ``wanted`` and ``own``, each ``(cells, modes)``.

    ``noise`` is the covariance of a cell's noise. ``received`` is what the relay's ``first`` fit left.
    """
    columns, split = np.hstack([wanted, own]), wanted.shape[1]
    upper = blas.zherk(1.0, columns, trans=2)
    gram = upper + adjoint(np.triu(upper, 1))
    cross = np.conj(np.conj(received) @ columns).T
    # In these combinations of the antennas, both fits have independent noise, and the cells have unit noise.
    # Without a first fit, orthogonal combinations are taken, in which the prior is independent too.
    disturbance = (
        covariance(first.clean_residual) / (first.regressors.profile.occupancy * first.clean_share)
        if first
        else np.eye(len(noise), dtype=complex)
    )
    ratios, vectors = eigh(disturbance, noise)
    solved, absorbed = np.empty((len(gram), len(received)), dtype=complex), 0.0
    for row, (ratio, vector) in enumerate(zip(np.maximum(ratios, 1.0), np.conj(vectors.T), strict=True)):
        prior = 1 / np.sum(np.abs(vector) ** 2)
        precision, gradient = gram + prior * np.eye(len(gram)), cross @ vector
        if first is not None:
            precision[split:, split:] += first.gram / ratio
            gradient[split:] += (first.ridge / ratio - prior) * (first.coefficients @ vector)
        lower = factor(precision)
        solved[:, row] = cho_solve((lower, True), gradient, check_finite=False)
        if row == len(received) // 2:
            inverse = np.tril(lapack.zpotri(lower, lower=1)[0])
            absorbed = 2 * np.vdot(inverse, gram).real - np.vdot(np.diag(inverse), np.diag(gram)).real
    coefficients = solved @ np.linalg.inv(np.conj(vectors))
    fitted = (wanted @ coefficients[:split]).T
    residual = received - fitted - (own @ coefficients[split:]).T
    return Estimate(coefficients[:split], coefficients[split:], fitted, residual, absorbed / len(columns))


def _track(
    received: Complex,
    wanted: Complex,
    echoes: Complex,
    constant: Complex,
    own: Fit | None,
    demodulator: Demodulator,
    known: Mask,
    rises: Real,
) -> tuple[Estimate, Real, float, Complex]:
    """Fit the channels, and then each symbol's phase, the SFO's error and each antenna's DC, in turn.

    Taking out a capture's mean takes out one channel use of the signal too, which is 40 dB down. ``constant``
    is what that leaves on the cells. ``rises`` is each symbol's noise over that between bursts.
    """
    symbol, subcarrier = np.nonzero(known)
    middles, count, scale = demodulator.middles, known.shape[0], rises[symbol] ** -0.5
    if np.any(rises > 1):
        received, constant = received * scale, constant * scale
        wanted, echoes = wanted * scale[:, None], echoes * scale[:, None]
    ramp = 2 * np.pi * demodulator.format.frequencies[subcarrier] * (middles[symbol] - middles.mean())
    phases: Real = np.zeros(count)
    sfo, noise = 0.0, 1e-3 * covariance(received)
    dc = np.zeros(len(received), dtype=complex)
    dc_powers = np.mean(np.abs(received) ** 2, axis=1) / known.size
    for number in range(_MAX_PASSES):
        back = np.exp(-1j * (phases[symbol] + sfo * ramp))
        found = estimate_channels(
            (received - np.outer(dc, constant)) * back, wanted, echoes * back[:, None], own, noise
        )
        noise = covariance(found.residual) / (1 - min(found.absorbed, _MOST_ABSORBED))
        weighted = np.conj(np.linalg.solve(noise, found.fitted))
        energies = np.sum(weighted * found.fitted, axis=0).real
        errors = np.sum(weighted * found.residual, axis=0)
        products = np.bincount(symbol, energies + errors.real, count) + 1j * np.bincount(
            symbol, errors.imag, count
        )
        better = smooth_phase(
            middles, phases, products, np.bincount(symbol, energies, count) + 0.0, rises > 1
        )
        step = (better - phases)[symbol]
        sharpness = 2 * energies @ ramp**2 + 1e-200
        wanted_sfo = sfo + 2 * (errors.imag - energies * step) @ ramp / sharpness
        wanted_sfo *= wanted_sfo**2 * sharpness > _SFO_EVIDENCE
        moved = energies @ (step + (wanted_sfo - sfo) * ramp) ** 2 / len(symbol)
        energy, ridge = np.vdot(constant, constant).real, np.diag(noise).real / dc_powers
        better_dc = (found.residual @ np.conj(constant * back) + energy * dc) / (energy + ridge)
        moved += energy * np.vdot(better_dc - dc, np.linalg.solve(noise, better_dc - dc)).real / len(symbol)
        if (number and moved < _SETTLED) or number == _MAX_PASSES - 1:
            break
        phases, sfo, dc = better, wanted_sfo, better_dc
    absorbed = found.absorbed / float(np.mean(scale**2))
    found = replace(found, fitted=found.fitted / scale, residual=found.residual / scale, absorbed=absorbed)
    return found, phases, sfo, dc
