"""What the page shows of a monitored bench."""

from itertools import takewhile
from typing import Any

import numpy as np

from testbed.analysis.interference import Survey
from testbed.experiment.monitoring.sounder import can_relay
from testbed.monitor import plots, words
from testbed.monitor.board import WATERFALL_ROWS, Board, Point
from testbed.monitor.commands import LONGEST_LABEL, Command
from testbed.monitor.document import View
from testbed.monitor.plots import BLUE, GREEN, GREY, OFFSET_LABEL, ORANGE
from testbed.monitor.session import Session
from testbed.report.budget_text import budget_rows, levels_line, pair_rows
from testbed.report.run_text import Rows, number

CHART_S = 120.0
_SHORTEST_CHART_S = 20.0
# A figure is old once it has missed several of its updates. While sounding, the receivers take turns.
_OLD_ISOLATION_S, _OLD_LOOK_S, _OLD_IN_TURN_S = 2.0, 3.0, 12.0
_SILENCE = {
    "peak": ("peak", ORANGE, "solid"),
    "mean": ("mean", BLUE, "solid"),
    "floor": ("noise floor", GREY, "dashed"),
}
_SPECTRA = {
    "received": ("received", ORANGE, "solid"),
    "cancelled": ("after cancelling", BLUE, "solid"),
    "noise_floor": ("noise floor", GREY, "dashed"),
}


