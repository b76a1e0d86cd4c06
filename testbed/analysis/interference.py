"""Finding neighbours in a silent bench's captures: bursts by their level, and steady ones by their shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Mask, Real, adjoint, from_db, to_db
from testbed.dsp.bursts import runs
from testbed.phy.response import across_band, leaked
from testbed.radio import Capture
from testbed.records.listening import Listening
from testbed.records.run import BAND_POINTS

_BINS = 64  # in the occupied band at least, so that a block's power scatters by under a fifth
_SETTLING = 8  # blocks at the start of a capture, where a new gain may still ring
_QUIET_SHARE = 0.05  # of the time must be free of bursts, to show the noise under them
_QUIET_RISE = 0.9  # of a block's mean log power over the quietest; noise stays under it
_BURST_RISE = 2.5  # 4 dB, as in the receiver. Noise reaches it in one block of 10¹¹
_LEAST_BURSTS, _LEAST_DUTY = 3, 0.002  # less is a stray spark, and costs nothing
_COHERENT = 0.1  # squared correlation between antennas; their own noise has none, whatever its level
_FLAT_BAND = 0.35  # cycles a sample, within which a radio's filters leave its noise flat
_STEADY_RISE = 2.0  # over the radio's own floor; ripple and spurs stay under it
_NARROW = 0.25  # of the band
_NOTABLE_RISE_DB = 1.0  # a radio's gain steps may be off by half of this

UNDERSTATED = "which overdrives the receiver, so that its level and its cost may be higher than they read"


@dataclass(frozen=True, eq=False)
class Neighbour:
    """Describes what one receiver picks up from outside the bench. Powers are those of ``Listening``."""

    listening: Listening
    own_floor: float  # the radio's own noise on one antenna
    steady: Complex | None  # (BAND_POINTS, M, M) across the occupied band, if a steady neighbour shapes it
    narrow: bool

    @classmethod
    def of(cls, listening: Listening, occupancy: float) -> "Neighbour":
        """Tell a steady neighbour from the radio's own noise, by its spectrum and its direction."""
        covariances = listening.steady
        frequencies = _frequencies(len(covariances))
        powers = np.diagonal(covariances, axis1=1, axis2=2).real + 1e-100
        coherence = np.abs(covariances) ** 2 / (powers[:, None] * powers[..., None]) - np.eye(powers.shape[1])
        directed = coherence.max(axis=(1, 2)) > _COHERENT
        floors = np.where(directed, np.linalg.eigvalsh(covariances)[:, 0], powers.mean(axis=1))
        flat = np.abs(frequencies) <= min(_FLAT_BAND, occupancy / 2)
        own, band = float(np.quantile(floors[flat], 0.25)) + 1e-100, _in_band(len(covariances), occupancy)
        if powers[band].mean() < _STEADY_RISE * own:
            return cls(listening, float(powers[band].mean()), None, False)
        nearest = np.abs(across_band(occupancy, BAND_POINTS)[:, None] - frequencies[band]).argmin(axis=1)
        narrow = np.mean(powers[band].mean(axis=1) > _STEADY_RISE * own) < _NARROW
        return cls(listening, own, leaked(covariances[band][nearest], occupancy), bool(narrow))

    @property
    def best_floor(self) -> float:
        """The radio's own noise without the neighbour, which may have forced its gain down."""
        floors = self.listening.floors
        return self.own_floor if floors is None else max(min(self.own_floor, floors[:, 1].min()), 1e-100)

    def floor_share(self, gain_db: float) -> float:
        """Give the radio's own noise at a gain, over that at the highest gain which the bursts allow."""
        if (floors := self.listening.floors) is None or not self.listening.duty:
            return 1.0
        return float(
            from_db(np.interp(gain_db, floors[:, 0], [to_db(x / floors[0, 1]) for x in floors[:, 1]]))
        )

    def figures(self) -> dict[str, Any]:
        """Give the kind, the duty and the level, as ``run --json`` prints them. Bursts go first."""
        found, floor, steady_db = self.listening, self.best_floor, None
        if self.steady is not None:
            steady_db = to_db((_mean_diagonal(self.steady) - self.own_floor) / floor)
        kind, duty, inr_db = None, 0.0, None
        if found.duty:
            kind, duty, inr_db = "bursty", found.duty, to_db(_mean_diagonal(found.bursts) / floor)
        elif steady_db is not None:
            kind, duty, inr_db = "narrowband" if self.narrow else "steady", 1.0, steady_db
        return {
            "kind": kind,
            "duty": duty,
            "inr_db": inr_db,
            "inr_is_lower_bound": bool(kind) and found.lower_bound,
            "burst_s": found.burst_s or None,
            "steady_inr_db": steady_db,
            "noise_floor_dbfs": to_db(floor),
            "noise_rise_db": -to_db(self.floor_share(np.inf)) or 0.0,
            "listened_s": found.seconds,
        }


