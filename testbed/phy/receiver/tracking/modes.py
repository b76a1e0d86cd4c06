"""A basis for a link's taps, in which each coefficient can be tracked on its own.

The delay profile gives the taps' prior covariance, and each period's frames give a Gram matrix. The basis
makes the Gram matrices diagonal, so a correlation with the residual is already a least-squares step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Real, adjoint, complex_normal
from testbed.phy.delay_profile import DelayProfile
from testbed.phy.frame import Layout

_PULSE = 12  # taps to each side, which put a path between samples to −70 dB at an occupancy of 0.75
_LATER = 12  # more taps after the last sounded path, for echoes that appear
_UNSOUNDED = 1e-4  # of the link's power may arrive at any tap, whatever the sounding showed
_LEAST_SLOPE = 1e-6  # of a tap's variance, in a frame: as in ``DelayProfile.with_motion``
_USUAL_DOPPLER_HZ = 4.0  # of an echo from someone who moves slowly; the tracker soon learns the true one
_WORTH_TRACKING = 0.03  # a mode's energy in one frame, over the noise on one sample
_TYPICAL_SAMPLES = 1 << 16  # of random frames, whose Gram matrix is then near its mean
_TIE = 0.1  # where the periods excite the modes alike, this keeps strong and weak ones apart


@dataclass(frozen=True)
class Units:
    """The tracker counts power in noise floors, to which ``gain`` brings the priors, and time in frames."""

    gain: float
    frame_s: float


@dataclass(frozen=True, eq=False)
class Modes:
    """Holds each mode's ``taps`` ``(modes, N, lags)``, and what is expected of its coefficient."""

    lags: range
    taps: Complex
    powers: Real  # (layouts, modes): the power that a coefficient of 1 gives with each layout's frames
    variances: Real  # (3, modes): of the coefficient, of its slope, and of the slope's change in a frame
    tap_powers: Real  # (lags,): the prior's


def modes_of(profile: DelayProfile, layouts: Sequence[Layout], units: Units, rounding: float = 0.0) -> Modes:
    """Find the modes of a link that carries these layouts.

    The sent samples hold white noise of power ``rounding``, which excites even the modes that a beam spares.
    """
    lags = range(profile.lags.start - _PULSE, profile.lags.stop + _PULSE + _LATER)
    offsets = np.array(lags)[:, None] - profile.delays
    pulses = np.sinc(offsets) * np.cos(np.pi / 2 * np.clip(offsets / _PULSE, -1, 1)) ** 2
    prior = units.gain * (pulses * profile.powers[0] @ pulses.T)
    prior += _UNSOUNDED * np.trace(prior) / len(lags) * np.eye(len(lags))
    # The first envelope rises by √12 across a capture, which is about one frame.
    slope = _LEAST_SLOPE * prior + 12 * units.gain * (pulses * profile.powers[1:2].sum(axis=0) @ pulses.T)

    antennas, samples = np.eye(layouts[0].precoders.shape[1]), layouts[0].format.period
    root = np.kron(antennas, np.linalg.cholesky(prior))
    grams = [
        root.T @ (_gram(layout, len(lags)) + rounding * np.eye(len(root))) @ root * samples
        for layout in layouts
    ]
    energies, vectors = np.linalg.eigh(sum(grams))
    kept = energies >= min(_WORTH_TRACKING, energies[-1])
    basis = vectors[:, kept] / np.sqrt(energies[kept])
    if len(grams) > 1:
        share = adjoint(basis) @ grams[0] @ basis
        mean = min(np.diag(share).real.mean(), 1 - np.diag(share).real.mean())
        basis = basis @ np.linalg.eigh(share + _TIE * mean * np.diag(np.linspace(0, 1, len(share))))[1]
    taps = root @ basis
    back = np.linalg.pinv(basis) @ np.linalg.inv(root)
    variances = [np.sum(back @ np.kron(antennas, each) * back.conj(), axis=1).real for each in (prior, slope)]
    variances.append((2 * np.pi * _USUAL_DOPPLER_HZ * units.frame_s) ** 4 * variances[0])
    powers = [_diagonal_bound(adjoint(basis) @ gram @ basis) / samples for gram in grams]
    shaped = np.ascontiguousarray(taps.T.reshape(-1, len(antennas), len(lags)), np.complex64)
    return Modes(lags, shaped, np.array(powers), np.array(variances), np.diag(prior).copy())


def _gram(layout: Layout, lags: int) -> Complex:
    """Correlate typical frames' delayed copies, in the order (antenna, lag). They have side lobes too."""
    rng, frames = np.random.default_rng(0), -(-_TYPICAL_SAMPLES // layout.format.period)
    correlations: Complex = np.zeros(1, complex)
    for _ in range(frames):
        frame = layout.frame(complex_normal(rng, (layout.streams, layout.format.data_cells)))
        spectra = fft.fft(frame.astype(complex), norm="forward")
        correlations = correlations + np.conj(spectra)[:, None] * spectra / frames
    correlations = fft.ifft(correlations, norm="forward")
    steps = np.arange(lags)[:, None] - np.arange(lags)
    return correlations[..., steps].transpose(0, 2, 1, 3).reshape(len(spectra) * lags, -1)


def _diagonal_bound(gram: Complex) -> Real:
    """Raise a nearly diagonal matrix's diagonal by what its rows share, so that no step overshoots."""
    return np.sum(np.abs(gram) ** 2 / (np.diag(gram).real + 1e-9), axis=1)