class BenchPage:
    """The page's ``Content`` for a ``Session``."""

    template = "bench.html"

    def __init__(self, session: Session) -> None:
        self.permit, self._session, rf = session.permit, session, session.config.rf
        self._span_mhz, self._bins = rf.sample_rate_hz / 1e6, Survey(rf.occupancy, rf.sample_rate_hz).bins
        self._plots = self._empty_plots()

    def layout(self) -> dict[str, Any]:
        """Give the template's values."""
        session = self._session
        return {
            "title": session.config.path.name,
            "plots": self._plots,
            "transmit": self.permit.allowed,
            "can_relay": can_relay(session.config),
            "limits": session.limits,
            "longest_label": LONGEST_LABEL,
            "waterfall_db": plots.WATERFALL_DB[1],
        }

    def version(self) -> object:
        """Return something that changes with each reading."""
        return self._session.board.updates, words.status(self._session)

    def obey(self, command: Command) -> str:
        """Pass a command on."""
        return self._session.obey(command)

    def record(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Give the figures, and the readings with the marks among them."""
        board = self._session.board
        with board.lock:
            points = sorted([*board.history, *board.marks], key=lambda point: point.time_s)
            return self._session.figures(), [vars(point) for point in points]

    def view(self) -> View:
        """Give all that the page shows now."""
        board = self._session.board.copy()  # so that the radios' thread does not wait for this
        figures = board.figures()
        view = self._controls(figures)
        for name in self._session.limits.rx_gain_db:
            view |= self._receiver(board, name)
        if self.permit.allowed:
            view |= self._isolation(board) | self._budget(board, figures) | self._forecast(board, figures)
        return view

    def _empty_plots(self) -> dict[str, Any]:
        made = {}
        for name in self._session.limits.rx_gain_db:
            made[f"spectrum-{name}"] = plots.line_plot("", "dBFS", _SILENCE, height=170)
            made[f"waterfall-{name}"] = plots.waterfall_plot(self._span_mhz, WATERFALL_ROWS, self._bins)
        if self.permit.allowed:
            lines = {
                "isolation": ("isolation", BLUE, "solid"),
                "bound": ("lower bound", GREY, "dotted"),
                "best": ("best", GREEN, "dashed"),
            }
            made["chart"] = plots.line_plot("time (s)", "dB", lines, height=270, marks=True)
            made["spectra"] = plots.line_plot(OFFSET_LABEL, "dB over the floor", _SPECTRA)
        return made

    def _controls(self, figures: dict[str, Any]) -> View:
        session, knobs = self._session, self._session.knobs
        kind, text = words.status(session)
        holds = not self.permit.ended
        left = words.time_left(session.left_s) if holds and kind == "sending" else ""
        view: View = {
            "state:status": kind,
            "text:status": text + left,
            "text:carrier": f"{knobs.frequency_hz / 1e6:.9g} MHz",
            "text:failure": words.failure_text(session.failure),
            "list:warnings": [*filter(None, [session.refusal]), *figures["warnings"]],
            "show:pause": not session.paused,
            "show:resume": session.paused,
            "text:resume": "Try again" if session.failure else "Resume",
            "value:frequency": f"{knobs.frequency_hz / 1e6:.12g}",
            "carriers:carriers": vars(words.carrier_rows(figures["carriers"])),
        }
        if self.permit.allowed:
            view["enable:stop"], view["enable:start"] = holds, not holds
        for kind, gains in (("tx", knobs.tx_gain_db), ("rx", knobs.rx_gain_db)):
            view |= {f"value:{kind}-{name}": "" if db is None else f"{db:g}" for name, db in gains.items()}
        return view

    def _age(self, board: Board, key: str, old_s: float, *, needs_sending: bool = True) -> str:
        """Label a figure that is no longer being updated; else return nothing."""
        session, age_s = self._session, board.age_s(key)
        halted = session.paused or session.finished or (needs_sending and not session.is_sending)
        if age_s is None:
            return "no reading yet"
        return f"old: {age_s:.0f} s ago" if halted or age_s > old_s else ""

    def _receiver(self, board: Board, name: str) -> View:
        old_s = _OLD_IN_TURN_S if self._session.is_sending else _OLD_LOOK_S
        view: View = {f"old:radio-{name}": self._age(board, f"radio {name}", old_s, needs_sending=False)}
        if (found := board.receivers.get(name)) is None:
            return view
        figures, half_mhz = found.figures(), self._span_mhz / 2
        floor_dbfs, offsets = figures["noise_floor_dbfs"], np.linspace(-half_mhz, half_mhz, self._bins + 1)
        columns = {"peak": found.peak_dbfs, "mean": found.mean_dbfs, "floor": np.full(self._bins, floor_dbfs)}
        return view | {
            f"text:floor-{name}": f"{floor_dbfs:.1f} dBFS",
            f"text:headroom-{name}": words.headroom_text(figures),
            f"text:gain-{name}": f"at a gain of {found.rx_gain_db:g} dB",
            f"text:duty-{name}": f"{figures['duty']:.0%}",
            f"text:neighbour-{name}": words.neighbour_text(figures),
            f"plot:spectrum-{name}": plots.curves(offsets[:-1], columns, step=20, span=[-half_mhz, half_mhz]),
            f"plot:waterfall-{name}": plots.waterfall_image(
                [row - floor_dbfs for row in board.waterfalls[name]], WATERFALL_ROWS
            ),
        }

    def _isolation(self, board: Board) -> View:
        start_s = max(0.0, board.now_s - CHART_S)
        points = list(takewhile(lambda point: point.time_s >= start_s, reversed(board.history)))[::-1]
        times_s, values, is_bound = _with_gaps(points)
        columns = {
            "isolation": np.where(is_bound, np.nan, values),
            "bound": np.where(is_bound, values, np.nan),
            "best": np.full(len(values), board.best_db, float),
        }
        chart = plots.curves(times_s, columns, step=5, span=[start_s, max(board.now_s, _SHORTEST_CHART_S)])
        marks = [mark for mark in board.marks if mark.time_s >= start_s]
        chart["marks"] = {
            "x": [mark.time_s for mark in marks],
            "y": [chart["y_range"][0] + 0.02 * np.ptp(chart["y_range"])] * len(marks),
            "label": [mark.label for mark in marks],
        }
        rows = [
            (mark.label, f"{mark.time_s:.0f}", words.isolation_text(mark.isolation_db, mark.is_lower_bound))
            for mark in reversed(board.marks)
        ]
        last = board.history[-1] if board.self_interference else Point(0, None)
        return {
            "old:isolation-card": self._age(board, "isolation", _OLD_ISOLATION_S),
            "text:isolation": words.isolation_text(last.isolation_db, last.is_lower_bound),
            "text:best": f"{number(board.best_db)} dB",
            "plot:chart": chart,
            "table:marks": vars(Rows(("Mark", "Time (s)", "Isolation (dB)"), rows)),
        }

    def _budget(self, board: Board, figures: dict[str, Any]) -> View:
        age = self._age(board, "isolation", _OLD_ISOLATION_S)
        view: View = {f"old:{card}-card": age for card in ("spectra", "budget", "attenuation")}
        if (found := board.self_interference) is None:
            return view
        missing = np.full(len(found.frequencies_hz), np.nan)
        spectra = {name: found.spectra_db.get(name, missing) for name in _SPECTRA}
        between = "ports" if found.budget["isolation_between"] == "ports" else "full scales"
        return view | {
            "text:between": f"The mean over all pairs, between the relay's {between}.",
            "plot:spectra": plots.curves(found.frequencies_hz / 1e6, spectra, step=10),
            "text:levels": levels_line(found.budget),
            "table:budget": vars(budget_rows(found.budget)),
            "table:pairs": vars(pair_rows(found.budget) or Rows((), [])),
            "table:senders": vars(words.sender_rows(figures["senders"])),
            "text:senders-note": words.levels_note(figures["senders"]),
        }

    def _forecast(self, board: Board, figures: dict[str, Any]) -> View:
        if not can_relay(self._session.config):
            return {}
        links, caveats = board.links, " ".join(figures.get("caveats", []))
        if "rate_predicted" in figures:
            verdict = words.verdict(figures)
        else:
            verdict, caveats = caveats or "Waiting for the optimiser, which compiles on its first use.", ""
        return {
            "old:forecast-card": self._age(board, "forecast", _OLD_IN_TURN_S),
            "text:full": number(figures.get("rate_predicted"), ".2f"),
            "text:half": number(figures.get("rate_half_duplex"), ".2f"),
            "text:verdict": verdict,
            "text:caveats": caveats,
            "table:links": vars(words.link_rows(links.snr_db, links.assumed) if links else Rows((), [])),
        }


def _with_gaps(points: list[Point]) -> tuple[Any, Any, Any]:
    """List the readings' times, values and bounds, with a NaN wherever the line must not join them."""
    times_s, values, is_bound = (
        np.array([getattr(point, key) for point in points], float)
        for key in ("time_s", "isolation_db", "is_lower_bound")
    )
    gaps = np.flatnonzero(np.diff(times_s) > _OLD_ISOLATION_S) + 1
    return (
        np.insert(times_s, gaps, times_s[gaps]),
        np.insert(values, gaps, np.nan),
        np.insert(is_bound, gaps, 0),
    )
