"""A Kalman filter for each mode of a link, whose state is the coefficient and its slope in time.

Time counts in frames. All receive antennas share a mode's covariance, so an estimate errs in the same
directions as the noise, and the equaliser nulls both. Each mode learns its own process noise from the size of
its corrections, so a still path is averaged for long and a moving one is followed.
"""

from collections import deque
from typing import Any

import numpy as np
from numba import complex64, complex128, float64

from testbed.arrays import Complex, Real
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.receiver.tracking.modes import Modes

_LEAST_WANDER = 1e-7  # of the noise on one frame's estimate; from there it can still grow within a second
_VALUE_WANDER = 0.05  # of the slope's process noise, for changes that are not smooth
_FIRST_ADAPTATION, _ADAPTATION = 0.8, 0.15  # how far the logarithm of the process noise moves in a frame
_MOST_SURPRISE = 10.0  # limits that move
_SLOPE_MEMORY = 0.995  # for each frame, so that a slope that is not observed dies away
# A correction of so many times the expected power shows a jump: in one mode, and in the mean of all.
_JUMP, _COMMON_JUMP = 12.0, 1.8
_JUMP_SLOPE = 0.1  # of a jump's power may be a new slope
_SUSPECT_FRAMES = 5  # a gap is noticed sooner
_SPARED = 0.1  # of what another period gives a mode, at the same mean power
_CROWDED = 0.12  # unknowns for each value, from which the Gram matrix's eigenvalues come near 2
_FORGOTTEN = 10.0  # times the largest prior variance: such a mode has not been observed for long


class ModeFilter:
    """Tracks a link's taps. For each frame call ``predict``, then ``update`` at will, and then ``accept``.

    Each update starts from the prediction again, so data that it has seen before does not count twice.
    """

    def __init__(self, modes: Modes, antennas: int) -> None:
        self.modes, count = modes, len(modes.taps)
        self._taps = modes.taps.reshape(count, -1)
        self._back = np.ascontiguousarray(np.conj(self._taps.T))
        self._wander, self._frames = modes.variances[2], 1.0
        self._past: deque[tuple[Complex, Real, Real, float]] = deque(maxlen=_SUSPECT_FRAMES)
        # What a period seems to show of the modes that its beams spare is crosstalk from the others.
        shares = modes.powers / modes.powers.mean(axis=1, keepdims=True)
        self._shown_powers = modes.powers * (shares > _SPARED * shares.max(axis=0))
        self._is_partial = not self._shown_powers.all()
        self._first = np.stack([modes.variances[0], np.zeros(count), modes.variances[1]])
        # The accepted state, this frame's prediction, and its estimate. A covariance is P₀₀, P₀₁ and P₁₁.
        self._means = np.zeros((3, 2, antennas, count), complex)
        self._covariances = np.zeros((3, 3, count))
        self._surprise, self._most_wander = np.zeros(count), float(modes.variances[0].max())
        self._accepted_at = self._time = 0.0
        self.absorbed = 0.0  # the number of unknowns that the last update fitted on each antenna
        self.reset()

    def rewind(self) -> None:
        """Go back to the state of a few frames ago, before a gap could spoil it, if there is one."""
        if self._past:
            self._means[0], self._covariances[0], self._wander, self._accepted_at = self._past[0]
            self._past = deque([self._past[0]], maxlen=_SUSPECT_FRAMES)

    def reset(self) -> None:
        """Forget the taps, but not how fast they moved."""
        self.rewind()
        self._past.clear()
        self._means[:], self._covariances[:], self.is_new = 0, self._first, True

    def predict(self, time: float) -> None:
        """Carry the accepted state to the middle of a frame."""
        step, self._time = 0.0 if self.is_new else time - self._accepted_at, time
        _predict(self._means, self._covariances, self._wander, self._first, step)
        self._surprise[:] = self.absorbed = 0

    @property
    def age(self) -> float:
        """The frames from the accepted state to this one."""
        return self._time - self._accepted_at

    def taps(self) -> Complex:
        """Return the estimate and its slope, ``(2 × M × N, lags)``."""
        coefficients = self._means[2].astype(np.complex64).reshape(-1, len(self._taps))
        return (coefficients @ self._taps).reshape(-1, len(self.modes.lags))

    def uncertainty(self, activity: Real) -> float:
        """Predict the power of the estimate's error, for each layout's mean ``activity``."""
        covariance = self._covariances[2]
        return float(activity @ self.modes.powers @ (covariance[0] + covariance[2] / 12))

    def update(self, correlations: Complex, moments: Real, cells: float) -> float:
        """Correct the estimate by the residual that it leaves. Returns the step's energy over the noise.

        ``correlations`` ``(2 × M × N, lags)`` is Σ w tᵒ e x* for o = 0 and 1, where w is the inverse of
        the noise. ``moments`` ``(3, layouts)`` is Σ w tᵒ over each layout's samples, and ``cells`` says how
        many independent values carry the weight.
        """
        gradient = (correlations.reshape(-1, len(self._back)) @ self._back).reshape(self._means.shape[1:])
        information, before = moments @ self.modes.powers, self._means[2].copy()
        if self._is_partial:
            shown = moments[0] @ self._shown_powers > information[0] / 2
            gradient, information = gradient * shown, information * shown
        moved, self.absorbed = _update(gradient, information, self._means, self._covariances, self._surprise)
        # With few values for each unknown the modes are far from orthogonal, and a full step can overshoot.
        if (crowding := self.absorbed / cells) > _CROWDED:
            self._means[2] = (self._means[2] + crowding * before) / (1 + crowding)
        return float(moved)

    def accept(self, scale: float = 1.0, trust: float = 1.0) -> None:
        """Keep this frame's estimate, times ``scale``. It moves the process noise by ``trust``."""
        self._means[0], self._covariances[0] = scale * self._means[2], self._covariances[2]
        if not self.is_new:
            self._frames += trust
            growth = np.exp(trust * max(_ADAPTATION, _FIRST_ADAPTATION / self._frames**0.5) * self._surprise)
            self._wander = np.minimum(np.maximum(self._wander * growth, _LEAST_WANDER), self._most_wander)
        self._past.append((self._means[0].copy(), self._covariances[0].copy(), self._wander, self._time))
        self._accepted_at, self.is_new = self._time, False


