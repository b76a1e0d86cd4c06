"""Turning a stream's running totals into a ``StreamStatus`` for each span of time."""

from collections.abc import Mapping

import numpy as np

from testbed.arrays import to_db
from testbed.events import StreamStatus
from testbed.experiment.streaming.hop import Hop
from testbed.link.flow import Flow
from testbed.link.log import PacketLog, StreamLog

_POINTS = 400  # of each constellation


class StatusMeter:
    """Reports what has changed since its last report."""

    def __init__(self, flow: Flow, packets: PacketLog, log: StreamLog) -> None:
        self._flow, self._packets, self._log = flow, packets, log
        self.time_s, self._totals = 0.0, np.zeros(7)
        self._relay: tuple[Hop | None, float, float] = None, 0.0, 0.0

    def report(self, hops: Mapping[str, Hop]) -> StreamStatus:
        """Sum up the span until now, in which these ``hops`` were on the air, if any."""
        flow, nodes = self._flow, self._log.nodes.values()
        streams = [stream for totals in self._packets.hops.values() for stream in tuple(totals.streams)]
        totals = np.array(
            [
                flow.delivered_bytes,
                flow.timed_units,
                flow.latency_sum_s,
                sum(stream.blocks for stream in streams),
                sum(stream.failed_blocks for stream in streams),
                sum(node.underruns for node in nodes),
                sum(node.overruns for node in nodes),
            ]
        )
        delivered, units, latency_s, blocks, failed, underruns, overruns = (totals - self._totals).tolist()
        span_s, self.time_s, self._totals = self._log.elapsed_s - self.time_s, self._log.elapsed_s, totals
        constellations = {
            f"{name} {number}": stream.symbols[:: max(1, len(stream.symbols) // _POINTS)].copy()
            for name, hop in hops.items()
            if (latest := hop.latest)
            for number, stream in enumerate(latest.decoded.streams, 1)
        }
        return StreamStatus(
            self.time_s,
            span_s,
            int(delivered),
            latency_s / units if units else None,
            self._cancellation_db(hops.get("sr")),
            int(blocks),
            int(failed),
            int(underruns),
            int(overruns),
            constellations,
        )

    def _cancellation_db(self, hop: Hop | None) -> float | None:
        """Compare all that is not the source's signal before and after the canceller, noise included."""
        if hop is None:
            return None
        (last, own, left), self._relay = self._relay, (hop, hop.own_power, hop.left_power)
        own, left = hop.own_power - own * (last is hop), hop.left_power - left * (last is hop)
        return to_db(1 + own / left) if left > 0 else None
