"""The radio interface on a simulated medium."""

import numpy as np
from scipy import fft

from sim_backend.hardware import Hardware, amplify, digitise, distortion, phase_jitter, quantise
from sim_backend.medium import Clock, Emission, Medium
from testbed.arrays import from_db
from testbed.errors import InputError, RadioError
from testbed.radio import (
    Capture,
    RadioInfo,
    Range,
    Samples,
    Settings,
    check_count,
    check_frame,
    check_settings,
)


class SimulatedRadio:
    """One radio with the flaws in ``hardware``, known on the medium by ``name``."""

    def __init__(self, name: str, medium: Medium, hardware: Hardware, rng: np.random.Generator) -> None:
        self.info = RadioInfo(
            model="simulated radio",
            serial=f"sim-{name}",
            firmware="none",
            tx_antennas=hardware.tx_antennas,
            rx_antennas=hardware.rx_antennas,
            frequency_hz=Range(1e6, 1e11),
            sample_rate_hz=Range(1e3, 1e9),
            bandwidth_hz=Range(1e2, 1e9),
            tx_gain_db=Range(-90, 0),
            rx_gain_db=Range(-60, 76),
            max_samples=1 << 22,
            converter_bits=hardware.converter_bits,
        )
        self._name, self._medium, self._hardware, self._rng = name, medium, hardware, rng
        self._dc = np.sqrt(hardware.dc) * np.exp(2j * np.pi * rng.random((hardware.rx_antennas, 1)))
        self._tx_phase = self._rx_phase = 1 + 0j
        self._settings: Settings | None = None
        self._frame: Samples | None = None
        self._closed = False

    def configure(self, wanted: Settings) -> Settings:
        self._check_open()
        check_settings(wanted, self.info)
        before, self._settings = self._settings, wanted
        if self._hardware.unknown_timing and (before is None or before.frequency_hz != wanted.frequency_hz):
            self._tx_phase, self._rx_phase = np.exp(2j * np.pi * self._rng.random(2))
        self._radiate()
        return wanted

    def transmit(self, frame: Samples) -> Samples:
        self._configured()
        sent = check_frame(frame, self.info)
        if self._hardware.converter_bits:
            sent = quantise(sent, self._hardware.converter_bits)[0].astype(np.complex64)
        self._frame = sent.astype(complex)
        self._radiate()
        return sent

    def capture(self, count: int) -> Capture:
        settings, hardware, rng = self._configured(), self._hardware, self._rng
        check_count(count, self.info)
        signal = self._medium.receive(self._name, self._clock(), hardware, count, rng)
        if hardware.phase_noise_rad:
            signal *= np.exp(1j * phase_jitter(count, hardware.phase_noise_rad, rng))
        if hardware.beta:
            signal += distortion(signal, hardware.beta, hardware.heavy_tails, rng)
        signal = signal * (self._rx_phase * np.sqrt(from_db(settings.rx_gain_db))) + self._dc
        clipped = False
        if hardware.converter_bits:
            signal, clipped = digitise(signal, hardware.converter_bits, rng)
        return Capture(signal.astype(np.complex64), settings, clipped)

    def stop(self) -> None:
        self._frame = None
        self._medium.radiate(self._name, None)

    def close(self) -> None:
        if not self._closed:
            self.stop()
        self._closed = True

    def _radiate(self) -> None:
        if self._frame is not None:
            output = amplify(self._frame, from_db(self._configured().tx_gain_db), self._hardware)
            emission = Emission(fft.fft(output * self._tx_phase), self._clock(), self._hardware)
            self._medium.radiate(self._name, emission)

    def _clock(self) -> Clock:
        settings, crystal = self._configured(), 1 + 1e-6 * self._hardware.clock_ppm
        return Clock(settings.frequency_hz * crystal, settings.sample_rate_hz * crystal)

    def _configured(self) -> Settings:
        self._check_open()
        if self._settings is None:
            raise InputError(f"radio {self._name} has no settings yet: call configure first")
        return self._settings

    def _check_open(self) -> None:
        if self._closed:
            raise RadioError(f"radio {self._name} is closed")
