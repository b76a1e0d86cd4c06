"""The QAM mapper and demapper, for compiled code.

Both work on bit planes: the first bit of every symbol, then the second, and so on. That is the order of a
codeword before NR's bit interleaver, so no bit has to be moved. Cell c is symbol ``places[c]``, and its label
is scrambled by the low bits of ``masks[c]``.
"""

from typing import Any

import numpy as np

from testbed.phy.coding.vectors import compiled

_MIN_VARIANCE = np.float32(1e-12)  # keeps the LLRs of noiseless symbols finite
_ZERO, _HALF, _ONE = map(np.float32, (0, 0.5, 1))  # Numba would widen plain numbers to double precision


@compiled
def map_block(planes: Any, masks: Any, places: Any, points: Any, labels: Any, symbols: Any) -> None:
    """Scramble and map bit planes, and write the ``points`` to their places in ``symbols``."""
    cells = len(places)
    for cell in range(cells):
        labels[cell] = 0
    for start in range(0, len(planes), cells):
        for cell in range(cells):
            labels[cell] += labels[cell] + planes[np.uintp(start + cell)]
    for cell in range(cells):
        symbols[np.uintp(places[cell])] = points[np.uintp((labels[cell] ^ masks[cell]) & (len(points) - 1))]


@compiled
def demap_block(
    symbols: Any, variances: Any, masks: Any, places: Any, bits: int, work: Any, llrs: Any
) -> None:
    """Demap and descramble symbols into planes of max-log LLRs. ``work`` is room for three numbers a cell.

    The levels of each axis are odd multiples of a step. In steps, if the nearest level is 2j + 1, the sign
    bit's difference of squares is 4 (j + 1)(|y| − j). Folding the axis about the middle of its upper half
    makes the next bit a sign bit.
    """
    cells, squared_step = len(places), 1.5 / ((1 << bits) - 1)
    scale, gain = np.float32(1 / np.sqrt(squared_step)), np.float32(4 * squared_step)
    real, imag, weights = work, work[cells:], work[2 * cells :]
    for cell in range(cells):
        place = np.uintp(places[cell])
        real[cell], imag[cell], weights[cell] = symbols[place].real, symbols[place].imag, variances[place]
    for cell in range(cells):
        i, q, variance = real[cell] * scale, imag[cell] * scale, weights[cell]
        weight = gain / (_MIN_VARIANCE if variance < _MIN_VARIANCE else variance)
        finite = np.isfinite(i + q + weight)
        real[cell], imag[cell] = i if finite else _ZERO, q if finite else _ZERO
        weights[cell] = weight if finite else _ZERO
    for bit in range(bits):
        axis, plane = imag if bit & 1 else real, llrs[bit * cells :]
        levels, flag = np.float32(1 << (bits - 1 - bit) // 2), np.uint16(1 << bits - 1 - bit)
        for cell in range(cells):
            size = np.fabs(axis[cell])
            nearest = np.floor(_HALF * size if _HALF * size < levels - _ONE else levels - _ONE)
            llr = np.copysign((nearest + _ONE) * (size - nearest) * weights[cell], axis[cell])
            plane[cell], axis[cell] = -llr if np.uint16(masks[cell] & flag) else llr, levels - size
