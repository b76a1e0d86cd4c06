"""Following the wanted link from frame to frame: its phase, timing and gain, its taps, and the noise.

The prediction from earlier frames meets this frame's pilots first. Once the frame is decoded, every cell that
is known corrects the taps for the next one.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.arrays import Complex, Index, Real
from testbed.phy.frame import Layout
from testbed.phy.receiver.common_phase import smooth_phase
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.tracking.kalman import ModeFilter
from testbed.phy.receiver.tracking.modes import modes_of
from testbed.phy.receiver.tracking.noise import NoiseTracker
from testbed.phy.response import steering

_MOST_STEPS = 12  # from nothing; a tracked channel needs one
_SETTLED = 0.02  # the share of the pilots' residual that a step removed, at which no other is made
_TRACKED = 0.25  # the same for the first step, which also takes up the noise of as many pilots as unknowns
_SCATTER = 3.0  # standard errors by which a symbol's residual may exceed the others' before it weighs less
_GAIN_SHARE = 0.05  # of a frame's gain goes into the taps, which keeps the two from drifting apart
_CENTRING = 2e-3  # samples a frame, by which the timing is drawn towards the sounded delay profile


@dataclass(frozen=True, eq=False)
class Offsets:
    """How a frame differs from the prediction as a whole: each symbol's phase, the timing and the gain."""

    phases: Real
    advance: float  # in samples
    gain: float


class Grid:
    """Holds what stays the same in all frames of one layout, and the noise that they meet."""

    def __init__(self, layout: Layout, prior: LinkPrior, lags: range, index: int) -> None:
        form = layout.format
        self.layout, self.index, self.noise = layout, index, NoiseTracker(prior.noise)
        self.symbol, self.subcarrier = np.nonzero(form.pilots)
        self.places, self.data = np.flatnonzero(form.pilots), np.flatnonzero(~form.pilots)
        self.counts = np.bincount(self.symbol, minlength=form.symbols)
        self.pilots = layout.pilot_symbols.astype(np.complex64)
        self.times = ((form.starts + form.fft_size / 2) / form.period - 0.5).astype(np.float32)
        self.moments = self.times.astype(float) ** np.arange(3)[:, None]
        self.envelopes = self.moments[:2].astype(np.complex64)
        self.ramp = 2 * np.pi * form.frequencies
        self.beams = np.ascontiguousarray(layout.beams.transpose(1, 2, 0), np.complex64)  # (N, streams, K)
        self.steering = np.ascontiguousarray(steering(form.frequencies, np.array(lags)).T, np.complex64)
        self.unsteering = np.ascontiguousarray(np.conj(self.steering.T))
        self.by_subcarrier = np.argsort(self.subcarrier, kind="stable")
        self.firsts: Index = np.searchsorted(self.subcarrier[self.by_subcarrier], np.arange(len(self.ramp)))


