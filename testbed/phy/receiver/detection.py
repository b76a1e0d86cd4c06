"""Coarse acquisition of a known repeating frame, down to far below the noise.

The capture is correlated with the head of the frame at every lag and on a grid of CFOs. A peak counts if
noise would rarely reach it (a constant false alarm rate test).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from testbed.arrays import Complex, Mask, adjoint, mean_power
from testbed.dsp.alignment import Alignment, carrier
from testbed.dsp.bursts import blanked, runs
from testbed.dsp.periodic import replay
from testbed.dsp.statistics import covariance, whitener, without_dc
from testbed.phy.delay_profile import MAX_DELAY

_FALSE_ALARM = 1e-7  # for each search; a day of packets makes about a million
_MOST_CFOS = 800  # a finer grid would take seconds
_USUAL_BAND = (
    0.5  # of the sample rate; a narrower frame needs a longer template for as many independent values
)
_WEAK_STREAM = 0.1  # of the strongest: a weaker one adds more noise than signal to the search
_UNIQUE = 2.5  # times the next best peak; noise does that less than once in a million searches
_TONE_BLOCK = 16  # samples that are summed before the CFO's error is sought; it turns little in so few


@dataclass(frozen=True)
class CfoSearch:
    """The CFOs to try, in cycles a sample. The default suits a radio that receives itself."""

    centre: float = 0.0
    width: float = 0.0  # to each side
    sfo: float = 0.0  # at the centre
    sfo_per_cfo: float = 0.0  # sample rate over carrier, where one crystal moves both

    def alignment(self, start: float, cfo: float) -> Alignment:
        """The alignment with this CFO, and the SFO that goes with it."""
        return Alignment(start, cfo, self.sfo + (cfo - self.centre) * self.sfo_per_cfo)


def detect(
    samples: Complex, frame: Complex, search: CfoSearch, hit: Mask, head: int = 256, *, quick: bool = False
) -> Alignment | None:
    """Find ``frame`` ``(N, period)`` in ``samples`` ``(M, time)``. None if it does not stand out.

    The first ``head`` samples of its strongest stream are tried first, and more only for a weak signal. If a
    burst has ``hit`` some samples, other parts of the frame are tried too. A ``quick`` search tries only
    the head.
    """
    if not frame.any():  # a converter rounds a very weak frame to zeros
        return None
    received, streams, period = _levelled(samples, hit), _strong_streams(frame), frame.shape[1]
    for length, rows in _templates(streams, search, head):
        if quick and length > head:
            break
        for first in (0, period // 3, 2 * period // 3) if hit.any() and length < period else (0,):
            if abs(search.sfo) * length > 0.1:
                template = replay(fft.fft(streams[-rows:]), length, first, search.sfo)
            else:
                template = np.roll(streams[-rows:], -first, axis=1)[:, :length]
            if found := _strongest_peak(received, template, search):
                place, cfo = found
                # The peak may belong to a copy of the template that began before the capture.
                places = [place, place - received.shape[1]][: 1 + (place + length > received.shape[1])]
                pace = 1 + search.alignment(0, cfo).sfo
                coarse = [search.alignment(first - at * pace, cfo) for at in places]
                return max((_sharpen(received, streams, each, search) for each in coarse), key=itemgetter(0))[
                    1
                ]
    return None


def locate(samples: Complex, history: Complex) -> int | None:
    """Find the index in ``history`` ``(N, time)`` from which ``samples`` ``(M, time)`` stem, without a CFO.

    None unless one place stands out of all the others, as pilots and silences recur in a history.
    """
    size = fft.next_fast_len(history.shape[1] + samples.shape[1])
    if not (energies := np.sum(history.real**2 + history.imag**2, axis=1)).any():
        return None
    lags = fft.ifft(np.conj(fft.fft(samples, size)) * fft.fft(history[energies.argmax()], size))
    powers = np.sum(lags.real**2 + lags.imag**2, axis=0)
    best = powers[place := int(powers.argmax())]
    powers[np.arange(place - 2 * MAX_DELAY, place + 2 * MAX_DELAY) % size] = 0
    if best <= _UNIQUE * powers.max():
        return None
    return place if place < history.shape[1] else place - size


def _levelled(samples: Complex, hit: Mask) -> Complex:
    """Whiten the antennas, and each burst on its own, so that the noise is as strong at every lag."""
    clean = blanked(samples, hit)
    white = whitener(clean) * np.sqrt(1 - hit.mean())
    levelled = white @ clean
    for start, stop in runs(hit):
        burst = white @ without_dc(samples[:, start:stop])
        # Only the burst's own directions shrink, which keeps the frame coherent across its edges.
        powers, beams = np.linalg.eigh(covariance(burst))
        levelled[:, start:stop] = beams / np.sqrt(np.maximum(powers, 1.0)) @ adjoint(beams) @ burst
    return levelled


def _templates(streams: Complex, search: CfoSearch, head: int) -> Iterator[tuple[int, int]]:
    """Yield the lengths and the numbers of streams to correlate, from the quickest to the most sensitive."""
    period = streams.shape[1]
    yield head, 1
    if len(streams) > 1:
        yield head, len(streams)
    powers = np.sum(np.abs(fft.fft(streams[:, : period // 256 * 256].reshape(-1, 256))) ** 2, axis=0)
    narrowness = max(1.0, _USUAL_BAND * 256 * float(powers @ powers / powers.sum() ** 2))
    # The grid of CFOs grows with the template. A wide search gets the longest that it can afford.
    longest = min(period, narrowness * _MOST_CFOS / (4 * min(search.width, 0.5) + 1e-9))
    for length in sorted({int(min(each, longest)) for each in (8 * head, period)}):
        if length > head:
            yield length, len(streams)


def _strong_streams(frame: Complex) -> Complex:
    """The frame's principal components at unit energy, so that their correlations are independent."""
    powers, beams = np.linalg.eigh(frame @ adjoint(frame))
    strong = powers > _WEAK_STREAM * powers[-1]
    return adjoint(beams[:, strong] / np.sqrt(powers[strong])) @ frame


