"""Every way to lose a finished result, in real processes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from testbed import analyze_run, read_calibration, read_design_file, read_sweep, run_sweep
from testbed.errors import StorageError
from tests.benches import bench_text
from tests.quick_plots import command_line

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals, pipes and file size limits")

# A mishap that strikes as the command first creates a result's file.
STRIKING = """
import os, pathlib, resource, signal, sys

mishap, struck = sys.argv.pop(1), []

def strike(event, arguments):
    if event == "open" and ".partial-" in str(arguments[0]) and not struck:
        struck.append(True)
        exec(mishap)

sys.addaudithook(strike)
"""
CTRL_C = "os.kill(os.getpid(), signal.SIGINT); " * 2
COMMANDS = {
    "run": (["run", "bench.toml"], "out", "rate_measured"),
    "repeat": (["run", "bench.toml", "--repeat", "2"], "out", "rounds"),
    "calibrate": (["calibrate", "--tx", "tx.npy", "--rx", "rx.npy"], "out.json", "kappa_plus_beta_db"),
    "optimize": (["optimize", "h.npz"], "out.npz", "rate"),
    "sweep": (["sweep", "sweep.toml", "--workers", "1"], "out", "solved"),
}


def full_disk(room=0):
    return f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())  # or each process lists the fonts anew
    for variable, name in (("HOME", "home"), ("TMPDIR", "temporary")):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(variable, str(tmp_path / name))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    Path("bench.toml").write_text(bench_text((1, 1, 1, 1)))
    Path("sweep.toml").write_text("trials = 2\n[grid]\ninr_r_db = [0, 40]\nscheme = 'ohd'\n")
    h, noise = np.ones((1, 1, 1)), np.random.default_rng(0).normal(size=(2, 4096, 2)) @ [0.1, 0.1j]
    np.savez("h.npz", H_sr=h, H_rd=h, H_rr=h, H_sd=h, kappa=1e-3, beta=1e-3, T=10)
    np.save("tx.npy", noise[0])
    np.save("rx.npy", np.tile(noise[0], 2) + 0.01 * noise.ravel()[::-1])


def struck(mishap, name, *, out=None, cwd=None):
    arguments, usual, key = COMMANDS[name]
    command = command_line(mishap, *arguments, "--out", out or usual, "--json", before=STRIKING)
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=cwd)
    result = json.loads(done.stdout)
    assert result[key] and result["exit_status"] == done.returncode and result["error"] in done.stderr
    assert "Traceback" not in done.stderr and not list(Path("..").rglob(".partial-*"))
    return result


def unread(*arguments):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        return subprocess.run(command_line(*arguments), stdout=pipe, stderr=pipe, timeout=300).returncode


def test_rounds_go_on_when_the_reader_has_gone():
    assert unread(*COMMANDS["repeat"][0], "--out", "out") == 0
    assert analyze_run("out/round-0002").summary["rate_measured"] > 0


def test_a_live_calibration_that_nobody_reads_is_stored():
    quick = {"frame_samples": 4096, "drive_steps": 3, "gain_steps": 1, "max_rounds": 1}
    alone = {"sr": {"snr_db": 9}, "rd": {"snr_db": 9}}
    Path("bench.toml").write_text(bench_text((1, 1, 1, 1), assumed=alone, calibrate=quick))
    assert unread("calibrate", "bench.toml") == 0
    (path,) = Path("results").iterdir()
    assert "relay" in read_calibration(path).radios


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_figures_that_do_not_fit_on_standard_output_go_to_standard_error():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "testbed", "optimize", "h.npz"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=300)
    assert done.returncode == 2 and "Mean tco-2-ic rate" in done.stderr and "No space left" in done.stderr


@pytest.mark.parametrize("name", ["repeat", "calibrate", "sweep"])
def test_the_figures_are_given_when_nothing_can_be_stored(name):
    result = struck(full_disk(), name)
    assert (result["exit_status"], result["out"]) == (2, None) and "File too large" in result["error"]


def test_a_disk_with_no_room_for_the_captures_takes_the_rest():
    result = struck(full_disk(20_000), "run")
    assert "kept without its page and captures in out" in result["error"]
    assert json.loads(Path("out/summary.json").read_text())["rate_measured"] == result["rate_measured"]


@pytest.mark.parametrize(
    ("name", "theirs", "read"),
    [
        ("repeat", "out/rounds.csv", lambda place: analyze_run(f"{place}/round-0002")),
        ("optimize", "out.npz", read_design_file),
        ("sweep", "out/sweep.nc", read_sweep),
    ],
)
def test_a_name_taken_meanwhile_costs_neither_result(name, theirs, read):
    take = f"path = pathlib.Path({theirs!r}); path.parent.mkdir(exist_ok=True); path.write_text('theirs')"
    result = struck(take, name)
    assert result["out"] == COMMANDS[name][1].replace("out", "out-2") and result["out"] in result["error"]
    assert read(result["out"]) and Path(theirs).read_text() == "theirs"


def test_ctrl_c_waits_for_the_write():
    result = struck(CTRL_C, "run")
    assert (result["exit_status"], result["out"]) == (128 + signal.SIGINT, "out")
    assert analyze_run("out").summary["rate_measured"] == result["rate_measured"]
    assert Path("out/report.html").is_file()


def test_the_working_folder_is_filled_and_not_replaced():
    Path("here").mkdir()
    before = Path("here").stat().st_ino
    command = command_line("run", "../bench.toml", "--out", ".")
    shell = subprocess.run(["sh", "-c", '"$@" >&2 && ls -A', "sh", *command], cwd="here", capture_output=True)
    assert b"run.json" in shell.stdout and b".partial" not in shell.stdout
    assert Path("here").stat().st_ino == before


def test_a_sweep_outlives_the_loss_of_its_folder_to_another():
    def take(done, _total, _has_workers):
        if not done and not Path("moved").exists():
            Path("out").rename("moved")
            Path("out").mkdir()
            Path("out/sweep.nc").write_text("theirs")

    with pytest.raises(StorageError, match="kept in out-2") as caught:
        run_sweep("sweep.toml", "out", workers=1, progress=take)
    assert read_sweep(caught.value.out).rate.equals(caught.value.result.dataset.rate)
    assert caught.value.result.solved == 4 and Path("out/sweep.nc").read_text() == "theirs"
