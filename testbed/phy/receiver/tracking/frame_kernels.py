"""The compiled work on all of a frame's samples and cells, with the shapes of ``pilot_kernels``.

F is an FFT's size, and B the number of the canceller's blocks. The inner loops run along rows, so that the
compiler can vectorise them.
"""

from typing import Any

import numpy as np
from numba import boolean, complex64, float32, float64, intp, njit

from testbed.optimize.kernel.caching import compile_cached

_OWN_BINS = np.float32(2)  # times the noise: outside the wanted band, a louder bin weighs less
_FAST = {"fastmath": {"reassoc", "contract", "nsz"}}
_inner = njit(inline="always")


@_inner
def _scaled(value: Any, factor: Any) -> Any:
    """Multiply by a real number, which Numba would first make complex."""
    return np.complex64(complex(value.real * factor, value.imag * factor))


@_inner
def _square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@_inner
def _accumulate(row: Any, time: Any, value: Any, slope: Any) -> None:
    """Add a complex row to one sum, and ``time`` times it to another, as real numbers, which is quicker."""
    source, first, second = row.view(np.float32), value.view(np.float32), slope.view(np.float32)
    for i in range(len(source)):
        first[i] += source[i]
        second[i] += time * source[i]


def _filter_blocks(spectra: Any, response: Any, times: Any, out: Any) -> None:
    """Pass ``spectra`` (N, B, F) through a ``response`` (2, M, N, F) at each of the blocks' ``times``."""
    for m in range(len(out)):
        for b in range(len(times)):
            row, t = out[m, b], times[b]
            for f in range(len(row)):
                row[f] = 0
            for n in range(len(spectra)):
                value, slope, sent = response[0, m, n], response[1, m, n], spectra[n, b]
                for f in range(len(row)):
                    row[f] += (value[f] + _scaled(slope[f], t)) * sent[f]


def _subtract_blocks(samples: Any, blocks: Any, hop: int, left: Any) -> tuple[float, complex]:
    """Fill ``left`` with the ``samples`` (M, time) less a signal s, whose blocks are ``hop`` apart.

    Returns Σ |s|² and Σ s* · left.
    """
    energy, cross = 0.0, 0j
    for m in range(len(samples)):
        for b in range(blocks.shape[1]):
            source, target, signal = samples[m, b * hop :], left[m, b * hop :], blocks[m, b]
            power = real = imaginary = np.float32(0)
            for f in range(min(hop, len(source))):
                target[f] = error = source[f] - signal[f]
                product = error * signal[f].conjugate()
                power, real, imaginary = (
                    power + _square(signal[f]),
                    real + product.real,
                    imaginary + product.imag,
                )
            energy, cross = energy + np.float64(power), cross + complex(real, imaginary)
    return energy, cross


def _correlate_blocks(errors: Any, spectra: Any, times: Any, product: Any, products: Any) -> None:
    """Add Σ tᵒ e x* over the blocks to ``products`` (2, M, N, F), by way of ``product`` (F,)."""
    for m in range(len(errors)):
        for n in range(len(spectra)):
            for b in range(len(times)):
                error, sent = errors[m, b], spectra[n, b]
                for f in range(len(product)):
                    product[f] = error[f] * sent[f].conjugate()
                _accumulate(product, times[b], products[0, m, n], products[1, m, n])


def _cut_windows(samples: Any, dc: Any, firsts: Any, tone: Any, windows: Any) -> None:
    """Fill ``windows`` (M, S, F) with each symbol's samples, less DC, times a ``tone`` (F,)."""
    for m in range(len(samples)):
        offset = dc[m]
        for s in range(len(firsts)):
            source, row = samples[m, firsts[s] :], windows[m, s]
            for f in range(len(tone)):
                row[f] = (source[f] - offset) * tone[f]


def _paste_windows(windows: Any, firsts: Any, tone: Any, samples: Any) -> None:
    """Do the adjoint of ``cut_windows``, into zeros."""
    for m in range(len(samples)):
        for s in range(len(firsts)):
            target, row = samples[m, firsts[s] :], windows[m, s]
            for f in range(len(tone)):
                target[f] = row[f] * tone[f].conjugate()


