"""Makes one layout's frames quickly, in single precision. ``Layout.frame`` defines what they hold.

Importing this module compiles its loops, or loads them from Numba's cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import complex64, float64, intp, void
from scipy import fft

from testbed.arrays import Complex
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.frame import Layout


class Modulator:
    """Precodes data and pilots, and turns them into samples. One thread may use it at a time."""

    def __init__(self, layout: Layout) -> None:
        self._form = form = layout.format
        self._grid = np.zeros((layout.streams, *form.pilots.shape), np.complex64)
        self._grid[:, form.pilots] = layout.pilot_symbols
        self._data = ~form.pilots
        self._beams = np.array(layout.beams.T, np.complex64, order="C")
        self._spectra = np.empty((layout.beams.shape[1], form.symbols, form.fft_size), np.complex64)

    def frame(self, data: Sequence[Complex], power: float) -> Complex:
        """One period of samples ``(N, period)`` for each stream's ``data``, at exactly this total ``power``.

        Random symbols miss their mean power by a few parts in a thousand, and a budget is exact.
        """
        for grid, symbols in zip(self._grid, data, strict=True):
            grid[self._data] = symbols
        _precode(self._grid, self._beams, self._form.subcarriers, self._spectra)
        bodies = fft.ifft(self._spectra, norm="forward", overwrite_x=True)
        samples = np.empty((len(bodies), self._form.period), np.complex64)
        _join(bodies, self._form.prefix, power, samples)
        return samples


def _precode_all(grid: Any, beams: Any, subcarriers: Any, spectra: Any) -> None:
    """Fill the FFT's bins. The subcarriers are two runs of equal length, one on each side of DC."""
    (antennas, symbols, size), half = spectra.shape, len(subcarriers) // 2
    for symbol in range(symbols):
        for antenna in range(antennas):
            bins = spectra[antenna, symbol]
            for k in range(size):
                bins[k] = 0
            for stream in range(len(grid)):
                cells, beam = grid[stream, symbol], beams[stream, antenna]
                for side in range(2):
                    first, target = side * half, subcarriers[side * half] % size
                    for k in range(half):
                        bins[np.uintp(target + k)] += beam[np.uintp(first + k)] * cells[np.uintp(first + k)]


def _join_all(bodies: Any, prefix: int, power: float, samples: Any) -> None:
    """Put each symbol after its prefix, and scale them all to ``power``."""
    (antennas, symbols, size), period, energy = bodies.shape, samples.shape[1], 0.0
    for antenna in range(antennas):
        row, end = samples[antenna], 0
        for symbol in range(symbols):
            body, lead = bodies[antenna, symbol], prefix if symbol else prefix + period % symbols
            part = np.float32(0)
            for k in range(lead):
                row[end + k] = value = body[(k - lead) % size]
                part += value.real * value.real + value.imag * value.imag
            for k in range(size):
                row[np.uintp(end + lead + k)] = value = body[k]
                part += value.real * value.real + value.imag * value.imag
            end, energy = end + lead + size, energy + float(part)
    scale = np.float32(np.sqrt(power * period / energy))
    for antenna in range(antennas):
        row = samples[antenna]
        for k in range(period):
            row[k] = complex(row[k].real * scale, row[k].imag * scale)


_BLOCK = complex64[:, :, ::1]
_precode = compile_cached(_precode_all, void(_BLOCK, _BLOCK, intp[::1], _BLOCK), fastmath={"contract"})
_join = compile_cached(
    _join_all, void(_BLOCK, intp, float64, complex64[:, ::1]), fastmath={"contract", "reassoc"}
)
