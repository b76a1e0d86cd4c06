"""The equaliser's compiled loops. Importing this module loads them from Numba's cache, or compiles them.

A *row* is ``(2, subcarriers)``: the real parts, then the imaginary parts, so that loops over it vectorise.
"""

from typing import Any

import numpy as np
from numba import boolean, complex64, complex128, float32, intp, njit, void

from testbed.optimize.kernel.caching import compile_cached

_LEAST_SINR = np.float32(1e-9)  # of a subcarrier on which the design gives a stream no power
_ONE = np.float32(1)  # Numba would widen plain numbers to double precision
_FUSED = {"contract"}
_compiled = njit(
    error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath=_FUSED
)


def _whiten(noise: Any, channel: Any, beams: Any, work: Any, whitener: Any, gains: Any) -> None:
    """Compute each subcarrier's W = L⁻¹, where L Lᴴ is its ``noise``, and W H B for each term H.

    ``whitener`` (M, M) gets the rows of W's conjugate, and ``gains`` (terms, streams, M) those of W H B.
    """
    terms, width, antennas, senders = channel.shape
    lower, inverse = work[0], work[1]
    for k in range(width):
        for a in range(antennas):
            for b in range(a + 1):
                value = noise[k, a, b]
                for c in range(b):
                    value -= lower[a, c] * np.conj(lower[b, c])
                if b < a:
                    lower[a, b] = value * inverse[b, b]
                else:
                    inverse[a, a] = 1 / np.sqrt(value.real)
            for b in range(a):
                value = 0j
                for c in range(b, a):
                    value -= lower[a, c] * inverse[c, b]
                inverse[a, b] = value * inverse[a, a]
            for b in range(a + 1):
                whitener[a, b, 0, k], whitener[a, b, 1, k] = inverse[a, b].real, -inverse[a, b].imag
        for term in range(terms):
            for stream in range(beams.shape[2]):
                for a in range(antennas):
                    value = 0j
                    for n in range(senders):
                        value += channel[term, k, a, n] * beams[k, n, stream]
                    lower[0, a] = value
                    value = 0j
                    for b in range(a + 1):
                        value += inverse[a, b] * lower[0, b]
                    gains[term, stream, a, 0, k], gains[term, stream, a, 1, k] = value.real, value.imag


@_compiled
def _product(out: Any, a: Any, b: Any, add: bool) -> None:
    """Set a row to conj(a) b, or add that to it."""
    for k in range(out.shape[1]):
        real, imag = a[0, k] * b[0, k] + a[1, k] * b[1, k], a[0, k] * b[1, k] - a[1, k] * b[0, k]
        out[0, k], out[1, k] = (out[0, k] + real, out[1, k] + imag) if add else (real, imag)


@_compiled
def _scale(out: Any, a: Any, factor: Any, add: bool) -> None:
    """Set a row to a multiple of another, or add that to it."""
    for k in range(out.shape[1]):
        real, imag = factor * a[0, k], factor * a[1, k]
        out[0, k], out[1, k] = (out[0, k] + real, out[1, k] + imag) if add else (real, imag)


def _equalise(
    cells: Any,
    whiteners: Any,
    gains: Any,
    envelopes: Any,
    choices: Any,
    starts: Any,
    subcarriers: Any,
    order: Any,
    gone: int,
    subtracted: int,
    sent: Any,
    known: Any,
    columns: Any,
    gram: Any,
    symbols: Any,
    variances: Any,
) -> None:
    """Equalise the last stream in ``order``, one symbol at a time.

    The first ``subtracted`` streams are taken off where they are ``known``, which the first ``gone`` are
    everywhere. ``columns`` is room for [G z], whitened, and ``gram`` for [R y], each with a row to spare.
    """
    (antennas, _, width), streams = cells.shape, len(order)
    received, spare = columns[streams], columns[streams + 1, 0]
    for symbol in range(cells.shape[1]):
        first, last = np.uintp(starts[symbol]), np.uintp(starts[symbol + 1])
        if first == last:
            continue
        for b in range(antennas):
            for k in range(width):
                spare[0, k], spare[1, k] = cells[b, symbol, k].real, cells[b, symbol, k].imag
            for a in range(b, antennas):
                _product(received[a], whiteners[choices[0, symbol], a, b], spare, b > 0)
        for place in range(streams):
            stream, column = order[place], columns[place]
            for a in range(antennas):
                for term in range(len(envelopes)):
                    _scale(
                        column[a],
                        gains[choices[1, symbol] + term, stream, a],
                        envelopes[term, symbol],
                        term > 0,
                    )
            if place < subtracted:
                for cell in range(first, last):
                    at = np.uintp(subcarriers[cell])
                    spare[0, at], spare[1, at] = -sent[stream, cell].real, sent[stream, cell].imag
                for a in range(antennas):
                    _product(received[a], spare, column[a], True)
            if gone <= place < subtracted:
                for cell in range(first, last):
                    if known[stream, cell]:
                        for a in range(antennas):
                            column[a, 0, subcarriers[cell]] = column[a, 1, subcarriers[cell]] = 0

        for i in range(gone, streams):
            for j in range(i, streams + 1):
                for a in range(antennas):
                    _product(gram[i, j], columns[i, a], columns[j, a], a > 0)
        for pivot in range(gone, streams - 1):
            for i in range(pivot + 1, streams):
                power, cross = gram[pivot, pivot, 0], gram[pivot, i]
                for k in range(len(power)):
                    factor = -_ONE / (power[k] + _ONE)
                    spare[0, k], spare[1, k] = factor * cross[0, k], factor * cross[1, k]
                for j in range(i, streams + 1):
                    _product(gram[i, j], spare, gram[pivot, j], True)

        sinrs, matched = gram[streams - 1, streams - 1, 0], gram[streams - 1, streams]
        for k in range(len(sinrs)):
            sinrs[k] = _ONE / (sinrs[k] if sinrs[k] > _LEAST_SINR else _LEAST_SINR)
        for cell in range(first, last):
            at = np.uintp(subcarriers[cell])
            variances[cell] = variance = sinrs[at]
            symbols[cell] = complex(matched[0, at] * variance, matched[1, at] * variance)


_MATRICES, _ROWS_2D, _ROWS_3D = complex128[:, :, ::1], float32[:, :, :, ::1], float32[:, :, :, :, ::1]
whiten = compile_cached(
    _whiten,
    void(_MATRICES, complex128[:, :, :, ::1], _MATRICES, _MATRICES, _ROWS_2D, _ROWS_3D),
    fastmath=_FUSED,
)
equalise = compile_cached(
    _equalise,
    void(
        *(complex64[:, :, ::1], _ROWS_3D, _ROWS_3D, float32[:, ::1], intp[:, ::1], intp[::1], intp[::1]),
        *(intp[::1], intp, intp, complex64[:, ::1], boolean[:, ::1]),
        *(_ROWS_2D, _ROWS_2D, complex64[::1], float32[::1]),
    ),
    fastmath=_FUSED,
)
