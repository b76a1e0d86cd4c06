"""A stream's figures over time."""

from collections.abc import Sequence

import numpy as np

from testbed.arrays import Real
from testbed.link.history import Interval, history_table
from testbed.report.plot import Curve, Panel, Plot, time_unit

_MOST_MARKED_ROWS = 40  # more markers would hide the line


def history_plot(history: Sequence[Interval], datagrams: bool) -> Plot | None:
    """Plot throughput, latency, cancellation and errors against the radios' time."""
    if not (table := history_table(history)):
        return None
    column = {key: np.array([row[key] for row in table], dtype=float) for key in table[0]}
    unit, length_s = time_unit(column["time_s"][-1])
    middles, end = (column["time_s"] - column["span_s"] / 2) / length_s, column["time_s"][-1] / length_s
    marker = None if len(table) <= _MOST_MARKED_ROWS else "none"

    def panel(label: str, curves: dict[str, Real], span: float, *, from_zero: bool = True) -> Panel:
        series = [Curve(name, middles, y, marker=marker) for name, y in curves.items()]
        top = 1.1 * np.nanmax([span, *np.concatenate(list(curves.values()))])
        return Panel(
            series,
            f"the radios' time since the first payload ({unit})",
            label,
            x_limits=(0, end),
            y_limits=(-0.03 * top, top) if from_zero else (None, None),
            least_y_span=span,
        )

    panels = [panel("throughput\n(Mbit/s)", {"": column["delivered_mbit_s"]}, 0.01)]
    if np.isfinite(column["latency_s"]).any():
        panels.append(panel("latency\n(ms)", {"": 1e3 * column["latency_s"]}, 1))
    if np.isfinite(column["cancellation_db"]).any():
        panels.append(panel("cancellation\n(dB)", {"": column["cancellation_db"]}, 6, from_zero=False))
    panels.append(panel("failed blocks\n(%)", {"": 100 * column["block_error_rate"]}, 1))
    if column["underruns"].any() or column["overruns"].any():
        panels.append(
            panel("gaps so far", {key: column[key].cumsum() for key in ("underruns", "overruns")}, 4)
        )
    if datagrams:
        panels.append(panel("datagrams\ndropped so far", {"": column["dropped_datagrams"].cumsum()}, 4))
    return Plot(panels, height=0.6, own_legends=True)
