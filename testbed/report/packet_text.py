"""Relayed packets in words and rows, for the terminal and for the page."""

from collections.abc import Mapping

from testbed.report.run_text import LINK_NAMES, Rows, Summary, number

LOSS_NAMES = {
    "model_error": "Measured rate against the prediction",
    "room_and_equaliser": "Changes in the room, and the equaliser",
    "pilots_and_prefixes": "Pilots and prefixes",
    "code_and_margin": "The code's gap to capacity, and its margin",
    "headers_and_checksums": "Headers, addresses and checksums",
    "lost_blocks": "Blocks that failed",
    "idle_time": "A hop waiting for the other",
    "soundings_and_gaps": "Soundings and gaps",
}
DESIGN_NAMES = {"design": "Design", "built_in": "Built-in", "half_duplex": "Half duplex"}


def by_design(summary: Summary) -> dict[str, Summary]:
    """Group a run's packet figures by the design's name."""
    packets = summary.get("packets", {})
    return {name: packets[key] for key, name in DESIGN_NAMES.items() if key in packets}


def delivered_line(summary: Summary) -> str:
    """Say what a run's packets delivered, if it sent any."""
    if "packets" not in summary:
        return ""
    rate, half = summary["rate_delivered"], summary["rate_half_duplex_delivered"]
    ratio = f", {rate / half:.2f} times half duplex's {half:.2f}" if half else ", and none in half duplex"
    return f"Coded packets deliver {rate:.2f} bits per channel use{ratio}.{errors_at_fixed_mcs(summary)}"


def errors_at_fixed_mcs(summary: Summary) -> str:
    """State the block errors in a further sentence, if the config fixes the MCS."""
    if not (mcs := summary.get("mcs")) or not summary["blocks"]:
        return ""
    low, high = summary["block_error_rate_interval"]
    evm = "" if summary["evm_db"] is None else f" The EVM is {summary['evm_db']:.1f} dB."
    return (
        f" At {mcs['modulation']} and rate {mcs['code_rate']:.2f}, {summary['failed_blocks']:,} of "
        f"{summary['blocks']:,} blocks failed: {summary['block_error_rate']:.1%}, with a 95 % interval from "
        f"{low:.1%} to {high:.1%}.{evm}"
    )


def send_verdict(summary: Summary) -> str:
    """Say whether the file arrived, and how fast."""
    if fault := summary.get("copy_fault"):
        return f"{summary['name']} was relayed, but {fault}."
    if not summary["delivered"]:
        return (
            f"{summary['name']} was not delivered: {summary['bytes']:,} of {summary['size']:,} bytes arrived."
        )
    rate = (
        f" at {summary['rate_delivered']:.2f} bits per channel use ({summary['delivered_mbit_s']:.3g} Mbit/s)"
    )
    whole = f"{summary['name']} arrived whole: {summary['bytes']:,} bytes{rate if summary['frames'] else ''}."
    return whole + errors_at_fixed_mcs(summary)


def time_line(figures: Summary) -> str:
    """State the air time, and the times that the rate leaves out."""
    if figures.get("streamed"):
        return (
            f"{figures['frames']:,} frames were streamed in {figures['air_time_s']:,.3f} s. "
            "The rate counts all of that time, from the first payload on."
        )
    retaken = figures["retaken_captures"]
    return (
        f"{figures['frames']:,} frames took {figures['air_time_s']:.3f} s of air time. "
        f"The rate does not count {figures['sounding_s']:.1f} s of sounding "
        f"or {figures['pauses_s']:.1f} s of the host's pauses"
        + (f", which include {retaken:,} captures that were taken again." if retaken else ".")
    )


def stream_rows(figures: Summary) -> Rows:
    """Tabulate each stream's scheme, EVM and block errors."""
    rows = [
        (
            f"{LINK_NAMES[hop]}, {stream['period']}, {stream['stream']}",
            stream["last_scheme"] or "no payload",
            number(stream["evm_db"]),
            f"{stream['failed_blocks']:,} of {stream['blocks']:,}",
        )
        for hop, totals in figures["hops"].items()
        for stream in totals["streams"]
    ]
    return Rows(("Hop, period, stream", "Last modulation", "EVM (dB)", "Failed blocks"), rows)


def loss_rows(designs: Mapping[str, Summary]) -> Rows:
    """Tabulate the losses from the predicted rate down to the delivered one."""
    lost = [figures["rate_lost_to"] for figures in designs.values()]
    delivered = [figures["rate_delivered"] for figures in designs.values()]
    predicted = [rate + sum(losses.values()) for rate, losses in zip(delivered, lost, strict=True)]
    lines = {"Predicted": [number(rate, ".2f") for rate in predicted]}
    lines |= {LOSS_NAMES[cause]: [f"{-each[cause]:+z.2f}" for each in lost] for cause in lost[0]}
    lines["Delivered"] = [number(rate, ".2f") for rate in delivered]
    return Rows(("Bits per channel use", *designs), [(name, *cells) for name, cells in lines.items()])


def decoded_line(designs: Mapping[str, Summary]) -> str:
    """Say how many blocks decode again from the stored captures."""
    if not (rows := [row for figures in designs.values() for row in figures["decoded_again"]]):
        return ""
    now, then = (sum(row[key] for row in rows) for key in ("passed_blocks", "passed_on_the_bench"))
    return (
        f"Decoding the {len(rows)} stored captures again gives {now} correct blocks. "
        f"During the run, the same captures gave {then}."
    )
