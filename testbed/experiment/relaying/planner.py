"""Sounding a bench and planning its packets, as often as the room calls for it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.bench.station import Station
from testbed.config.bench import Config
from testbed.errors import NoPilotError
from testbed.events import Listener
from testbed.experiment.loop import prepare
from testbed.experiment.relaying.air import Air
from testbed.experiment.setup import start_record
from testbed.link import DeliveryError
from testbed.link.stream import hop_name
from testbed.records.calibration import Calibration


class Planner:
    """Holds the ``air`` of the last sounding that worked, and its ``record`` or else the first try's."""

    def __init__(
        self,
        config: Config,
        stations: Mapping[str, Station],
        calibration: Calibration | None,
        own: UserAlgorithms,
    ) -> None:
        self._config, self._stations, self._calibration, self._own = config, stations, calibration, own
        self.record, self.tries = start_record(config, stations, calibration, 1, own), 0
        self.air: Air | None = None

    @contextmanager
    def sounded(self, design: str, emit: Listener, *, lean: bool = False) -> Iterator[Air]:
        """Sound the bench, and yield the air of that ``design``. It is kept if no error follows.

        Pilots that are missing raise a ``DeliveryError`` for their hop.
        """
        self.tries += 1
        record = start_record(self._config, self._stations, self._calibration, self.tries, self._own)
        record.listening = self.record.listening  # listening anew for each design would cost too much
        self.record = self.record if self.air else record
        try:
            model, designs = prepare(self._config, record, self._stations, self._own, emit)
            yield (air := Air(self._stations, record, model, designs[design], self._own, lean=lean))
        except NoPilotError as error:
            hop = "sr" if "pilots-source" in record.steps else "rd"  # the relay's pilots go first
            raise DeliveryError(f"the hop from {hop_name(hop)} carries nothing: {error}", hop) from error
        self.record, self.air = record, air
