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
from testbed.phy.receiver.tracking.grid import Grid
from testbed.phy.receiver.tracking.kalman import ModeFilter
from testbed.phy.receiver.tracking.modes import modes_of

_MOST_STEPS = 12  # from nothing; a tracked channel needs one
_SETTLED = 0.01  # the share of the pilots' residual that a step removed, at which no other is made
_TRACKED = 0.25  # the same for the first step, which also takes up the noise of as many pilots as unknowns
_GAIN_SHARE = 0.05  # of a frame's gain goes into the taps, which keeps the two from drifting apart
_CENTRING = 0.02  # samples, by which the timing is now and then drawn towards the sounded delay profile
_CENTRING_FRAMES = 16


class ChannelTracker:
    """Tracks the wanted link through frames of any of its ``layouts``, by period.

    After ``fit_pilots``, the frame differs from the taps by each symbol's ``phases``, an ``advance`` in
    samples, and a ``gain``.
    """

    def __init__(self, priors: Mapping[int, LinkPrior], layouts: Mapping[int, Layout], gain: float) -> None:
        prior = next(iter(priors.values()))
        modes = modes_of(prior.profile, list(layouts.values()), gain)
        self.filter, self._frames = ModeFilter(modes, prior.response.taps.shape[1]), 0
        self.grids = {
            period: Grid(layout, priors[period], modes.lags, index)
            for index, (period, layout) in enumerate(layouts.items())
        }
        self.phases: Real = np.zeros(0)
        self.advance, self.gain = 0.0, 1.0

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
            grid.products.fill(0)
            pilot_kernels.correlate_pilots(
                grid.left,
                grid.pilots,
                grid.beams,
                grid.places,
                grid.times,
                grid.noise.shares,
                grid.work,
                grid.products,
            )
            moved = self._update(grid.work[0])
            self._respond()
            if moved < grid.places.shape[1] * (_TRACKED if tracked and not step else _SETTLED):
                break
        self._subtract_pilots()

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
        pilot_kernels.weigh_symbols(grid.work[0], grid.work[1], len(cells), grid.weights)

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
        self._update(grid.weights * grid.work[1])
        self.filter.accept(self.gain**_GAIN_SHARE)
        grid.walk, self._frames = self._walk, self._frames + 1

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

    def _update(self, weights: Real) -> float:
        """Update from the grid's ``products``. ``weights`` is their weights' sum in each symbol."""
        grid, moments = self._grid, np.zeros((3, len(self.grids)))
        moments[:, grid.index] = grid.moments @ weights * self.gain**2
        correlations = grid.products.reshape(-1, len(grid.ramp)) @ grid.unsteering
        return self.filter.update(correlations * np.float32(self.gain), moments)

    def _centring(self) -> float:
        """Timing and taps can trade a delay, and over hours would wander off the profile together."""
        powers, prior = np.abs(self._taps[: len(self._taps) // 2]) ** 2, self.filter.modes.tap_powers
        return _CENTRING * float(np.sum(powers @ np.gradient(prior)) / (np.sum(powers @ prior) + 1e-30))
