"""A repeated run over time."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial

import numpy as np

from testbed.files.rounds_folder import Row
from testbed.report.campaign_text import mean_rows, mean_verdict
from testbed.report.page import Page, render
from testbed.report.plot import Curve, Panel, Plot, time_unit
from testbed.report.run_tables import round_cells, round_heads
from testbed.report.run_text import LINK_NAMES, Rows, Summary, verdict

_ROWS_SHOWN = 200  # keeps the page small; rounds.csv has all


def rounds_plot(rows: Sequence[Row], last: Summary) -> Plot:
    """Plot self-interference, channel drift and rate against time."""
    measured = "partly measured" if last["partly_assumed"] else "measured"
    quantities = {
        "self-interference\n(dB over the noise)": {
            "inr_db": "before cancelling, at unit power",
            "residual_inr_db": "after cancelling, noise included",
        },
        "change since round 1\n(dB of the link's power)": {
            f"drift_{k}_db": name for k, name in LINK_NAMES.items()
        },
        "bits per channel use": {
            "rate_predicted": "predicted",
            "rate_measured": measured,
            "rate_half_duplex_measured": f"half duplex, {measured}",
        },
    }
    starts = [datetime.fromisoformat(row["started"]) for row in rows]
    seconds = np.array([(start - starts[0]).total_seconds() for start in starts])
    unit, length = time_unit(seconds[-1])
    time, panels = f"time since {starts[0]:%Y-%m-%d %H:%M:%S} UTC ({unit})", []
    for quantity, labels in quantities.items():
        columns = {label: np.array([row[key] for row in rows], dtype=float) for key, label in labels.items()}
        curves = [Curve(label, seconds / length, y) for label, y in columns.items() if np.isfinite(y).any()]
        span = (-0.03 * seconds[-1] / length, 1.03 * seconds[-1] / length) if seconds[-1] else (None, None)
        panels += [Panel(curves, time, quantity, x_limits=span)] if curves else []
    return Plot(panels, height=0.85, own_legends=True)


def rounds_page(name: str, count: int, last: Summary) -> Page:
    """Render the page of ``count`` planned rounds, from the summary of those that have finished."""
    rows, (point,) = last["rounds"], last["points"]
    return render(
        "rounds.html",
        name=name,
        count=count,
        finished=len(rows),
        warned=sum(bool(row["warnings"]) for row in rows),
        summary=last,
        verdict=mean_verdict(point) if len(rows) > 1 else verdict(last),
        means=mean_rows(point),
        plot=partial(rounds_plot, rows, last),
        rounds=Rows(round_heads(rows[-1]), [round_cells(row) for row in rows[-_ROWS_SHOWN:]]),
    )
