"""``send``: a file in a stream where that works, and else in repeated frames."""

from dataclasses import dataclass, field
from typing import BinaryIO

from testbed.analysis.packets import PacketResult, with_file
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.errors import RadioError
from testbed.events import Count, Event, Listener, Stage
from testbed.experiment.bench import Bench
from testbed.experiment.relaying.delivery import Delivery
from testbed.experiment.relaying.recorded_stream import RecordedStream
from testbed.experiment.streaming.relay import StreamingRelay
from testbed.link import Transfer
from testbed.link.log import SentFile
from testbed.link.traffic import FileTraffic
from testbed.records.calibration import Calibration
from testbed.streaming import StreamingRadio

_PATIENCE_S = 1.0  # of a stream that carries nothing; it can be short, since repeated frames are tried next


@dataclass
class Sending:
    """One file on an open bench. Once there are ``attempts``, ``conclude`` gives the figures."""

    bench: Bench
    calibration: Calibration | None
    own: UserAlgorithms
    file: SentFile
    payload: BinaryIO
    copy: BinaryIO
    attempts: list[RecordedStream | Delivery] = field(default_factory=list, init=False)
    _notes: list[str] = field(default_factory=list, init=False)

    def run(self, emit: Listener, *, stream: bool, keep_captures: bool) -> None:
        """Relay it all, or raise. Each event is a ``Count`` of the most bytes that have arrived."""

        def count(event: Event) -> None:
            if not isinstance(event, Stage):
                emit(Count(self._furthest().packets.delivered_bytes, self.file.size, "bytes"))

        able = all(isinstance(station.radio, StreamingRadio) for station in self.bench.stations.values())
        if stream and able and self.file.size and not self.own.canceller:
            try:
                return self._stream(count, keep_captures)
            except RadioError as error:  # a link that is too slow for a stream may show as any failure
                if not any(attempt.packets.soundings for attempt in self.attempts):
                    raise  # repeated frames would begin with the same sounding
                self._notes.append(f"Repeated frames were used, because the stream failed: {error}.")
        self._repeat(count)

    def conclude(self, failure: str | None = None, *, decode: bool = True) -> PacketResult:
        """Return the figures of the attempt that came furthest, and the reason for any ``failure``."""
        attempt = self._furthest()
        attempt.packets.failure = failure
        result = attempt.conclude(decode=decode)
        for notes in (result.record.setup.notes, result.summary["notes"]):
            notes[:0] = self._notes
        self.file.rate_predicted = result.summary["rate_predicted"]
        return with_file(result, self.file)

    def _stream(self, emit: Listener, keep_captures: bool) -> None:
        traffic = FileTraffic(self.payload, self.file.size, self.copy)
        with self.bench.in_use() as stations:
            relay = StreamingRelay(
                self.bench.config,
                stations,
                self.calibration,
                self.own,
                traffic,
                patience_s=_PATIENCE_S,
                keep_captures=keep_captures,
            )
            self.attempts.append(attempt := RecordedStream(relay, traffic.transit.latency))
            emit(Count(0, self.file.size, "bytes"))
            attempt.run(emit)

    def _repeat(self, emit: Listener) -> None:
        transfer = Transfer(int(self.file.sha256[:8], 16), self.file.size)
        with self.bench.in_use() as stations:
            attempt = Delivery(
                self.bench.config, stations, self.calibration, self.own, transfer, self.payload, self.copy
            )
            self.attempts.append(attempt)
            attempt.run(emit)

    def _furthest(self) -> RecordedStream | Delivery:
        return max(reversed(self.attempts), key=lambda attempt: attempt.packets.delivered_bytes)