def _take_cells(spectra: Any, subcarriers: Any, turns: Any, scale: float, phasors: Any, cells: Any) -> None:
    """Fill ``cells`` (M, S, K) as ``take_pilots`` does, and ``phasors`` (S, K) with the factors used."""
    size, half = spectra.shape[2], len(subcarriers) // 2
    for s in range(len(phasors)):
        rate = -2 * np.pi * turns[1, s] / size
        low, high = (
            np.exp(1j * (rate * subcarriers[0] - turns[0, s])),
            np.exp(1j * (rate * subcarriers[half] - turns[0, s])),
        )
        step, row = np.exp(1j * rate), phasors[s]
        for k in range(half):
            row[k], row[half + k], low, high = (
                _scaled(low, scale),
                _scaled(high, scale),
                low * step,
                high * step,
            )
        for m in range(len(cells)):
            for first, origin in ((0, size + subcarriers[0]), (half, subcarriers[half])):
                source, factors, target = spectra[m, s, origin:], row[first:], cells[m, s, first:]
                for k in range(half):
                    target[k] = source[k] * factors[k]


def _place_symbols(data: Any, decoded: Any, pilots: Any, is_pilot: Any, sent: Any, shares: Any) -> None:
    """Fill one stream's ``sent`` (S, K), and clear ``shares`` (S, K) where its data was not ``decoded``."""
    cell = pilot = np.uintp(0)
    for s in range(len(sent)):
        for k in range(sent.shape[1]):
            if is_pilot[s, k]:
                sent[s, k], pilot = pilots[pilot], pilot + np.uintp(1)
            else:
                sent[s, k] = data[cell]
                if not decoded[cell]:
                    shares[s, k] = 0
                cell += np.uintp(1)


def _subtract_cells(
    cells: Any, gains: Any, gain: Any, times: Any, sent: Any, shares: Any, residual: Any, sums: Any
) -> None:
    """Fill ``residual`` (M, S, K). ``sums`` (2, S) gets each symbol's power, and its count of known cells."""
    for s in range(len(times)):
        t, share, power, count = times[s], shares[s], np.float32(0), np.float32(0)
        for m in range(len(cells)):
            row, source = residual[m, s], cells[m, s]
            for k in range(len(row)):
                row[k] = source[k]
            for stream in range(len(sent)):
                value, slope, symbols = gains[0, m, stream], gains[1, m, stream], sent[stream, s]
                for k in range(len(row)):
                    row[k] -= _scaled(value[k] + _scaled(slope[k], t), gain) * symbols[k]
            for k in range(len(row)):
                power += share[k] * _square(row[k])
        for k in range(len(share)):
            count += np.float32(share[k] > 0)
        sums[0, s], sums[1, s] = power / len(cells), count


def _correlate_cells(
    residual: Any, sent: Any, beams: Any, times: Any, shares: Any, weights: Any, by_stream: Any, products: Any
) -> None:
    """Add Σ w tᵒ e x* to ``products`` (2, M, N, K), by way of ``by_stream`` (2, K)."""
    value, slope = by_stream[0], by_stream[1]
    for m in range(len(residual)):
        for stream in range(len(sent)):
            for k in range(len(value)):
                value[k] = slope[k] = 0
            for s in range(len(times)):
                error, symbols, share, t, weight = (
                    residual[m, s],
                    sent[stream, s],
                    shares[s],
                    times[s],
                    np.float32(weights[s]),
                )
                for k in range(len(value)):
                    product = _scaled(error[k] * symbols[k].conjugate(), weight * share[k])
                    value[k] += product
                    slope[k] += _scaled(product, t)
            for order in range(2):
                for n in range(len(beams)):
                    for k in range(len(value)):
                        products[order, m, n, k] += by_stream[order, k] * beams[n, stream, k].conjugate()


def _sum_noise(residual: Any, shares: Any, hit: Any, sums: Any, counts: Any) -> None:
    """Add e eᴴ of the known cells between bursts to the lower triangle of ``sums`` (M, M, K)."""
    for s in range(len(hit)):
        if hit[s]:
            continue
        share = shares[s]
        for k in range(len(share)):
            counts[k] += np.float32(share[k] > 0)
        for a in range(len(residual)):
            for m in range(a + 1):
                row, first, second = sums[a, m], residual[a, s], residual[m, s]
                for k in range(len(row)):
                    row[k] += _scaled(first[k] * second[k].conjugate(), np.float32(share[k] > 0))


