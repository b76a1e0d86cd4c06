"""The compiled QAM mapper and demapper. Importing this module compiles them, or loads them from the cache.

Both work on bit planes, ``(blocks, bits in a symbol, cells)``. That is the order of a codeword before NR's
bit interleaver, so no bit has to be moved. Cell c of block b is symbol ``places[b, c]``, and its label is
scrambled by the low bits of ``masks[b, c]``. The places are not checked.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import complex64, float32, intp, uint8, uint16, void

from testbed.arrays import Complex, Index, Real
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding.bits import Bits
from testbed.phy.coding.qam import constellation, half_spacing

_MIN_VARIANCE = np.float32(1e-12)  # keeps the LLRs of noiseless symbols finite
_ZERO, _HALF, _ONE = map(np.float32, (0, 0.5, 1))  # Numba would widen plain numbers to double precision


def map_planes(planes: Bits, masks: Index, places: Index, symbols: Complex) -> None:
    """Scramble and map bit planes, and write the points to their places in ``symbols``."""
    _map_all(planes, masks, places, _points(planes.shape[1]), np.empty(planes.shape[2], np.uint16), symbols)


def demap_planes(
    symbols: Complex, variances: Real, masks: Index, places: Index, bits_per_symbol: int
) -> Real:
    """Demap and descramble the symbols at ``places``, into planes of max-log LLRs."""
    step, (blocks, cells) = half_spacing(bits_per_symbol), places.shape
    llrs = np.empty((blocks, bits_per_symbol, cells), np.float32)
    _demap_all(symbols, variances, masks, places, step, np.empty((3, cells), np.float32), llrs)
    return llrs


@cache
def _points(bits_per_symbol: int) -> Complex:
    return constellation(bits_per_symbol).astype(np.complex64)


def _map(planes: Any, masks: Any, places: Any, points: Any, labels: Any, symbols: Any) -> None:
    blocks, bits, cells = planes.shape
    for block in range(blocks):
        for cell in range(cells):
            labels[cell] = 0
        for bit in range(bits):
            for cell in range(cells):
                labels[cell] += labels[cell] + planes[block, bit, cell]
        for cell in range(cells):
            label = (labels[cell] ^ masks[block, cell]) & (len(points) - 1)
            symbols[np.uintp(places[block, cell])] = points[np.uintp(label)]


def _demap(symbols: Any, variances: Any, masks: Any, places: Any, step: Any, work: Any, llrs: Any) -> None:
    """Compute the LLRs. The levels of each axis are odd multiples of ``step``.

    In steps, if the nearest level is 2j + 1, the sign bit's difference of squares is 4 (j + 1)(|y| − j).
    Folding the axis about the middle of its upper half makes the next bit a sign bit.
    """
    blocks, bits, cells = llrs.shape
    scale, gain, weights = _ONE / step, np.float32(4 * step * step), work[2]
    for block in range(blocks):
        for cell in range(cells):
            place = np.uintp(places[block, cell])
            work[0, cell], work[1, cell] = symbols[place].real, symbols[place].imag
            weights[cell] = variances[place]
        for cell in range(cells):
            i, q, variance = work[0, cell] * scale, work[1, cell] * scale, weights[cell]
            weight = gain / (_MIN_VARIANCE if variance < _MIN_VARIANCE else variance)
            finite = np.isfinite(i + q + weight)
            work[0, cell], work[1, cell] = i if finite else _ZERO, q if finite else _ZERO
            weights[cell] = weight if finite else _ZERO
        for bit in range(bits):
            axis, plane = work[bit & 1], llrs[block, bit]
            levels, flag = np.float32(1 << (bits - 1 - bit) // 2), np.uint16(1 << bits - 1 - bit)
            for cell in range(cells):
                size = np.fabs(axis[cell])
                nearest = np.floor(_HALF * size if _HALF * size < levels - _ONE else levels - _ONE)
                llr = np.copysign((nearest + _ONE) * (size - nearest) * weights[cell], axis[cell])
                plane[cell], axis[cell] = -llr if np.uint16(masks[block, cell] & flag) else llr, levels - size


_MASKS, _PLACES, _SYMBOLS = uint16[:, ::1], intp[:, ::1], complex64[::1]
_map_all = compile_cached(_map, void(uint8[:, :, ::1], _MASKS, _PLACES, _SYMBOLS, uint16[::1], _SYMBOLS))
_demap_all = compile_cached(
    _demap, void(_SYMBOLS, float32[::1], _MASKS, _PLACES, float32, float32[:, ::1], float32[:, :, ::1])
)
