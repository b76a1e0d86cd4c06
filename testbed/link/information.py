"""The effective SINR: the flat SNR at which each QAM carries as much as it does with a set of SINRs.

Importing this module compiles its loops, or loads them from Numba's cache.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import float32, float64, int32, intp, uint32, void

from testbed.arrays import Real, contiguous
from testbed.optimize.kernel.caching import compile_cached
from testbed.phy.coding import QAM_BITS
from testbed.phy.coding.qam import constellation

_STEP_DB, _LOWEST_DB, _POINTS = 0.05, -40.0, 1800  # the grid to which SINRs are rounded
_STEPS_IN_LOG = 10 / math.log(10) / _STEP_DB
# Positive floats sort as their bits do. The top 17 give 256 bins in an octave, each at most 0.017 dB wide.
_BIN_SHIFT, _OCTAVE_BINS, _OCTAVES = 15, 256, 60
_FIRST_BIN = int(np.float32(2 ** (-_OCTAVES / 2)).view(np.uint32)) >> _BIN_SHIFT
_BIN_SINRS = (
    ((2 * (_FIRST_BIN + np.arange(_OCTAVES * _OCTAVE_BINS)) + 1) << _BIN_SHIFT - 1)
    .astype(np.uint32)
    .view(np.float32)
)
_BIN_LOGS = np.log(_BIN_SINRS)


def summarise(sinrs: Real, power: float, logs: Real) -> float:
    """Fill ``logs`` with the natural logarithms of evenly spaced quantiles of the SINRs. NaN counts as zero.

    Returns the level in dB: the flat SINR at which Gaussian codes carry as much, per unit of ``power``.
    """
    counts = np.zeros(len(_BIN_SINRS), np.int32)
    nats = _quantiles(
        contiguous(sinrs, np.float32).view(np.uint32), power, _BIN_SINRS, _BIN_LOGS, counts, logs
    )
    return 10 * math.log10(math.expm1(nats) + 1e-9)


def effective_sinrs_db(logs: Real, gains: Sequence[float], margin_db: float) -> Real:
    """Compute the effective SINR for each of ``QAM_BITS``, after taking a margin off every SINR.

    ``logs`` are natural logarithms of SINRs, in single precision. It has a row for each of the ``gains``,
    which multiplies its SINRs, or leaves it out if it is zero.
    """
    found = np.empty(len(QAM_BITS))
    _effective(logs, np.array(gains, float), margin_db, _TABLE, np.zeros(_POINTS, np.intp), found)
    return found


def _tabulate() -> Real:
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


def _quantiles_all(bits: Any, power: float, sinrs: Any, bin_logs: Any, counts: Any, logs: Any) -> float:
    """Count the SINRs into bins, which is quicker than a sort. Returns the mean ln(1 + SINR / power)."""
    top = len(counts) - 1
    place = top
    for value in bits:
        own = min(max(int(value >> _BIN_SHIFT) - _FIRST_BIN, 0), top) if value <= 0x7F800000 else 0
        counts[np.uintp(own)] += 1
        place = min(place, own)
    nats, product, passed = 0.0, 1.0, counts[place]
    for quantile in range(len(logs)):
        while 2 * len(logs) * passed <= (2 * quantile + 1) * len(bits) and place < top:
            place += 1
            passed += counts[np.uintp(place)]
        logs[quantile] = bin_logs[np.uintp(place)]
        product *= 1 + sinrs[np.uintp(place)] / power
        if product > 1e200:  # one logarithm serves many factors
            nats, product = nats + np.log(product), 1.0
    return float(nats + np.log(product)) / len(logs)


_TABLE = _tabulate()
_ROW = float32[::1]
_quantiles = compile_cached(_quantiles_all, float64(uint32[::1], float64, _ROW, _ROW, int32[::1], _ROW))
_effective = compile_cached(
    _effective_all, void(float32[:, ::1], float64[::1], float64, float64[:, ::1], intp[::1], float64[::1])
)
