"""``testbed monitor`` on each kind of bench, and its ways out."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from subprocess import PIPE

import psutil
import pytest
from tornado.httpclient import HTTPRequest
from tornado.websocket import websocket_connect

from sim_backend.emulator import Fault
from tests.benches import SCALAR, bench_text
from tests.hw_backend.helpers import wait_until
from tests.monitor.parts import relay_alone


def monitor(cli, text, *arguments):
    Path("bench.toml").write_text(text)
    return cli("monitor", "bench.toml", "--seconds", 0.01, *arguments)


def test_listening_gives_each_receivers_floor_and_duty(cli):
    wifi = {"kind": "bursty", "inr_db": {"relay": 25}, "duty": 0.2}
    text = bench_text((1, 1, 1, 1), rf={"sample_rate_hz": 1e6}, simulation={"neighbours": {"wifi": wifi}})
    outcome = monitor(cli, text, "--json", "--scan", "2.4e9,2.5e9")
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]{32}/", outcome.stderr.splitlines()[0])
    radios = outcome.json["radios"]
    assert outcome.status == 0 and "isolation_db" not in outcome.json and len(outcome.json["carriers"]) == 2
    assert (radios["relay"]["duty"], radios["destination"]["duty"]) == (pytest.approx(0.2, abs=0.04), 0)
    assert radios["relay"]["noise_floor_dbfs"] == pytest.approx(-112.2, abs=0.5)


@pytest.mark.usefixtures("libiio")
def test_it_sounds_a_relay_behind_a_node_with_assumed_hops(cli):
    assumed = {"source_antennas": 1, "destination_antennas": 1, "sr": {"snr_db": 20}, "rd": {"snr_db": 20}}
    text = relay_alone(45, backend="emulated-node", assumed=assumed)
    found = monitor(cli, text, "--transmit", "--no-page", "--json").json
    assert found["isolation_db"] == found["radios"]["relay"]["isolation_db"] == pytest.approx(45, abs=1)
    assert found["rate_predicted"] > found["rate_half_duplex"] > 0


def test_the_terminal_shows_the_main_figures(cli):
    outcome = monitor(cli, bench_text(links={"rr": {"loss_db": 30}}), "--transmit", "--no-page")
    assert outcome.status == 0 and outcome.stdout.startswith("Isolation: 30.0 dB")
    for words in ("Full duplex wins by", "from TX 2", "source → relay", "attenuation_db", "Noise floor"):
        assert words in outcome.stdout


def test_without_a_page_the_time_limit_ends_the_command(cli, pluto, monkeypatch):
    monkeypatch.setattr("testbed.monitor.permit.TIME_LIMIT_S", 1.5)
    Path("bench.toml").write_text(pluto.config)
    outcome = cli("monitor", "bench.toml", "--transmit", "--no-page", "--json")
    assert (outcome.status, pluto.not_silent()) == (0, [])
    assert outcome.json["sending_stopped"] == "the time limit of 1.5 s was reached"


def test_a_radio_that_dies_is_named_beside_the_figures_so_far(cli, pluto):
    pluto.inject(Fault("drop", after=25, times=None))
    Path("bench.toml").write_text(pluto.config)
    outcome = cli("monitor", "bench.toml", "--transmit", "--no-page", "--json")
    assert (outcome.status, pluto.not_silent()) == (3, [])
    assert outcome.json["error"].startswith("relay: ") and outcome.json["isolation_db"] > 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seconds", "nan"], "expected a positive number"),
        (["--no-page", "--port", "8000"], "leave out either"),
        (["--scan", "channel 6"], "expected carriers in Hz"),
        (["--scan", "2412"], "outside the radios' range"),
        (
            ["--transmit", "--set", 'radios={a={backend="sim"}}', "--set", "simulation={}"],
            "no radio named relay",
        ),
    ],
)
def test_bad_options_are_refused(cli, arguments, message):
    outcome = monitor(cli, relay_alone(), *arguments)
    assert outcome.status == 2 and message in outcome.stderr and not outcome.stdout


def test_a_port_that_is_taken_and_a_missing_extra_are_explained(cli, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = monitor(cli, relay_alone(), "--port", taken.getsockname()[1])
    assert outcome.status == 2 and "cannot use port" in outcome.stderr
    monkeypatch.setitem(sys.modules, "bokeh", None)
    outcome = monitor(cli, relay_alone())
    assert outcome.status == 2 and 'pip install ".[monitor]"' in outcome.stderr
    assert monitor(cli, relay_alone(), "--no-page").status == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGTSTP], ids=lambda number: number.name)
def test_a_signal_leaves_the_emulator_silent(pluto, tmp_path, stack, number):
    (path := tmp_path / "bench.toml").write_text(pluto.config)
    page = ["--no-page"] * (number == signal.SIGTSTP)
    command = [sys.executable, "-m", "testbed", "monitor", path, "--transmit", *page]
    process = stack.enter_context(subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True))
    stack.callback(process.kill)
    assert page or process.stdout.readline().startswith("http://127.0.0.1:")
    assert "Sending pilots.\n" in process.stderr
    wait_until(lambda: "TX LO on" in pluto.not_silent())
    os.kill(process.pid, number)
    if number == signal.SIGTSTP:
        wait_until(lambda: psutil.Process(process.pid).status() == "stopped" or process.poll() is not None)
    else:
        assert process.wait(60) == 128 + number and "Noise floor" in process.stdout.read()
    assert pluto.not_silent() == []


async def watch_and_leave(address, shown):
    """Act as a stream's page until payload has crossed, and then close."""
    origin = {"Origin": address.rsplit("/", 2)[0]}
    page = await websocket_connect(HTTPRequest(f"ws{address[4:]}socket", headers=origin, request_timeout=120))
    while shown.get("text:latency_s-now", "–") == "–" or len(shown.get("clouds:constellations", ())) < 2:
        await page.write_message("ready")
        shown |= json.loads(await page.read_message())["view"]
    page.close()
    await page.read_message()


def test_a_real_stream_feeds_its_page_and_ends_with_its_report_when_that_closes(cli, monkeypatch, caplog):
    text = bench_text((1, 1, 1, 1), links=SCALAR, rf={"sample_rate_hz": 1e5}, loop={"max_offset_ppm": 1})
    Path("bench.toml").write_text(text)
    shown = {}

    def open_page(address, _):
        threading.Thread(target=asyncio.run, args=[watch_and_leave(address, shown)], daemon=True).start()

    monkeypatch.setattr("testbed.cli.stream.announce", open_page)
    monkeypatch.setattr("testbed.monitor.permit.RELOAD_S", 0.1)
    monkeypatch.setattr("testbed.workflows.stream.write_packets_report", lambda result, path: None)
    outcome = cli("stream", "bench.toml", "--page", "--out", "out", "--no-captures", "--json")
    assert outcome.status == 0 and "stopped: the last page was closed" in outcome.stderr
    assert outcome.json["delivered_bytes"] > 0 and Path("out/summary.json").exists()
    assert float(shown["text:cancellation_db-now"]) == pytest.approx(outcome.json["cancellation_db"], abs=3)
    assert not caplog.records  # Bokeh's warnings would come before the address
