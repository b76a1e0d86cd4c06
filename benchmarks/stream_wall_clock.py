"""Three simulated 1×1 nodes in real time: the highest sample rate with no gap, and iperf 2 through them.

Usage: python benchmarks/stream_wall_clock.py [search | iperf] [--seconds 60] [--rate 5e5] [--set KEY=VALUE]

It runs configs/live.toml with radios that keep the host's time, so use a quiet machine. The simulator's own
work shares the cores with the nodes. ``iperf`` needs iperf 2 (Debian's package iperf), and uses loopback.
"""

import argparse
import bisect
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs/live.toml"
SETTINGS = ["simulation.wall_clock=true"]
RATES_HZ = [1e6 * rate for rate in (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 8)]
TRIAL_S = 10  # for each step of the search; the rate that it finds is then confirmed at full length
OFFERED = (0.7, 1.5)  # iperf's rate, as a share of what the link carries: one that fits, and an overload


@contextmanager
def started(*command):
    """Run a program, and end it on leaving."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([str(word) for word in command], **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def streaming(rate_hz, *options):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "testbed", "stream", CONFIG, "--set", f"rf.sample_rate_hz={rate_hz}"]
        command += [word for setting in SETTINGS for word in ("--set", setting)]
        with started(*command, "--out", Path(folder, "out"), "--json", *options) as process:
            yield process


def trial(rate_hz, seconds):
    """Stream random data, print the figures, and return them."""
    with streaming(rate_hz, "--seconds", seconds) as process:
        summary = json.loads(process.communicate()[0])
    print(f"{rate_hz / 1e6:5.2f} MS/s for {seconds:g} s: {describe(summary)}", flush=True)
    return summary


def describe(summary):
    if "error" in summary:
        return summary["error"].splitlines()[0]
    loads = ", ".join(f"{name} {load:.2f}" for name, load in summary["load"].items())
    return (
        f"{summary['underruns']} underruns, {summary['overruns']} overruns, "
        f"{summary['soundings']} soundings, {summary['delivered_mbit_s']:.2f} Mbit/s, "
        f"latency {1e3 * summary['latency_s']:.0f} ms "
        f"(at most {1e3 * summary['longest_latency_s']:.0f}), load: {loads}"
    )


def keeps_up(rate_hz, seconds):
    summary = trial(rate_hz, seconds)
    return "error" not in summary and summary["underruns"] == summary["overruns"] == 0


def search(seconds):
    short_s = min(TRIAL_S, seconds)
    passed = bisect.bisect_left(RATES_HZ, True, key=lambda rate_hz: not keeps_up(rate_hz, short_s))
    best_hz = next((rate_hz for rate_hz in reversed(RATES_HZ[:passed]) if keeps_up(rate_hz, seconds)), None)
    found = f"{best_hz / 1e6:g} MS/s" if best_hz else "none"
    print(f"The highest rate with no gap in {seconds:g} s, on {os.cpu_count()} cores: {found}")


def free_ports():
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def iperf(rate_hz, seconds, mbit_s):
    """Send through the relay with iperf, and print what its server and the testbed each measured."""
    port_in, port_out = free_ports()
    with (
        started("iperf", "-s", "-u", "-e", "-B", "127.0.0.1", "-p", port_out) as server,
        streaming(rate_hz, "--udp-in", port_in, "--udp-out", port_out) as relay,
    ):
        if not any("Mbit/s" in line for line in relay.stderr):  # the first status line
            sys.exit(describe(json.load(relay.stdout)))
        threading.Thread(target=relay.stderr.read).start()
        client = ["iperf", "-c", "127.0.0.1", "-p", port_in, "-u", "-b", round(1e6 * mbit_s), "-t", seconds]
        with started(*client, "--trip-times", "--no-udp-fin") as sender:  # the relay has no way back
            sender.communicate()
        time.sleep(2)  # for the queue to empty
        server.terminate()
        relay.terminate()
        summary = json.load(relay.stdout)
        report = [
            line for line in server.communicate()[0].splitlines() if "Interval" in line or " sec " in line
        ]
    print(f"\niperf offers {mbit_s:.2f} Mbit/s for {seconds:g} s", *report, sep="\n")
    print(f"testbed: {describe(summary)}\ndatagrams: {summary.get('datagrams')}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["search", "iperf"], help="default: both")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, default=5e5, help="the sample rate for iperf, in Hz")
    parser.add_argument("--set", action="append", default=[], help="such as loop.frame_samples=32768")
    asked = parser.parse_args()
    SETTINGS += asked.set
    if asked.part != "iperf":
        search(asked.seconds)
    if asked.part != "search":
        if "error" in (full := trial(asked.rate, min(TRIAL_S, asked.seconds))):
            sys.exit(1)
        for share in OFFERED:
            iperf(asked.rate, asked.seconds, share * full["delivered_mbit_s"])
