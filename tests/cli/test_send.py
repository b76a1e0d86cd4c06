"""``send`` in repeated frames, and what it shares with a streamed one."""

import json
import os
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from sim_backend import SimulatedRadio
from testbed.experiment.relaying.delivery import MAX_FILE_BYTES
from testbed.workflows import send as workflow
from tests.benches import SCALAR, bench, bench_text
from tests.experiment.relaying.watching import Onlooker

LOOP = {"max_offset_ppm": 1}  # a search for pilots that are gone is slow
PAYLOAD = np.random.default_rng(0).bytes(60_000)


@pytest.fixture
def files(cli):
    Path("bench.toml").write_text(bench_text((1, 1, 1, 1), links=SCALAR, loop=LOOP))
    Path("file.bin").write_bytes(PAYLOAD[:15_000])


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(workflow, "write_packets_report", lambda result, path: None)


def send(cli, file="file.bin"):
    return cli("send", "bench.toml", file, "--out", "out", "--json", "--no-stream")


def copies():
    return [path for path in Path().rglob("*") if "received" in path.parts or ".partial" in path.name]


def test_a_file_arrives_through_real_radios_in_a_moving_room_and_decodes_again(cli, configs):
    name = "<b>summary.json"
    Path(name).write_bytes(PAYLOAD[:20_000])
    outcome = cli("send", configs / "office.toml", name, "--out", "out", "--json", "--no-stream")
    summary = outcome.json
    assert (outcome.status, summary["delivered"], summary["bytes"]) == (0, True, 20_000)
    assert Path(summary["received"]).read_bytes() == PAYLOAD[:20_000]
    assert summary["rate_delivered"] == pytest.approx(160_000 / (summary["frames"] * 16384 * 0.6))
    assert "20,000 of 20,000 bytes" in outcome.stderr
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;summary.json arrived whole" in page and "Constellations at the relay" in page
    assert cli("analyze", "out", "--json").json == summary

    Path(summary["received"]).write_bytes(b"other")
    again = cli("analyze", "out")
    assert "has changed since it arrived" in again.stderr and "correct blocks" in again.stdout
    assert again.status == 2 and "arrived whole" not in again.stdout


@pytest.mark.parametrize("size", [0, 1])
def test_the_smallest_files_arrive(cli, files, request, size):
    if size:
        request.getfixturevalue("no_page")
    Path("file.bin").write_bytes(PAYLOAD[:size])
    summary = send(cli).json
    assert summary["delivered"] and Path(summary["received"]).read_bytes() == PAYLOAD[:size]
    assert summary["frames"] == 2 * size  # the relay cannot forward within the frame that it receives


def test_half_duplex_keeps_the_budget_however_short_the_file(cli, files, no_page, monkeypatch):
    onlooker = Onlooker(monkeypatch)
    Path("file.bin").write_bytes(PAYLOAD[:4000])
    config = bench((1, 1, 1, 1), links=SCALAR | {"rd": {"real": [[30]]}}, loop={"scheme": "ohd"})
    summary = testbed.send_file(config, "file.bin", "out", stream=False)
    assert summary["frames"] == len(onlooker.frames["design"])
    assert {len(powers) for powers in onlooker.frames["design"]} == {1}
    for hop, radio in (("sr", "source"), ("rd", "relay")):
        assert summary["hops"][hop]["mean_power"] == pytest.approx(onlooker.mean_power(radio), rel=1e-5)
        assert onlooker.mean_power(radio) < 1 + 1e-6


@pytest.mark.parametrize(("radio", "hop"), [("source", "source to relay"), ("relay", "relay to destination")])
def test_a_link_that_is_cut_midway_ends_soon_in_silence(cli, files, no_page, monkeypatch, radio, hop):
    onlooker = Onlooker(monkeypatch, lambda name, count: float(name != radio or count < 5))
    outcome = send(cli)
    summary = outcome.json
    assert (outcome.status, summary["delivered"], summary["received"]) == (3, False, None)
    assert (
        3000 < summary["bytes"] < 7000 and f"{summary['bytes']:,} of 15,000 bytes arrived" in outcome.stderr
    )
    assert f"hop from {hop}" in outcome.stderr and summary["frames"] < 20
    assert not onlooker.on_air and not copies() and not Path("out").exists()
    assert cli("analyze", "out-failed", "--json").json["bytes"] == summary["bytes"]


@pytest.mark.parametrize(
    ("link", "gain", "words"),
    [("sr", 1e-4, "source to relay"), ("rd", 1e-4, "relay to destination"), ("rd", 0.15, "lowest rate")],
)
def test_a_hop_that_never_works_is_named(cli, files, no_page, link, gain, words):
    Path("bench.toml").write_text(
        bench_text((1, 1, 1, 1), links=SCALAR | {link: {"real": [[gain]]}}, loop=LOOP)
    )
    outcome = cli("send", "bench.toml", "file.bin", "--out", "out", "--json", "--no-captures", "--no-stream")
    assert (outcome.status, outcome.json["bytes"]) == (3, 0) and words in outcome.json["error"]
    assert outcome.json["out"] == "out-failed" and not copies()


