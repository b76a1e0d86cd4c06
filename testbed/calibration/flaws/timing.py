"""Finds a capture's breaks and clock offset from the delay and gain of each short block, without a lock."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy  # loads scipy.signal, which takes a second, only for a recording that needs it
from scipy import fft

from testbed.arrays import Complex, Index, Real, usual_power
from testbed.calibration.cancel.choice import first_guess
from testbed.calibration.sync.acquisition import acquire, between_silences
from testbed.calibration.sync.locking import Follower, nmse_of
from testbed.calibration.sync.pairs import Pair, Sent
from testbed.dsp.alignment import MAX_SFO, carrier
from testbed.dsp.statistics import without_dc

STEP = 64  # samples in a block: buffers of 256 still hold several
_FINE = 8  # delays to a sample
_NEAR = np.arange(-2 * _FINE, 2 * _FINE + 1)
_SEEDS, _SEED_SAMPLES, _SEED_LAGS = 8, 256, 12  # short stretches, so that one fits between breaks
_LOUD = 0.1  # of the usual block's power; a weaker block gives no steady delay
_LEAST_MISFIT = 0.02  # what the grid of delays and a block's own CFO and SFO may leave
_MAX_MISFIT = 0.3  # a block at a wrong delay leaves far more
_MAX_SEARCHED = 1 << 25  # samples of the template, over all the searches for a lost signal
_TRACED = 1 << 17  # samples of tx and of rx, which bounds the time
_FAR_TRACED, _FAR_STRETCH, _FAR_SHARE = 1 << 14, 512, 0.1  # samples, samples, a share far above chance
# Steps that keep a stretch within a third of a sample, up to 5 %, and the ratios of small whole numbers.
_RATIOS = sorted(
    {Fraction(400 + n, 400) for n in range(-20, 21)}
    | {Fraction(p, q) for p in range(1, 6) for q in range(1, 6)}
)
_LEAST_SLIP = 0.6  # samples: a lost sample moves the delay by a whole one
_LEAST_JUMP = 0.1  # radians or nepers; a smaller jump leaves under −26 dB
_OUTLIER = 8.0  # times the median change between neighbouring blocks: over five standard deviations
_PLACE_ERROR = 8  # samples by which the channel's own memory may blur a jump
_BREAKS = {
    "slip": "samples are missing or repeated in rx {}, as when separate buffers are joined: "
    "capture in one buffer, or give a single one",
    "phase": "the phase of rx jumps {}, as when each packet or buffer starts at its own phase: "
    "send and capture without a restart, or give a single packet",
    "gain": "the gain of rx jumps {}, as when automatic gain control acts: set the gain by hand",
}


@dataclass(frozen=True)
class Trace:
    """In the block that begins at ``starts[b]``, received[t] ≈ ``gains[b]`` · template(t + ``lags[b]``).

    Blocks that are silent, or that the template does not explain, are left out.
    """

    received: Complex  # without its CFO
    template: Complex  # the sent frame through the channel, at ``_FINE`` times the sample rate
    loud: Index  # the starts of all blocks that are not silent
    starts: Index
    lags: Real
    gains: Complex
    misfits: Real  # the share of each block's power that is left

    @property
    def period(self) -> int:
        """The template's length in samples, which ``lags`` wrap around."""
        return len(self.template) // _FINE

    def boundary(self, before: int, after: int) -> int:
        """The sample at which the model of one block gives way to that of a later one, by least squares."""
        times = np.arange(self.starts[before], self.starts[after] + STEP)
        early, late = (
            np.abs(self.received[times] - self.gains[at] * _read(self.template, times, self.lags[at])) ** 2
            for at in (before, after)
        )
        return int(times[np.argmin(np.cumsum(early - late))]) + 1


