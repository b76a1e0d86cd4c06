import json
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import testbed
from sim_backend import SimulatedRadio
from testbed.link.history import History
from testbed.workflows import stream as workflow
from tests.benches import SCALAR, bench_text
from tests.loopback import free_port, listening, received

BANDWIDTH_HZ = 300e3


@pytest.fixture(autouse=True)
def config(cli):
    text = bench_text((1, 1, 1, 1), links=SCALAR, rf={"sample_rate_hz": 5e5}, loop={"max_offset_ppm": 1})
    Path("bench.toml").write_text(text)
    return testbed.load_config("bench.toml")


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(workflow, "write_packets_report", lambda result, path: None)


def at_second_status(monkeypatch, action):
    add = History.add

    def adding(history, status):
        add(history, status)
        if len(history.rows) == 2:
            action()

    monkeypatch.setattr(History, "add", adding)


def stream(cli, *options):
    return cli("stream", "bench.toml", "--out", "out", "--json", *options)


def test_a_stream_counts_all_its_time_and_its_folder_opens_again(cli):
    outcome = stream(cli, "--seconds", 0.5)
    summary, history = outcome.json, pd.read_csv("out/history.csv")
    assert (outcome.status, summary["underruns"], summary["overruns"]) == (0, 0, 0)
    assert (
        0.5 <= summary["elapsed_s"] == pytest.approx(history["time_s"].iloc[-1])
        and summary["elapsed_s"] < 0.6
    )
    bits_per_s = 8 * history["delivered_bytes"].sum() / summary["elapsed_s"]
    assert summary["delivered_mbit_s"] == pytest.approx(bits_per_s / 1e6)
    assert summary["rate_delivered"] == pytest.approx(bits_per_s / BANDWIDTH_HZ)
    assert 3 < summary["rate_delivered"] < np.log2(1 + 100)
    lost = sum(summary["rate_lost_to"].values())
    assert summary["rate_predicted"] - lost == pytest.approx(summary["rate_delivered"])
    assert 2 * 4096 / 5e5 <= summary["latency_s"] <= summary["longest_latency_s"] < 0.5  # two hops' frames
    assert summary["cancellation_db"] > 15  # of 20 dB over the noise
    assert not any("half-duplex" in note for note in summary["notes"])
    assert set(summary["load"]) == {"source", "relay", "destination"} and min(summary["load"].values()) > 0
    assert "Mbit/s" in outcome.stderr and "errors over time" in Path("out/report.html").read_text("utf-8")
    assert summary["decoded_again"] and cli("analyze", "out", "--json").json == summary
    assert "bits per channel use" in cli("analyze", "out").stdout
    assert "holds a relayed file or a stream" in cli("compare", "out", "bench.toml").stderr

    manifest = json.loads(Path("out/stream.json").read_text())
    backwards = manifest["stream"] | {"history": [manifest["stream"]["history"][0] | {"span_s": 0}]}
    for change, words in (
        ({"version": 2}, "version"),
        ({"stream": None}, "stream"),
        ({"stream": backwards}, "span_s"),
    ):
        Path("out/stream.json").write_text(json.dumps(manifest | change))
        outcome = cli("analyze", "out")
        assert outcome.status == 2 and words in outcome.stderr


def test_half_duplex_from_python_until_it_is_stopped(config, no_page):
    stop, times_s = threading.Event(), []

    def follow(event):
        if isinstance(event, testbed.StreamStatus):
            times_s.append(event.time_s)
            if event.time_s > 0.45:
                stop.set()

    summary = testbed.run_stream(config, "out", half_duplex=True, on_event=follow, stop=stop, captures=False)
    assert summary["half_duplex"] and summary["elapsed_s"] == pytest.approx(times_s[-1])
    assert 1.5 < summary["rate_delivered"] < np.log2(1 + 200) / 2
    assert [hop["mean_power"] for hop in summary["hops"].values()] == pytest.approx([1, 1], abs=0.1)
    assert json.loads(Path("out/summary.json").read_text()) == summary and not Path("out/captures").exists()


def test_a_design_that_falls_back_to_half_duplex_says_so(config, no_page):
    deafened = config.with_settings(
        {"simulation.links.rr": {"snr_db": 60, "real": [[1.0]]}}
        | {f"{table}.{key}_db": -30 for table in ("simulation", "dynamic_range") for key in ("kappa", "beta")}
    )
    summary = testbed.run_stream(deafened, "out", seconds=0.15, captures=False)
    assert not summary["half_duplex"] and summary["cancellation_db"] is None
    assert any("half-duplex figures" in note for note in summary["notes"])


