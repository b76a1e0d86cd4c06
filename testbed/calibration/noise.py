"""The noise floor from a record of silence."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from testbed.arrays import Complex
from testbed.calibration.interference import glitches
from testbed.calibration.neighbours import burst_power, find_bursts
from testbed.calibration.spectra import Spectra, pooled, spectra_of
from testbed.calibration.sync.steadiness import block_power, settled_part
from testbed.dsp.statistics import without_dc

_PIECE = 1 << 19  # samples at once, which bounds the memory
_DITHERED = 0.22  # variance of I or Q in squared converter steps, from which rounding acts as noise

UNDITHERED = (
    "the noise is smaller than a step of the converter, so the noise record lacks the rounding error "
    "that a signal brings, which then counts as β: raise the receive gain"
)


def noise_spectra(samples: Complex, bins: int, record: str, *, busy: bool = False) -> Spectra:
    """Measure a noise record without its DC, its start-up transient, its glitches and any bursts.

    In a room that is known to be ``busy``, faint bursts are looked for too.
    """
    head = samples[:, :_PIECE]
    later = head[:, head.shape[1] // 2 :].mean(axis=1, keepdims=True)
    # A receiver may also start with zeros, which no test for excess power would find.
    first = max(settled_part(block_power(head - later), head.shape[1]).start, int(head.any(axis=0).argmax()))
    edges = np.linspace(first, samples.shape[1], 2 + samples.shape[1] // _PIECE).astype(int)
    total = None
    for start, stop in pairwise(edges):
        piece = samples[:, start:stop].astype(complex)
        hit = find_bursts(without_dc(piece), busy=busy)
        added, piece = burst_power(piece, hit), without_dc(piece[:, ~hit])
        if piece.shape[1] < 2 * bins:  # a short record that bursts all but fill shows no floor under them
            piece = without_dc(samples[:, start:stop].astype(complex))
        piece = without_dc(np.delete(piece, glitches(piece), axis=1))
        part = replace(spectra_of(piece, bins, record), among_bursts=bool(hit.any()), burst_power=added)
        share = (stop - start) / (stop - first)
        total = part if total is None else pooled([total, part], [1 - share, share])
    assert total is not None
    return total


def undithered(samples: Complex) -> bool:
    """Whether some antenna's noise barely moves the converter."""
    for values in samples[:, -(1 << 14) :].real:
        codes = np.unique(values)
        if len(codes) == 1 or (len(codes) < 8 and values.var() < _DITHERED * np.diff(codes).min() ** 2):
            return True
    return False
