import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from testbed.cli import progress


def write(text):
    Path("sweep.toml").write_text(text)
    return "sweep.toml"


def summary():
    with Path("out/summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_example_writes_every_trial_a_summary_and_plots(cli, configs, pngs):
    text = (configs / "sweep-inr.toml").read_text().replace("trials = ", "trials = 3 # ")
    outcome = cli("sweep", write(text), "--out", "out", "--workers", 1)
    assert outcome.status == 0 and "264 solved, 0 reused, 0 failed" in outcome.stdout
    assert "264 of 264 trials" in outcome.stderr
    data = xr.load_dataset("out/sweep.nc")
    for name in ("rate", "rate_upper", "tau"):
        assert data[name].dims == ("distortion_db", "inr_r_db", "scheme", "trial")
    assert (data.config, data.format_version, data.snr_r_db) == (text, 1, 15)
    assert len(summary()) == 88
    for row in summary():
        place = {key: float(row[key]) for key in ("distortion_db", "inr_r_db")}
        rates = data.rate.sel(place | {"scheme": row["scheme"]}).values
        assert float(row["rate_mean"]) == pytest.approx(rates.mean())
        assert float(row["rate_standard_error"]) == pytest.approx(rates.std(ddof=1) / np.sqrt(3))
    assert all(Path("out", name).read_bytes().startswith(b"\x89PNG") for name in ("rate.png", "tau.png"))
    plotted = sorted(pd.read_csv("out/plots/rate.csv").y)
    assert plotted == pytest.approx(sorted(float(row["rate_mean"]) for row in summary()))
    again = cli("sweep", "sweep.toml", "--out", "out", "--json").json
    assert (again["solved"], again["reused"]) == (0, 264)


def test_failed_trials_are_reported_never_averaged_and_tried_again(cli):
    # With ideal radios the solver refuses a gain over 135 dB, which only the stronger draws reach.
    config = write("trials = 12\n[grid]\ndistortion_db = -200\ninr_r_db = [0, 130, 150]\nscheme = 'ohd'\n")
    outcome = cli("sweep", config, "--out", "out", "--workers", 1, "--json")
    data = xr.load_dataset("out/sweep.nc")
    none, some, every = data.rate.isnull().sum("trial").values
    assert (none, every) == (0, 12) and 0 < some < 12
    assert outcome.json["failed"] == data.failed == len(json.loads(data.failures)) == some + 12
    assert f"{some + 12} trials failed" in outcome.stderr and "H_rr reaches" in outcome.stderr
    first = outcome.json["failures"][0]
    assert np.isnan(data.rate.sel(inr_r_db=first["inr_r_db"], trial=first["trial"]))
    _, partly, wholly = summary()
    assert (int(partly["trials"]), int(partly["failed"]), wholly["rate_mean"]) == (12 - some, some, "")
    assert float(partly["rate_mean"]) == pytest.approx(np.nanmean(data.rate[1]))
    again = cli("sweep", config, "--out", "out", "--workers", 1, "--json").json
    assert (again["reused"], again["failed"]) == (24 - some, some + 12)


def test_a_sweep_with_no_result_at_all_is_an_error(cli):
    config = write("trials = 2\n[grid]\ndistortion_db = -200\ninr_r_db = 150\n")
    outcome = cli("sweep", config, "--out", "out", "--workers", 1)
    assert outcome.status == 2 and "all 2 trials failed" in outcome.stderr
    assert not Path("out/sweep.nc").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "."], "never overwritten"),
        (["--out", "sweep.toml"], "never overwritten"),
        (["--out", "out", "--workers", 0], "--workers 0"),
        (["--out", "out", "--scheduler", " "], "--scheduler"),
    ],
)
def test_bad_options_leave_nothing_behind(cli, options, words):
    outcome = cli("sweep", write("[grid]"), *options, "--json")
    assert outcome.status == 2 and words in outcome.json["error"]
    assert [path.name for path in Path().iterdir()] == ["sweep.toml"]


def test_the_time_left_ignores_reused_trials_and_start_up():
    times = iter([100.0, 110.0])
    meter = progress.Meter("trials", clock=lambda: next(times))
    assert meter.describe(5000, 9000, True) == "5,000 of 9,000 trials"
    assert "waiting for a worker" in meter.describe(5000, 9000, False)
    meter.describe(5100, 9000, True)
    assert meter.describe(5400, 9000, True) == "5,400 of 9,000 trials, 0:02:00 left"
