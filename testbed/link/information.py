"""The effective SINR: the flat SNR at which each QAM carries as much as it does with a set of SINRs.

Importing this module compiles its loop, or loads it from Numba's cache.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import float32, float64, intp, void

from testbed.arrays import Real
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding import QAM_BITS
from testbed.phy.coding.qam import constellation

_STEP_DB, _LOWEST_DB, _POINTS = 0.05, -40.0, 1800  # the grid to which SINRs are rounded
_STEPS_IN_LOG = 10 / math.log(10) / _STEP_DB


def effective_sinrs_db(logs: Real, gains: Sequence[float], margin_db: float) -> Real:
    """Compute the effective SINR for each of ``QAM_BITS``, after taking a margin off every SINR.

    ``logs`` are natural logarithms of SINRs, in single precision. It has a row for each of the ``gains``,
    which multiplies its SINRs, or leaves it out if it is zero.
    """
    found = np.empty(len(QAM_BITS))
    _effective(logs, np.array(gains, float), margin_db, _table(), np.zeros(_POINTS, np.intp), found)
    return found


@cache
def _table() -> Real:
    """Tabulate the mutual information on the grid, ``(QAM_BITS, points)``."""
    grid_db = _LOWEST_DB + _STEP_DB * np.arange(_POINTS)
    return np.array([np.interp(grid_db, *_information(bits)) for bits in QAM_BITS])


def _information(bits_per_symbol: int) -> tuple[Real, Real]:
    """Tabulate Σ I(bit; y) against the SNR in dB, up to saturation, by Gauss–Hermite quadrature."""
    levels, first = np.unique(constellation(bits_per_symbol).real, return_index=True)
    labels = first[:, None] >> np.arange(1, bits_per_symbol, 2) & 1
    agree = (labels[:, None] == labels).astype(float)  # (sent, candidate, bit)
    nodes, weights = np.polynomial.hermite.hermgauss(24)
    grid_db = np.arange(-40, 3 * bits_per_symbol + 8, 0.5)
    information = np.empty(len(grid_db))
    for index, snr_db in enumerate(grid_db):
        distances = 10 ** (snr_db / 20) * (levels[:, None, None] - levels) + nodes[:, None]
        likelihoods = np.exp(-np.minimum(distances**2, 100))  # (sent, node, candidate)
        doubt = np.log2(likelihoods.sum(axis=2, keepdims=True) / (likelihoods @ agree))
        information[index] = bits_per_symbol - 2 * doubt.sum(axis=2).mean(axis=0) @ weights / np.sqrt(np.pi)
    return grid_db, information


def _effective_all(logs: Any, gains: Any, margin_db: float, table: Any, counts: Any, found: Any) -> None:
    first, last, total, top = _POINTS, 0, 0, _POINTS - 1
    for row in range(len(gains)):
        if gains[row] > 0:
            origin = _STEPS_IN_LOG * np.log(gains[row]) - _LOWEST_DB / _STEP_DB + 0.5
            for value in logs[row]:
                place = value * _STEPS_IN_LOG + origin
                point = int(min(place, top)) if place > 0 else 0
                counts[np.uintp(point)] += 1
                first, last = min(first, point), max(last, point)
            total += logs.shape[1]
    shift = min(max(-margin_db / _STEP_DB, -_POINTS), _POINTS)
    steps, fraction = int(np.floor(shift)), shift - np.floor(shift)
    for order in range(len(table)):
        information, mean = table[order], 0.0
        for point in range(first, last + 1):
            below = information[min(max(point + steps, 0), top)]
            mean += counts[point] * (
                below + fraction * (information[min(max(point + steps + 1, 0), top)] - below)
            )
        mean, low, high = min(max(mean / total, information[0]), information[top]), 0, top
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if information[middle] < mean else (low, middle)
        flat = low + (mean - information[low]) / (information[high] - information[low])
        # Where the information has saturated, the lowest SINR says more.
        found[order] = _LOWEST_DB + max(_STEP_DB * flat, _STEP_DB * first - margin_db)


_effective = compile_cached(
    _effective_all, void(float32[:, ::1], float64[::1], float64, float64[:, ::1], intp[::1], float64[::1])
)