def _predict_all(means: Any, covariances: Any, wander: Any, first: Any, step: float) -> None:
    span, decay, largest = abs(step), _SLOPE_MEMORY ** abs(step), 0.0
    for mode in range(len(wander)):
        largest = max(largest, first[0, mode])
    for mode in range(len(wander)):
        a, b, c, q = covariances[0, 0, mode], covariances[0, 1, mode], covariances[0, 2, mode], wander[mode]
        a += step * (2 * b + step * c) + q * span * (span * span / 3 + _VALUE_WANDER)
        b, c, kept = decay * (b + step * c + q * step * span / 2), decay**2 * c + q * span, 1.0
        if not a < _FORGOTTEN * largest:
            a, b, c, kept = first[0, mode], 0.0, first[2, mode], 0.0
        for stage in range(1, 3):
            covariances[stage, 0, mode], covariances[stage, 1, mode], covariances[stage, 2, mode] = a, b, c
            for antenna in range(means.shape[2]):
                value, slope = means[0, 0, antenna, mode], means[0, 1, antenna, mode]
                means[stage, 0, antenna, mode] = kept * (value + step * slope)
                means[stage, 1, antenna, mode] = kept * decay * slope


def _update_all(
    gradient: Any, information: Any, means: Any, covariances: Any, surprise: Any
) -> tuple[float, float]:
    """With the information J and the prior P: P⁺ = (I + P J)⁻¹ P, and the mean moves by P⁺ g."""
    antennas, count = gradient.shape[1], gradient.shape[2]
    mean = 0.0
    for mode in range(count):
        x, y, z = information[0, mode], information[1, mode], information[2, mode]
        a, b, c = covariances[1, 0, mode], covariances[1, 1, mode], covariances[1, 2, mode]
        power = 0.0
        for antenna in range(antennas):  # the gradient as it would be at the prediction
            value = means[2, 0, antenna, mode] - means[1, 0, antenna, mode]
            slope = means[2, 1, antenna, mode] - means[1, 1, antenna, mode]
            gradient[0, antenna, mode] += x * value + y * slope
            gradient[1, antenna, mode] += y * value + z * slope
            power += gradient[0, antenna, mode].real ** 2 + gradient[0, antenna, mode].imag ** 2
        surprise[mode] = power / antennas / (x + x * x * a + 2 * x * y * b + y * y * c + 1e-30)
        mean += min(surprise[mode], _JUMP) / count
    common = _COMMON_JUMP + 4 / np.sqrt(count * antennas)
    energy = absorbed = 0.0
    for mode in range(count):
        x, y, z = information[0, mode], information[1, mode], information[2, mode]
        a, b, c = covariances[1, 0, mode], covariances[1, 1, mode], covariances[1, 2, mode]
        ratio = surprise[mode] if surprise[mode] > _JUMP else mean if mean > common else 1.0
        if ratio > 1 and x > 1e-3:
            jump = (ratio - 1) * (x + x * x * a + 2 * x * y * b + y * y * c) / (x * x)
            a, c = a + jump, c + _JUMP_SLOPE * jump
            covariances[1, 0, mode], covariances[1, 2, mode] = a, c
        volume = max(a * c - b * b, 0.0)
        scale = 1 / (1 + a * x + 2 * b * y + c * z + volume * max(x * z - y * y, 0.0))
        d, e, f = scale * (a + volume * z), scale * (b - volume * y), scale * (c + volume * x)
        covariances[2, 0, mode], covariances[2, 1, mode], covariances[2, 2, mode] = d, e, f
        fitted, moved = d * x + 2 * e * y + f * z, 0.0
        for antenna in range(antennas):
            first, second = gradient[0, antenna, mode], gradient[1, antenna, mode]
            value, slope = d * first + e * second, e * first + f * second
            # Δᴴ P⁻¹ Δ, whose mean is the number of unknowns fitted if the process noise is right.
            first, second = first - x * value - y * slope, second - y * value - z * slope
            moved += (value.conjugate() * first + slope.conjugate() * second).real / antennas
            value, slope = value + means[1, 0, antenna, mode], slope + means[1, 1, antenna, mode]
            first, second = value - means[2, 0, antenna, mode], slope - means[2, 1, antenna, mode]
            energy += (
                first.conjugate() * (x * first + 2 * y * second) + z * second.conjugate() * second
            ).real
            means[2, 0, antenna, mode], means[2, 1, antenna, mode] = value, slope
        absorbed += fitted
        surprise[mode] = min(moved - fitted + ratio - 1, _MOST_SURPRISE)
    return energy / antennas, absorbed


_STATE = complex128[:, :, :, ::1], float64[:, :, ::1]
_predict = compile_cached(_predict_all, (*_STATE, float64[::1], float64[:, ::1], float64))
_update = compile_cached(_update_all, (complex64[:, :, ::1], float64[:, ::1], *_STATE, float64[::1]))
