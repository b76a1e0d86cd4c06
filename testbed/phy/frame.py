"""The OFDM frame: a preamble, scattered pilots and data cells, repeated without a gap.

Sample n of symbol s is Σ_k X[s, k] · exp(2πj k n / F) / √K, for an FFT of F points with K subcarriers in use.
Each symbol begins with a cyclic prefix, which absorbs echoes. One subcarrier of one symbol is a resource
element, and arrays of them are called ``cells``.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Index, Mask, Real, adjoint, complex_normal
from testbed.dsp.waveforms import DC_GUARD

LONGEST_SLOT = 800  # a symbol with its prefix must fit in a capture's margins, with room for an SFO
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class FrameFormat:
    """The layout that a transmitter and its receiver agree on. Lengths are in samples."""

    period: int
    occupancy: float
    symbols: int  # the first is the preamble, which holds only pilots
    prefix: int
    pilot_spacing: int  # one subcarrier in this many is a pilot, in each of the other symbols

    @property
    def fft_size(self) -> int:
        """A symbol's length without its prefix."""
        return self.period // self.symbols - self.prefix

    @cached_property
    def subcarriers(self) -> Index:
        """Signed numbers, ascending. Those at DC stay empty."""
        edge = min(int(self.occupancy * self.fft_size / 2), (self.fft_size - 1) // 2)
        upper = np.arange(int(DC_GUARD * self.fft_size) + 1, edge + 1)
        return np.concatenate([-upper[::-1], upper])

    @property
    def frequencies(self) -> Real:
        """Of the subcarriers, in cycles a sample."""
        return self.subcarriers / self.fft_size

    @property
    def starts(self) -> Index:
        """Where each symbol begins, after its prefix. Samples left over lengthen the first prefix."""
        slot = self.period // self.symbols
        return self.period % self.symbols + self.prefix + slot * np.arange(self.symbols)

    @cached_property
    def pilots(self) -> Mask:
        """``(symbols, subcarriers)``. The comb moves by the golden ratio, and so covers the band evenly."""
        shifts = (np.arange(self.symbols) * _GOLDEN % 1 * self.pilot_spacing).astype(int)
        mask = (np.arange(len(self.subcarriers)) - shifts[:, None]) % self.pilot_spacing == 0
        mask[0] = True
        return mask

    @cached_property
    def data_subcarriers(self) -> Index:
        """Each data cell's index into ``subcarriers``, in the order of time."""
        return np.flatnonzero(~self.pilots) % len(self.subcarriers)

    @cached_property
    def data_starts(self) -> Index:
        """The number of each symbol's first data cell, and last the count of all."""
        return np.append(0, np.count_nonzero(~self.pilots, axis=1).cumsum())

    @property
    def data_cells(self) -> int:
        """For each stream."""
        return len(self.data_subcarriers)

    def shares(self) -> dict[str, float]:
        """How the frame's channel uses are spent: on ``data``, ``pilots``, and ``prefixes``.

        >>> FrameFormat(16384, 1.0, symbols=32, prefix=32, pilot_spacing=16).shares()["prefixes"]
        0.0625
        """
        uses = self.period * self.occupancy
        return {
            "data": self.data_cells / uses,
            "pilots": int(self.pilots.sum()) / uses,
            "prefixes": 1 - self.symbols * self.fft_size / self.period,
        }

    def modulate(self, cells: Complex) -> Complex:
        """From cells ``(antennas, symbols, subcarriers)`` to one period of samples of the same power."""
        spectra = np.zeros((*cells.shape[:-1], self.fft_size), dtype=complex)
        spectra[..., self.subcarriers] = cells * (self.fft_size / np.sqrt(len(self.subcarriers)))
        return np.take(fft.ifft(spectra).reshape(len(cells), -1), self._places, axis=1)

    @cached_property
    def _places(self) -> Index:
        times = np.arange(self.period)
        symbol = np.searchsorted(self.starts + self.fft_size, times, side="right")
        return symbol * self.fft_size + (times - self.starts[symbol]) % self.fft_size

    def cells_of(self, frame: Complex) -> Complex:
        """The inverse of ``modulate``."""
        spectra = fft.fft(frame[:, self.starts[:, None] + np.arange(self.fft_size)].astype(complex))
        return spectra[..., self.subcarriers] * (np.sqrt(len(self.subcarriers)) / self.fft_size)


@dataclass(frozen=True, eq=False)
class Layout:
    """All that a receiver knows of a frame in advance: everything but the data.

    ``precoders`` ``(groups, N, streams)`` each serve an equal part of the band. Pilots pass through them too,
    so that the frame has the design's covariance throughout and keeps the nulls that the design chose.
    """

    format: FrameFormat
    precoders: Complex
    sender: str  # each transmitter has pilots of its own

    @property
    def streams(self) -> int:
        """The spatial streams."""
        return self.precoders.shape[-1]

    @cached_property
    def beams(self) -> Complex:
        """Each subcarrier's precoder, ``(subcarriers, N, streams)``."""
        places = self.format.frequencies / self.format.occupancy + 0.5
        return self.precoders[np.minimum(places * len(self.precoders), len(self.precoders) - 1).astype(int)]

    @cached_property
    def pilot_symbols(self) -> Complex:
        """QPSK ``(streams, pilot cells)``. A hash gives the same values in every release of every library."""
        count = int(self.format.pilots.sum())
        stream = hashlib.shake_128(f"pilots of {self.sender}".encode()).digest(self.streams * count)
        return np.exp(0.5j * np.pi * (np.frombuffer(stream, np.uint8) % 4 + 0.5)).reshape(self.streams, count)

    @cached_property
    def known(self) -> tuple[Complex, Complex]:
        """The ``cells`` and the ``frame`` without data, which a receiver needs for every capture."""
        cells = self.cells()
        return cells, self.format.modulate(cells)

    def cells(self, data: Complex | float = 0.0) -> Complex:
        """Each antenna's cells ``(N, symbols, subcarriers)``, for ``data`` ``(streams, data cells)``."""
        symbols = np.empty((self.streams, *self.format.pilots.shape), dtype=complex)
        symbols[:, self.format.pilots], symbols[:, ~self.format.pilots] = self.pilot_symbols, data
        return (self.beams @ symbols.transpose(2, 0, 1)).transpose(1, 2, 0)

    def frame(self, data: Complex | float = 0.0) -> Complex:
        """One period of samples ``(N, period)``. Without data, it is the part that the receiver knows."""
        return self.format.modulate(self.cells(data))


@dataclass(frozen=True)
class Slot:
    """Announces a frame that is sent once: its ``number``, and its ``start`` among the sender's samples.

    ``period`` names its layout. Unless it ``is_vital``, the design does not expect it to be decoded.
    """

    number: int
    start: int
    period: int
    power_share: float = 1.0
    is_vital: bool = True


def gaussian_data(layout: Layout, rng: np.random.Generator) -> Complex:
    """Gaussian symbols ``(streams, data cells)`` whose covariance is exactly the identity."""
    draws = complex_normal(rng, (layout.streams, layout.format.data_cells))
    return np.linalg.solve(np.linalg.cholesky(draws @ adjoint(draws) / draws.shape[1]), draws)
