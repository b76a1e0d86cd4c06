"""A stream in words and rows, for the terminal and for the page."""

from testbed.report.packet_text import errors_at_fixed_mcs
from testbed.report.run_text import Rows, Summary, number

_DROP_NAMES = {
    "dropped_by_queue": "came faster than the link could carry them",
    "dropped_by_socket": "overflowed the input socket",
    "dropped_at_output": "could not be sent on",
    "dropped_at_end": "were still on their way at the end",
}


def stream_verdict(summary: Summary) -> str:
    """Say what crossed, and how fast."""
    mode = " in half duplex" if summary["half_duplex"] else ""
    if not summary["elapsed_s"]:
        return f"Nothing was streamed{mode}."
    return (
        f"The relay delivered {summary['delivered_bytes']:,} bytes in {summary['elapsed_s']:,.2f} s{mode}: "
        f"{summary['delivered_mbit_s']:.3g} Mbit/s, or {summary['rate_delivered']:.2f} bits per channel use."
        f"{errors_at_fixed_mcs(summary)}"
    )


def detail_lines(summary: Summary) -> list[str]:
    """State the latency, and what became of any datagrams."""
    return list(filter(None, [_latency_line(summary), _datagram_line(summary)]))


def _latency_line(summary: Summary) -> str:
    if summary["latency_s"] is None:
        return ""
    mean_ms, longest_ms = 1e3 * summary["latency_s"], 1e3 * summary["longest_latency_s"]
    return f"The latency was {mean_ms:,.0f} ms on average, and at most {longest_ms:,.0f} ms."


def _datagram_line(summary: Summary) -> str:
    if not (counts := summary["datagrams"]):
        return ""
    if not counts["received"]:
        return "No datagram came to --udp-in."
    causes = ", ".join(f"{counts[key]:,} {words}" for key, words in _DROP_NAMES.items() if counts[key])
    dropped = f" and {counts['dropped']:,} were dropped: {causes}" if causes else ""
    return f"Of {counts['received']:,} datagrams, {counts['delivered']:,} were delivered{dropped}."


def node_rows(summary: Summary) -> Rows:
    """Tabulate each node's load and gaps."""
    counts = ("underruns", "overruns", "searches")
    rows = [
        (name, number(summary["load"][name], ".2f"), *(f"{node[key]:,}" for key in counts))
        for name, node in summary["nodes"].items()
    ]
    return Rows(("Node", "CPU s per s of air", *map(str.capitalize, counts)), rows)


def status_line(time_s: float, recent: Summary, gaps: int, dropped: int | None) -> str:
    """Word the ``recent`` figures of a stream that runs, and its counts so far, for 80 columns."""
    latency_s, errors = recent["latency_s"], recent["block_error_rate"]
    parts = [
        f"{time_s:.1f} s",
        f"{recent['delivered_mbit_s']:.2f} Mbit/s",
        "" if latency_s is None else f"latency {1e3 * latency_s:.0f} ms",
        "" if recent["cancellation_db"] is None else f"cancels {recent['cancellation_db']:.0f} dB",
        "" if errors is None else f"BLER {errors:.1%}",
        f"gaps {gaps}" if gaps or dropped is None else "",
        "" if dropped is None else f"dropped {dropped}",
    ]
    return ", ".join(filter(None, parts))