def test_rates_follow_a_fade_and_a_short_outage_costs_only_time(cli, files, no_page, monkeypatch):
    def gain(radio, count):
        return 1.0 if radio != "source" or count < 3 or count > 29 else 0.3 if count < 24 else 0.0

    Onlooker(monkeypatch, gain)
    Path("file.bin").write_bytes(PAYLOAD[:25_000])
    summary = send(cli).json
    assert Path(summary["received"]).read_bytes() == PAYLOAD[:25_000]
    assert summary["soundings"] >= 2
    streams = summary["hops"]["sr"]["streams"]
    assert (
        7 <= sum(stream["failed_blocks"] for stream in streams) <= 10
    )  # the fade's first frame, and the outage
    assert all(stream["last_scheme"].startswith(("64", "256")) for stream in streams)
    assert len(list(Path("out/captures").glob("packets-*rx.sigmf-data"))) <= 6


def test_captures_that_lost_samples_cost_a_retransmission(cli, files, no_page, monkeypatch):
    onlooker, capture = Onlooker(monkeypatch), SimulatedRadio.capture

    def lossy(radio, count):
        taken = capture(radio, count)
        if onlooker.count % 4 == 3:
            taken.samples[:, count // 2 :] = np.roll(taken.samples[:, count // 2 :], 300, axis=1)
        return taken

    monkeypatch.setattr(SimulatedRadio, "capture", lossy)
    summary = send(cli).json
    assert Path(summary["received"]).read_bytes() == PAYLOAD[:15_000]
    assert min(hop["resent_bytes"] for hop in summary["hops"].values()) > 2000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_frame_leaves_silence_and_no_copy(cli, files, monkeypatch, number):
    onlooker, capture = Onlooker(monkeypatch), SimulatedRadio.capture

    def interrupted(radio, count):
        if onlooker.count == 3:
            assert onlooker.on_air
            signal.raise_signal(number)
        return capture(radio, count)

    monkeypatch.setattr(SimulatedRadio, "capture", interrupted)
    outcome = send(cli)
    assert (outcome.status, outcome.json["delivered"]) == (128 + number, False) and outcome.json["bytes"] > 0
    assert not onlooker.on_air and sorted(path.name for path in Path().iterdir()) == [
        "bench.toml",
        "file.bin",
    ]


def test_a_file_that_changes_on_its_way_leaves_no_copy(cli, files, no_page):
    def change(arrived, size):
        Path("file.bin").write_bytes(PAYLOAD[1:15_001])

    with pytest.raises(testbed.InputError, match="has changed") as caught:
        testbed.send_file(testbed.load_config("bench.toml"), "file.bin", "out", progress=change)
    assert not caught.value.result["delivered"] and not copies()


def test_what_cannot_be_sent_is_refused_before_any_radio_opens(cli, files, monkeypatch):
    monkeypatch.setattr(SimulatedRadio, "__init__", None)
    with Path("huge").open("wb") as file:
        file.truncate(100 * MAX_FILE_BYTES)
    os.mkfifo("pipe")
    for file, words in {
        "huge": "hours",
        "pipe": "ordinary file",
        ".": "ordinary file",
        "no": "cannot read",
    }.items():
        outcome = send(cli, file)
        assert (outcome.status, outcome.json["delivered"]) == (2, False) and words in outcome.stderr
    assert "never overwritten" in cli("send", "bench.toml", "file.bin", "--out", "huge").stderr
    assumed = {"source_antennas": 2, "destination_antennas": 2, "sr": {"snr_db": 15}, "rd": {"snr_db": 12}}
    Path("bench.toml").write_text(bench_text(assumed=assumed))
    for outcome in (send(cli), cli("run", "bench.toml", "--packets")):
        assert outcome.status == 2 and "nowhere to deliver" in outcome.stderr


def test_a_damaged_folder_is_refused_by_name(cli, files, no_page):
    Path("file.bin").write_bytes(b"short")
    send(cli)
    manifest = json.loads(Path("out/send.json").read_text())
    for change, words in (
        ({"version": 4}, "version"),
        ({"takes": None}, "without captures"),
        ({"takes": {}}, "does not list"),
        ({"file": manifest["file"] | {"name": "../x"}}, "file.name"),
    ):
        Path("out/send.json").write_text(json.dumps(manifest | change))
        outcome = cli("analyze", "out")
        assert outcome.status == 2 and words in outcome.stderr


def test_a_name_that_is_not_utf8_is_stored_and_a_copy_that_is_gone_is_no_success(cli, files, no_page):
    name = os.fsdecode(b"\xe9" * 90 + b".bin")
    Path(name).write_bytes(b"short")
    copy = Path(send(cli, name).json["received"])
    assert copy.read_bytes() == b"short" and copy.suffix == ".bin"
    copy.unlink()
    again = cli("analyze", "out", "--json")
    assert (again.status, again.json["delivered"], again.json["received"]) == (2, False, None)


def test_a_full_disk_and_exchanged_arguments_are_named_before_anything_is_sent(cli, files, monkeypatch):
    monkeypatch.setattr(SimulatedRadio, "transmit", None)
    assert "testbed send bench.toml file.bin" in cli("send", "file.bin", "bench.toml").stderr
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=20_000))
    outcome = send(cli)
    assert outcome.status == 2 and "which has 20,000" in outcome.stderr
