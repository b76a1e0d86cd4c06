"""One frame of a stream whose timing is known: cancel, demodulate, estimate, and learn from the decoder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.arrays import Complex, Mask, Real
from testbed.phy.frame import Layout
from testbed.phy.receiver.demodulation import Demodulator, window_advance
from testbed.phy.receiver.estimation import Reception
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.tracking.canceller import Canceller
from testbed.phy.receiver.tracking.channel import ChannelTracker, phasors, symbol_weights
from testbed.phy.receiver.tracking.ring import SampleRing

_MOST_PASSES = 8  # of cancelling, from a first fit in which the source was noise; a tracked frame takes one
_DOUBTFUL = 0.25  # the canceller's expected error over the noise, from which the pilots correct it first
_SETTLED = 0.1  # the share of the pilots' residual that a pass removed, at which no other is made
_NEGLIGIBLE = 0.01  # of the noise: interference between subcarriers that is not worth a second FFT
_CFO_GAIN, _SFO_GAIN = 0.2, 0.1  # the shares of a frame's measured errors that go into the clocks
_DC_MEMORY = 64  # frames; the signal's own mean then leaves −35 dB on the subcarrier at DC
_DC_JUMP = 30.0  # times the power by which the signal's mean scatters


@dataclass(frozen=True)
class Clock:
    """The sender's sample ``sent`` arrives at index ``received``, with this CFO and SFO."""

    sent: int
    received: float
    cfo: float
    sfo: float

    def arrival(self, sent: float) -> float:
        """Give the index at which another sent sample arrives."""
        return self.received + (sent - self.sent) / (1 + self.sfo)