def _trace(tx: Complex, received: Complex) -> Trace | None:
    """Follow the frame ``tx`` ``(N, time)`` through one channel ``(time,)``. None if it is nowhere.

    The channel is fitted on one short stretch. Each block then takes the delay d that maximises
    |Σₙ y[n] s*(n + d)|² / (Σₙ |y[n]|² Σₙ |s(n + d)|²), with s the frame through that channel.
    """
    received = without_dc(received.astype(complex))
    power = received[: len(received) // STEP * STEP].reshape(-1, STEP).var(axis=1)
    loud = STEP * np.flatnonzero(power > _LOUD * usual_power(power))
    if not len(loud) or (seed := _seed(Sent(tx, repeats=True), received, loud)) is None:
        return None
    spectrum, cfo, nmse = seed
    received = received * carrier(-cfo, range(len(received)))
    template = scipy.signal.resample(spectrum, _FINE * len(spectrum), domain="freq")
    most = _tolerance(nmse)
    searches, lag, found = _MAX_SEARCHED // len(spectrum), 0.0, []
    for start in loud:
        times = np.arange(start, start + STEP)
        misfit, near, gain = _nearest(template, received[times], times, lag)
        if misfit > most:
            if not searches:
                break
            searches -= 1
            peak = np.abs(fft.ifft(spectrum * np.conj(fft.fft(received[times], len(spectrum))))).argmax()
            misfit, near, gain = _nearest(template, received[times], times, float(peak - start))
        if misfit <= most:
            lag = near
            found.append((start, lag, gain, misfit))
    # Scattered blocks may match by chance, or because other packets have the same preamble.
    if len(found) < 4 or len(found) < np.ptp(np.searchsorted(loud, [found[0][0], found[-1][0]])) / 2:
        return None
    return Trace(received, template, loud, *map(np.array, zip(*found, strict=True)))


def _tolerance(nmse: float) -> float:
    return float(np.clip(4 * nmse, _LEAST_MISFIT, _MAX_MISFIT))


def _seed(sent: Sent, received: Complex, loud: Index) -> tuple[Complex, float, float] | None:
    """The DFT of the frame through the channel, the CFO and the NMSE, on the stretch that fits best."""
    count, fits = max(_SEED_SAMPLES, STEP * len(sent.samples)), []
    # Uneven steps, so that the stretches cannot all straddle the ends of equal buffers.
    for first in np.unique(loud[(np.arange(_SEEDS) * 0.618 % 1 * len(loud)).astype(int)]):
        part = received[None, min(first, max(0, len(received) - count)) :][:, :count]
        if found := acquire(Sent(sent.samples, repeats=False), part):
            follower = Follower(sent, part, _SEED_LAGS)
            whole = follower.pair(found.alignment, range(part.shape[1]))
            fits.append(follower.settle(whole, first_guess(_SEED_LAGS)))
    if not fits:
        return None
    pair, cancelled = min(fits, key=lambda settled: nmse_of(settled[1]))
    if nmse_of(cancelled) > _MAX_MISFIT:
        return None
    response = cancelled.structure.response(
        cancelled.coefficients, len(sent.samples), fft.fftfreq(sent.length)
    )
    spectrum = np.sum(response[:, 0].T * fft.fft(without_dc(sent.samples.astype(complex))), axis=0)
    return spectrum, pair.alignment.cfo, nmse_of(cancelled)


def _nearest(template: Complex, block: Complex, times: Index, lag: float) -> tuple[float, float, complex]:
    """The share of a block that the best delay near ``lag`` leaves, that delay, and the gain at it."""
    lags = lag + _NEAR / _FINE
    candidates, block = without_dc(_read(template, times, lags[:, None])), without_dc(block)
    products, energies = np.conj(candidates) @ block, np.sum(np.abs(candidates) ** 2, axis=1) + 1e-200
    best = int(np.argmax(np.abs(products) ** 2 / energies))
    misfit = 1 - abs(products[best]) ** 2 / (energies[best] * np.vdot(block, block).real)
    return float(misfit), float(lags[best]), complex(products[best] / energies[best])


def _read(template: Complex, times: Index, lag: float | Real) -> Complex:
    return template[np.rint(_FINE * (times + lag)).astype(int) % len(template)]


@dataclass(frozen=True)
class Timing:
    """The SFO of a capture, and the samples at which each kind of break occurs."""

    sfo: float
    breaks: dict[str, list[int]]
    nmse: float  # of the usual block, with its own delay and gain

    def clock_fault(self, pair: Pair | None) -> str | None:
        """What to say of an SFO that is beyond any crystal, unless ``pair`` has followed it."""
        if abs(self.sfo) <= MAX_SFO or (pair and abs(pair.alignment.sfo / self.sfo - 1) < 0.2):
            return None
        multiple = max(1 + self.sfo, 1 / (1 + self.sfo))
        if round(multiple) > 1 and abs(multiple - round(multiple)) < 0.01:
            longer, shorter = ("tx", "rx") if self.sfo > 0 else ("rx", "tx")
            return (
                f"{longer} has {multiple:.0f} samples for each one of {shorter}. Either it is a raw file "
                "whose interleaved channels must be counted in --raw-channels, or the sample clocks differ "
                "by that factor: then resample tx to the rate of rx"
            )
        ppm = float(f"{1e6 * abs(self.sfo / (1 + self.sfo)):.2g}")  # of the rate of tx
        return (
            f"the sample clocks of tx and rx differ by about {ppm:,.0f} ppm "
            f"(rx is {'slower' if self.sfo > 0 else 'faster'}), and at most {1e6 * MAX_SFO:.0f} ppm is "
            "followed: set both radios to one sample rate, or resample tx to the rate of rx"
        )

    def within(self, span: range) -> bool:
        """Whether a break lies well inside ``span``."""
        return any(at in span[STEP:-STEP] for places in self.breaks.values() for at in places)

    def break_fault(self) -> str | None:
        """What to say of the commonest kind of break."""
        kind = max(self.breaks, key=lambda kind: len(self.breaks[kind]), default=None)
        return _BREAKS[kind].format(_where(self.breaks[kind])) if kind else None


def find_timing(tx: Complex, rx: Complex, pair: Pair | None) -> Timing | None:
    """Trace the loudest channel of ``rx`` around the locked ``pair``, or else from where it begins."""
    first = max(0, int(pair.times[pair.count // 2]) - _TRACED // 2) if pair else between_silences(rx).start
    if tx.shape[1] > _TRACED:
        at = max(0, round(first + pair.alignment.start)) % tx.shape[1] if pair else 0
        tx = tx[:, min(at, tx.shape[1] - _TRACED) :][:, :_TRACED]
    rx = rx[:, first : first + _TRACED]
    found = _trace(tx, rx[int(rx.var(axis=1).argmax())])
    if found is None or not (np.diff(found.starts) == STEP).any():
        return None
    steps = np.diff(found.starts) / STEP
    moves = (np.diff(found.lags) + found.period / 2) % found.period - found.period / 2
    ratios = np.log(found.gains[1:] / found.gains[:-1])
    drift, slipped = _trend(moves, steps, _LEAST_SLIP)
    turn = np.angle(np.sum(np.exp(1j * ratios.imag[steps == 1])))
    _, turned = _trend(np.angle(np.exp(1j * (ratios.imag - turn * steps))), steps, _LEAST_JUMP)
    _, scaled = _trend(ratios.real, steps, _LEAST_JUMP)
    # Packets may rightly be sent at uneven times, which matters only if none of them serves alone.
    in_silence = (np.diff(np.searchsorted(found.loud, found.starts)) < steps) & (pair is not None)
    kinds = {"slip": slipped & ~in_silence, "gain": scaled & ~slipped, "phase": turned & ~slipped & ~scaled}
    breaks = {
        kind: [first + at for at in _places(found, jumps)] for kind, jumps in kinds.items() if jumps.any()
    }
    # Over less than a sample, the grid of delays would pass for an SFO.
    return Timing(
        drift / STEP if abs(drift) * len(steps) > 1 else 0.0, breaks, float(np.median(found.misfits))
    )


def find_far_clock(tx: Complex, rx: Complex) -> Timing | None:
    """The SFO of a capture whose sample rate is so far off that not even a short stretch matches.

    A stretch is resampled by each likely ratio and correlated. The best ratio must then survive a trace.
    """
    first = between_silences(rx).start
    tx, row = tx[:, :_FAR_TRACED], rx[int(rx[:, first : first + _FAR_TRACED].var(axis=1).argmax()), first:]

    def resampled(ratio: Fraction, count: int) -> Complex:
        return scipy.signal.resample_poly(row[: int(count / ratio)], ratio.numerator, ratio.denominator)[None]

    def share(ratio: Fraction) -> float:
        found = acquire(Sent(tx, repeats=False), resampled(ratio, 2 * _FAR_STRETCH)[:, -_FAR_STRETCH:])
        return found.share if found else 0.0

    if len(row) < 4 * _FAR_STRETCH:
        return None
    ratio = max(_RATIOS, key=share)
    if share(ratio) < _FAR_SHARE or (timing := find_timing(tx, resampled(ratio, _FAR_TRACED), None)) is None:
        return None
    return Timing(float(ratio) * (1 + timing.sfo) - 1, {}, timing.nmse)


def _trend(changes: Real, steps: Real, least: float) -> tuple[float, np.ndarray]:
    """The steady change from block to block, and which changes stand out from it."""
    adjacent = changes[steps == 1]
    deviations = np.abs(adjacent - np.median(adjacent))
    limit = max(least, _OUTLIER * float(np.median(deviations)))
    steady = adjacent[deviations <= limit]
    # Over blocks that were left out, the trend's own error adds up.
    doubt = 4 * steady.std() / np.sqrt(len(steady)) * (steps - 1)
    return float(steady.mean()), np.abs(changes - steady.mean() * steps) > limit + doubt


def _places(found: Trace, jumps: np.ndarray) -> list[int]:
    """A jump inside a block shows on both sides of it, so neighbouring ones count once."""
    runs = np.flatnonzero(np.diff(jumps, prepend=False, append=False)).reshape(-1, 2)
    return [found.boundary(before, after) for before, after in runs]


def _where(places: list[int]) -> str:
    gaps = np.diff(places)
    if len(gaps) > 1:
        # A jump that happens to be small is missed, which leaves a multiple of the spacing.
        spacing = np.quantile(gaps, 0.4, method="lower")
        counts = np.rint(gaps / spacing)
        regular = (counts > 0) & (np.abs(gaps - counts * spacing) <= _PLACE_ERROR * counts)
        if regular.mean() > 0.7:
            return f"every {round(gaps[regular].sum() / counts[regular].sum()):,} samples"
    more = f" and {len(places) - 3:,} more places" if len(places) > 3 else ""
    return f"near sample {' and '.join(f'{at:,}' for at in places[:3])}{more}"
