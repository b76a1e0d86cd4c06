import json
from pathlib import Path

import pandas as pd
import pytest

from sim_backend import SimulatedRadio
from testbed import read_design_file
from testbed.errors import RadioError
from testbed.files.run_folder import read_problem
from testbed.model import rate_lower_bound
from tests.benches import bench_text

SMALL = (1, 1, 1, 1)
CONTRACT = ("rate_predicted", "rate_measured", "rate_half_duplex", "tau")


def write(text=None, name="bench.toml"):
    Path(name).write_text(text or bench_text(SMALL), encoding="utf-8")
    return name


def test_run_analyze_and_optimize_agree(cli):
    run = cli("run", write(bench_text()), "--out", "first", "--seed", 3, "--json", process=True)
    assert run.status == 0 and run.json["seed"] == 3
    assert "sounding" in run.stderr
    assert cli("analyze", "first", "--json").json == run.json
    assert all(run.json[key] > 0 for key in CONTRACT)
    again = cli("optimize", "first/estimates.npz", "--json").json
    stored = read_design_file("first/design.npz")
    assert again["rate"] == pytest.approx(
        rate_lower_bound(read_problem("first"), stored.design).tolist(), rel=2e-3
    )
    assert (stored.rate.tolist(), stored.design.q_r.shape) == ([run.json["rate_predicted"]], (1, 2, 2, 2))


def test_the_table_answers_the_question_and_results_never_collide(cli):
    config = write(bench_text(SMALL, inr_db=20, links={"sd": None}))
    outputs = [cli("run", config, "--no-captures").stdout for _ in range(2)]
    assert "Full duplex beats half duplex by" in outputs[0] and "simulated radio" in outputs[0]
    first, _ = Path("results").iterdir()
    assert "without captures" in cli("analyze", first).stderr


def test_an_earlier_result_is_refused_before_anything_is_sent(cli):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    outcome = cli("run", write(), "--out", "taken", "--json")
    assert outcome.status == outcome.json["exit_status"] == 2
    assert "exists already" in outcome.stderr and "sounding" not in outcome.stderr
    assert [path.name for path in Path("taken").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("changes", "options", "status", "message"),
    [
        ({"loop": {"sheme": "ohd"}}, [], 2, "unknown key loop.sheme"),
        ({"links": {"sr": None}}, [], 2, "no pilot found from source at relay"),
        (
            {"simulation": {"converter_bits": 12}, "radios": {"relay": {"rx_gain_db": 76}}, "inr_db": 70},
            [],
            3,
            "clips",
        ),
        ({}, ["--seed", -1], 2, "seed -1"),
        ({}, ["--repeat", 0], 2, "0 rounds"),
        ({}, ["--interval", 5], 2, "needs --repeat"),
        ({}, ["--calibration", "bench.toml"], 2, "bench.toml is not"),
    ],
)
def test_a_failure_has_a_status_and_a_cause_and_leaves_no_result(cli, changes, options, status, message):
    outcome = cli("run", write(bench_text(SMALL, **changes)), *options)
    sent = "no pilot" in message or message == "clips"
    assert outcome.status == status and (
        outcome.stdout.endswith("No rate was measured.\n") if sent else not outcome.stdout
    )
    assert message in outcome.stderr and "Traceback" not in outcome.stderr
    if sent:  # the captures are what explains it
        (kept,) = Path("results").iterdir()
        assert kept.name.endswith("-failed") and f"is kept in {kept}" in outcome.stderr
        assert (
            message == "clips"
            or (kept / "captures/pilots-source_relay_rx.sigmf-data").stat().st_size == 8 * 5120
        )
        assert "The run failed" in cli("analyze", kept).stderr
    else:
        assert [path.name for path in Path().iterdir()] == ["bench.toml"]


def test_the_report_is_self_contained_and_keeps_text_as_text(cli, pngs):
    assumed = {"sr": {"snr_db": 15}, "rd": {"snr_db": 12}}
    config = write("# <script>alert(1)</script>\n" + bench_text(SMALL, assumed=assumed), "a&b.toml")
    assert "the other links are assumed" in cli("run", config, "--out", "out").stdout
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page and "a&amp;b" in page
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert (page.count("<td>assumed</td>"), page.count("<td>measured</td>")) == (3, 1)
    assert cli("analyze", "out", "--report", "again.html").status == 0
    assert Path("again.html").read_text(encoding="utf-8") == page
    names = {
        f"{name}.{form}"
        for name in ("rates", "budget", "spectra", "cancellation", "channels")
        for form in ("pdf", "csv")
    }
    for folder in ("out/plots", "again-plots"):
        assert {path.name for path in Path(folder).iterdir()} == names
    rates = pd.read_csv("out/plots/rates.csv").query("category == 'end to end'").y
    summary = json.loads(Path("out/summary.json").read_text())
    keys = ("rate_predicted", "rate_measured", "rate_half_duplex", "rate_half_duplex_measured")
    assert list(rates) == pytest.approx([summary[key] for key in keys])


def test_repeat_prints_a_line_for_each_round(cli):
    lines = cli("run", write(), "--repeat", 2, "--out", "out").stdout.splitlines()
    assert [line.split()[0] for line in lines[:3]] == ["Round", "1", "2"]
    assert any(line.startswith("Over 2 rounds, ") for line in lines)
    rounds = cli("analyze", "out", "--json").json["rounds"]
    assert [f"{row['rate_measured']:.2f}" for row in rounds] == [line.split()[6] for line in lines[1:3]]


def test_examples_are_written_and_edits_to_them_are_safe(cli, configs):
    written = cli("examples", "mine", "--json").json["files"]
    assert sorted(Path(path).name for path in written) == sorted(path.name for path in configs.glob("*.toml"))
    Path("mine/paper.toml").write_text("edited")
    assert cli("examples", "mine").status == 2
    assert Path("mine/paper.toml").read_text() == "edited"


@pytest.mark.parametrize(
    ("command", "out", "key"),
    [("run", "kept", "rate_measured"), ("calibrate", "kept.json", "radios")],
)
def test_a_radio_that_fails_to_close_loses_no_finished_result(cli, monkeypatch, command, out, key):
    def unplugged(_radio):
        raise RadioError("unplugged")

    monkeypatch.setattr(SimulatedRadio, "close", unplugged)
    quick = {"frame_samples": 4096, "drive_steps": 3, "gain_steps": 1, "max_rounds": 1}
    alone = {"sr": {"snr_db": 15}, "rd": {"snr_db": 12}}
    outcome = cli(command, write(bench_text(SMALL, assumed=alone, calibrate=quick)), "--out", out, "--json")
    assert (outcome.status, outcome.json["error"]) == (3, "unplugged")
    assert outcome.json[key] and Path(out).exists()
