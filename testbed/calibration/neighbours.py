"""Leaving a neighbour's bursts out of a capture's fits, and out of a noise record."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from testbed.arrays import Complex, Mask, Real, mean_power
from testbed.calibration.cancel.cancellers import Cancelled, Structure, fit
from testbed.calibration.sync.acquisition import BLOCK
from testbed.calibration.sync.pairs import Pair
from testbed.dsp.bursts import hit_samples, runs
from testbed.dsp.statistics import whitener

_PASSES = 2  # a strong burst spoils the first fit, which then hides a weak one
_BEYOND_DOUBT = 4.0  # standard deviations, which noise reaches in one window of 30,000
_WINDOWS = (4, 16)  # blocks; these show a rise of about 0.7 dB and of 0.4 dB


def fit_between_bursts(pair: Pair, structure: Structure, *, busy: bool = False) -> tuple[Pair, Cancelled]:
    """Fit a canceller, mark the bursts in what it leaves, and fit again without them."""
    cancelled = fit(pair, structure)
    for _ in range(_PASSES):
        if (marked := mark_bursts(pair, cancelled, busy=busy)) is pair:
            break
        pair, cancelled = marked, fit(marked, structure)
    return pair, cancelled


def mark_bursts(pair: Pair, cancelled: Cancelled, *, busy: bool = False) -> Pair:
    """Add the bursts in a residual to the pair's ``hit`` samples. Without new ones, return the same pair."""
    found = find_bursts(pair.clean(cancelled.residual), pair.clean(cancelled.removed), busy=busy)
    if not found.any():
        return pair
    hit = np.ones(pair.count, dtype=bool)
    hit[pair.clean(np.arange(pair.count))] = found
    return replace(pair, hit=hit)


def find_bursts(residual: Complex, signal: Complex | None = None, *, busy: bool = False) -> Mask:
    """Mark the bursts in a ``residual`` or a silence ``(M, time)``; in a ``busy`` room, faint ones too.

    A burst far above the noise may barely rise above the distortion. It would then be cut from the noise
    record and stay in the residual, and so count as κ or β.
    """
    hit = hit_samples(residual, signal)
    if signal is not None and hit.any():
        usual = mean_power(residual[:, ~hit]), mean_power(signal[:, ~hit])
        for start, stop in runs(hit):
            # A stub at either end is too short to tell from a slip, and the lock trims it anyway.
            stub = stop - start < BLOCK and (start == 0 or stop == len(hit))
            hit[start:stop] = not stub and _independent(
                residual[:, start:stop], signal[:, start:stop], *usual
            )
    for window in _WINDOWS if busy else ():
        hit[~hit] = _faint(residual[:, ~hit], window)
    return hit


def burst_power(samples: Complex, hit: Mask | None) -> Real | float:
    """Measure what the bursts at ``hit`` add to each antenna's mean power."""
    if hit is None or not hit.any() or hit.all():
        return 0.0
    powers = np.abs(samples - samples[:, ~hit].mean(axis=1, keepdims=True)) ** 2
    return np.maximum(powers.mean(axis=1) - powers[:, ~hit].mean(axis=1), 0)


def _independent(residual: Complex, signal: Complex, usual_left: float, usual_signal: float) -> bool:
    """Say whether a loud stretch of a residual was added to the signal, and is no fault of the signal's.

    After a slip, a dropout or clipping, the residual cancels part of the signal: Re⟨s, r⟩ is about −‖r‖² / 2
    or −‖s‖². Where the signal is louder, an amplifier's distortion grows with the cube of its power. And one
    sample that holds half of the energy is a glitch.
    """
    left, sent = mean_power(residual), mean_power(signal)
    against = -np.vdot(signal, residual).real / residual.size
    if against > max(min(left, sent) / 4, _BEYOND_DOUBT * np.sqrt(left * sent / residual.shape[1])):
        return False
    if np.mean(np.abs(residual) ** 2, axis=0).max() > left * residual.shape[1] / 2:
        return False
    return left > usual_left * max(1.0, sent / (usual_signal + 1e-200)) ** 3


def _faint(samples: Complex, window: int) -> Mask:
    """Mark where the mean level over ``window`` blocks exceeds the quiet blocks' beyond doubt."""
    count = samples.shape[1]
    if count < 4 * window * BLOCK:  # too short to show the quiet level
        return np.zeros(count, dtype=bool)
    # The logarithm keeps an amplifier's rare peaks from passing for a burst.
    levels = np.log1p(np.mean(np.abs(whitener(samples) @ samples) ** 2, axis=0))
    levels = levels[: count // BLOCK * BLOCK].reshape(-1, BLOCK).mean(axis=1)
    scatter = np.median(np.abs(np.diff(levels))) / 0.954 / np.sqrt(window)  # 0.954 σ for Gaussian levels
    means = np.convolve(levels, np.ones(window) / window, "valid")
    quiet = np.median(means[means <= np.quantile(means, 0.25) + 3 * scatter])
    loud = np.convolve(means > quiet + _BEYOND_DOUBT * scatter, np.ones(window)) > 0
    return ndimage.binary_dilation(loud)[np.minimum(np.arange(count) // BLOCK, len(loud) - 1)]
