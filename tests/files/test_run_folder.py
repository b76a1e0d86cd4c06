import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf

from testbed.errors import InputError
from testbed.experiment.bench import run_loop
from testbed.files.run_folder import read_problem
from testbed.model import LINKS
from testbed.workflows.run import analyze_run, save_run
from tests.benches import bench

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = run_loop(bench((1, 2, 3, 2), simulation={"real_radio": True}, loop={"canceller": "nonlinear"}))
    folder = tmp_path_factory.mktemp("saved") / "run"
    save_run(result, folder, report=False)
    return result, folder


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "run")


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def test_the_figures_come_from_the_captures_not_from_the_summary(saved, copy):
    (copy / "summary.json").unlink()
    assert analyze_run(copy).summary == saved[0].summary


def test_the_estimates_come_back_as_the_optimisers_problem(saved):
    problem, original = read_problem(saved[1]), saved[0].problem
    assert (problem.limits, problem.training) == (original.limits, original.training)
    for link in LINKS:
        np.testing.assert_array_equal(problem.channels[link], original.channels[link])


def test_the_sigmf_library_reads_the_captures(saved):
    result, folder = saved
    step = result.record.steps["pilots-relay"]
    for name, samples in (("relay_rx", step.received["relay"].samples), ("relay_tx", step.sent["relay"])):
        recording = sigmf.fromfile(folder / "captures" / f"pilots-relay_{name}.sigmf-meta")
        recording.validate()
        np.testing.assert_array_equal(recording.read_samples().T, samples)


def test_text_files_that_windows_saved_again_change_nothing(saved, copy):
    for path in (copy / "run.json", copy / "config.toml", *copy.glob("captures/*-meta")):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert analyze_run(copy).summary == saved[0].summary


DATA = "captures/design-1_relay_rx.sigmf-data"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: (run / "run.json").unlink(), "has no run.json"),
        (lambda run: (run / "run.json").write_text("{"), "not valid JSON"),
        (lambda run: edit(run / "run.json", lambda d: d.update(version=4)), "upgrade fd-testbed"),
        (lambda run: edit(run / "run.json", lambda d: d["setup"].pop("seed")), "setup.seed is missing"),
        (lambda run: edit(run / "run.json", lambda d: d["takes"].pop("noise-rd")), "during noise-rd"),
        (lambda run: edit(run / "run.json", lambda d: d["takes"].update({"../x": {}})), "takes"),
        (lambda run: (run / DATA).unlink(), "cannot read .*design-1_relay_rx"),
        (lambda run: (run / DATA).write_bytes((run / DATA).read_bytes()[:-8]), "should hold 3 × 5120"),
        (lambda run: (run / DATA).write_bytes((run / DATA).read_bytes()[::-1]), "checksum differs"),
        (lambda run: (run / "design.npz").write_bytes(b""), "design.npz is missing or damaged"),
        (
            lambda run: np.savez(run / "estimates.npz", H_sr=np.array([{}])),
            "estimates.npz is missing or damaged",
        ),
    ],
)
def test_damage_is_named(copy, damage, message):
    damage(copy)
    with pytest.raises(InputError, match=message):
        analyze_run(copy)


def test_version_1_folders_open_whole(tmp_path, cli):
    """The archive holds a one-round repeated run, so it covers both formats."""
    with tarfile.open(STORED / "rounds-v1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    then = json.loads((tmp_path / "rounds-v1/round-0001/summary.json").read_text())
    for folder in ("rounds-v1", "rounds-v1/round-0001"):
        now = cli("analyze", folder, "--json").json
        assert set(now) >= set(then)
        for key in ("rate_predicted", "rate_measured", "rate_half_duplex", "tau", "cancellation_db"):
            # The prediction now counts the receiver's estimation error.
            assert now[key] == pytest.approx(then[key], rel=5e-3 if key == "rate_predicted" else 1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("run-v2", ["rate_predicted", "rate_measured", "rate_half_duplex_measured", "rate_delivered", "tau"]),
        ("run-v3", ["rate_predicted", "rate_measured", "rate_half_duplex_measured", "frames_measured"]),
        ("stream-v1", ["rate_delivered", "latency_s", "cancellation_db", "delivered_bytes", "underruns"]),
        ("send-v3", ["rate_predicted", "rate_delivered", "bytes", "delivered", "latency_s"]),
        ("send-v2", ["rate_predicted", "rate_delivered", "bytes", "delivered"]),
        ("send-v1", ["rate_predicted", "rate_delivered", "bytes", "delivered"]),
    ],
)
def test_stored_folders_open_whole(tmp_path, cli, name, keys):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    then, now = (
        json.loads((tmp_path / name / "summary.json").read_text()),
        cli("analyze", name, "--json").json,
    )
    assert set(now) >= set(then)
    assert [now[key] for key in keys] == pytest.approx([then[key] for key in keys], rel=0.02)
