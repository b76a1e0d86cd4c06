"""A station's stream: the antennas in use, and errors that name the radio."""

from dataclasses import replace

import numpy as np

from testbed.bench.station import Station
from testbed.errors import RadioError
from testbed.radio import Samples
from testbed.streaming import RxBlock, StreamSetup, TxBlock, streaming_radios


class StationStream:
    """A ``Stream`` on the antennas that a station uses, at its present gains. ``Station.stop`` ends it."""

    def __init__(self, station: Station, setup: StreamSetup) -> None:
        self._station, self.setup = station, setup
        radio = streaming_radios({station.name: station.radio})[station.name]
        self._idle = radio.info.tx_antennas - station.tx_antennas
        with station.named():
            self._stream = radio.start_stream(setup)

    @property
    def due_s(self) -> float | None:
        """As for any ``Stream``."""
        return self._stream.due_s

    def write(self, block: Samples) -> TxBlock:
        """Queue a block for the antennas in use, with zeros on the rest."""
        with self._station.named():
            if not self._idle:
                return self._stream.write(block)
            sent = self._stream.write(np.pad(block, ((0, self._idle), (0, 0))))
        return replace(sent, samples=sent.samples[: len(block)])

    def read(self) -> RxBlock:
        """Wait for the next block of the antennas in use."""
        with self._station.named():
            block, antennas = self._stream.read(), self._station.rx_antennas
            shape = np.shape(block.samples)
            if len(shape) != 2 or shape[0] < antennas or shape[1] != self.setup.block_samples:
                raise RadioError(f"its backend gave a block of shape {shape}, not (antennas, block_samples)")
        return replace(block, samples=block.samples[:antennas])
