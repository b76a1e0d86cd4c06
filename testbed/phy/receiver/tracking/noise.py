"""Following the covariance of noise and interference across the band, for frames of one layout."""

import numpy as np

from testbed.arrays import Complex, Index, Mask, Real
from testbed.phy.receiver.noise import burst_rises, noise_across_band, noise_in_bursts

_GROUP = 4  # subcarriers that share an estimate
_MEMORY = 400.0  # cells in a group: an error of 5 %, and about three decoded frames
_FRESH = 30.0  # an estimate from one frame's pilots counts as so many
_USUAL = 0.7, 1.15  # the pilots' residual over the tracked noise, which also holds the estimates' errors
_DEVIATIONS = 4.0  # standard errors beyond that, in the frame or in a symbol, show that something has changed
_MOST_ABSORBED = 0.7  # of the pilots' noise; keeps the correction finite
_LOUD = 3.0  # times the usual subcarrier's noise, from which one weighs less


class NoiseTracker:
    """Holds Σ ``(subcarriers, M, M)``. ``expected`` is its shape as the sounding predicts it, or None."""

    def __init__(self, expected: Complex | None) -> None:
        self._expected = expected
        self.covariance: Complex | None = None
        self.level = np.inf  # the mean power on a cell of the usual subcarriers
        self._white: Complex | None = None
        self._weights: Real | None = None
        if expected is not None:
            self._adopt(expected / np.trace(expected, axis1=1, axis2=2).real.mean() * expected.shape[-1])
            self.covariance, self.level = None, np.inf

    def whiten(self, cells: Complex, subcarrier: Index) -> Complex:
        """Whiten ``cells`` ``(..., M, cells)`` on these subcarriers."""
        if self._white is None:
            return cells
        return np.sum(self._white.take(subcarrier, axis=-1) * cells[..., None, :, :], axis=-2)

    def weights(self, subcarriers: int) -> Real:
        """Give each subcarrier a weight of 1, or less if a narrow neighbour lies on it."""
        return np.ones(subcarriers, np.float32) if self._weights is None else self._weights

    def is_usual(self, residual: Complex, symbol: Index, subcarrier: Index, counts: Index) -> bool:
        """Say whether the pilots' ``residual`` has the tracked noise, in the frame and in each symbol."""
        if self.covariance is None:
            return False
        white = self.whiten(residual, subcarrier)
        sums = np.bincount(symbol, (white.real**2 + white.imag**2).sum(axis=0), len(counts))
        values, scatter = counts * len(white), _DEVIATIONS / np.sqrt(white.size)
        if not _USUAL[0] - scatter < sums.sum() / white.size < _USUAL[1] + scatter:
            return False
        return bool(np.all(sums <= _USUAL[1] * (values + _DEVIATIONS * (np.sqrt(values) + 1))))

    def measure(
        self, residual: Complex, symbol: Index, subcarrier: Index, symbols: int, unknowns: float
    ) -> tuple[Mask, Complex]:
        """Find the bursts in an unusual frame, and the noise between them if that has changed too.

        Returns the symbols that were hit, and their Σ. The pilots were fitted with so many ``unknowns``.
        """
        residual, subcarriers = residual.astype(complex), int(subcarrier.max()) + 1
        weighted = residual * np.sqrt(self.weights(subcarriers))[subcarrier]
        hit = burst_rises(weighted, symbol, np.arange(symbols)) > 1
        clean = ~hit[symbol]
        quiet, where = residual[:, clean], subcarrier[clean]
        if not self.is_usual(quiet, np.zeros(len(where), int), where, np.array([len(where)])):
            shape = self._expected if self.covariance is None else self.covariance
            # The fit took up a share of the noise on its own cells, and adds as much to the others.
            absorbed = min(unknowns / len(where), _MOST_ABSORBED)
            self._adopt(noise_across_band(quiet, where, subcarriers, shape) / (1 - absorbed) ** 2)
            self._counts = np.full(-(-subcarriers // _GROUP), _FRESH)
        assert self.covariance is not None
        if not hit.any():
            return hit, np.empty((0, *self.covariance.shape), complex)
        return hit, noise_in_bursts(residual[:, ~clean], symbol[~clean], subcarrier[~clean], self.covariance)

    def learn(self, residual: Complex, counts: Real) -> None:
        """Take in a ``residual`` ``(M, symbols, subcarriers)``, of which ``counts`` cells are not zero."""
        assert self.covariance is not None
        firsts = np.arange(0, len(counts), _GROUP)
        products = np.ones(residual.shape[1], np.complex64) @ (residual[:, None] * np.conj(residual))
        sums = np.add.reduceat(products, firsts, axis=-1).transpose(2, 0, 1)
        counts = np.add.reduceat(counts, firsts)
        before = np.minimum(self._counts, np.maximum(_MEMORY - counts, _FRESH))
        self._counts = before + counts
        groups = (before[:, None, None] * self.covariance[::_GROUP] + sums) / self._counts[:, None, None]
        self._adopt(groups, _GROUP, residual.shape[-1])

    def _adopt(self, covariance: Complex, repeats: int = 1, subcarriers: int | None = None) -> None:
        levels = np.trace(covariance, axis1=1, axis2=2).real / covariance.shape[-1]
        # Single precision leaves an error of this size, which must not make Σ indefinite.
        covariance = covariance + (1e-6 * levels)[:, None, None] * np.eye(covariance.shape[-1])
        white = np.linalg.inv(np.linalg.cholesky(covariance)).transpose(1, 2, 0).astype(np.complex64)
        self.level = float(np.median(levels))
        weights = np.minimum(1, _LOUD * self.level / levels).astype(np.float32)
        self.covariance = np.repeat(covariance, repeats, axis=0)[:subcarriers]
        self._white = np.repeat(white, repeats, axis=-1)[..., :subcarriers]
        self._weights = np.repeat(weights, repeats)[:subcarriers]
