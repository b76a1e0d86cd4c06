"""``send`` on radios that stream."""

import json
import re
import signal
import tarfile
from pathlib import Path

import numpy as np
import pytest

import testbed
from sim_backend import SimulatedRadio
from sim_backend.streaming.stream import SimulatedStream
from testbed.link.traffic import FileTraffic
from testbed.workflows import send as workflow
from tests.benches import SCALAR, bench_text

PAYLOAD = np.random.default_rng(0).bytes(60_000)


@pytest.fixture(autouse=True)
def files(cli):
    text = bench_text((1, 1, 1, 1), links=SCALAR, rf={"sample_rate_hz": 5e5}, loop={"max_offset_ppm": 1})
    Path("bench.toml").write_text(text)
    Path("file.bin").write_bytes(PAYLOAD)


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(workflow, "write_packets_report", lambda result, path: None)


def send(cli, *options):
    return cli("send", "bench.toml", "file.bin", "--out", "out", "--json", *options)


def once_some_has_arrived(monkeypatch, action):
    """Pass each block that a radio writes from then on through ``action``."""
    write, deliver, arrived = SimulatedStream.write, FileTraffic.deliver, []
    monkeypatch.setattr(
        FileTraffic, "deliver", lambda self, data, now_s: arrived.extend(data) or deliver(self, data, now_s)
    )
    monkeypatch.setattr(
        SimulatedStream, "write", lambda self, block: write(self, action(block) if arrived else block)
    )


def test_a_streamed_file_has_every_key_of_a_repeated_one_and_counts_all_its_time(cli):
    """With no clock offset, each of the relay's slots begins within a hair of a block's start."""
    outcome = send(cli, "--set", "simulation.converter_bits=12")
    summary = outcome.json
    assert (outcome.status, summary["streamed"], summary["bytes"]) == (0, True, 60_000)
    assert Path(summary["received"]).read_bytes() == PAYLOAD and "60,000 of 60,000 bytes" in outcome.stderr
    assert summary["rate_delivered"] == pytest.approx(480_000 / (summary["elapsed_s"] * 300e3))
    assert summary["rate_delivered"] > 2 and "errors over time" in Path("out/report.html").read_text("utf-8")
    # The room stands still, and the frames that are still on their way at the end lower no mean.
    assert abs(summary["rate_lost_to"]["room_and_equaliser"]) < 0.2 and summary["soundings"] == 1
    assert [hop["mean_power"] for hop in summary["hops"].values()] == pytest.approx([1, 1], abs=0.02)
    assert cli("analyze", "out", "--json").json == summary
    with tarfile.open(Path(__file__).parents[1] / "files/stored/send-v2.tar.xz") as archive:
        assert set(summary) >= set(json.load(archive.extractfile("send-v2/summary.json")))


@pytest.mark.parametrize("size", [0, 1])
def test_the_smallest_files_arrive_and_each_event_is_a_count(no_page, size):
    Path("file.bin").write_bytes(PAYLOAD[:size])
    events = []
    summary = testbed.send_file(testbed.load_config("bench.toml"), "file.bin", "out", on_event=events.append)
    assert Path(summary["received"]).read_bytes() == PAYLOAD[:size]
    assert {type(event) for event in events} == {testbed.Count} and events[-1].done == size


@pytest.mark.parametrize("reason", ["radio", "canceller"])
def test_frames_are_repeated_for_a_radio_that_cannot_stream_or_a_users_canceller(
    no_page, monkeypatch, reason
):
    Path("file.bin").write_bytes(PAYLOAD[:100])
    if reason == "radio":
        monkeypatch.delattr(SimulatedRadio, "start_stream")
    canceller = (lambda sent, received: received) if reason == "canceller" else None
    config = testbed.load_config("bench.toml", settings={"simulation.links.rr.real": [[1]]})
    summary = testbed.send_file(config, "file.bin", "out", canceller=canceller)
    assert (summary["delivered"], summary["streamed"], summary["frames"]) == (True, False, 2)


def test_a_host_that_cannot_keep_up_still_delivers_the_file(cli, no_page):
    Path("file.bin").write_bytes(PAYLOAD[:5000])
    outcome = send(cli, "--set", "simulation.wall_clock=true", "--set", "rf.sample_rate_hz=60e6")
    summary = outcome.json
    assert (outcome.status, summary["streamed"]) == (
        0,
        False,
    ) and "Repeated frames were used" in outcome.stderr
    assert Path(summary["received"]).read_bytes() == PAYLOAD[:5000]
    assert 0 < int(re.search(r"try rf.sample_rate_hz = (\d+)", summary["notes"][0])[1]) < 30e6
    assert cli("analyze", "out", "--json").json == summary


def test_a_link_that_is_cut_midway_is_named_with_what_arrived(cli, no_page, monkeypatch):
    transmit = SimulatedRadio.transmit

    def cut(block):
        monkeypatch.setattr(
            SimulatedRadio, "transmit", lambda radio, frame: (transmit(radio, 0 * frame), frame)[1]
        )
        return 0 * block

    once_some_has_arrived(monkeypatch, cut)
    outcome = send(cli)
    summary = outcome.json
    assert (outcome.status, summary["delivered"], summary["out"]) == (3, False, "out-failed")
    assert "the hop from" in summary["error"] and f"{summary['bytes']:,} of 60,000 bytes" in summary["error"]
    assert cli("analyze", "out-failed", "--json").json["bytes"] == summary["bytes"] > 0
    assert not list(Path().rglob("received"))


def test_a_signal_leaves_nothing_and_starts_no_repeated_frames(cli, monkeypatch):
    once_some_has_arrived(monkeypatch, lambda block: signal.raise_signal(signal.SIGTERM))
    outcome = send(cli)
    assert (outcome.status, outcome.json["streamed"], outcome.json["delivered"]) == (143, True, False)
    assert outcome.json["bytes"] > 0 and sorted(path.name for path in Path().iterdir()) == [
        "bench.toml",
        "file.bin",
    ]
