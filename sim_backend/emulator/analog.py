"""From converter codes to the medium and back, with the simulator's model of the electronics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sim_backend.emulator.chip import FACTORY_XO_HZ, Chip, Side
from sim_backend.hardware import Hardware, amplify, digitise, distortion, phase_jitter
from sim_backend.medium import Clock, Emission, Medium
from testbed.arrays import Complex, Real, from_db, mean_power, to_db

CONVERTER_BITS = 12
_AGC_TARGET_DBFS = -12.0


@dataclass(frozen=True)
class Scene:
    """The air and the receiver's settings at one moment. A block's samples are made only if it is read."""

    air: Medium
    clock: Clock
    gains_db: Real
    automatic: list[bool]
    mixers: Complex  # each lane's LO phase, or 0 where its receiver is off


class Analog:
    """The radio side of one unit, known on the medium by ``name``.

    The chips of a two-chip board are taken to be tuned alike: the first sets the carrier.
    """

    def __init__(
        self, name: str, medium: Medium, hardware: Hardware, chips: Sequence[Chip], rng: np.random.Generator
    ) -> None:
        self._name, self._medium, self._hardware, self._chips, self._rng = name, medium, hardware, chips, rng
        self._lanes = [(chip, lane) for chip in chips for lane in chip.lanes]
        self._dc = np.sqrt(hardware.dc) * np.exp(2j * np.pi * rng.random((len(self._lanes), 1)))

    def radiate(self, frame: Complex, rate_hz: float) -> None:
        """Put a repeating frame on the air at the present gains and tuning."""
        first = self._chips[0]
        if not any(chip.radiates for chip in self._chips):
            self.fall_silent()
            return
        filtered = fft.ifft(fft.fft(frame) * first.fir_response(frame.shape[-1]))
        rows = [
            amplify(row, from_db(lane.tx_gain_db), self._hardware) * chip.tx.phase * chip.radiates
            for row, (chip, lane) in zip(filtered, self._lanes, strict=True)
        ]
        emission = Emission(fft.fft(rows), self._clock(first.tx, rate_hz), self._hardware)
        self._medium.radiate(self._name, emission)

    def fall_silent(self) -> None:
        """Leave the air."""
        self._medium.radiate(self._name, None)

    def scene(self, rate_hz: float) -> Scene:
        """Freeze what a block that starts now will hold."""
        air = Medium(self._medium.paths)
        for sender, emission in self._medium.emissions().items():
            air.radiate(sender, emission)
        return Scene(
            air,
            self._clock(self._chips[0].rx, rate_hz),
            np.array([chip.rx_gain_db(lane) for chip, lane in self._lanes], dtype=float),
            [lane.gain_control != "manual" for _, lane in self._lanes],
            np.array([c.rx.phase * (c.ensm_mode == "fdd" and not c.rx.lo_down) for c, _ in self._lanes]),
        )

    def receive(self, scene: Scene, count: int) -> Complex:
        """``count`` samples as they leave the converters, at full scale 1."""
        hardware, rng = self._hardware, self._rng
        signal = scene.air.receive(self._name, scene.clock, hardware, count, rng) * scene.mixers[:, None]
        if hardware.phase_noise_rad:
            signal *= np.exp(1j * phase_jitter(count, hardware.phase_noise_rad, rng))
        signal += distortion(signal, hardware.beta, hardware.heavy_tails, rng)
        gains_db = scene.gains_db.copy()
        for index in np.flatnonzero(scene.automatic):
            chip, lane = self._lanes[index]
            low, high = chip.rx_gain_range_db
            gains_db[index] = np.round(
                np.clip(_AGC_TARGET_DBFS - to_db(mean_power(signal[index])), low, high)
            )
            if lane.gain_control != "manual":
                lane.rx_gain_step = int(gains_db[index]) - low
        signal = signal * 10 ** (gains_db[:, None] / 20) + self._dc
        return digitise(signal, CONVERTER_BITS, rng)[0]

    def _clock(self, side: Side, rate_hz: float) -> Clock:
        crystal = (1 + 1e-6 * self._hardware.clock_ppm) * FACTORY_XO_HZ / self._chips[0].xo_hz
        return Clock(side.lo_hz * crystal, rate_hz * crystal)
