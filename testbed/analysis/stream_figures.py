"""What a stream adds to the figures of its packets. docs/streaming.md lists the keys."""

from typing import Any

from testbed.link.history import Interval
from testbed.link.log import DatagramTotals
from testbed.records.stream import StreamRecord


def stream_figures(stream: StreamRecord) -> dict[str, Any]:
    """Sum up the latency, the gaps and the load. A mean of nothing is None."""
    log, latency = stream.log, stream.latency
    whole = Interval.total(stream.history).figures() if stream.history else {}
    return {
        "elapsed_s": log.elapsed_s,
        "streamed_s": log.streamed_s,
        "latency_s": latency.sum_s / latency.count if latency.count else None,
        "longest_latency_s": latency.longest_s if latency.count else None,
        "cancellation_db": whole.get("cancellation_db"),
        "underruns": sum(node.underruns for node in log.nodes.values()),
        "overruns": sum(node.overruns for node in log.nodes.values()),
        "load": {
            name: node.cpu_s / log.streamed_s if log.streamed_s else None for name, node in log.nodes.items()
        },
        "nodes": {name: node.model_dump() for name, node in log.nodes.items()},
        "datagrams": stream.datagrams and _datagram_figures(stream.datagrams),
        "half_duplex": stream.half_duplex,
        "interrupted": stream.interrupted,
    }


def _datagram_figures(totals: DatagramTotals) -> dict[str, Any]:
    return {
        "received": totals.delivered + totals.dropped,
        "dropped": totals.dropped,
        **totals.model_dump(exclude={"delivered_bytes"}),
    }
