"""The compiled work on a frame's pilots. Importing this module loads it from Numba's cache, or compiles it.

Arrays have M receive antennas, N transmit antennas, L streams, S symbols, K subcarriers and P pilots. A
link's ``gains`` are ``(2, M, L, K)``: each stream's response in the middle of the frame, and its slope.
"""

from typing import Any

import numpy as np
from numba import boolean, complex64, float32, float64, intp, njit

from testbed.optimize.kernel.caching import compile_cached

_SCATTER = 3.0  # standard errors by which a symbol's residual may exceed the others' before it weighs less
_SURE = 2.0  # above this signal-to-noise ratio a symbol's pilots give an angle, and below it a small step
_MOST_SURPRISE = 9.0  # of one symbol's phase, so that an outlier does not pass for a walk
_ADAPTATION = 0.4  # how far the logarithm of the walk's variance moves in a frame
_WALK_RANGE = 1e-7, 1.0  # in rad² a symbol
_LEAST_GAIN = 0.05
_inner = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inner
def _square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@_inner
def _phasor(angle: float) -> complex:
    single = np.float32(angle)
    return complex(np.cos(single), np.sin(single))


@_inner
def _weigh(sums: Any, counts: Any, antennas: int, least: float, weights: Any) -> None:
    level = 1e30
    for _ in range(4):  # each pass leaves out more of the loud symbols
        total = cells = 0.0
        for s in range(len(sums)):
            if sums[s] <= 2 * level * counts[s]:
                total, cells = total + sums[s], cells + counts[s]
        level = total / (cells + 1e-9)
    for s in range(len(sums)):
        count = counts[s] + 1e-9
        weights[s] = 1 / (
            max(level, least, sums[s] / count / (1 + _SCATTER / np.sqrt(count * antennas))) + 1e-9
        )


def _weigh_symbols(sums: Any, counts: Any, antennas: int, least: float, weights: Any) -> None:
    """Weigh each symbol by the inverse of its noise, from the residual's power summed over ``counts`` cells.

    Symbols share one level, of at ``least`` so much, unless one stands out of it, as in a burst.
    """
    _weigh(sums, counts, antennas, least, weights)


def _take_pilots(
    spectra: Any, bins: Any, ramp: Any, places: Any, turns: Any, scale: float, pilots: Any
) -> None:
    """Fill ``pilots`` (M, P) from ``spectra``, less each symbol's phase and delay in ``turns`` (2, S)."""
    for p in range(places.shape[1]):
        s, k = places[0, p], places[1, p]
        turn = scale * _phasor(-turns[0, s] - turns[1, s] * ramp[k])
        for m in range(len(pilots)):
            pilots[m, p] = spectra[m, s, bins[k]] * turn


def _expect_pilots(
    response: Any, beams: Any, sent: Any, places: Any, times: Any, gains: Any, expected: Any
) -> None:
    """Fill ``gains`` from the ``response`` (2, M, N, K), and the pilots ``expected`` (M, P) through them."""
    for order in range(2):
        for m in range(gains.shape[1]):
            for stream in range(gains.shape[2]):
                for k in range(gains.shape[3]):
                    gains[order, m, stream, k] = 0
                for n in range(len(beams)):
                    for k in range(gains.shape[3]):
                        gains[order, m, stream, k] += response[order, m, n, k] * beams[n, stream, k]
    for m in range(len(expected)):
        for p in range(places.shape[1]):
            t, k, total = times[places[0, p]], places[1, p], np.complex64(0)
            for stream in range(len(sent)):
                total += (gains[0, m, stream, k] + t * gains[1, m, stream, k]) * sent[stream, p]
            expected[m, p] = total


