"""The page's plots, empty. Each has a data source of its own name, which the page's script fills."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, Legend, LegendItem, LinearColorMapper, Range1d
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from testbed.arrays import Real

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#7a838c"  # as in the reports
OFFSET_LABEL = "offset from the carrier (MHz)"
WATERFALL_DB = (-3.0, 37.0)  # over the noise floor, from the darkest colour to the brightest

Lines = Mapping[str, tuple[str, str, str]]  # by column: the legend's label, the colour and the dashes


def line_plot(x_label: str, y_label: str, lines: Lines, *, height: int = 220, marks: bool = False) -> Any:
    """Plot some columns against ``x``. With ``marks``, the source "marks" puts labels at some x."""
    plot = _figure(x_label, y_label, height)
    source, items = ColumnDataSource({name: [] for name in ("x", *lines)}, name="data"), []
    for column, (label, colour, dashes) in lines.items():
        line = plot.line("x", column, source=source, color=colour, line_dash=dashes, line_width=2)
        items += [LegendItem(label=label, renderers=[line])] if label else []
    if items:
        legend = Legend(items=items, orientation="horizontal", location="left", border_line_color=None)
        legend.update(padding=0, margin=2, spacing=8, glyph_width=16, label_text_font_size="12px")
        plot.add_layout(legend, "above")
    if marks:
        labels = ColumnDataSource({"x": [], "y": [], "label": []}, name="marks")
        plot.vspan(x="x", source=labels, line_color=GREY)
        plot.text("x", "y", "label", source=labels, angle=np.pi / 2, x_offset=-2, text_font_size="12px")
    return json_item(plot)


def waterfall_plot(span_mhz: float, rows: int, columns: int) -> Any:
    """Plot an image of bytes across the sampled band, whose first row is the newest."""
    plot = _figure(OFFSET_LABEL, "looks ago", 170)
    plot.x_range, plot.y_range = Range1d(-span_mhz / 2, span_mhz / 2), Range1d(rows, 0)
    plot.grid.visible = False
    colours = LinearColorMapper(Viridis256, low=1, high=255, low_color="#f4f6f8")
    source = ColumnDataSource({"image": [np.zeros((rows, columns), np.uint8)]}, name="data")
    plot.image("image", source=source, x=-span_mhz / 2, y=0, dw=span_mhz, dh=rows, color_mapper=colours)
    return json_item(plot)


def waterfall_image(rows_db: Sequence[Real], rows: int) -> dict[str, str]:
    """Pack levels over the floor for ``waterfall_plot``. The oldest is given first, and 0 is no look."""
    image = np.zeros((rows, len(rows_db[0])), np.uint8)
    image[: len(rows_db)] = np.interp(rows_db[::-1], WATERFALL_DB, (1, 255))
    return {"image": base64.b64encode(image.tobytes()).decode()}


def constellation_plot() -> Any:
    """Plot symbols in the complex plane."""
    plot = _figure("I", "Q", 220)
    plot.x_range, plot.y_range = Range1d(-1.6, 1.6), Range1d(-1.6, 1.6)
    plot.update(sizing_mode="fixed", width=290, height=275, frame_width=220, frame_height=220)
    source = ColumnDataSource({"x": [], "y": []}, name="data")
    plot.scatter("x", "y", source=source, size=2.5, color=BLUE, line_color=None, alpha=0.6)
    return json_item(plot)


def curves(x: Any, columns: Mapping[str, Any], *, step: float, span: Sequence[float] | None = None) -> Any:
    """Pack the columns of a ``line_plot``. Its y axis ends on multiples of ``step``, to keep it still."""
    data = {name: np.round(np.asarray(values, float), 3) for name, values in columns.items()}
    shown = np.concatenate([values[np.isfinite(values)] for values in data.values()])
    low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 0.0)
    return {
        "data": {"x": np.round(np.asarray(x, float), 4), **data},
        "x_range": span or [x[0], x[-1]],
        "y_range": [step * np.floor(low / step - 0.2), step * np.ceil(high / step + 0.2)],
    }


def _figure(x_label: str, y_label: str, height: int) -> Any:
    plot = figure(height=height, sizing_mode="stretch_width", tools="", toolbar_location=None, name="plot")
    plot.update(x_range=Range1d(0, 1), y_range=Range1d(0, 1), min_border_left=58, min_border_right=10)
    plot.xaxis.axis_label, plot.yaxis.axis_label = x_label, y_label
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px")
        axis.update(minor_tick_line_color=None, axis_line_color=GREY, major_tick_line_color=GREY)
    return plot
