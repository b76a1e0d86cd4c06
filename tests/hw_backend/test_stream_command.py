"""``testbed stream`` through the real driver. Its three emulated Plutos must be silent however it ends."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sim_backend.emulator import Fault
from sim_backend.emulator.bench import emulators
from sim_backend.emulator.dma import Player
from testbed.link.history import History
from tests.benches import SCALAR, bench, toml
from tests.hw_backend.helpers import wait_until
from tests.quick_plots import command_line

ROLES = ("source", "relay", "destination")
COUNTS = ("underruns", "overruns", "searches")
RF, LOOP = {"sample_rate_hz": 1e6}, {"frame_samples": 8192, "listen_s": 0.005, "max_offset_ppm": 5}


@pytest.fixture
def boards(cli, stack, libiio, monkeypatch):
    """Serve the boards, and write bench.toml, which knows only their addresses."""
    monkeypatch.setattr("testbed.workflows.stream.write_packets_report", lambda result, path: None)
    crystals = {name: {"clock_ppm": ppm} for name, ppm in zip(ROLES, (2, -1, 1), strict=True)}
    planted = bench(
        (1, 1, 1, 1),
        links=SCALAR,
        radios={name: {"backend": "emulated-pluto"} for name in ROLES},
        simulation={"radios": crystals, "patience_s": 60},
        rf=RF,
    )
    served = stack.enter_context(emulators(planted, ROLES))
    keys = {"backend": "pluto", "attenuation_db": 60, "max_tx_gain_db": 0, "timeout_s": 60}
    radios = {name: keys | {"uri": board.uri} for name, board in served.items()}
    Path("bench.toml").write_text(
        toml({"radios": radios, "rf": RF, "loop": LOOP, "stream": {"queue_s": 0.03}})
    )
    return served


def not_silent(boards):
    return [f"{name}: {fault}" for name, board in boards.items() for fault in board.not_silent()]


@pytest.fixture
def stream(cli, boards, monkeypatch):
    def stream(action, *options):
        """Stream, and do the ``action`` once payload has crossed."""
        add, due = History.add, [action]

        def adding(history, status):
            add(history, status)
            if due and status.delivered_bytes:
                assert {"source: TX LO on", "relay: TX LO on"} <= set(not_silent(boards))
                due.pop()()

        monkeypatch.setattr(History, "add", adding)
        outcome = cli("stream", "bench.toml", "--out", "out", "--json", *options)
        assert not due and outcome.json["delivered_bytes"] > 0, outcome.stderr
        return outcome

    return stream


def test_three_plutos_relay_without_a_gap(boards, stream):
    outcome = stream(lambda: None, "--seconds", 0.4)
    assert (outcome.status, not_silent(boards)) == (0, [])
    steady = pd.read_csv("out/history.csv").query("time_s > 0.3")  # the first bytes wait in the queues
    rate = 8 * steady["delivered_bytes"].sum() / (steady["span_s"].sum() * 600e3)
    assert rate > 0.6 * outcome.json["rate_predicted"] > 3
    assert not any(node[key] for node in outcome.json["nodes"].values() for key in COUNTS)


def test_ctrl_c(boards, stream):
    outcome = stream(lambda: signal.raise_signal(signal.SIGINT))
    assert (outcome.status, outcome.json["out"], not_silent(boards)) == (130, "out", [])


@pytest.mark.parametrize(
    ("radio", "fault"), [("relay", "stall"), ("destination", "drop"), ("source", "drop-transmit")]
)
def test_a_stalled_radio_or_a_closed_socket(cli, boards, stream, radio, fault):
    timeout = ["--set", f"radios.{radio}.timeout_s=1.5"] if fault == "stall" else []
    outcome = stream(lambda: boards[radio].inject(Fault(fault)), *timeout)
    assert outcome.status == 3 and radio in outcome.json["error"] and outcome.json["out"] == "out-failed"
    assert not [each for each in not_silent(boards) if "buffer" not in each]
    wait_until(lambda: not not_silent(boards))  # the board closes the buffer of a connection that was cut
    assert json.loads(Path("out-failed/summary.json").read_text())["failure"] in outcome.json["error"]


def test_radios_fall_silent_while_the_main_thread_is_stuck(boards, stream, monkeypatch):
    def stuck():
        monkeypatch.setattr("testbed.experiment.streaming.clocks._UNWATCHED_S", 0.1)
        wait_until(lambda: all("buffer" in each for each in not_silent(boards)))
        raise KeyboardInterrupt

    timeouts = [word for name in ROLES[:2] for word in ("--set", f"radios.{name}.timeout_s=1.5")]
    assert stream(stuck, *timeouts).status == 130


def test_a_frozen_host_falls_silent_goes_on_and_is_terminated(boards, stack):
    talkative = "from testbed.cli import status_line; status_line.LOG_EVERY_S = 0"
    command = command_line("stream", "bench.toml", "--out", "out", "--json", before=talkative)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = stack.enter_context(subprocess.Popen(command, **pipes))
    stack.callback(process.kill)
    assert any("Mbit/s" in line for line in process.stderr)
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)
    clock = boards["relay"].unit.medium.clock
    frozen_s = clock.spend(1.0)
    for name in ("source", "relay"):
        (queue,) = (
            each.dma._queue for each in boards[name].unit.buffers.values() if isinstance(each.dma, Player)
        )
        before, after = (radiated(queue.transmission, queue.dry_s + later_s) for later_s in (-0.006, 0.001))
        assert after < 1e-3 * before
        assert radiated(queue.transmission, frozen_s + 0.9) < 1e-3 * before
    process.send_signal(signal.SIGCONT)
    assert any(re.search(r"Mbit/s, latency .* gaps [1-9]", line) for line in process.stderr)
    process.terminate()
    summary = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, summary["out"], not_silent(boards)) == (143, "out", [])
    assert summary["underruns"] and summary["overruns"] and Path("out/report.html").exists()


def radiated(transmission, time_s):
    transmission.copy_to(samples := np.empty((1, 4096), np.complex64), int(transmission.tuning.index(time_s)))
    return np.var(samples)  # without the LO's leakage, which only the host can turn off
