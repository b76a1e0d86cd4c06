"""A memoryless flaw of the relay's own radio, such as its amplifier's curve, learnt from frame to frame."""

from collections.abc import Sequence

import numpy as np

from testbed.arrays import Complex, Real
from testbed.dsp.nonlinear import TERMS

_MEMORY = 0.8  # so a frame corrects a fifth of the error, and cannot overshoot together with the taps
_FIRST_WEIGHT = 2.0  # for the same reason, the first frame counts as so many
_RIDGE = 1e-5  # of each term's energy: high powers of a signal are nearly collinear
_LEAK = 0.999  # the taps can stand for any gain, so without this the linear term would wander


class Polynomial:
    """Adds a weighted sum of ``terms`` to each antenna's signal. The weights follow by least squares."""

    def __init__(self, terms: Sequence[str], antennas: int) -> None:
        self._terms = terms
        self._weights = np.zeros((antennas, 1, len(terms) + 1), np.complex64)
        self._gram: Complex | None = None
        self._columns: Complex = np.empty(0, np.complex64)

    def prepare(self, signal: Complex) -> None:
        """Form the terms of a ``signal`` ``(antennas, time)``."""
        power = signal.real**2 + signal.imag**2
        self._columns = np.stack([signal, *(TERMS[term](signal, power) for term in self._terms)], axis=1)

    def output(self) -> Complex:
        """Return the signal with the flaw."""
        return self._columns[:, 0] + (self._weights @ self._columns)[:, 0]

    def update(self, error: Complex, gains: Real) -> None:
        """Learn from the weighted ``error``, brought back here through paths of these power ``gains``."""
        conjugates = np.conj(self._columns)
        gram = (conjugates @ self._columns.swapaxes(1, 2)) * gains[:, None, None].astype(float)
        self._gram = _FIRST_WEIGHT * gram if self._gram is None else self._gram
        self._gram = _MEMORY * self._gram + gram
        ridge = np.eye(gram.shape[-1]) * (_RIDGE * self._gram.real + 1)
        step = np.linalg.solve(self._gram + ridge, conjugates @ error[..., None])
        self._weights += step.swapaxes(1, 2)
        self._weights[..., 0] *= _LEAK