def _weigh_spectra(
    spectra: Any,
    residual: Any,
    phasors: Any,
    subcarriers: Any,
    shares: Any,
    weights: Any,
    unknown: Any,
    work: Any,
    totals: Any,
) -> None:
    """Turn ``spectra`` (M, S, F) into the canceller's weighted error. ``totals`` gets each symbol's Σ w.

    ``unknown`` (2, K) has each subcarrier's share and the wanted signal's power, which is noise in a cell
    that is not known. The node's own band lies a CFO away, so the other bins count too. ``work`` is (2, F).
    """
    size, half, outer, inner = spectra.shape[2], len(subcarriers) // 2, work[0], work[1]
    scale = np.float32(_square(phasors[0, 0]))
    for f in range(size):
        outer[f] = 0
    best = 0.0
    for s in range(len(weights)):
        best = max(best, weights[s])
        for m in range(len(spectra)):
            row = spectra[m, s]
            for f in range(size):
                outer[f] += _square(row[f])
    limit = np.float32(_OWN_BINS * len(weights) * len(spectra) / (best * scale))
    for f in range(size):
        outer[f] = limit / max(outer[f], limit)
    for s in range(len(weights)):
        weight, share, total = np.float32(weights[s]), shares[s], np.float32(0)
        for k in range(len(share)):
            inner[k] = (
                weight * share[k]
                if share[k] > 0
                else unknown[0, k] * weight / (np.float32(1) + weight * unknown[1, k])
            )
            total += inner[k]
        totals[s], mean = total, total / np.float32(len(share))
        for m in range(len(spectra)):
            row = spectra[m, s]
            for f in range(size):
                row[f] = _scaled(row[f], mean * outer[f])
            for first, origin in ((0, size + subcarriers[0]), (half, subcarriers[half])):
                source, factors, sizes, target = (
                    residual[m, s, first:],
                    phasors[s, first:],
                    inner[first:],
                    row[origin:],
                )
                for k in range(half):
                    target[k] = _scaled(source[k] * factors[k].conjugate(), sizes[k] / scale)


_ROW, _ROWS, _CUBE, _LINK = complex64[::1], complex64[:, ::1], complex64[:, :, ::1], complex64[:, :, :, ::1]
_INDEX, _SINGLE, _SINGLES, _REAL, _REALS = (
    intp[::1],
    float32[::1],
    float32[:, ::1],
    float64[::1],
    float64[:, ::1],
)
filter_blocks = compile_cached(_filter_blocks, (_CUBE, _LINK, _SINGLE, _CUBE), **_FAST)
subtract_blocks = compile_cached(_subtract_blocks, (_ROWS, _CUBE, intp, _ROWS), **_FAST)
correlate_blocks = compile_cached(_correlate_blocks, (_CUBE, _CUBE, _SINGLE, _ROW, _LINK), **_FAST)
cut_windows = compile_cached(_cut_windows, (_ROWS, _ROW, _INDEX, _ROW, _CUBE), **_FAST)
paste_windows = compile_cached(_paste_windows, (_CUBE, _INDEX, _ROW, _ROWS), **_FAST)
take_cells = compile_cached(_take_cells, (_CUBE, _INDEX, _REALS, float64, _ROWS, _CUBE), **_FAST)
place_symbols = compile_cached(_place_symbols, (_ROW, boolean[::1], _ROW, boolean[:, ::1], _ROWS, _SINGLES))
subtract_cells = compile_cached(
    _subtract_cells, (_CUBE, _LINK, float32, _SINGLE, _CUBE, _SINGLES, _CUBE, _REALS), **_FAST
)
correlate_cells = compile_cached(
    _correlate_cells, (_CUBE, _CUBE, _CUBE, _SINGLE, _SINGLES, _REAL, _ROWS, _LINK), **_FAST
)
sum_noise = compile_cached(_sum_noise, (_CUBE, _SINGLES, boolean[::1], _CUBE, _SINGLE), **_FAST)
weigh_spectra = compile_cached(
    _weigh_spectra, (_CUBE, _CUBE, _ROWS, _INDEX, _SINGLES, _REAL, _SINGLES, _SINGLES, _REAL), **_FAST
)
