"""The linear MMSE equaliser, which can first subtract streams that have been decoded.

With a cell's gains G and noise Σ, y = Gᴴ Σ⁻¹ z and R = Gᴴ Σ⁻¹ G hold all that it says of its symbols.
Eliminating the other streams from (R + I) x = y leaves y′ = r x + noise of variance r, so y′ / r is the
unbiased MMSE estimate and r is its SINR. The work on each cell is in single precision.
"""

import numpy as np

from testbed.arrays import Complex, Mask, Real, contiguous
from testbed.phy.receiver.estimation import Reception

_LANES = 32  # rows of subcarriers are padded to a multiple, so that vector loops leave no remainder


class Equaliser:
    """Works on the data cells of one reception."""

    def __init__(self, reception: Reception) -> None:
        from testbed.phy.receiver import equaliser_kernels  # Numba is slow to import

        self._kernels, self._form = equaliser_kernels, reception.layout.format
        channel, beams = contiguous(reception.channel, complex), contiguous(reception.layout.beams, complex)
        (terms, width, antennas, _), streams = channel.shape, beams.shape[-1]
        symbols, hit = self._form.symbols, np.flatnonzero(reception.hit)
        # Each symbol's noise covariance, and the first of the terms that its channel is made of.
        self._choices = np.zeros((2, symbols), np.intp)
        if reception.envelopes is None:
            self._envelopes, self._choices[1] = np.ones((1, symbols), np.float32), np.arange(symbols) % terms
        else:
            self._envelopes = contiguous(reception.envelopes, np.float32)
        self._cells, orders = contiguous(reception.cells, np.complex64), len(self._envelopes)
        _check_shapes(reception)

        padded = -(-width // _LANES) * _LANES
        self._whiteners = np.zeros((1 + len(hit), antennas, antennas, 2, padded), np.float32)
        self._gains = np.zeros((terms + orders * len(hit), streams, antennas, 2, padded), np.float32)
        whiten, work = self._kernels.whiten, np.empty((2, antennas, antennas), complex)
        whiten(contiguous(reception.noise, complex), channel, beams, work, self._whiteners[0], self._gains)
        for number, symbol in enumerate(hit):
            noise, first = contiguous(reception.hit_noise[number], complex), terms + orders * number
            own = channel[self._choices[1, symbol] :][:orders]
            whiten(noise, own, beams, work, self._whiteners[1 + number], self._gains[first:])
            self._choices[:, symbol] = 1 + number, first

        self._columns = np.zeros((streams + 2, antennas, 2, padded), np.float32)
        self._gram = np.zeros((streams + 1, streams + 1, 2, padded), np.float32)
        self._sent = np.empty((streams, self._form.data_cells), np.complex64)
        self._known = np.empty(self._sent.shape, bool)
        self._subtracted: dict[int, bool] = {}  # whether all of the stream is known

    def subtract(self, stream: int, symbols: Complex, known: Mask) -> None:
        """From now on, take this stream's ``symbols`` off the others. They are zero where not ``known``."""
        self._sent[stream], self._known[stream], self._subtracted[stream] = symbols, known, bool(known.all())

    def stream(self, number: int) -> tuple[Complex, Real]:
        """One stream's unbiased symbols and their noise variances, each ``(data cells,)``."""
        others = list(range(len(self._sent)))
        others.remove(number)
        gone = [other for other in others if self._subtracted.get(other)]
        partly = [other for other in others if self._subtracted.get(other) is False]
        order = np.array(
            [*gone, *partly, *(other for other in others if other not in self._subtracted), number], np.intp
        )
        symbols, variances = (
            np.empty(self._form.data_cells, np.complex64),
            np.empty(self._form.data_cells, np.float32),
        )
        self._kernels.equalise(
            *(self._cells, self._whiteners, self._gains, self._envelopes, self._choices),
            *(self._form.data_starts, self._form.data_subcarriers),
            *(order, len(gone), len(gone) + len(partly), self._sent, self._known),
            *(self._columns, self._gram, symbols, variances),
        )
        return symbols, variances


def _check_shapes(reception: Reception) -> None:
    """Refuse arrays that disagree, as the kernels check no index."""
    (symbols, width), antennas = reception.layout.format.pilots.shape, len(reception.cells)
    terms, envelopes = len(reception.channel), reception.envelopes
    if not (
        reception.cells.shape == (antennas, symbols, width)
        and reception.channel.shape == (terms, width, antennas, reception.layout.beams.shape[1])
        and reception.noise.shape == (width, antennas, antennas)
        and (terms in (1, symbols) if envelopes is None else envelopes.shape == (terms, symbols))
        and (not reception.hit.any() or reception.hit_noise.shape[1:] == reception.noise.shape)
    ):
        raise ValueError("a reception's cells, channel, envelopes and noise do not fit its layout")