def _strongest_peak(received: Complex, template: Complex, search: CfoSearch) -> tuple[int, float] | None:
    count, length = received.shape[1], template.shape[1]
    spectra = fft.fft((received * carrier(-search.centre, range(count))).astype(np.complex64))
    terms = len(received) * len(template)
    steps = int(np.ceil(min(search.width, 0.5) * 2 * length - 0.5))
    needed = gammainccinv(terms, _FALSE_ALARM / (count * (2 * steps + 1))) / terms
    best, found = needed, None
    # A shift of whole bins is a CFO. The half-bin shifts that a long template needs come from turning it.
    turned = {0: np.conj(fft.fft(template.astype(np.complex64), count))}
    for step in range(-steps, steps + 1):
        halves = round(step * count / length) if 4 * length > count else 2 * round(step * count / length / 2)
        if halves % 2 not in turned:
            turned[1] = np.conj(fft.fft((template * carrier(0.5 / count, range(length))).astype("F"), count))
        products = np.roll(spectra, -(halves // 2), axis=-1)[:, None] * turned[halves % 2]
        lags = fft.ifft(products.reshape(terms, count), overwrite_x=True).view(np.float32)
        squares = np.einsum("ij,ij->j", lags, lags)
        power = squares[::2] + squares[1::2]
        if (ratio := power.max() / power.mean()) > best:
            place = int(power.argmax())
            # A burst that was too weak to mark still raises the noise at its own lags.
            if ratio > needed * mean_power(received.take(place + np.arange(length), axis=1, mode="wrap")):
                best, found = ratio, (place, search.centre + halves / 2 / count)
    return found


def _sharpen(
    received: Complex, streams: Complex, coarse: Alignment, search: CfoSearch
) -> tuple[float, Alignment]:
    """With the frame wiped off, the CFO's error is a tone. Returns its power and the corrected alignment."""
    count = received.shape[1] // _TONE_BLOCK * _TONE_BLOCK
    places = np.round(coarse.start + (1 + coarse.sfo) * np.arange(count)).astype(int) % streams.shape[1]
    wiped = (received[:, :count] * carrier(-coarse.cfo, range(count)))[:, None] * np.conj(streams[:, places])
    blocks = wiped.reshape(-1, count // _TONE_BLOCK, _TONE_BLOCK).sum(axis=-1)
    size = fft.next_fast_len(16 * blocks.shape[1])
    errors = fft.fftfreq(size, _TONE_BLOCK)
    power = np.sum(np.abs(fft.fft(blocks, size)) ** 2, axis=0)
    # A strong frame is detected even outside the search, so every error is tried.
    power = power if search.width else power[:1]
    return float(power.max()), search.alignment(coarse.start, coarse.cfo + float(errors[power.argmax()]))
