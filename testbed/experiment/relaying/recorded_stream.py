"""A stream with its history, as ``stream`` and ``send`` run it."""

import threading
from dataclasses import replace

from testbed.analysis.packets import PacketResult, review_packets
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.events import Event, Listener, StreamStatus
from testbed.experiment.streaming.relay import StreamingRelay
from testbed.link.history import History
from testbed.link.log import DatagramTotals, Latency, PacketLog
from testbed.records.run import CHOSEN
from testbed.records.stream import StreamRecord


class RecordedStream:
    """Runs a ``relay``, whose traffic keeps these totals. ``conclude`` works however ``run`` ends."""

    def __init__(
        self, relay: StreamingRelay, latency: Latency, datagrams: DatagramTotals | None = None
    ) -> None:
        self.relay, self._latency, self._datagrams = relay, latency, datagrams
        self._history, self._counted = History(), DatagramTotals()

    @property
    def packets(self) -> PacketLog:
        """The totals so far."""
        return self.relay.packets

    def run(
        self,
        emit: Listener,
        seconds: float | None = None,
        stop: threading.Event | None = None,
        *,
        paced: bool = False,
    ) -> None:
        """Stream as ``StreamingRelay.run`` does, and keep each status."""

        def keep(event: Event) -> None:
            if isinstance(event, StreamStatus):
                self._history.add(event := self._in_datagrams(event))
            emit(event)

        self.relay.run(keep, seconds, stop, paced=paced)

    def conclude(
        self, *, decode: bool = True, half_duplex: bool = False, interrupted: bool = False
    ) -> PacketResult:
        """Return the figures so far. With ``decode``, the kept captures are decoded again."""
        relay, packets = self.relay, self.relay.packets
        if self._datagrams:
            packets = packets.model_copy(update={"delivered_bytes": self._datagrams.delivered_bytes})
        relay.record.packets, relay.record.streamed = {CHOSEN: packets}, True
        stream = StreamRecord(
            log=relay.log,
            latency=self._latency,
            history=self._history.rows,
            half_duplex=half_duplex,
            interrupted=interrupted,
            datagrams=self._datagrams,
        )
        predicted = relay.log.rate_predicted
        return review_packets(relay.record, UserAlgorithms(), predicted, stream, relay.model, decode=decode)

    def _in_datagrams(self, status: StreamStatus) -> StreamStatus:
        """Count only whole datagrams as delivered, without the lengths before them, and add the drops."""
        if self._datagrams is None:
            return status
        before, self._counted = self._counted, self._datagrams.model_copy()
        return replace(
            status,
            delivered_bytes=self._counted.delivered_bytes - before.delivered_bytes,
            dropped_datagrams=self._counted.dropped - before.dropped,
        )