def test_each_datagram_arrives_in_order_or_is_counted(cli, no_page, monkeypatch):
    """The link carries 200 kB a second, so the first few cross and most of the flood cannot."""
    rng, port = np.random.default_rng(0), free_port()
    first = [rng.bytes(size) for size in (0, 1, 20_000, 1316, 0)]
    flood = [rng.bytes(1000) for _ in range(400)]
    with listening() as udp:

        def send():
            for datagram in first + flood:
                udp.sendto(datagram, ("127.0.0.1", port))

        at_second_status(monkeypatch, send)
        started_s = time.monotonic()
        outcome = stream(
            cli, "--seconds", 1.2, "--udp-in", port, "--udp-out", f"127.0.0.1:{udp.getsockname()[1]}"
        )
        arrived, summary = received(udp), outcome.json
    counts, places = summary["datagrams"], [flood.index(datagram) for datagram in arrived[5:]]
    assert outcome.status == 0 and arrived[:5] == first and places == sorted(set(places)) != []
    assert (counts["received"], counts["delivered"], counts["dropped"]) == (
        405,
        len(arrived),
        405 - len(arrived),
    )
    assert counts["dropped_by_queue"] > 0 and summary["delivered_bytes"] == sum(map(len, arrived))
    assert pd.read_csv("out/history.csv")["delivered_bytes"].sum() == summary["delivered_bytes"]
    assert 0 < summary["latency_s"] < time.monotonic() - started_s
    assert f"{len(arrived)} were delivered" in cli("analyze", "out").stdout


def test_a_stream_to_which_no_datagram_comes_ends_well(cli):
    port = free_port()
    outcome = cli("stream", "bench.toml", "--seconds", 0.2, "--udp-in", port, "--udp-out", free_port(port))
    assert (
        outcome.status == 0 and "No datagram came" in outcome.stdout and "Report: results" in outcome.stdout
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_the_usual_end_and_a_second_one_loses_nothing(cli, monkeypatch, number):
    at_second_status(monkeypatch, lambda: signal.raise_signal(number))
    monkeypatch.setattr(workflow, "write_packets_report", lambda result, path: signal.raise_signal(number))
    outcome = stream(cli)
    summary = outcome.json
    assert (outcome.status, summary["out"], summary["interrupted"]) == (128 + number, "out", True)
    assert summary["rate_delivered"] > 0 and "error" not in summary and "error:" not in outcome.stderr
    assert json.loads(Path("out/summary.json").read_text()) | {"out": "out"} == summary


def test_a_signal_before_the_stream_stores_nothing(cli, monkeypatch):
    monkeypatch.setattr(SimulatedRadio, "transmit", lambda *_: signal.raise_signal(signal.SIGINT))
    outcome = stream(cli)
    assert (outcome.status, outcome.json["error"]) == (130, "interrupted") and not list(Path().glob("out*"))


def test_the_figures_outlive_a_bug_in_decoding_the_captures_again(cli, no_page, monkeypatch):
    monkeypatch.setattr("testbed.analysis.packets.decode_again", None)
    outcome = stream(cli, "--seconds", 0.2)
    assert outcome.status == 2 and "is kept without its page and captures" in outcome.stderr
    assert (
        json.loads(Path("out/summary.json").read_text())["rate_delivered"]
        == outcome.json["rate_delivered"]
        > 0
    )


def test_a_hop_that_never_works_is_named(cli):
    outcome = stream(cli, "--set", "simulation.links.rd.imag=[[1e-4]]")
    assert (outcome.status, outcome.json["out"], outcome.json["rate_delivered"]) == (3, "out-failed", 0)
    assert "relay to destination" in outcome.json["error"]
    assert "Nothing was streamed" in cli("analyze", "out-failed").stdout


def test_a_radio_that_cannot_stream_is_named_before_anything_is_sent(cli, monkeypatch):
    monkeypatch.delattr(SimulatedRadio, "start_stream")
    monkeypatch.setattr(SimulatedRadio, "transmit", None)
    outcome = stream(cli)
    assert outcome.status == 2 and "source and relay and destination cannot stream" in outcome.json["error"]
    assert not list(Path().glob("out*"))


def test_bad_options_are_refused_before_any_radio_opens(cli, monkeypatch):
    monkeypatch.setattr(SimulatedRadio, "__init__", None)
    with listening() as taken:
        port = taken.getsockname()[1]
        for options, words in (
            (["--seconds", 0], "above 0"),
            (["--seconds", "nan"], "above 0"),
            (["--udp-in", port], "give both"),
            (["--udp-in", f":{port}", "--udp-out", port], "in full"),
            (["--udp-in", port, "--udp-out", f"localhost:{port}"], "different ports"),
            (["--udp-in", port, "--udp-out", free_port(port)], "cannot listen"),
            (["--out", "bench.toml"], "never overwritten"),
        ):
            outcome = stream(cli, *options)
            assert outcome.status == 2 and words in outcome.json["error"]
