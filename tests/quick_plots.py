"""Plots that are built from their data but never laid out or painted, which is most of a command's time."""

import sys
from pathlib import Path

from testbed.report import drawing

_PROGRAM = """
import gc, runpy
gc.set_threshold(5000)  # as main() does before its own imports
from testbed.report import drawing
drawing.saved = runpy.run_path({file!r})["saved"]
{before}
from testbed.cli.main import main
main()
"""


class _NoLayout:
    def __init__(self, **_):
        pass

    def execute(self, figure):
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            axis.get_major_formatter().format_ticks(axis.get_majorticklocs())


def saved(plot, medium):
    """Stand in for ``drawing.saved``. Data that Matplotlib refuses, or cannot put ticks to, still raises."""
    if medium is drawing.PAGE:
        real, drawing.TightLayoutEngine = drawing.TightLayoutEngine, _NoLayout
        try:
            with drawing.drawn(plot, medium):
                pass
        finally:
            drawing.TightLayoutEngine = real
    return b""


def command_line(*arguments, before=""):
    """Give the words that run ``testbed`` with such plots in a new process, after the code ``before``."""
    program = _PROGRAM.format(file=str(Path(__file__)), before=before)
    return [sys.executable, "-c", program, *map(str, arguments)]
