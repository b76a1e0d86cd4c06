"""The linear MMSE equaliser, which can first subtract streams that have been decoded.

With a cell's gains G and noise Σ, y = Gᴴ Σ⁻¹ z and R = Gᴴ Σ⁻¹ G hold all that it says of its symbols.
Eliminating the other streams from (R + I) x = y leaves y′ = r x + noise of variance r, so y′ / r is the
unbiased MMSE estimate and r is its SINR.
"""

import numpy as np

from testbed.arrays import Complex, Real
from testbed.phy.frame import Mask
from testbed.phy.receiver.estimation import Reception

_LEAST_SINR = 1e-9  # of a subcarrier on which the design gives a stream no power


class Equaliser:
    """Works on the data cells of one reception."""

    def __init__(self, reception: Reception) -> None:
        channel = reception.channel
        if reception.envelopes is not None:
            channel = np.tensordot(reception.envelopes.T, channel, 1)
        layout, (times, width, antennas, _) = reception.layout, channel.shape
        symbol, subcarrier = np.nonzero(~layout.format.pilots)
        # One product for each subcarrier whitens and beams all of its cells; one for each cell is far slower.
        white = np.linalg.inv(np.linalg.cholesky(reception.noise))
        both = np.einsum("kam,kns->kmnas", white, layout.beams).reshape(width, -1, antennas * layout.streams)
        gains = channel.swapaxes(0, 1).reshape(width, times, -1) @ both
        gains = gains.reshape(width * times, -1).T.take(subcarrier * times + symbol % times, axis=1)
        gains = gains.reshape(antennas, layout.streams, -1)
        received = (white @ reception.cells.transpose(2, 0, 1)).swapaxes(0, 1)[:, subcarrier, symbol]
        if (hit := reception.hit[symbol]).any():
            symbol, subcarrier = symbol[hit], subcarrier[hit]
            noise = reception.hit_noise[np.cumsum(reception.hit)[symbol] - 1, subcarrier]
            each = np.linalg.inv(np.linalg.cholesky(noise))
            beamed = channel[symbol % times, subcarrier] @ layout.beams[subcarrier]
            gains[..., hit] = (each @ beamed).transpose(1, 2, 0)
            received[:, hit] = np.einsum("cam,mc->ac", each, reception.cells[:, symbol, subcarrier])
        self._gram: Complex = sum(np.conj(row[:, None]) * row for row in gains)  # type: ignore[assignment]
        self._matched: Complex = np.sum(np.conj(gains) * received[:, None], axis=0)
        self._decoded: dict[int, tuple[Complex, Mask]] = {}

    def subtract(self, stream: int, symbols: Complex, known: Mask) -> None:
        """From now on, take this stream's ``symbols`` off the others. They are zero where not ``known``."""
        self._decoded[stream] = symbols, known

    def stream(self, number: int) -> tuple[Complex, Real]:
        """One stream's unbiased symbols and their noise variances, each ``(data cells,)``."""
        gram, matched = self._gram, self._matched
        unknown: dict[int, Mask] = {}
        for other in range(len(gram)):
            if other != number and other in self._decoded:
                symbols, known = self._decoded[other]
                matched = matched - gram[:, other] * symbols
                unknown |= {} if known.all() else {other: ~known}
            elif other != number:
                unknown[other] = np.ones(gram.shape[-1], bool)
        for other, cells in unknown.items():
            factors = gram[:, other] * (cells / (gram[other, other].real + 1))
            gram, matched = gram - factors[:, None] * gram[other], matched - factors * matched[other]
        variance = 1 / np.maximum(gram[number, number].real, _LEAST_SINR)
        return matched[number] * variance, variance
