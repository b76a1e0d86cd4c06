"""The air, or the cables, between simulated radios."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from sim_backend.hardware import Hardware, distortion, phase_jitter
from testbed.arrays import Complex, Real, complex_normal
from testbed.dsp.periodic import replay

# Thermal noise over the sampled band, relative to full scale at 0 dB of receive gain.
NOISE_POWER = 1e-11
_FILTER_EDGE = 0.6  # a receiver hears nothing further than this many sample rates from its carrier


@dataclass(frozen=True)
class Path:
    """Amplitude gains ``(taps, M, N)`` from full scale to full scale, and each tap's delay in samples."""

    taps: Complex
    delays: Real = field(default_factory=lambda: np.zeros(1))

    def response(self, frequencies: Real) -> Complex:
        """The matrices ``(frequencies, M, N)`` at frequencies in cycles a sample."""
        return np.tensordot(np.exp(-2j * np.pi * np.outer(frequencies, self.delays)), self.taps, 1)

    def apply(self, spectrum: Complex) -> Complex:
        """Pass a DFT ``(N, bins)`` through the path."""
        frequencies = fft.fftfreq(spectrum.shape[-1])
        out = np.zeros((self.taps.shape[1], len(frequencies)), dtype=complex)
        for tap, delay in zip(self.taps, self.delays, strict=True):
            out += tap @ spectrum * np.exp(-2j * np.pi * frequencies * delay)
        return out


@dataclass(frozen=True)
class Clock:
    """A radio's true carrier and sample rate, its crystal's error included."""

    carrier_hz: float
    rate_hz: float


@dataclass(frozen=True)
class Emission:
    """What a radio radiates, before its random distortion: the DFT of one period."""

    spectrum: Complex
    clock: Clock
    hardware: Hardware


class Medium:
    """Carries each radio's emission to the receivers that ``paths[transmitter, receiver]`` joins it to."""

    def __init__(self, paths: Mapping[tuple[str, str], Path]) -> None:
        self.paths = dict(paths)
        self._emissions: dict[str, Emission] = {}
        self._lock = threading.Lock()

    def radiate(self, name: str, emission: Emission | None) -> None:
        """Start, replace or end a radio's emission."""
        with self._lock:
            if emission is None:
                self._emissions.pop(name, None)
            else:
                self._emissions[name] = emission

    def emissions(self) -> dict[str, Emission]:
        """What is on the air now."""
        with self._lock:
            return dict(self._emissions)

    def receive(
        self, name: str, clock: Clock, hardware: Hardware, count: int, rng: np.random.Generator
    ) -> Complex:
        """The signals and thermal noise at a radio's receive antennas."""
        total = np.sqrt(NOISE_POWER) * complex_normal(rng, (hardware.rx_antennas, count))
        for sender, emission in sorted(self.emissions().items()):
            if (path := self.paths.get((sender, name))) is None:
                continue
            start, phase = 0.0, 0.0
            if hardware.unknown_timing:
                start = float(rng.integers(emission.spectrum.shape[-1]))
                if sender != name:  # only a radio's own signal keeps step with its clock
                    start, phase = start + rng.random(), rng.random()
            total += np.exp(2j * np.pi * phase) * _propagate(emission, path, clock, start, count, rng)
        return total


def _propagate(
    emission: Emission, path: Path, clock: Clock, start: float, count: int, rng: np.random.Generator
) -> Complex:
    sender = emission.hardware
    offset = (emission.clock.carrier_hz - clock.carrier_hz) / clock.rate_hz
    drift = emission.clock.rate_hz / clock.rate_hz - 1
    heard = np.abs(fft.fftfreq(emission.spectrum.shape[-1]) * (1 + drift) + offset) <= _FILTER_EDGE
    spectrum = emission.spectrum * heard
    arriving = replay(path.apply(spectrum), count, start, drift)
    if sender.kappa or sender.phase_noise_rad:
        sent = replay(spectrum, count, start, drift)
        error = distortion(sent, sender.kappa, sender.heavy_tails, rng)
        if sender.phase_noise_rad:
            error += sent * np.expm1(1j * phase_jitter(count, sender.phase_noise_rad, rng))
        arriving += fft.ifft(path.apply(fft.fft(error)))
    return arriving * np.exp(2j * np.pi * offset * np.arange(count)) if offset else arriving
