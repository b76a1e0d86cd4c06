"""The commands through libuhd, against what the bench has planted."""

import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from hw_backend.usrp import doctor, library
from testbed.bench.radios import open_stations
from testbed.config.bench import parse_config
from testbed.errors import SpoiledCaptureError
from testbed.link.history import History
from testbed.remote.process import NodeProcess
from testbed.testing.probes import PERIOD, noise_like
from tests.benches import SCALAR, bench_text
from tests.contract.suite import looped_config
from tests.monitor.parts import relay_alone

CRYSTALS = {"radios": {"source": {"clock_ppm": 2}, "relay": {"clock_ppm": -2}}}


def succeeds(cli, bench, command, *arguments):
    """Run a command on a bench, check that it ends well and in silence, and return its JSON."""
    outcome = cli(command, bench.write(Path()), *arguments, "--json")
    assert outcome.status == 0, outcome.stdout + outcome.stderr
    assert bench.not_silent() == []
    return outcome.json


def test_run_on_three_usrps_rides_out_faults(usrps, cli):
    bench = usrps(bench_text((1, 1, 1, 1), links=SCALAR, simulation=CRYSTALS))
    bench.devices["source"].faults["underflow"] = bench.devices["relay"].faults["overflow"] = 2
    summary = succeeds(cli, bench, "run")
    assert summary["rate_measured"] == pytest.approx(summary["rate_predicted"], rel=0.05)
    assert summary["links"]["sr"]["carrier_offset_hz"] == pytest.approx(9600, abs=20)


@pytest.mark.usefixtures("libiio")
def test_run_with_a_usrp_between_two_plutos(usrps, cli):
    radios = {name: {"tx_antennas": 1, "rx_antennas": 1} for name in ("source", "destination")}
    planted = bench_text((1, 2, 2, 1), radios=radios, simulation=CRYSTALS)
    summary = succeeds(cli, usrps(planted, plutos=radios), "run")
    assert summary["rate_measured"] == pytest.approx(summary["rate_predicted"], rel=0.05)
    assert summary["radios"]["relay"]["model"] == "B210"


def test_calibrate_separates_the_planted_kappa_and_beta(usrps, cli):
    planted = """
        radios.relay = { backend = "sim", tx_antennas = 2, rx_antennas = 2, tx_gain_db = -10 }
        calibrate = { frame_samples = 8192, drive_steps = 3, gain_steps = 1 }
        simulation = { kappa_db = -42, beta_db = -45, real_radio = true, links.rr.snr_db = 60 }
    """
    found = succeeds(cli, usrps(planted), "calibrate")["radios"]["relay"]
    assert (found["kappa_db"], found["beta_db"]) == pytest.approx((-42, -45), abs=0.5)


def test_send_delivers_a_file_in_repeated_frames(usrps, cli):
    Path("file.bin").write_bytes(payload := np.random.default_rng(0).bytes(3000))
    succeeds(
        cli, usrps(bench_text((1, 1, 1, 1), links=SCALAR)), "send", "file.bin", "--no-stream", "--out", "sent"
    )
    assert payload in [path.read_bytes() for path in Path("sent").rglob("*.bin")]


def test_stream_through_three_usrps_until_ctrl_c(usrps, cli, monkeypatch):
    """The stand-ins run in real time, so the rate is low and the queues are long enough for a busy host."""
    slow = {"rf": {"sample_rate_hz": 2.5e5}, "loop": {"frame_samples": 16384, "max_offset_ppm": 5}}
    planted = bench_text((1, 1, 1, 1), links=SCALAR, simulation=CRYSTALS, **slow)
    bench, add = usrps(planted, streaming=True, quadrature_tracking=True), History.add

    def adding(history, status):
        add(history, status)
        if sum(row.delivered_bytes for row in history.rows) > 20_000 and bench.not_silent():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(History, "add", adding)
    outcome = cli("stream", bench.write(Path()), "--seconds", 30, "--json")
    assert (outcome.status, bench.not_silent()) == (130, []), outcome.stderr
    assert outcome.json["delivered_bytes"] > 20_000  # each of which has been checked


