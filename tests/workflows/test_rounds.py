import csv
from dataclasses import replace

import pandas as pd
import pytest

from sim_backend import Medium
from testbed.errors import InputError, RadioError
from testbed.workflows.rounds import analyze_rounds, run_rounds
from testbed.workflows.run import analyze_run
from tests.benches import bench

SMALL = (1, 1, 1, 1)


@pytest.fixture
def media(monkeypatch):
    """The media that open, the last of which is on the air."""
    opened, start = [], Medium.__init__

    def remember(medium, *parts):
        start(medium, *parts)
        opened.append(medium)

    monkeypatch.setattr(Medium, "__init__", remember)
    return opened


def test_a_planted_change_shows_as_drift_and_self_interference(tmp_path, media, pngs):
    def move(row, _result):
        medium = media[-1]
        assert not medium.emissions()
        if row["round"] == 2:
            path = medium.paths["relay", "relay"]
            medium.paths["relay", "relay"] = replace(path, taps=1.1j * path.taps)

    summary = run_rounds(bench(SMALL), 3, tmp_path, on_round=move)
    first, still, moved = summary["rounds"]
    assert first["drift_rr_db"] is None and still["drift_rr_db"] < -45
    assert moved["drift_rr_db"] == pytest.approx(-20, abs=0.2)
    assert moved["inr_db"] - first["inr_db"] == pytest.approx(0.83, abs=0.3)
    assert moved["drift_sr_db"] < -35
    assert first["rate_measured"] != still["rate_measured"]
    rates, (point,) = [row["rate_measured"] for row in summary["rounds"]], summary["points"]
    assert point["rate_measured"] == pytest.approx(sum(rates) / 3) and summary["rate_measured"] == rates[-1]
    assert pd.read_csv(tmp_path / "points.csv").rate_measured_low[0] == pytest.approx(
        point["rate_measured_interval"][0]
    )
    assert "Over 3 rounds, there is no clear" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert analyze_rounds(tmp_path, print).summary() == summary
    assert (tmp_path / "rounds.png").read_bytes().startswith(b"\x89PNG")
    plotted = pd.read_csv(tmp_path / "plots/rounds.csv").query("series == 'measured'").y
    assert list(plotted) == pytest.approx([row["rate_measured"] for row in summary["rounds"]])


def test_a_plot_that_fails_costs_no_round(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("testbed.report.rounds.rounds_plot", lambda *_: 1 / 0)
    assert len(run_rounds(bench(SMALL), 2, tmp_path, captures=False)["rounds"]) == 2
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2 of 2 rounds" in page and "could not be drawn (ZeroDivisionError" in page
    assert "the plot rounds could not be drawn" in caplog.text
    caplog.clear()


@pytest.mark.parametrize("failure", [RadioError("unplugged"), KeyboardInterrupt()], ids=["radio", "Ctrl-C"])
def test_finished_rounds_outlive_a_failure(tmp_path, media, failure):
    rates = []

    def unplug(*_arguments):
        raise failure

    def note(row, _result):
        rates.append(row["rate_measured"])
        if row["round"] == 2:
            media[-1].receive = unplug

    with pytest.raises(type(failure)) as caught:
        run_rounds(bench(SMALL), 5, tmp_path, on_round=note)
    assert "2 of 5 rounds finished" in caught.value.__notes__[0]
    assert not media[-1].emissions()
    assert [path.name for path in sorted(tmp_path.glob("round-*"))] == ["round-0001", "round-0002"]
    assert analyze_run(tmp_path / "round-0002").summary["rate_measured"] == rates[1]
    with (tmp_path / "rounds.csv").open() as file:
        assert [float(row["rate_measured"]) for row in csv.DictReader(file)] == rates
    assert "2 of 5 rounds" in (tmp_path / "report.html").read_text()


def test_a_failure_in_the_first_round_leaves_only_its_captures(tmp_path):
    with pytest.raises(InputError, match="no pilot found"):
        run_rounds(bench(SMALL, links={"sr": None}), 2, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out-failed"]