def _align_pilots(
    pilots: Any,
    expected: Any,
    white: Any,
    places: Any,
    ramp: Any,
    free: bool,
    walk: float,
    work: Any,
    phases: Any,
) -> tuple[float, float, float]:
    """Fit each symbol's phase, and if ``free`` the timing and the gain. ``work`` is (11, S).

    The phases walk by steps of variance ``walk``, and a Rauch–Tung–Striebel smoother follows them.
    Returns the advance in samples, the gain, and a better ``walk``.
    """
    antennas, symbols = len(pilots), len(phases)
    for row in range(len(work)):
        for s in range(symbols):
            work[row, s] = 0
    # Rows: Σ product (2), Σ product × ramp (2), Σ energy × 1, ramp and ramp², power, count, weight, variance.
    for p in range(places.shape[1]):
        s, k = places[0, p], places[1, p]
        product, energy, power = 0j, 0.0, 0.0
        for a in range(antennas):
            seen = known = np.complex64(0)
            for m in range(antennas):
                seen, known = seen + white[a, m, k] * pilots[m, p], known + white[a, m, k] * expected[m, p]
            product, energy, power = (
                product + complex(known.conjugate() * seen),
                energy + _square(known),
                power + _square(seen),
            )
        f = ramp[k]
        for row, value in enumerate(
            (
                product.real,
                product.imag,
                f * product.real,
                f * product.imag,
                energy,
                f * energy,
                f * f * energy,
            )
        ):
            work[row, s] += value
        work[7, s] += power / antennas
        work[8, s] += 1
    for s in range(symbols):
        work[7, s] -= (work[0, s] ** 2 + work[1, s] ** 2) / (work[4, s] + 1e-30) / antennas
        work[8, s] = max(work[8, s] - 1 / antennas, 0.0)
    _weigh(work[7], work[8], antennas, 0.0, work[9])
    size = total = 1e-30
    for s in range(symbols):
        size, total = size + work[9, s] * np.hypot(work[0, s], work[1, s]), total + work[9, s] * work[4, s]

    phase, variance, surprise = 0.0, 10.0, 0.0
    for s in range(symbols):
        turned = complex(work[0, s], work[1, s]) * _phasor(-phase)
        sharpness = 2 * work[9, s] * work[4, s] * (size / total) ** 2 + 1e-9
        if sharpness > 2 * _SURE or (variance > 1 and sharpness > 1):
            step = np.arctan2(turned.imag, turned.real)
        else:
            step = 2 * work[9, s] * size / total * turned.imag / sharpness
        surprise += min(step * step / (variance + 1 / sharpness), _MOST_SURPRISE) - 1 if s else 0.0
        variance = variance / (1 + variance * sharpness)
        phase += variance * sharpness * step
        phases[s], work[10, s], variance = phase, variance, variance + walk
    for s in range(symbols - 2, -1, -1):
        phases[s] += work[10, s] / (work[10, s] + walk) * (phases[s + 1] - phases[s])
    walk = min(max(walk * np.exp(_ADAPTATION * surprise / symbols), _WALK_RANGE[0]), _WALK_RANGE[1])
    if not free:
        return 0.0, 1.0, walk

    plain, ramped, centre, spread = 0j, 0j, 0.0, 0.0
    for s in range(symbols):
        turn = work[9, s] * _phasor(-phases[s])
        plain, ramped = (
            plain + turn * complex(work[0, s], work[1, s]),
            ramped + turn * complex(work[2, s], work[3, s]),
        )
        centre, spread = centre + work[9, s] * work[5, s] / total, spread + work[9, s] * work[6, s]
    gain = max(plain.real / total, _LEAST_GAIN)
    advance = (ramped.imag - centre * plain.imag) / (gain * (spread - centre * centre * total) + 1)
    for s in range(symbols):
        phases[s] -= advance * centre
    return advance, gain, walk


def _subtract_pilots(
    pilots: Any,
    expected: Any,
    places: Any,
    ramp: Any,
    phases: Any,
    advance: float,
    gain: float,
    residual: Any,
) -> None:
    """Fill ``residual`` (M, P) with what is left of the pilots, once their offsets are taken off."""
    for p in range(places.shape[1]):
        turn = _phasor(-phases[places[0, p]] - advance * ramp[places[1, p]])
        for m in range(len(pilots)):
            residual[m, p] = pilots[m, p] * turn - gain * expected[m, p]


def _correlate_pilots(
    residual: Any,
    sent: Any,
    beams: Any,
    places: Any,
    times: Any,
    spectral: Any,
    least: float,
    work: Any,
    products: Any,
) -> None:
    """Add Σ w tᵒ e x* to ``products`` (2, M, N, K). Row 0 of ``work`` (3, S) gets each symbol's Σ w."""
    for s in range(work.shape[1]):
        work[1, s] = work[2, s] = 0
    for p in range(places.shape[1]):
        work[2, places[0, p]] += 1
        for m in range(len(residual)):
            work[1, places[0, p]] += _square(residual[m, p]) * spectral[places[1, p]] / len(residual)
    _weigh(work[1], work[2], len(residual), least, work[0])
    for p in range(places.shape[1]):
        s, k = places[0, p], places[1, p]
        for n in range(len(beams)):
            beamed = np.complex64(0)
            for stream in range(len(sent)):
                beamed += beams[n, stream, k] * sent[stream, p]
            beamed = beamed.conjugate() * np.float32(work[0, s] * spectral[k])
            for m in range(len(residual)):
                products[0, m, n, k] += residual[m, p] * beamed
                products[1, m, n, k] += residual[m, p] * beamed * times[s]
    for s in range(work.shape[1]):
        work[0, s] *= work[2, s]


def _sum_whitened(residual: Any, white: Any, places: Any, sums: Any) -> None:
    """Add each pilot's whitened power to its symbol's sum."""
    for p in range(places.shape[1]):
        for a in range(len(residual)):
            value = np.complex64(0)
            for m in range(len(residual)):
                value += white[a, m, places[1, p]] * residual[m, p]
            sums[places[0, p]] += _square(value)


_ROWS, _CUBE, _LINK = complex64[:, ::1], complex64[:, :, ::1], complex64[:, :, :, ::1]
_PLACES, _REAL, _WORK, _SINGLE = intp[:, ::1], float64[::1], float64[:, ::1], float32[::1]
weigh_symbols = compile_cached(_weigh_symbols, (_REAL, _REAL, intp, float64, _REAL))
take_pilots = compile_cached(_take_pilots, (_CUBE, intp[::1], _REAL, _PLACES, _WORK, float64, _ROWS))
expect_pilots = compile_cached(_expect_pilots, (_LINK, _CUBE, _ROWS, _PLACES, _SINGLE, _LINK, _ROWS))
align_pilots = compile_cached(
    _align_pilots, (_ROWS, _ROWS, _CUBE, _PLACES, _REAL, boolean, float64, _WORK, _REAL)
)
subtract_pilots = compile_cached(
    _subtract_pilots, (_ROWS, _ROWS, _PLACES, _REAL, _REAL, float64, float64, _ROWS)
)
correlate_pilots = compile_cached(
    _correlate_pilots, (_ROWS, _ROWS, _CUBE, _PLACES, _SINGLE, _SINGLE, float64, _WORK, _LINK)
)
sum_whitened = compile_cached(_sum_whitened, (_ROWS, _CUBE, _PLACES, _REAL))
