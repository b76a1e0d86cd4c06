"""Gray QAM of unit mean power with the labels of 5G NR (3GPP TS 38.211), and soft demapping."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex, Index, Real, contiguous
from testbed.errors import InputError
from testbed.phy.coding.bits import as_bits

QAM_BITS = (2, 4, 6, 8, 10)


def qam_map(bits: ArrayLike, bits_per_symbol: int) -> Complex:
    """Map bits (..., count × bits_per_symbol) to symbols (..., count). Even bits set I, and odd bits Q.

    >>> qam_map([0, 0, 0, 0, 1, 0, 1, 1], 4) * np.sqrt(10)
    array([ 1.+1.j, -3.+3.j])
    """
    return constellation(bits_per_symbol).take(qam_labels(bits, bits_per_symbol))


def qam_labels(bits: ArrayLike, bits_per_symbol: int) -> Index:
    """Read each symbol's bits as a number, with the first as the most significant."""
    values = as_bits(bits)
    if values.shape[-1] % bits_per_symbol:
        raise InputError(f"{values.shape[-1]} bits do not fill whole symbols of {bits_per_symbol}")
    labels = values[..., ::bits_per_symbol].astype(np.uint16)
    for bit in range(1, bits_per_symbol):
        labels += labels
        labels += values[..., bit::bits_per_symbol]
    return labels


def qam_demap(symbols: ArrayLike, noise_variance: ArrayLike, bits_per_symbol: int) -> Real:
    """Demap unbiased symbols (..., count) to max-log LLRs ln(P(0) / P(1)), (..., count × bits_per_symbol).

    LLR = (min |y − x₁|² − min |y − x₀|²) / σ², over the points x₁ and x₀ whose bit is 1 and 0. The complex
    noise variance σ² is one number or one for each symbol. Where a symbol or its variance is not finite, the
    LLRs are zero.

    >>> qam_demap([(1 - 1j) / np.sqrt(2)], 0.5, 2).round(3)
    array([ 4., -4.], dtype=float32)
    """
    from testbed.phy.coding.kernels import kernel  # Numba is slow to import

    constellation(bits_per_symbol)  # which checks it
    received, variance = np.atleast_1d(symbols), np.asarray(noise_variance)
    if variance.dtype.kind not in "iuf" or (variance < 0).any():
        raise InputError("a noise variance must be real and not negative")
    try:
        variance = np.broadcast_to(variance, received.shape)
    except ValueError:
        raise InputError(f"variances of shape {variance.shape} do not fit symbols {received.shape}") from None
    with np.errstate(over="ignore"):  # what single precision cannot hold is not finite
        flat = contiguous(received, np.complex64).ravel(), contiguous(variance, np.float32).ravel()
    count, planes = received.size, np.empty((bits_per_symbol, received.size), np.float32)
    work = np.empty(3 * count, np.float32)
    kernel("demap")(
        *flat, np.zeros(count, np.uint16), np.arange(count), bits_per_symbol, work, planes.ravel()
    )
    llrs = np.stack(list(planes), axis=-1)  # faster than a transposed copy
    return llrs.reshape(*received.shape[:-1], received.shape[-1] * bits_per_symbol)


@cache
def constellation(bits_per_symbol: int) -> Complex:
    """Return the points, indexed by their labels with the first bit as the most significant."""
    step = _half_spacing(bits_per_symbol)
    signs = 1 - 2 * (np.arange(1 << bits_per_symbol) >> np.arange(bits_per_symbol)[::-1, None] & 1)
    axes = signs[-2:]
    for depth in range(1, bits_per_symbol // 2):
        axes = signs[-2 * depth - 2 : -2 * depth] * (2**depth - axes)
    return step * (axes[0] + 1j * axes[1])


def _half_spacing(bits_per_symbol: int) -> float:
    if bits_per_symbol not in QAM_BITS:
        raise InputError(
            f"bits_per_symbol = {bits_per_symbol}: expected one of {QAM_BITS}, for 4- to 1024-QAM"
        )
    return (1.5 / (2**bits_per_symbol - 1)) ** 0.5
