"""Following the covariance of noise and interference across the band, for frames of one layout."""

import numpy as np

from testbed.arrays import Complex, Index, Mask, Real, adjoint
from testbed.phy.receiver.noise import burst_rises, noise_across_band, noise_in_bursts
from testbed.phy.receiver.tracking import frame_kernels, pilot_kernels

_GROUP = 4  # subcarriers that share an estimate
_BATCH = 300.0  # cells in a group that renew the estimate: about three decoded frames
_MEMORY = 200.0  # the old estimate then counts as at most so many, which leaves an error of 4 %
_FRESH = 30.0  # an estimate from one frame's pilots counts as so many
_CHANGED = 0.1  # by which a new estimate's power may differ before the old one gives only its shape
_USUAL = 0.7, 1.15  # the pilots' residual over the tracked noise, which also holds the estimates' errors
_DEVIATIONS = 4.0  # standard errors beyond that, in the frame or in a symbol, show that something has changed
_MOST_ABSORBED = 0.7  # of the pilots' noise; keeps the correction finite
_LOUD = 3.0  # times the usual subcarrier's noise, from which one weighs less


class NoiseTracker:
    """Holds Σ ``(subcarriers, M, M)`` for cells of this ``shape`` ``(M, symbols, subcarriers)``.

    ``places`` has each pilot's symbol and subcarrier. ``expected`` is the sounding's shape of Σ.
    """

    def __init__(self, places: Index, shape: tuple[int, int, int], expected: Complex | None) -> None:
        self._places, (antennas, self._symbols, self._width) = places, shape
        values = antennas * np.bincount(places[0], minlength=self._symbols)
        self.values, self._limits = values, _USUAL[1] * (values + _DEVIATIONS * (np.sqrt(values) + 1))
        self._sums = np.zeros((antennas, antennas, self._width), np.complex64)
        self._counts, self._weight = np.zeros(self._width, np.float32), 0.0
        self._adopt(
            np.tile(np.eye(antennas, dtype=complex), (self._width, 1, 1)) if expected is None else expected
        )
        self._expected, self.level = expected, np.inf  # the latter is the usual subcarrier's mean power

    @property
    def least(self) -> float:
        """The least noise power that a cell can be expected to have. The noise floor's is 1."""
        return _USUAL[0] * self.level if self._weight else 1.0

    def is_usual(self, residual: Complex, hit: Mask | None = None) -> bool:
        """Say whether the pilots' ``residual`` has the tracked noise, in every symbol that is not ``hit``."""
        if not self._weight:
            return False
        sums, values = np.zeros(self._symbols), self.values
        pilot_kernels.sum_whitened(residual, self.white, self._places, sums)
        if hit is not None:
            sums, values = sums[~hit], values[~hit]
        elif (sums > self._limits).any():
            return False
        scatter = _DEVIATIONS / (count := int(values.sum())) ** 0.5
        # An estimate from one frame is soon replaced, as too much expected noise spoils the soft bits.
        return bool(
            _USUAL[0] + scatter * (-1 if self._weight > _FRESH else 0.5)
            < sums.sum() / count
            < _USUAL[1] + scatter
        )

    def measure(self, residual: Complex, unknowns: float) -> tuple[Mask, Complex]:
        """Find the bursts in an unusual frame, and the noise between them if that has changed too.

        Returns the symbols that were hit, and their Σ. The pilots were fitted with so many ``unknowns``.
        """
        (symbol, subcarrier), errors = self._places, residual.astype(complex)
        hit = burst_rises(errors * np.sqrt(self.shares)[subcarrier], symbol, np.arange(self._symbols)) > 1
        clean = ~hit[symbol]
        if not self.is_usual(residual, hit):
            shape = self.covariance if self._weight else self._expected
            # The fit took up a share of the noise on its own cells, and adds as much to the others.
            absorbed = min(unknowns / np.count_nonzero(clean), _MOST_ABSORBED)
            self._adopt(
                noise_across_band(errors[:, clean] / (1 - absorbed), subcarrier[clean], self._width, shape)
            )
            self._weight = _FRESH
        if not hit.any():
            return hit, self.covariance[None][:0]
        return hit, noise_in_bursts(errors[:, ~clean], symbol[~clean], subcarrier[~clean], self.covariance)

    def learn(self, residual: Complex, shares: Real, hit: Mask) -> None:
        """Take in the ``residual`` of the cells with ``shares``, in symbols that are not ``hit``."""
        frame_kernels.sum_noise(residual, shares, hit, self._sums, self._counts)
        if (count := _GROUP * float(self._counts.sum()) / self._width) < (
            _BATCH if self._weight == _MEMORY else 2 * _FRESH
        ):
            return
        firsts = np.arange(0, self._width, _GROUP)
        lower = np.add.reduceat(self._sums, firsts, axis=-1).transpose(2, 0, 1)
        sums, counts = lower + adjoint(np.tril(lower, -1)), np.add.reduceat(self._counts, firsts)
        before, weight = self.covariance[::_GROUP], self._weight
        change = np.trace(sums, axis1=1, axis2=2).real.sum() / (
            counts @ np.trace(before, axis1=1, axis2=2).real
        )
        if abs(change - 1) > _CHANGED:
            before, weight = before * change, _FRESH
        self._adopt(np.divide(weight * before + sums, (weight + counts)[:, None, None]), _GROUP)
        self._weight = min(weight + count, _MEMORY)

    def _adopt(self, covariance: Complex, repeats: int = 1) -> None:
        levels = np.trace(covariance, axis1=1, axis2=2).real / covariance.shape[-1]
        # Single precision leaves an error of this size, which must not make Σ indefinite.
        covariance = covariance + (1e-6 * levels + 1e-30)[:, None, None] * np.eye(covariance.shape[-1])
        white, places = np.linalg.inv(np.linalg.cholesky(covariance)), np.arange(self._width) // repeats
        self.level = float(np.sort(levels)[len(levels) // 2])
        self.covariance: Complex = covariance[places]
        self.white = np.ascontiguousarray(white[places].transpose(1, 2, 0), np.complex64)
        # A subcarrier weighs less if a narrow neighbour lies on it.
        self.shares = np.minimum(1, _LOUD * self.level / levels).astype(np.float32)[places]
        self._sums.fill(0)
        self._counts.fill(0)
