"""The relay's canceller in a stream: it finds its own delay, and then follows the taps and their slopes.

The filter runs by overlap-save. The non-linear canceller puts the amplifier's curve and the transmitter's I/Q
image before the taps, and the receiver's image after them.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Real
from testbed.dsp.alignment import Alignment, carrier
from testbed.dsp.nonlinear import IMAGE, LOOP_TERMS
from testbed.dsp.phase_walk import follow_walk
from testbed.dsp.statistics import without_dc
from testbed.phy.frame import Layout, Slot
from testbed.phy.receiver.detection import locate
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.timing import fine_timing
from testbed.phy.receiver.tracking import frame_kernels
from testbed.phy.receiver.tracking.kalman import ModeFilter
from testbed.phy.receiver.tracking.modes import Units, modes_of
from testbed.phy.receiver.tracking.polynomial import Polynomial
from testbed.phy.receiver.tracking.ring import SampleRing
from testbed.phy.response import steering

_SHORTEST_BLOCK = 512  # the taps stand still within a block, so blocks are short
_STRETCH = 256  # samples that share one weight while the source counts as noise
_MOST_STEPS = 5  # each takes about 20 dB off the error
_SETTLED = 0.05  # the share of the residual that a step removed, at which no other is made
_MISSING = 0.2  # the error of the signal's gain at which it has moved in time: one sample gives about 0.5
_EVIDENCE = 50.0  # times the error that noise alone would give


@dataclass(frozen=True, eq=False)
class OwnLink:
    """Holds what a node knows of its own signal: the ``prior`` of its link, and its ``layouts`` by period.

    ``rounding`` is the power by which its converter changes each sample. Unless the node ``cancels``, it only
    finds its delay. If its two synthesisers differ, their phase takes steps of variance ``walk``.
    """

    prior: LinkPrior
    layouts: Mapping[int, Layout]
    rounding: float = 0.0
    cancels: bool = True
    walk: float = 0.0


class Canceller:
    """Predicts the node's own signal in its received samples, from what it has ``sent``.

    Received sample t holds sent sample t − ``delay``, which is None until ``search`` has found it.
    """

    def __init__(self, link: OwnLink, units: Units, history: int, backlog: int = 0) -> None:
        prior, layouts = link.prior, link.layouts
        self._prior, self._gain, self._periods = prior, units.gain, list(layouts)
        outputs, inputs = prior.response.taps.shape[1:]
        self._filter = ModeFilter(
            modes_of(prior.profile, list(layouts.values()), units, link.rounding), outputs
        )
        self._period, self._lags = layouts[self._periods[0]].format.period, self._filter.modes.lags
        self._size = max(_SHORTEST_BLOCK, 1 << (4 * len(self._lags) - 1).bit_length())
        self._hop = self._size - len(self._lags)
        # Delays count from the last tap, so each block's valid output comes first.
        delays = np.arange(len(self._lags)) - (len(self._lags) - 1.0)
        self._steering = np.ascontiguousarray(steering(fft.fftfreq(self._size), delays).T, np.complex64)
        self._unsteering = np.ascontiguousarray(np.conj(self._steering.T) / self._size)
        self._flaws = (
            (Polynomial(LOOP_TERMS, inputs), Polynomial([IMAGE], outputs)) if prior.nonlinearity else None
        )
        self._walk, self._turn = link.walk, np.ones(1, np.complex64)
        self.sent = SampleRing(inputs, history + backlog)
        self.slots: deque[Slot] = deque(maxlen=(history + backlog) // self._period + 4)
        self._history = history  # all that a search looks through, since it is never behind
        self.delay: int | None = None
        self.power = 0.0  # of the signal that was last subtracted, on each antenna
        self.is_missing = False  # whether the samples lacked it, as after an unreported gap

    def search(self, samples: Complex, first: int, earliest: int) -> bool:
        """Find the delay of ``samples`` from index ``first``, if they were sent after index ``earliest``."""
        oldest, samples = max(0, self.sent.end - self._history), without_dc(samples)
        place = locate(samples, self._read(oldest, self.sent.end - oldest))
        if place is None or oldest + place < earliest:
            return False
        frame, prior = self._read(oldest + place, samples.shape[1]), self._prior
        fine = fine_timing(samples / np.sqrt(self._gain), frame, Alignment(0), prior.response, prior.profile)
        self.delay = first - oldest - place - round(fine.start)
        # A gap leaves the taps as they were, unless it was a long one or moved the signal within a sample.
        self._filter.rewind()
        self.begin(first, samples.shape[1])
        self.cancel(samples)
        if self.is_missing:
            self._filter.reset()
        return True

    def is_in_place(self, samples: Complex, first: int) -> bool:
        """Say whether ``samples`` from index ``first``, in which only this node sends, have its delay."""
        assert self.delay is not None
        place = locate(without_dc(samples), self._read(first - self.delay, samples.shape[1]))
        return place is not None and -place in self._lags

    def activity(self, times: Real) -> Real:
        """Give the share of each layout's power, ``(layouts, times)``, that arrives at these indices."""
        assert self.delay is not None
        activity, low, high = np.zeros((len(self._periods), len(times))), times[0], times[-1]
        for slot in tuple(self.slots):
            if (start := slot.start + self.delay) <= high and start + self._period > low:
                activity[
                    self._periods.index(slot.period), (times >= start) & (times < start + self._period)
                ] = slot.power_share
        return activity

    def begin(self, first: int, count: int) -> None:
        """Turn to the ``count`` received samples from index ``first``."""
        assert self.delay is not None
        blocks, self._count, self._middle = -(-count // self._hop), count, first + count / 2
        self._input = self._read(first - self.delay - self._lags[-1], blocks * self._hop + len(self._lags))
        self._times = ((np.arange(blocks) + 0.5) * self._hop - count / 2).astype(np.float32) / self._period
        self._spectra: Complex | None = None
        self._filter.predict(self._middle / self._period)
        if self._flaws:
            self._flaws[0].prepare(self._input)

    def cancel(self, samples: Complex) -> Complex:
        """Subtract the node's own signal, as it is now estimated, from the ``samples`` ``(M, count)``."""
        if self._spectra is None:
            source = self._flaws[0].output() if self._flaws else self._input
            shape, strides = (
                (len(source), len(self._times), self._size),
                (source.strides[0], 8 * self._hop, 8),
            )
            self._spectra = fft.fft(np.ndarray(shape, np.complex64, source, strides=strides))
        self._response = (self._filter.taps() @ self._steering).reshape(2, -1, len(self._input), self._size)
        blocks = np.empty((self._response.shape[1], *self._spectra.shape[1:]), np.complex64)
        frame_kernels.filter_blocks(self._spectra, self._response, self._times, blocks)
        blocks, hop, left = fft.ifft(blocks, overwrite_x=True), self._hop, np.empty_like(samples)
        if self._flaws or self._walk:
            signal = blocks[..., :hop].reshape(len(blocks), -1)[:, : self._count]
            if self._walk:
                self._turn = follow_walk(signal, samples, self._walk)
                signal = signal * self._turn
            if self._flaws:
                self._flaws[1].prepare(signal)
                signal = self._flaws[1].output()
            blocks, hop = signal[:, None], self._count
        energy, cross = frame_kernels.subtract_blocks(samples, blocks, hop, left)
        self.power, miss = energy / samples.size, abs(cross)
        self.is_missing = miss > _MISSING * energy and bool(
            miss**2 > _EVIDENCE * energy * np.vdot(samples, samples).real / self._count
        )
        return left

    def uncertainty(self, activity: Real) -> float:
        """Predict the power that ``cancel`` leaves on each antenna."""
        return self._filter.uncertainty(activity.sum(axis=1) / activity.shape[1])

    def update(
        self, error: Complex, times: Real, weights: Real, cells: float, *, flaws: bool = True
    ) -> float:
        """Learn from the weighted ``error`` ``(M, count)``. Returns the correction's energy over the noise.

        ``weights`` ``(layouts, stretches)`` is each stretch's activity times the sum of its samples' weights.
        ``cells`` is as for ``ModeFilter.update``.
        """
        assert self._spectra is not None
        blocks = np.zeros((len(error), len(self._times), self._size), np.complex64)
        whole, turned = self._count // self._hop, error * np.conj(self._turn) if self._walk else error
        blocks[:, :whole, : self._hop] = turned[:, : whole * self._hop].reshape(len(error), whole, -1)
        blocks[:, whole:, : self._count % self._hop] = turned[:, None, whole * self._hop :]
        blocks = fft.fft(blocks, overwrite_x=True)
        products = np.zeros_like(self._response)
        frame_kernels.correlate_blocks(
            blocks, self._spectra, self._times, np.empty(self._size, np.complex64), products
        )
        correlations = products.reshape(-1, self._size) @ self._unsteering
        if self._flaws and flaws:
            self._learn_flaws(error, blocks, float(weights.sum()) / self._count)
        times = (times - self._middle) / self._period
        return self._filter.update(correlations, times ** np.arange(3)[:, None] @ weights.T, cells)

    @property
    def age(self) -> float:
        """For how many frames the taps have only been predicted. Infinite if flaws must be learnt too."""
        return np.inf if self._flaws else self._filter.age

    @property
    def absorbed(self) -> float:
        """How many unknowns the last update fitted on each antenna."""
        return self._filter.absorbed

    def accept(self, trust: float) -> None:
        """Keep what these samples have shown. ``trust`` is the share of them in which all else was known."""
        self._filter.accept(trust=trust)

    def cancel_blind(self, samples: Complex, first: int) -> Complex | None:
        """Fit and subtract the node's signal while all else counts as noise. None if it is missing."""
        stretches = samples.shape[1] // _STRETCH
        times = first + _STRETCH * (np.arange(stretches) + 0.5)
        if not (activity := self.activity(times)).any():
            return samples
        self.begin(first, samples.shape[1])
        left = self.cancel(samples)
        if self.is_missing:
            return None
        cells = _STRETCH * self._prior.profile.occupancy * np.count_nonzero(activity)
        for step in range(_MOST_STEPS):
            error = without_dc(left)
            shaped = error[:, : stretches * _STRETCH].reshape(len(error), stretches, -1)
            powers = np.mean(shaped.real**2 + shaped.imag**2, axis=(0, 2))
            # At worst, all that is left lies in the band.
            weights = self._prior.profile.occupancy / (powers + 1)
            shaped *= weights[:, None].astype(np.float32)
            error[:, stretches * _STRETCH :] = 0
            moved = self.update(error, times, activity * (_STRETCH * weights), cells, flaws=step > 1)
            left = self.cancel(samples)
            if moved < _SETTLED * cells:
                break
        self.accept(trust=0.0)
        return left

    def _read(self, first: int, count: int) -> Complex:
        sent, cfo = self.sent.read(first, count), self._prior.search.centre
        return sent * carrier(cfo, range(first, first + count)).astype(np.complex64) if cfo else sent

    def _learn_flaws(self, error: Complex, spectra: Complex, weight: float) -> None:
        assert self._flaws is not None
        response = self._response[0]
        blocks = fft.ifft(np.sum(np.conj(response[:, :, None]) * spectra[:, None], axis=0), overwrite_x=True)
        back = np.zeros((len(blocks), blocks.shape[1] + 1, self._hop), np.complex64)
        back[:, :-1] = blocks[..., : self._hop]
        back[:, 1:, : len(self._lags)] += blocks[..., self._hop :]
        band = np.abs(fft.fftfreq(self._size)) <= self._prior.profile.occupancy / 2
        gains = np.mean(np.sum(np.abs(response[..., band]) ** 2, axis=0), axis=-1)
        # Antennas that send the same stream would each correct the whole of its error.
        gains *= weight * max(1.0, len(gains) / 2)
        self._flaws[0].update(back.reshape(len(back), -1)[:, : self._input.shape[1]], gains)
        self._flaws[1].update(error, np.full(len(error), weight))
        self._spectra = None