class Tracker:
    """For each frame call ``estimate``, and then ``learn`` with what the decoder made of it.

    Samples are in units of the noise floor, to which ``gain`` brings the priors' powers.
    """

    def __init__(
        self, priors: Mapping[int, LinkPrior], layouts: Mapping[int, Layout], gain: float, ring: SampleRing
    ) -> None:
        self._channel, self._ring = ChannelTracker(priors, layouts, gain), ring
        self._advances = {
            period: window_advance(priors[period].profile, each.format.prefix, each.format.fft_size)[0]
            for period, each in layouts.items()
        }
        self._dc: Complex = np.zeros(1, np.complex64)
        self._dc_frames = 0
        self.cancellation: tuple[float, float] | None = None  # the last frame's own signal, and what it left
        self.own_missing = False

    def restart(self) -> None:
        """Forget the channel, as the timing has been found anew."""
        self._channel.filter.reset()
        self._dc_frames = 0

    def estimate(self, clock: Clock, start: int, period: int, own: Canceller | None) -> Reception:
        """Receive the frame that began at the sender's index ``start``, less the node's ``own`` signal."""
        form = self._channel.grids[period].layout.format
        arrival, pace, advance = clock.arrival(start), 1 + clock.sfo, self._advances[period]
        self._grid = grid = self._channel.begin(period, arrival / form.period)
        times = arrival + (form.starts - advance) / pace
        firsts = np.round(times).astype(int)
        self._clock, self._start, self._first = clock, start, int(firsts[0])
        offsets = (firsts - times) * pace - advance
        self._demodulator = Demodulator(form, clock.cfo, clock.sfo, firsts - self._first, offsets)
        self._tone = phasors(-2 * np.pi * clock.cfo * np.arange(form.fft_size))
        samples = self._ring.read(self._first, int(firsts[-1]) - self._first + form.fft_size)

        self._middles = firsts + form.fft_size / 2
        self._activity = own.activity(self._middles) if own else np.zeros(1)
        self._own, self.own_missing = own if self._activity.any() else None, False
        signal, moved = self._own_signal(samples), np.inf
        for number in range(_MOST_PASSES):
            self._demodulate(samples if signal is None else samples - signal, measure_dc=not number)
            pilots = self._raw.reshape(len(samples), -1).take(grid.places, axis=1)
            residual = self._channel.fit_pilots(pilots * self._pilot_turns())
            usual = grid.noise.is_usual(residual, grid.symbol, grid.subcarrier, grid.counts)
            if self._own is None or number == _MOST_PASSES - 1:
                break
            if not number:
                if usual and self._own.uncertainty(self._activity) < _DOUBTFUL * grid.noise.level:
                    break
            elif moved < _SETTLED * len(grid.symbol):
                break
            self._turn()
            moved = self._teach_canceller(*self._residual([]), flaws=False)
            signal = self._own.signal()
        self._turn()
        self._signal = signal

        unknowns = float(self._channel.filter.absorbed[0]) + (
            self._own.absorbed if self._own and number else 0
        )
        hit, hit_noise = np.zeros(form.symbols, bool), np.empty(0, complex)
        if not usual:
            hit, hit_noise = grid.noise.measure(
                residual, grid.symbol, grid.subcarrier, form.symbols, unknowns
            )
        self._hit, noise = hit, grid.noise.covariance
        assert noise is not None
        return Reception(
            grid.layout,
            self._cells,
            self._channel.channel,
            noise,
            unknowns / len(grid.symbol),
            self._demodulator,
            np.zeros(0),
            None,
            hit,
            hit_noise.reshape(-1, *noise.shape),
            envelopes=grid.moments[:2],
        )

    def learn(self, decoded: Sequence[tuple[Complex, Mask]], *, found: bool) -> Clock:
        """Learn from each stream's ``decoded`` symbols and their mask. Returns the clock for the next frame.

        Unless the frame was ``found``, its pilots may be anything, and only the canceller learns.
        """
        grid, clock, self.cancellation = self._grid, self._clock, None
        sent, known, residual = self._residual(decoded)
        weights = self._weights(known, residual)
        if self._own and self._signal is not None:
            self._teach_canceller(sent, known, residual, weights)
            self._own.accept()
        if not found:
            return clock
        self._channel.learn(residual * weights, sent, weights.sum(axis=1, dtype=float))
        was_new, offsets = self._channel.filter.is_new, self._channel.offsets
        self._channel.accept()
        known[self._hit] = False
        residual *= known
        grid.noise.learn(residual, known.sum(axis=0))
        if self._own and self._signal is not None:
            left = np.vdot(residual, residual).real / max(np.count_nonzero(known), 1)
            self.cancellation = (
                float(np.vdot(self._signal, self._signal).real) / self._signal.shape[1],
                float(left),
            )

        times, form = grid.times[~self._hit], grid.layout.format
        times = times - times.mean()
        turn = times @ offsets.phases[~self._hit] / (times @ times + 1e-9) / (2 * np.pi * form.period)
        elapsed = max(self._start - clock.sent, form.period)
        return Clock(
            self._start,
            clock.arrival(self._start) - offsets.advance,
            clock.cfo + float(turn) * (1.0 if was_new else _CFO_GAIN),
            clock.sfo + _SFO_GAIN * offsets.advance / elapsed,
        )

    def _own_signal(self, samples: Complex) -> Complex | None:
        if self._own is None:
            return None
        self._own.begin(self._first, samples.shape[1])
        if self._own.is_missing(samples, signal := self._own.signal()):
            self._own, self.own_missing = None, True
            return None
        return signal

    def _demodulate(self, samples: Complex, *, measure_dc: bool) -> None:
        """Take each symbol's FFT, after DC and the CFO within the symbol."""
        form, demodulator = self._grid.layout.format, self._demodulator
        if measure_dc:
            self._follow_dc(samples)
        windows = sliding_window_view(samples, form.fft_size, axis=1)[:, demodulator.firsts]
        windows -= self._dc[:, None, None]
        windows *= self._tone
        # Under an SFO a subcarrier lies beside its bin. The spectrum's slope there corrects that.
        beside = demodulator.sfo * form.subcarriers
        if (
            np.pi * beside[-1]
        ) ** 2 / 9 * self._channel.signal_power().mean() > _NEGLIGIBLE * self._grid.noise.level:
            windows[..., [0, -1]] *= 1 - form.fft_size * demodulator.sfo / 2
            ramp = (np.arange(form.fft_size, dtype=np.float32) + 0.5) / form.fft_size - 0.5
            slope = fft.fft(windows * ramp, overwrite_x=True).take(form.subcarriers, axis=-1)
            slope *= (-2j * np.pi * beside).astype(np.complex64)
        else:
            slope = None
        self._spectra = fft.fft(windows, overwrite_x=True)
        self._raw = self._spectra.take(form.subcarriers, axis=-1)
        if slope is not None:
            self._raw += slope
        self._delays = demodulator.offsets + demodulator.sfo * (form.fft_size - 1) / 2
        self._carrier = 2 * np.pi * (demodulator.cfo * demodulator.firsts % 1)
        self._scale = np.float32(np.sqrt(len(form.subcarriers)) / form.fft_size)

    def _follow_dc(self, samples: Complex) -> None:
        count = samples.shape[1]
        change = samples.mean(axis=1) - self._dc
        if np.vdot(change, change).real > _DC_JUMP * np.vdot(samples, samples).real / count**2:
            self._dc_frames = 0
        self._dc_frames = min(self._dc_frames + 1, _DC_MEMORY)
        self._dc = self._dc + change / self._dc_frames

    def _pilot_turns(self) -> Complex:
        grid = self._grid
        angles = self._carrier[grid.symbol] + self._delays[grid.symbol] * grid.ramp[grid.subcarrier]
        return self._scale * phasors(-angles)

    def _turn(self) -> None:
        """Take the carrier, the timing and the fitted offsets off every cell."""
        offsets = self._channel.offsets
        angles = np.outer(-self._delays - offsets.advance, self._grid.ramp)
        self._turns = phasors(angles - (self._carrier + offsets.phases)[:, None])
        self._cells = self._raw * (self._scale * self._turns)

    def _residual(self, decoded: Sequence[tuple[Complex, Mask]]) -> tuple[Complex, Mask, Complex]:
        """Give the symbols that are known, the cells in which all streams' are, and what they leave."""
        grid, shape = self._grid, self._cells.shape[1:]
        sent, known = np.zeros((len(grid.pilots), *shape), np.complex64), grid.layout.format.pilots.copy()
        for stream, symbols in enumerate(sent.reshape(len(sent), -1)):
            symbols[grid.places] = grid.pilots[stream]
            if decoded:
                symbols[grid.data] = decoded[stream][0]
        if decoded:
            known.ravel()[grid.data] = np.logical_and.reduce([mask for _, mask in decoded])
        return sent, known, self._channel.residual(self._cells, sent)

    def _weights(self, known: Mask, residual: Complex) -> Real:
        """Weigh each known cell by the inverse of its noise, and the others by zero."""
        shares = known * self._grid.noise.weights(known.shape[1])
        sums = np.sum((residual.real**2 + residual.imag**2).sum(axis=0) * shares, axis=1) / len(residual)
        return shares * symbol_weights(sums, known.sum(axis=1), len(residual)).astype(np.float32)[:, None]

    def _teach_canceller(
        self,
        sent: Complex,
        known: Mask,
        residual: Complex,
        weights: Real | None = None,
        *,
        flaws: bool = True,
    ) -> float:
        """Turn the weighted residual back into samples, and correct the canceller by them."""
        assert self._own is not None
        form = self._grid.layout.format
        weights = self._weights(known, residual) if weights is None else weights
        noise = 1 / (weights.max(axis=1, keepdims=True) + np.float32(1e-20))
        if not known.all():  # there the wanted signal is noise too
            unknown = self._grid.noise.weights(known.shape[1]) / (noise + self._channel.signal_power())
            weights = np.where(known, weights, unknown.astype(np.float32))
        means = weights.mean(axis=1)
        # The node's own band lies a CFO away from the wanted one, so the other bins count too, unless loud.
        powers = np.mean(self._spectra.real**2 + self._spectra.imag**2, axis=(0, 1)) * self._scale**2
        spectra = self._spectra * (means[:, None] * np.minimum(1, 2 * noise.min() / (powers + 1e-20)))
        spectra[..., form.subcarriers] = residual * (np.conj(self._turns) * (weights / self._scale))
        share = len(form.subcarriers) / form.fft_size
        windows = fft.ifft(spectra, overwrite_x=True)
        windows *= np.conj(self._tone) * np.float32(share)
        firsts = self._demodulator.firsts
        error = np.zeros((len(windows), firsts[-1] + form.fft_size), np.complex64)
        sliding_window_view(error, form.fft_size, axis=1, writeable=True)[:, firsts] = windows
        return self._own.update(
            error, self._middles, self._activity * (means * len(form.subcarriers)), flaws=flaws
        )
