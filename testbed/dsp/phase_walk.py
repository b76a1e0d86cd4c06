"""The phase between two oscillators, as a random walk that all receive antennas share:

    y[t] = s[t] · exp(jφ[t]) + noise,    φ[t] − φ[t − 1] of variance q = 2π · linewidth / sample rate

Phase noise that stays within bounds, as a synthesiser's does within its loop bandwidth, is left alone.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre
from scipy import fft
from scipy.linalg import solveh_banded

from testbed.arrays import Complex, Index, Real
from testbed.dsp.statistics import covariance

_BLOCK = 64  # samples: long beside a synthesiser's jitter, and short enough to unwrap
_STRAY = 0.005  # of the blocks may step by over a quarter turn
_FEWEST_BLOCKS = 16  # fewer cannot tell a walk from a trend in noise
_QUIET = 0.1  # of the mean power: such a block has no phase to speak of
_TREND = 3  # the degree of the smooth changes that are no evidence of a walk
_EVIDENCE = 10.0  # in log-likelihood; noise alone gives this much less than once in 100,000 captures
_NOISE_BLOCK = 16  # samples over which band-limited noise adds up as white noise would
_TOLERANCE = 0.1  # of the absorbed noise: q is known to 20 %, and that noise goes as its square root
_BEYOND_DOUBT = 6.0  # standard errors, which come from only 16 blocks
_STEPS = 3  # of Gauss-Newton, from the blocks' phases


@dataclass(frozen=True)
class Walk:
    """The ``phase`` ``(n,)`` in radians, and the variance q of its steps."""

    phase: Real
    step_variance: float
    doubt: float  # the share of the residual by which its power may be wrong once the phase is taken out


def smooth_walk(weights: Real, weighted_phases: Real, stiffness: Real) -> Real:
    """Smooth measured phases θ, given as w·θ, with Whittaker's smoother. The result φ minimises

        Σ w[t] (θ[t] − φ[t])² + Σ stiffness[t] (φ[t + 1] − φ[t])²

    With w the inverse of θ's variance, a stiffness of 1 / q gives the least mean squared error.
    """
    stiffness = np.append(stiffness, 0)
    band = np.stack([weights + stiffness + np.roll(stiffness, 1), -stiffness])
    return solveh_banded(band, weighted_phases, lower=True, check_finite=False)


def fit_walk(
    signal: Complex, received: Complex, residual: Complex, times: Index | None = None
) -> Walk | None:
    """Fit the phase of ``received`` against ``signal``, both ``(M, n)`` without DC, if it walks.

    ``times`` ``(n,)`` numbers the samples if they skip. The ``residual`` of an earlier fit weighs the
    antennas. A smoother absorbs some noise and misses some of the walk. The stiffness λ / Δt makes the two
    equal, so that the residual has the power that it would have with no walk.
    """
    weighed = np.conj(np.linalg.inv(covariance(residual)) @ signal)
    products, powers = np.sum(weighed * received, axis=0), np.sum(weighed * signal, axis=0).real
    loudness = _block_sums(powers, _BLOCK)
    loud = np.flatnonzero(loudness > _QUIET * loudness.mean())
    if len(loud) < _FEWEST_BLOCKS:
        return None
    phases = np.unwrap(np.angle(_block_sums(products, _BLOCK)[loud]))
    if np.count_nonzero(np.abs(np.diff(phases)) > np.pi / 2) > 2 + _STRAY * len(phases):
        return None  # too noisy to unwrap: its slips would pass for a walk
    steps = np.ones(len(powers) - 1) if times is None else np.diff(times)
    step_variance = _step_variance(np.cumsum(np.diff(phases)[np.diff(loud) == 1])) / (_BLOCK * steps.mean())
    if not step_variance:
        return None
    phase = np.interp(np.arange(len(powers)), _BLOCK * (loud + 0.5) - 0.5, phases)
    for _ in range(_STEPS):
        errors = products * np.exp(-1j * phase) - powers
        # The amplitude has the same noise as the phase, and no walk.
        noise = np.sum(np.diff(_block_sums(errors.real, _NOISE_BLOCK)) ** 2) / (2 * powers.sum()) + 1e-200
        # With c = mean(w) / λ the two errors are equal where c (c + 6) = 2 q mean(w) / noise.
        ratio = 2 * step_variance * powers.mean() / noise
        c = ratio / (3 + np.sqrt(9 + ratio))
        phase = smooth_walk(powers, powers * phase + errors.imag, powers.mean() / (c * steps))
    absorbed = float(c**2 * (c + 6) / (c * (c + 4)) ** 1.5)  # of the noise in one of 2M real dimensions
    return Walk(phase, step_variance, _TOLERANCE * absorbed / (2 * len(received)))


def follow_walk(signal: Complex, received: Complex, step_variance: float) -> Complex:
    """Give exp(jφ) ``(n,)`` quickly, for a walk whose ``step_variance`` is known. Both are ``(M, n)``.

    Smoothing the phasors, and not their angles, needs no unwrapping.
    """
    products = _block_sums(np.sum(np.conj(signal) * received, axis=0), _NOISE_BLOCK)
    powers = _block_sums(np.sum(signal.real**2 + signal.imag**2, axis=0), _NOISE_BLOCK) + 1e-20
    # The amplitude has the same noise as the phase, and no walk. A burst's blocks weigh less.
    errors = (np.abs(products) - powers * (np.abs(products).sum() / powers.sum())) ** 2 / powers
    nearby = np.convolve(errors, np.ones(_FEWEST_BLOCKS) / _FEWEST_BLOCKS, "same")
    weights = 1 / (np.maximum(nearby / 2, np.median(nearby)) + 1e-3)
    stiffness = np.full(len(powers) - 1, 1 / (_NOISE_BLOCK * step_variance))
    pairs = (weights * products).view(float).reshape(-1, 2)
    smoothed = smooth_walk(weights * powers + 1e-6 * stiffness[0] / len(powers), pairs, stiffness)
    times, middles = np.arange(signal.shape[1]), _NOISE_BLOCK * (np.arange(len(powers)) + 0.5) - 0.5
    phasors = np.interp(times, middles, smoothed[:, 0] + 1j * smoothed[:, 1]).astype(np.complex64)
    return phasors / (np.abs(phasors) + np.float32(1e-30)) + (phasors == 0)


def jitter_power(signal: Complex, residual: Complex) -> float:
    """The variance of the phase noise that a residual holds, or 0 if none is seen.

    Phase noise lies at right angles to the signal s, and circular noise has no direction, so

        E φ² = −Re E (sᴴr)² / E ‖s‖⁴
    """
    excess = -(np.sum(np.conj(signal) * residual, axis=0) ** 2).real
    length = len(excess) // _FEWEST_BLOCKS
    means = _block_sums(excess, length) / length
    if means.mean() <= _BEYOND_DOUBT * means.std() / np.sqrt(len(means)):
        return 0.0
    return float(means.mean() / np.mean(np.sum(np.abs(signal) ** 2, axis=0) ** 2))


def _step_variance(phases: Real) -> float:
    """The variance of a walk's step over one block, from block means in white noise; 0 without evidence.

    Their cosine transform has the variances noise + step · (1 / (4 sin²(πk / 2K)) − 1 / 6), which are fitted
    by Whittle's likelihood.
    """
    if len(phases) < _FEWEST_BLOCKS - 1:
        return 0.0
    numbers = np.arange(len(phases))
    detrended = phases - Legendre.fit(numbers, phases, _TREND)(numbers)
    energies = fft.dct(detrended, norm="ortho")[_TREND + 1 :] ** 2 + 1e-200
    walk = 1 / (4 * np.sin(np.pi * numbers[_TREND + 1 :] / (2 * len(phases))) ** 2) - 1 / 6
    ratios = np.append(0, np.geomspace(0.1 / walk[0], 1e3, 160))  # of the step to the noise
    shapes = 1 + ratios[:, None] * walk
    noises = np.mean(energies / shapes, axis=1)
    likelihoods = -(len(walk) * np.log(noises) + np.log(shapes).sum(axis=1)) / 2
    best = int(likelihoods.argmax())
    return float(ratios[best] * noises[best]) if likelihoods[best] > likelihoods[0] + _EVIDENCE else 0.0


def _block_sums(values: np.ndarray, length: int) -> np.ndarray:
    return values[: len(values) // length * length].reshape(-1, length).sum(axis=1)