class ChannelTracker:
    """Tracks the wanted link through frames of any of its ``layouts``, by period."""

    def __init__(self, priors: Mapping[int, LinkPrior], layouts: Mapping[int, Layout], gain: float) -> None:
        prior = next(iter(priors.values()))
        self._outputs = prior.response.taps.shape[1]
        self.filter = ModeFilter(modes_of(prior.profile, list(layouts.values()), gain), self._outputs)
        self.grids = {
            period: Grid(layout, priors[period], self.filter.modes.lags, index)
            for index, (period, layout) in enumerate(layouts.items())
        }
        self.offsets = Offsets(np.zeros(0), 0.0, 1.0)
        self._profile_slope = np.gradient(self.filter.modes.tap_powers)

    def begin(self, period: int, time: float) -> Grid:
        """Turn to a frame whose middle lies at ``time``, in frames."""
        self._grid = grid = self.grids[period]
        self.filter.predict(time)
        self._respond()
        self._blind = self.filter.is_new
        return grid

    @property
    def channel(self) -> Complex:
        """The response and its slope at the frame's gain, ``(2, subcarriers, M, N)``."""
        return self._response.transpose(0, 3, 1, 2) * np.float32(self.offsets.gain)

    def fit_pilots(self, pilots: Complex) -> Complex:
        """Fit the ``offsets`` and the taps to the ``pilots`` ``(M, pilots)``. Returns the residual."""
        grid, tracked = self._grid, not self.filter.is_new
        spectral = grid.noise.weights(len(grid.ramp))[grid.subcarrier]
        self.offsets = Offsets(np.zeros(len(grid.times)), 0.0, 1.0)
        for step in range(_MOST_STEPS):
            expected = self._at_pilots()
            if not self._blind:
                self.offsets = self._align(pilots, expected, free=tracked)
            self._blind = False
            angles = self.offsets.phases[grid.symbol] + self.offsets.advance * grid.ramp[grid.subcarrier]
            turned, gain = pilots * phasors(-angles), np.float32(self.offsets.gain)
            residual = turned - gain * expected
            powers = np.bincount(grid.symbol, _power(residual) * spectral, len(grid.times))
            weights = symbol_weights(powers, grid.counts, len(pilots))
            weighted = residual * (gain * weights[grid.symbol] * spectral).astype(np.float32)
            products = (weighted[:, None] * np.conj(grid.pilots))[..., grid.by_subcarrier]
            products = products * grid.envelopes[:, None, None, grid.symbol[grid.by_subcarrier]]
            moved = self._update(np.add.reduceat(products, grid.firsts, axis=-1), weights * grid.counts)
            self._respond()
            if moved < len(grid.symbol) * (_TRACKED if tracked and not step else _SETTLED):
                break
        return turned - gain * self._at_pilots()

    def residual(self, cells: Complex, sent: Complex) -> Complex:
        """Subtract the ``sent`` symbols ``(streams, symbols, subcarriers)`` from the received ``cells``."""
        value, slope = self._gains[:, :, :, None] * np.float32(self.offsets.gain)
        return cells - np.sum((value + slope * self._grid.times[:, None]) * sent, axis=1)

    def signal_power(self) -> Real:
        """Give the power on a cell of each subcarrier, averaged over the antennas."""
        return np.sum(_power(self._gains[0]), axis=0) * self.offsets.gain**2

    def learn(self, weighted: Complex, sent: Complex, weights: Real) -> None:
        """Correct the taps by the ``weighted`` residual. ``weights`` is its weights' sum in each symbol."""
        products = self._grid.envelopes @ (weighted[:, None] * np.conj(sent))
        self._update(products.transpose(2, 0, 1, 3) * np.float32(self.offsets.gain), weights)

    def accept(self) -> None:
        """Keep what this frame has shown."""
        self.filter.accept(self.offsets.gain**_GAIN_SHARE)

    def _respond(self) -> None:
        grid, taps = self._grid, self.filter.taps()
        self._taps = taps[: len(taps) // 2]
        self._response = (taps @ grid.steering).reshape(2, self._outputs, len(grid.beams), -1)
        self._gains = np.sum(self._response[:, :, :, None] * grid.beams, axis=2)  # (2, M, streams, K)

    def _at_pilots(self) -> Complex:
        grid = self._grid
        value, slope = self._gains.take(grid.subcarrier, axis=-1)
        return np.sum((value + slope * grid.times[grid.symbol]) * grid.pilots, axis=1)

    def _update(self, products: Complex, weights: Real) -> float:
        """Update from Σ w tᵒ e x* on each subcarrier, ``(2, M, streams, K)``."""
        grid = self._grid
        products = np.sum(products[:, :, None] * np.conj(grid.beams), axis=3)
        moments = np.zeros((3, len(self.grids)))
        moments[:, grid.index] = grid.moments @ weights * self.offsets.gain**2
        return self.filter.update(products.reshape(-1, len(grid.ramp)) @ grid.unsteering, moments)

    def _align(self, pilots: Complex, expected: Complex, *, free: bool) -> Offsets:
        """Fit each symbol's phase. Timing and gain are ``free`` only against taps from earlier frames."""
        grid, count = self._grid, len(self._grid.times)
        pilots, expected = grid.noise.whiten(np.stack([pilots, expected]), grid.subcarrier)
        products, energies = np.sum(np.conj(expected) * pilots, axis=0), len(pilots) * _power(expected)
        sums = np.bincount(grid.symbol, products.real, count) + 1j * np.bincount(
            grid.symbol, products.imag, count
        )
        totals = np.bincount(grid.symbol, energies, count) + 1e-9
        left = np.bincount(grid.symbol, _power(pilots), count) - np.abs(sums) ** 2 / totals / len(pilots)
        weights = symbol_weights(left, grid.counts, len(pilots))
        common = np.angle(sums @ weights)
        phases = common + smooth_phase(
            grid.times,
            np.zeros(count),
            sums * np.exp(-1j * common) * weights,
            totals * weights,
            weights < weights.max() / 2,
        )
        if not free:
            return Offsets(phases, 0.0, 1.0)
        products = products * (np.exp(-1j * phases) * weights)[grid.symbol]
        energies, ramp = energies * weights[grid.symbol], grid.ramp[grid.subcarrier]
        total = energies.sum() + 1e-9
        gain, centre = max(products.real.sum() / total, 0.05), energies @ ramp / total
        advance = products.imag @ (ramp - centre) / (gain * (energies @ (ramp - centre) ** 2) + 1)
        taps = _power(self._taps)
        advance += _CENTRING * (taps @ self._profile_slope) / (taps @ self.filter.modes.tap_powers + 1e-30)
        return Offsets(phases - advance * centre, float(advance), float(gain))


def symbol_weights(sums: Real, counts: Index, antennas: int) -> Real:
    """Weigh each symbol by the inverse of its noise, from the residual's power summed over ``counts`` cells.

    Symbols share one level, unless one stands out of it, as in a burst.
    """
    counts = np.maximum(counts, 1)
    powers = sums / counts / (1 + _SCATTER / np.sqrt(counts * antennas))
    usual = powers <= 2 * np.median(sums / counts)
    return 1 / (np.maximum(powers, sums[usual].sum() / counts[usual].sum()) + 1e-9)


def phasors(angles: Real) -> Complex:
    """Compute exp(j · angles) in single precision, which is several times as quick."""
    single, result = angles.astype(np.float32), np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(single), np.sin(single)
    return result


def _power(values: Complex) -> Real:
    """Average the squared magnitudes over the first axis."""
    return (values.real**2 + values.imag**2).sum(axis=0) / len(values)
