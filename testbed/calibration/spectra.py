"""Covariances between channels at each frequency, with their scatter from block to block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.arrays import Complex, Real, adjoint
from testbed.calibration.intervals import Measured

BLOCKS, _FEWEST_BLOCKS = 32, 6  # Student's t is then 4 % and 31 % wider than a Gaussian's interval
_SEGMENTS_AT_ONCE = 1024  # bounds the memory


@dataclass(frozen=True)
class Spectra:
    """Densities ``(bins, M, M)`` in DFT order, whose mean over the bins is the covariance."""

    mean: Complex
    deviations: Complex  # (BLOCKS, bins, M, M)
    record: str  # spectra of one record share their blocks
    among_bursts: bool = False  # whether a neighbour's bursts were cut from the record
    burst_power: Real | float = 0.0  # what they added to each antenna's mean power
    doubt: Real | None = None  # each antenna's standard error of a white part, which no scatter shows

    @property
    def power(self) -> Real:
        """The density at each bin, averaged over the channels."""
        return np.einsum("fmm->f", self.mean).real / self.mean.shape[-1]

    def weigh(self, weights: Complex) -> Measured:
        """The sum over bins of tr(weights · density), for Hermitian ``weights``."""
        flat = np.conj(weights).ravel()
        blocks = (self.deviations.reshape(BLOCKS, -1) @ flat).real
        deviations = {self.record: blocks}
        if self.doubt is not None:
            error = np.einsum("fmm,m->", weights, self.doubt).real
            deviations[f"{self.record}, doubt"] = np.full(BLOCKS, error / np.sqrt(BLOCKS))
        return Measured(float((self.mean.ravel() @ flat).real), deviations)

    def shifted(self, cycles: float) -> "Spectra":
        """The spectra of the same samples turned by ``cycles`` a sample."""
        bins = round(cycles * len(self.mean))
        return replace(self, mean=np.roll(self.mean, bins, 0), deviations=np.roll(self.deviations, bins, 1))


def bins_for(distinct: int) -> int:
    """The frequency resolution that leaves enough segments to compare."""
    return 256 if distinct >= 3072 else 64 if distinct >= 768 else 32


def spectra_of(
    samples: Complex, bins: int, record: str = "", places: Real | None = None, distinct: int | None = None
) -> Spectra:
    """Estimate the spectra of ``samples`` ``(M, time)`` by Welch's method: the mean of Y(f) Y(f)ᴴ.

    Y is the DFT of a windowed segment. Half-overlapping sine windows give every sample the same weight.

    A block is a range of ``places`` from 0 to 1, of which ``distinct`` differ. Repeats
    of a frame share their places, because distortion that repeats with the frame is no new evidence.
    """
    count, hop = samples.shape[1], bins // 2
    segments = sliding_window_view(samples, bins, axis=1)[:, ::hop]
    centres = hop * (1 + np.arange(segments.shape[1]))
    blocks = int(np.clip((distinct or count) // (3 * bins), _FEWEST_BLOCKS, BLOCKS))
    numbers = ((centres / count if places is None else places[centres]) * blocks).astype(int)
    sums = np.zeros((BLOCKS, bins, len(samples), len(samples)), dtype=complex)
    for number in range(blocks):
        members = np.flatnonzero(numbers == number)
        for first in range(0, len(members), _SEGMENTS_AT_ONCE):
            chosen = segments[:, members[first : first + _SEGMENTS_AT_ONCE]]
            transformed = np.ascontiguousarray(fft.fft(chosen * _window(bins)).transpose(2, 0, 1))
            sums[number] += transformed @ adjoint(transformed)
    sums /= len(numbers)
    shares, mean = np.bincount(numbers, minlength=BLOCKS) / len(numbers), sums.sum(axis=0)
    deviations = (sums - shares[:, None, None, None] * mean) / np.sqrt(1 - np.sum(shares**2) + 1e-12)
    # Overlapping segments share a sixth of their scatter, lost where blocks meet; a quarter errs wide.
    return Spectra(mean, deviations / np.sqrt(1 - min(blocks / len(numbers), 1) / 4), record)


def pooled(parts: Sequence[Spectra], shares: Sequence[float]) -> Spectra:
    """The weighted mean of the spectra of one record's parts."""
    return Spectra(
        np.tensordot(shares, [part.mean for part in parts], 1),
        np.tensordot(shares, [part.deviations for part in parts], 1),
        parts[0].record,
        any(part.among_bursts for part in parts),
        sum(share * part.burst_power for share, part in zip(shares, parts, strict=True)),
    )


def as_windowed(density: Complex) -> Complex:
    """What ``spectra_of`` makes of a density that is given along the first axis at twice its resolution."""
    kernel = fft.ifft(np.abs(fft.fft(_window(len(density) // 2), len(density))) ** 2).real
    return fft.fft(fft.ifft(density, axis=0) * kernel.reshape(-1, *[1] * (density.ndim - 1)), axis=0)[::2]


def _window(bins: int) -> Real:
    return np.sin(np.pi * (np.arange(bins) + 0.5) / bins) * np.sqrt(2 / bins)
