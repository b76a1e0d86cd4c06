"""The HTML reports of one run, of a relayed file and of a stream."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from testbed.analysis.packets import Constellation, PacketResult
from testbed.analysis.result import RunResult
from testbed.report import (
    budget_text,
    packet_plots,
    packet_text,
    run_plots,
    run_tables,
    run_text,
    stream_plots,
    stream_text,
)
from testbed.report.page import Page, render
from testbed.report.run_text import Summary


def run_page(result: RunResult) -> Page:
    """Render a run as a self-contained page."""
    summary, record = result.summary, result.record
    return render(
        "run.html",
        result=result,
        plots=run_plots,
        budget=budget_text,
        summary=summary,
        setup=record.setup,
        config_text=record.config_text,
        verdict=f"{run_text.verdict(summary)} {packet_text.delivered_line(summary)}".strip(),
        packets=_packet_section(packet_text.by_design(summary), result.constellations),
        cancellation=run_text.cancellation(summary),
        rates=run_tables.rate_rows(summary),
        losses=run_tables.loss_rows(summary),
        links=run_tables.link_rows(summary),
        link_details=run_tables.link_detail_rows(summary),
        frames=summary["frame"] and run_tables.frame_rows(summary),
        frame_line=run_text.frame_line(summary),
        ranges=run_tables.range_rows(summary),
        radios=run_tables.radio_rows(summary),
        design=_design_rows(result),
    )


def _packet_section(
    designs: Mapping[str, Summary], constellations: Sequence[Constellation]
) -> dict[str, Any] | None:
    """Gather the values of ``packets.html``. Only the first of the ``designs`` is plotted."""
    first = next(iter(designs.values()), None)
    if first is None or not first["rate_lost_to"]:
        return None
    return {
        "losses": packet_text.loss_rows(designs),
        "losses_plot": partial(packet_plots.losses_plot, first),
        "constellations_plot": partial(packet_plots.constellations_plot, constellations),
        "decoded": packet_text.decoded_line(designs),
        "designs": {
            name: (packet_text.time_line(figures), packet_text.stream_rows(figures))
            for name, figures in designs.items()
        },
    }


def packets_page(result: PacketResult) -> Page:
    """Render a relayed file or a stream as a self-contained page."""
    summary, is_file = result.summary, "delivered" in result.summary
    return render(
        "relayed.html",
        title=f"Relayed file: {summary['name']}" if is_file else f"Stream: {result.record.setup.name}",
        summary=summary,
        setup=result.record.setup,
        config_text=result.record.config_text,
        verdict=(packet_text.send_verdict if is_file else stream_text.stream_verdict)(summary),
        stream=result.stream
        and {
            "lines": stream_text.detail_lines(summary),
            "plot": partial(stream_plots.history_plot, result.stream.history, bool(summary["datagrams"])),
            "nodes": stream_text.node_rows(summary),
        },
        packets=_packet_section({"Design": summary}, result.constellations),
    )


def _design_rows(result: RunResult) -> run_text.Rows:
    design, rows = result.design, []
    for period, share in enumerate(design.shares):
        powers = (np.linalg.eigvalsh(q[period])[::-1] for q in (design.q_s, design.q_r))
        cells = [", ".join(f"{power:.3g}" for power in node if power > 1e-4) or "silent" for node in powers]
        rows.append((str(period + 1), f"{share:.2f}", *cells))
    return run_text.Rows(("Period", "Share of time", "Source's beam powers", "Relay's beam powers"), rows)