def neighbour_warnings(neighbours: Mapping[str, Neighbour]) -> list[str]:
    """Name the neighbours in one sentence, if there are any."""
    found = []
    for node, neighbour in neighbours.items():
        figures = neighbour.figures()
        if figures["kind"] == "bursty":
            found.append(
                f"bursts at the {node}, {figures['inr_db']:.0f} dB over the noise "
                f"for {figures['duty']:.0%} of the time"
            )
        if figures["steady_inr_db"] is not None:
            kind = "narrowband" if neighbour.narrow else "steady"
            found.append(f"a {kind} signal at the {node}, {figures['steady_inr_db']:.0f} dB over the noise")
        if (rise_db := figures["noise_rise_db"]) > _NOTABLE_RISE_DB:
            found[-1] += f", with {rise_db:.0f} dB more noise at the lower receive gain that this needs"
        if figures["inr_is_lower_bound"]:
            found[-1] += f", {UNDERSTATED}"
    advice = "The figures include this interference. Another frequency_hz may be free."
    return [f"A neighbour is on the air: {'; '.join(found)}. {advice}"] if found else []


class Survey:
    """Adds up captures of silence, of any number and length, into one ``Listening``."""

    def __init__(self, occupancy: float, sample_rate_hz: float) -> None:
        self._occupancy, self._rate_hz = occupancy, sample_rate_hz
        self._size = 1 << int(np.ceil(np.log2(_BINS / occupancy)))
        self._quiet: Complex | float = 0.0
        self._loud: Complex | float = 0.0
        self._quiet_blocks = self._loud_blocks = self._blocks = self.bursts = 0
        self._burst_blocks = 0.0

    @property
    def bins(self) -> int:
        """The frequencies in each block's spectrum."""
        return self._size

    def add(self, capture: Capture) -> None:
        """Take in one capture."""
        spectra = self.spectra(capture)
        band = _in_band(self._size, self._occupancy)
        powers = (spectra.real**2 + spectra.imag**2)[..., band] + np.float32(1e-30)
        levels = np.log(powers).mean(axis=(0, 2))  # a narrow band hardly moves the mean of the logs
        usual = powers[:, levels <= np.quantile(levels, _QUIET_SHARE) + _QUIET_RISE].mean(axis=1)
        loud = np.mean(powers / usual[:, None], axis=(0, 2)) > _BURST_RISE
        inside = np.zeros_like(loud)
        for first, stop in runs(loud):
            if stop - first > 1:  # one block alone is an impulse
                inside[first + 1 : stop - 1] = inside[(first + stop) // 2] = True
                self.bursts += 1
                self._burst_blocks += stop - first - 0.5  # the blocks at its ends are partly empty
        quiet = np.convolve(loud, np.ones(3), "same") == 0
        quiet = quiet if quiet.any() else ~loud
        scale = self._occupancy / from_db(capture.settings.rx_gain_db)
        self._quiet, self._loud = (
            total + scale * _summed_covariances(spectra, blocks)
            for total, blocks in ((self._quiet, quiet), (self._loud, inside))
        )
        self._quiet_blocks += int(quiet.sum())
        self._loud_blocks += int(inside.sum())
        self._blocks += len(loud)

    def merge(self, other: "Survey") -> None:
        """Take in all that another survey of the same receiver has taken in."""
        for total in (
            "_quiet",
            "_loud",
            "_quiet_blocks",
            "_loud_blocks",
            "_blocks",
            "_burst_blocks",
            "bursts",
        ):
            setattr(self, total, getattr(self, total) + getattr(other, total))

    def spectra(self, capture: Capture) -> Complex:
        """Transform each block ``(M, blocks, frequencies)``, so that white noise keeps its power."""
        samples = capture.samples[:, _SETTLING * self._size :]
        samples = samples[:, : samples.shape[1] // self._size * self._size]
        window = np.sin(np.pi * (np.arange(self._size) + 0.5) / self._size) ** 2
        window *= (-1.0) ** np.arange(self._size) / np.linalg.norm(window)  # the signs put DC in the middle
        blocks = (samples - samples.mean(axis=1, keepdims=True)).reshape(len(samples), -1, self._size)
        return fft.fft(np.multiply(blocks, window, dtype=np.complex64), overwrite_x=True)

    def result(self) -> Listening:
        """Sum up all that was taken in."""
        steady = np.asarray(self._quiet) / max(self._quiet_blocks, 1)
        block_s, duty = self._size / self._rate_hz, self._burst_blocks / self._blocks
        if self.bursts < _LEAST_BURSTS or duty < _LEAST_DUTY:
            return Listening(self._blocks * block_s, steady, 0 * steady[0])
        band = _in_band(self._size, self._occupancy)
        powers, beams = np.linalg.eigh((self._loud / self._loud_blocks - steady)[band].mean(axis=0))
        bursts = beams * np.maximum(powers, 0) @ adjoint(beams)
        burst_s = self._burst_blocks / self.bursts * block_s
        return Listening(self._blocks * block_s, steady, bursts, duty, burst_s)


def _frequencies(size: int) -> Real:
    return np.arange(size) / size - 0.5


def _in_band(size: int, occupancy: float) -> Mask:
    """Mark the occupied bins, less those that a radio's DC and its flicker noise reach."""
    distances = np.abs(_frequencies(size))
    return (distances <= occupancy / 2) & (distances > 1.5 / size)


def _summed_covariances(spectra: Complex, blocks: Mask) -> Complex:
    chosen = np.ascontiguousarray(spectra[:, blocks].transpose(2, 0, 1))
    return (chosen @ adjoint(chosen)).astype(complex)


def _mean_diagonal(covariances: Complex) -> float:
    return float(np.diagonal(covariances, axis1=-2, axis2=-1).real.mean())
