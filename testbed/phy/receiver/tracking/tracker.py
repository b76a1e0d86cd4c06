"""One frame of a stream whose timing is known: cancel, demodulate, estimate, and learn from the decoder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Mask, Real
from testbed.dsp.alignment import carrier
from testbed.phy.frame import Layout
from testbed.phy.receiver.demodulation import Demodulator
from testbed.phy.receiver.estimation import Reception
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.tracking import frame_kernels, pilot_kernels
from testbed.phy.receiver.tracking.canceller import Canceller
from testbed.phy.receiver.tracking.channel import ChannelTracker
from testbed.phy.receiver.tracking.modes import Units
from testbed.phy.receiver.tracking.ring import SampleRing

_MOST_PASSES = 8  # of cancelling, from a first fit in which the source was noise; a tracked frame takes one
_DOUBTFUL = 0.25  # the canceller's expected error over the noise, from which the pilots correct it first
_EXACT, _LONGEST_REST = 0.02, 3.5  # under that error it need not learn, for so many frames: it costs 0.1 dB
_SETTLED = 0.1  # the share of the pilots' residual that a pass removed, at which no other is made
_WALK_REMOVED = 0.07  # of the variance of a walk's step, which puts a sixth of that between the subcarriers
_NEGLIGIBLE = 0.02  # of the noise: interference between subcarriers that is not worth a second FFT
_CFO_GAIN, _SFO_GAIN = 0.2, 0.1  # the shares of a frame's measured errors that go into the clocks
_SLIP, _DRIFTING_FRAMES = 0.35, 8  # samples: far more than noise or a tracked SFO gives within so many frames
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
    """For each frame call ``estimate``, and then ``learn`` with what the decoder made of it."""

    def __init__(
        self, priors: Mapping[int, LinkPrior], layouts: Mapping[int, Layout], units: Units, ring: SampleRing
    ) -> None:
        self._channel, self._ring = ChannelTracker(priors, layouts, units), ring
        self._dc, self._dc_frames = np.zeros(ring.rows, np.complex64), 0
        self._signal_power = 0.0  # on a cell, in the last frame
        self.cancellation: tuple[float, float] | None = None  # the last frame's own signal, and what it left
        self.own_missing = False

    def restart(self, *, warm: bool) -> None:
        """Take up a timing that has been found anew, with the taps from before the gap if ``warm``."""
        if warm:
            self._channel.filter.rewind()
        else:
            self._channel.reset()
        self._dc_frames = 0

    def estimate(self, clock: Clock, start: int, period: int, own: Canceller | None) -> Reception:
        """Receive the frame that began at the sender's index ``start``, less the node's ``own`` signal."""
        self._grid = grid = self._channel.grids[period]
        self._clock, self._start = clock, start
        samples = self._place()
        self._activity = own.activity(self._middles) if own else np.zeros(1)
        self._own, self.own_missing = own if self._activity.any() else None, False
        cancelled, left = self._cancel(samples), np.inf
        expected = self._own.uncertainty(self._activity) / grid.noise.level if self._own else 0.0
        for number in range(_MOST_PASSES):
            # A canceller that is doubtful is corrected first, and for that the symbols need not be exact.
            is_draft = not number and expected >= _DOUBTFUL
            self._demodulate(cancelled, measure_dc=not number, exact=not is_draft)
            self._channel.fit_pilots()
            if self._slope is not None:
                self._straighten(self._slope)
            usual = not is_draft and grid.noise.is_usual(grid.left)
            self._take_cells()
            before, left = left, float(np.vdot(grid.left, grid.left).real)
            if self._own is None or usual or number == _MOST_PASSES - 1 or left > (1 - _SETTLED) * before:
                break
            self._channel.subtract(self._cells, [])
            self._teach_canceller(flaws=False)
            cancelled = self._own.cancel(samples)
        self._own_error = expected if usual and not number else np.inf

        unknowns = self._channel.filter.absorbed + (self._own.absorbed if self._own and number else 0)
        self._hit, hit_noise = np.zeros(len(grid.times), bool), grid.noise.covariance[None][:0]
        if not usual:
            self._hit, hit_noise = grid.noise.measure(grid.left, unknowns)
        return Reception(
            grid.layout,
            self._cells,
            self._channel.channel,
            grid.noise.covariance,
            unknowns / grid.places.shape[1],
            self._demodulator,
            np.zeros(0),
            None,
            self._hit,
            hit_noise,
            envelopes=grid.moments[:2],
        )

    def learn(self, decoded: Sequence[tuple[Complex, Mask]], *, found: bool) -> Clock:
        """Learn from each stream's ``decoded`` symbols and their mask. Returns the clock for the next frame.

        Unless the frame was ``found``, its pilots may be anything, and only the canceller learns.
        """
        grid, clock, channel, self.cancellation = self._grid, self._clock, self._channel, None
        channel.subtract(self._cells, decoded)
        if self._own and (self._own_error > _EXACT or self._own.age > _LONGEST_REST):
            self._teach_canceller()
            self._own.accept(channel.trust)
        if not found:
            return clock
        clean, was_new = ~self._hit, channel.filter.is_new
        if self._own:
            left, cells = (grid.work[:2] @ clean).tolist()
            self.cancellation = self._own.power, left / cells
        channel.learn()
        grid.noise.learn(grid.residual, grid.shares, self._hit)
        self._signal_power = float(np.vdot(grid.expected, grid.expected).real) / grid.expected.size

        (count, first, second), (phase, moment, _) = (
            grid.moments @ each for each in (clean, clean * channel.phases)
        )
        slope = (count * moment - first * phase) / (count * second - first**2 + 1e-9)
        drift = (channel.advance / frames if (frames := self._frames_since()) else 0.0) + channel.drift()
        return Clock(
            self._start,
            clock.arrival(self._start) - channel.advance,
            clock.cfo + float(slope) / (2 * np.pi * grid.form.period) * (1.0 if was_new else _CFO_GAIN),
            clock.sfo + _SFO_GAIN * drift / grid.form.period,
        )

    @property
    def has_slipped(self) -> bool:
        """Whether the last frame lay too far from its place for the clocks' drift, as after a short gap."""
        return 0 < self._frames_since() < _DRIFTING_FRAMES and abs(self._channel.advance) > _SLIP

    def _frames_since(self) -> float:
        """Count the frames since the clock was set. It is 0 for the frame that a search has just timed."""
        return (self._start - self._clock.sent) / self._grid.form.period

    def _place(self) -> Complex:
        """Place each symbol's window by the clock, and read the samples that they span."""
        grid, clock, size = self._grid, self._clock, self._grid.form.fft_size
        arrival, pace = clock.arrival(self._start), 1 + clock.sfo
        self._channel.begin(grid, arrival / grid.form.period)
        self._first = round(arrival + grid.starts[0] / pace)
        times = arrival - self._first + grid.starts / pace
        firsts = np.rint(times).astype(np.intp)
        offsets = (firsts - times) * pace - grid.advance
        self._demodulator = Demodulator(grid.form, clock.cfo, clock.sfo, firsts, offsets)
        self._middles = firsts + (self._first + size / 2)
        self._tone = carrier(-clock.cfo, range(size)).astype(np.complex64)
        self._turns = np.array([2 * np.pi * (clock.cfo * firsts % 1), offsets + clock.sfo * (size - 1) / 2])
        return self._ring.read(self._first, int(firsts[-1]) + size)

    def _cancel(self, samples: Complex) -> Complex:
        if self._own is None:
            return samples
        self._own.begin(self._first, samples.shape[1])
        cancelled = self._own.cancel(samples)
        if self._own.is_missing:
            self._own, self.own_missing = None, True
            return samples
        return cancelled

    def _demodulate(self, samples: Complex, *, measure_dc: bool, exact: bool) -> None:
        """Take each symbol's FFT, after DC and the CFO within the symbol, and pick out the pilots."""
        grid, sfo, size = self._grid, self._clock.sfo, self._grid.form.fft_size
        if measure_dc:
            self._follow_dc(samples)
        frame_kernels.cut_windows(samples, self._dc, self._demodulator.firsts, self._tone, grid.windows)
        # An SFO puts a subcarrier beside its bin, and so does a phase that walks within the symbol. To first
        # order, each adds a multiple of the spectrum's slope.
        worth = _NEGLIGIBLE * grid.noise.level / (self._signal_power + 1e-30) if exact else np.inf
        drifts, self._slope = (np.pi * sfo * grid.subcarriers[-1]) ** 2 / 9 > worth, None
        if drifts:
            grid.windows[..., [0, -1]] *= 1 - size * sfo / 2
        if drifts or grid.walk * _WALK_REMOVED > worth:
            self._slope = fft.fft(grid.windows * grid.sawtooth, overwrite_x=True)
        self._spectra = fft.fft(grid.windows, overwrite_x=True)
        if drifts and self._slope is not None:
            self._spectra -= self._slope * (2 * np.pi * sfo * size * fft.fftfreq(size)).astype(np.float32)
        self._take_pilots(self._spectra, grid.received)

    def _take_pilots(self, spectra: Complex, pilots: Complex) -> None:
        grid = self._grid
        pilot_kernels.take_pilots(spectra, grid.bins, grid.ramp, grid.places, self._turns, grid.scale, pilots)

    def _straighten(self, slope: Complex) -> None:
        """Take off the turn of the phase within each symbol, as its neighbours and its own pilots show it."""
        self._take_pilots(slope, pilots := np.empty_like(self._grid.received))
        slope *= self._channel.fit_turns(pilots)[:, None]
        self._spectra -= slope

    def _follow_dc(self, samples: Complex) -> None:
        count = samples.shape[1]
        change = samples.sum(axis=1) / np.float32(count) - self._dc
        if np.vdot(change, change).real > _DC_JUMP * np.vdot(samples, samples).real / count**2:
            self._dc_frames = 0
        self._dc_frames = min(self._dc_frames + 1, _DC_MEMORY)
        self._dc += change / self._dc_frames

    def _take_cells(self) -> None:
        """Take the carrier, the timing and the fitted offsets off every cell."""
        grid, turns = self._grid, self._turns.copy()
        turns[0] += self._channel.phases
        turns[1] += self._channel.advance
        self._cells = np.empty_like(grid.residual)
        frame_kernels.take_cells(
            self._spectra, grid.subcarriers, turns, grid.scale, grid.phasors, self._cells
        )

    @property
    def had_canceller(self) -> bool:
        """Whether the node's own signal was subtracted from the last frame."""
        return self._own is not None

    def leftover(self) -> tuple[Complex, int]:
        """Give the samples that ``learn`` left of a frame that had no canceller, and their first index."""
        error, totals = self._weighted_error()
        return error * np.float32(len(totals) * self._grid.form.fft_size / totals.sum()), self._first

    def _teach_canceller(self, *, flaws: bool = True) -> None:
        assert self._own is not None
        error, totals = self._weighted_error()
        cells = float(totals / self._grid.weights @ self._activity.any(axis=0))
        self._own.update(error, self._middles, self._activity * totals, cells, flaws=flaws)

    def _weighted_error(self) -> tuple[Complex, Real]:
        """Turn the weighted residual back into samples. Also gives the sum of each symbol's weights."""
        grid, size, firsts = self._grid, self._grid.form.fft_size, self._demodulator.firsts
        unknown, totals = np.array([grid.noise.shares, self._channel.signal_power()]), np.empty(len(firsts))
        frame_kernels.weigh_spectra(
            self._spectra,
            grid.residual,
            grid.phasors,
            grid.subcarriers,
            grid.shares,
            grid.weights,
            unknown,
            np.empty((2, size), np.float32),
            totals,
        )
        windows = fft.ifft(self._spectra, overwrite_x=True)
        error = np.zeros((len(windows), firsts[-1] + size), np.complex64)
        frame_kernels.paste_windows(windows, firsts, self._tone * np.float32(len(grid.ramp) / size), error)
        return error, totals
