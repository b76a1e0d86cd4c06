"""Following the wanted link from frame to frame: its phase, its timing and gain, and its taps.

The prediction from earlier frames meets this frame's pilots first. Once the frame is decoded, every cell that
is known corrects the taps for the next one.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from testbed.arrays import Complex, Mask, Real
from testbed.phy.frame import Layout
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.tracking import frame_kernels, pilot_kernels
from testbed.phy.receiver.tracking.grid import FIRST_WALK, Grid
from testbed.phy.receiver.tracking.kalman import ModeFilter
from testbed.phy.receiver.tracking.modes import Units, modes_of

_MOST_STEPS = 12  # from nothing; a tracked channel needs one
_SETTLED = 0.01  # the share of the pilots' residual that a step removed, at which no other is made
_TRACKED = 0.25  # the same for the first step, which also takes up the noise of as many pilots as unknowns
_SURE = 0.03  # the prediction's expected error over the noise, of which the pilots would remove a third
_DECODED = 0.5  # of a frame's cells, from which their residual shows the noise
_LEAST_TRUST = 0.2  # so that pilots alone can still show that the room has begun to move
_GAIN_SHARE = 0.05  # of a frame's gain goes into the taps, which keeps the two from drifting apart
_UNGUESSED = 0.7  # the variance of a symbol's turn that its neighbours leave, over that of the walk's step
_CENTRING = 0.02  # samples, by which the timing is now and then drawn towards the sounded delay profile
_CENTRING_FRAMES = 16


class ChannelTracker:
    """Tracks the wanted link through frames of any of its ``layouts``, by period.

    After ``fit_pilots``, the frame differs from the taps by each symbol's ``phases``, an ``advance`` in
    samples, and a ``gain``.
    """

    def __init__(self, priors: Mapping[int, LinkPrior], layouts: Mapping[int, Layout], units: Units) -> None:
        prior = next(iter(priors.values()))
        modes = modes_of(prior.profile, list(layouts.values()), units)
        self.filter, self._frames = ModeFilter(modes, prior.response.taps.shape[1]), 0
        self.grids = {
            period: Grid(layout, priors[period], modes.lags, index)
            for index, (period, layout) in enumerate(layouts.items())
        }
        self.phases: Real = np.zeros(0)
        self.advance, self.gain = 0.0, 1.0
        self.trust = 0.0  # the share of the frame's cells that are known

    def reset(self) -> None:
        """Forget the taps, and expect the phase to run until the CFO is known."""
        self.filter.reset()
        for grid in self.grids.values():
            grid.walk = max(grid.walk, FIRST_WALK)

    def begin(self, grid: Grid, time: float) -> None:
        """Turn to a frame that begins at ``time``, in frames."""
        self._grid, self._is_blind, self._walk = grid, self.filter.is_new, grid.walk
        self.phases, self.advance, self.gain = np.zeros(len(grid.times)), 0.0, 1.0
        self.filter.predict(time)
        self._respond()

    @property
    def channel(self) -> Complex:
        """The response and its slope at the frame's gain, ``(2, subcarriers, M, N)``."""
        return self._response.transpose(0, 3, 1, 2) * np.float32(self.gain)

    def fit_pilots(self) -> None:
        """Fit the offsets and the taps to the grid's ``received`` pilots, and fill in what is ``left``."""
        grid, tracked = self._grid, not self.filter.is_new
        for step in range(_MOST_STEPS):
            if not self._is_blind:  # timing and gain have a meaning only against taps from earlier frames
                self.advance, self.gain, self._walk = pilot_kernels.align_pilots(
                    grid.received,
                    grid.expected,
                    grid.noise.white,
                    grid.places,
                    grid.ramp,
                    tracked,
                    grid.walk,
                    grid.work,
                    self.phases,
                )
                self.advance += self._centring() if self._frames % _CENTRING_FRAMES == 1 and tracked else 0.0
            self._is_blind = False
            self._subtract_pilots()
            # Earlier frames have so many more known cells that the pilots seldom add anything.
            if tracked and not step and self._is_sure() and grid.noise.is_usual(grid.left):
                return
            grid.products.fill(0)
            pilot_kernels.correlate_pilots(
                grid.left,
                grid.pilots,
                grid.beams,
                grid.places,
                grid.times,
                grid.noise.shares,
                grid.noise.least,
                grid.work,
                grid.products,
            )
            moved = self._update(grid.work[0], grid.places.shape[1])
            self._respond()
            if moved < grid.places.shape[1] * (_TRACKED if tracked and not step else _SETTLED):
                break
        self._subtract_pilots()

    def fit_turns(self, slopes: Complex) -> Real:
        """Find the angle by which the phase turns within each symbol, and take it off what is ``left``.

        A turn of 1 rad adds the ``slopes`` to the received pilots.
        """
        grid, symbols = self._grid, len(self.phases)
        pilot_kernels.subtract_pilots(
            slopes, np.zeros_like(slopes), grid.places, grid.ramp, self.phases, self.advance, 0.0, slopes
        )
        guess = np.zeros(symbols)
        guess[1:-1] = (self.phases[2:] - self.phases[:-2]) / 2
        weighted = np.conj(slopes) * (grid.noise.shares[grid.places[1]] / np.float32(grid.noise.level))
        fits, energies = (
            np.bincount(grid.places[0], (weighted * each).real.sum(axis=0), symbols)
            for each in (grid.left, slopes)
        )
        # A burst is no turn, so a symbol weighs by its residual, from which the turn's own share is taken.
        powers = (
            np.bincount(grid.places[0], np.sum(np.abs(grid.left) ** 2, axis=0), symbols) / grid.noise.level
        )
        rises = np.maximum((powers - fits**2 / (energies + 1e-9)) / (grid.noise.values + 1e-9), 1)
        stiffness = rises / (2 * _UNGUESSED * grid.walk)
        turns = ((fits + stiffness * guess) / (energies + stiffness)).astype(np.float32)
        grid.left -= slopes * turns[grid.places[0]]
        return turns

    def subtract(self, cells: Complex, decoded: Sequence[tuple[Complex, Mask]]) -> None:
        """Fill the grid's ``residual`` and ``weights`` from the pilots and each stream's ``decoded`` data."""
        grid = self._grid
        grid.shares[:] = grid.noise.shares
        for stream, sent in enumerate(grid.sent):
            data, mask = decoded[stream] if decoded else grid.no_data
            data = np.asarray(data, np.complex64)
            frame_kernels.place_symbols(data, mask, grid.pilots[stream], grid.form.pilots, sent, grid.shares)
        frame_kernels.subtract_cells(
            cells, grid.gains, self.gain, grid.times, grid.sent, grid.shares, grid.residual, grid.work
        )
        self.trust = float(grid.work[1].sum()) / grid.shares.size
        # Pilots alone have been fitted already, so their residual understates the noise.
        least = grid.noise.least if self.trust < _DECODED else 0.0
        pilot_kernels.weigh_symbols(grid.work[0], grid.work[1], len(cells), least, grid.weights)
        self.trust = max(self.trust, _LEAST_TRUST)

    def signal_power(self) -> Real:
        """Give the power on a cell of each subcarrier, averaged over the antennas."""
        squares = np.square(self._grid.gains[0].view(np.float32)).sum(axis=(0, 1))
        return (squares[::2] + squares[1::2]) * np.float32(self.gain**2 / self._grid.gains.shape[1])

    def learn(self) -> None:
        """Correct the taps by what ``subtract`` left, and keep them."""
        grid = self._grid
        grid.products.fill(0)
        by_stream = np.empty((2, len(grid.ramp)), np.complex64)
        frame_kernels.correlate_cells(
            grid.residual,
            grid.sent,
            grid.beams,
            grid.times,
            grid.shares,
            grid.weights,
            by_stream,
            grid.products,
        )
        self._update(grid.weights * grid.work[1], float(grid.work[1].sum()))
        self.filter.accept(self.gain**_GAIN_SHARE, self.trust)
        grid.walk, self._frames = self._walk, self._frames + 1

    def drift(self) -> float:
        """Give the advance in a frame that the taps' slope stands for, and the clock should follow."""
        value, slope = self._grid.gains.reshape(2, -1, len(self._grid.ramp))
        energies, turns = (np.conj(value) * [value, slope]).sum(axis=1)
        ramp = self._grid.ramp - energies.real @ self._grid.ramp / (energies.real.sum() + 1e-30)
        return float(turns.imag @ ramp / (energies.real @ ramp**2 + 1e-30))

    def _is_sure(self) -> bool:
        activity = np.eye(len(self.grids))[self._grid.index]
        return self.gain**2 * self.filter.uncertainty(activity) < _SURE * self._grid.noise.level

    def _respond(self) -> None:
        grid, self._taps = self._grid, self.filter.taps()
        self._response = (self._taps @ grid.steering).reshape(grid.products.shape)
        pilot_kernels.expect_pilots(
            self._response, grid.beams, grid.pilots, grid.places, grid.times, grid.gains, grid.expected
        )

    def _subtract_pilots(self) -> None:
        grid = self._grid
        pilot_kernels.subtract_pilots(
            grid.received,
            grid.expected,
            grid.places,
            grid.ramp,
            self.phases,
            self.advance,
            self.gain,
            grid.left,
        )

    def _update(self, weights: Real, cells: float) -> float:
        """Update from the grid's ``products``. ``weights`` is their weights' sum in each symbol."""
        grid, moments = self._grid, np.zeros((3, len(self.grids)))
        moments[:, grid.index] = grid.moments @ weights * self.gain**2
        correlations = grid.products.reshape(-1, len(grid.ramp)) @ grid.unsteering
        return self.filter.update(correlations * np.float32(self.gain), moments, cells)

    def _centring(self) -> float:
        """Timing and taps can trade a delay, and over hours would wander off the profile together."""
        powers, prior = np.abs(self._taps[: len(self._taps) // 2]) ** 2, self.filter.modes.tap_powers
        return _CENTRING * float(np.sum(powers @ np.gradient(prior)) / (np.sum(powers @ prior) + 1e-30))
