"""What stays the same in all frames of one layout, in the form that the kernels take."""

import numpy as np

from testbed.phy.frame import Layout
from testbed.phy.receiver.demodulation import window_advance
from testbed.phy.receiver.receiver import LinkPrior
from testbed.phy.receiver.tracking.noise import NoiseTracker
from testbed.phy.response import steering

FIRST_WALK = 1e-2  # rad² a symbol, which follows the error of a search's CFO


class Grid:
    """Holds a layout's tables, room to work in, and the ``noise`` that its frames meet.

    ``index`` counts it among the link's layouts, whose taps lie at ``lags``.
    """

    def __init__(self, layout: Layout, prior: LinkPrior, lags: range, index: int) -> None:
        self.layout, self.form, self.index = layout, layout.format, index
        form, (outputs, inputs) = layout.format, prior.response.taps.shape[1:]
        symbols, width = form.pilots.shape
        self.advance = window_advance(prior.profile, form.prefix, form.fft_size)[0]
        self.starts = (form.starts - self.advance).astype(float)
        self.places = np.array(np.nonzero(form.pilots), np.intp)  # each pilot's symbol and subcarrier
        self.subcarriers = form.subcarriers.astype(np.intp)
        self.bins, self.ramp = self.subcarriers % form.fft_size, 2 * np.pi * form.frequencies
        self.scale = float(np.sqrt(width) / form.fft_size)  # from an FFT to cells
        self.pilots = layout.pilot_symbols.astype(np.complex64)
        self.times = ((form.starts + form.fft_size / 2) / form.period - 0.5).astype(np.float32)  # in frames
        self.moments = self.times.astype(float) ** np.arange(3)[:, None]
        self.sawtooth = (1j * ((np.arange(form.fft_size) + 0.5) / form.fft_size - 0.5)).astype(np.complex64)
        self.beams = np.ascontiguousarray(layout.beams.transpose(1, 2, 0), np.complex64)
        self.steering = np.ascontiguousarray(steering(form.frequencies, np.array(lags)).T, np.complex64)
        self.unsteering = np.ascontiguousarray(np.conj(self.steering.T))
        self.noise = NoiseTracker(self.places, (outputs, symbols, width), prior.noise)
        self.walk = (
            FIRST_WALK  # the variance of the phase's step from one symbol to the next, which is learnt
        )
        self.no_data = np.zeros(form.data_cells, np.complex64), np.zeros(form.data_cells, bool)

        self.work = np.empty((11, symbols))
        self.gains = np.empty((2, outputs, layout.streams, width), np.complex64)
        self.products = np.empty((2, outputs, inputs, width), np.complex64)
        self.received, self.expected, self.left = np.empty((3, outputs, self.places.shape[1]), np.complex64)
        self.windows = np.empty((outputs, symbols, form.fft_size), np.complex64)
        self.phasors = np.empty((symbols, width), np.complex64)
        self.sent = np.empty((layout.streams, symbols, width), np.complex64)
        self.residual = np.empty((outputs, symbols, width), np.complex64)
        self.shares = np.empty((symbols, width), np.float32)  # of a known cell's weight; 0 for the others
        self.weights = np.empty(symbols)  # the inverse of each symbol's noise
