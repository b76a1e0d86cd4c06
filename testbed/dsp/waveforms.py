"""Cyclic frames that fill a band, leave DC empty, and look Gaussian in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Index, complex_normal

# A transmit power of 1 in the model, relative to full scale. It leaves Gaussian peaks room in a
# period that lasts a tenth of the time and so may carry ten times the power.
UNIT_POWER = 0.01
RANGED_DBFS = -19.0  # a receive gain puts the loudest antenna here: 8 dB to spare beyond Gaussian peaks
MARGIN = 512  # captured beyond one period at each end, so that every OFDM symbol is there whole
DC_GUARD = 0.001  # cycles a sample kept empty on each side of DC, where radios track and leak


@dataclass(frozen=True)
class Band:
    """The DFT bins that a frame of ``period`` samples fills."""

    period: int
    occupancy: float

    @cached_property
    def bins(self) -> Index:
        """Signed bin numbers, ascending."""
        edge = min(int(self.occupancy * self.period / 2), self.period // 2 - 1)
        upper = np.arange(int(DC_GUARD * self.period) + 1, edge + 1)
        return np.concatenate([-upper[::-1], upper])

    @property
    def capture_length(self) -> int:
        """The samples to capture of such a frame."""
        return self.period + 2 * MARGIN

    @property
    def share(self) -> float:
        """The share of all bins that are filled: channel uses per sample."""
        return len(self.bins) / self.period

    def spectrum(self, symbols: Complex) -> Complex:
        """The DFT of the frame that carries ``symbols`` ``(..., bins)`` at their own mean power."""
        spectrum = np.zeros((*symbols.shape[:-1], self.period), dtype=complex)
        spectrum[..., self.bins] = symbols * (self.period / np.sqrt(len(self.bins)))
        return spectrum

    def symbols(self, spectrum: Complex) -> Complex:
        """The inverse of ``spectrum``: their mean power is the power in the band."""
        return spectrum[..., self.bins] * (np.sqrt(len(self.bins)) / self.period)

    def symbols_of(self, frame: Complex) -> Complex:
        """The symbols in one period of samples."""
        return self.symbols(fft.fft(frame.astype(complex)))


def pilot_frame(band: Band, antennas: int, rng: np.random.Generator) -> Complex:
    """Pilots of unit power on each antenna, orthogonal over each run of ``antennas`` adjacent bins."""
    groups = -(-len(band.bins) // antennas)
    q, r = np.linalg.qr(complex_normal(rng, (groups, antennas, antennas)))
    # QR fixes each column's phase; freeing it keeps the frame from piling up into a peak.
    unitary = q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None, :]
    symbols = np.sqrt(antennas) * unitary.transpose(1, 0, 2).reshape(antennas, -1)[:, : len(band.bins)]
    return fft.ifft(band.spectrum(symbols))