def test_monitor_reads_the_planted_isolation(usrps, cli):
    bench = usrps(relay_alone(45, antennas=2))
    found = succeeds(cli, bench, "monitor", "--transmit", "--no-page", "--seconds", 0.01)
    assert found["isolation_db"] == pytest.approx(45, abs=1)
    assert found["senders"]["relay"]["levels"] == "unknown"


def test_a_lasting_fault_ends_a_command_with_its_cause_and_in_silence(usrps, cli):
    bench = usrps(bench_text((1, 1, 1, 1)))
    bench.devices["source"].faults["underflow"] = 1000
    outcome = cli("run", bench.write(Path()))
    assert outcome.status == 3 and "the host of source cannot feed it" in " ".join(outcome.stderr.split())
    assert bench.not_silent() == []


def test_an_underflow_on_a_node_spoils_a_capture_elsewhere(usrps, tmp_path, stack):
    bench = usrps(
        'radios.source.backend = "sim"\nradios.relay.backend = "sim"\nsimulation.links.sr.snr_db = 30'
    )
    source, relay = (
        [line for line in bench.config.splitlines() if f".{name}." in line] for name in bench.args
    )
    (path := tmp_path / "node.toml").write_text("\n".join(['node.address = "tcp://127.0.0.1:0"', *source]))
    node = stack.enter_context(closing(NodeProcess(path)))
    remote = f"radios.source = {{ backend = 'remote', address = '{node.ready['address']}' }}"
    with open_stations(parse_config("\n".join([remote, *relay]))) as stations:
        stations["source"].transmit(noise_like(1, 1))
        assert stations["source"].ratings.max_input_dbm == -15
        stations["relay"].capture(PERIOD)
        bench.devices["source"].faults["underflow"] = 100
        with pytest.raises(SpoiledCaptureError, match="the host of source cannot feed"):
            stations["relay"].capture(PERIOD)
    assert bench.not_silent() == []


def test_the_radio_option_runs_the_contract_on_that_usrp(usrps, configs):
    bench = usrps(looped_config("sim", 2))
    chosen = ["tests/contract/test_radios.py", "-k", "Physical and stop_silences", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *chosen, "--radio", bench.args["relay"]]
    done = subprocess.run(command, capture_output=True, text=True, cwd=configs.parent)
    assert "1 passed" in done.stdout and bench.devices["relay"].loudest_dbfs, done.stdout


def faults(outcome):
    return {each["subject"]: each["detail"] for each in outcome.json["findings"] if not each["ok"]}


def test_doctor_identifies_and_silences_a_usrp(usrps, cli):
    bench = usrps(looped_config("sim", 2))
    device = bench.devices["relay"]
    device.values["gain", "tx", 1] = 70
    report = cli("doctor", bench.args["relay"], "--json").json
    assert (report["ok"], report["model"], report["tx_channels"]) == (True, "B210", 2)
    assert (report["was_silent"], report["silent"], bench.not_silent()) == (False, True, [])
    assert ("make_streamer", "tx", "CF32", 2) not in device.log
    device.faults["overflow"] = 1
    assert "lost samples" in faults(cli("doctor", bench.args["relay"], "--json"))["capture"]
    device.vanished = True
    assert "cannot reach" in faults(cli("doctor", bench.args["relay"], "--json"))["connection"]


def test_doctor_says_how_to_get_the_images(libuhd, libiio, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("UHD_IMAGES_DIR", str(tmp_path))
    assert "uhd_images_downloader" in cli("doctor").stdout and cli("doctor").status == 0

    def not_found(*_):
        raise library.UhdError("No devices found", library.NOT_FOUND)

    monkeypatch.setattr(doctor, "Device", not_found)  # the real one would look through the USB devices
    assert set(faults(cli("doctor", "type=b200,serial=A", "--json"))) == {"images", "connection"}
    for name in ("usrp_b200_fw.hex", "usrp_b200_fpga.bin", "usrp_b210_fpga.bin"):
        (tmp_path / name).touch()
    assert set(faults(cli("doctor", "type=b200,serial=A", "--json"))) == {"connection"}


def test_doctor_says_how_to_install_uhd(cli, monkeypatch):
    monkeypatch.setenv("TESTBED_LIBUHD", "/nowhere/libuhd.so")
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    outcome = cli("doctor", "type=soapy,driver=testbed,serial=relay", "--json")
    assert outcome.status == 3 and "apt-get install uhd-host" in faults(outcome)["uhd"]
