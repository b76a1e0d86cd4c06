"""The CPU time that the relay takes in a stream, by stage, against the receiver of release 402e037.

Usage: python benchmarks/stream_speed.py

Each bench is configs/office.toml, streamed for 250 frames on the simulated clock in one thread. The figures
are the relay's whole load, as ``stream`` reports it, with its first search. A stage's time leaves out that of
the other stages that it calls. The release is taken from this repository's history, and is timed by its own
benchmark, which gives each stage its best of five tries.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import testbed
from testbed.experiment.streaming import hop, nodes
from testbed.link.state import LinkState
from testbed.phy.receiver.stream import StreamReceiver
from testbed.phy.receiver.tracking.canceller import Canceller
from testbed.phy.receiver.tracking.tracker import Tracker

ROOT, RELEASE, FRAMES = Path(__file__).parents[1], "402e037", 250
BENCHES = ((1, 2e6), (2, 1e6), (2, 4e6))
STAGES = {
    "Searching": [(StreamReceiver, name) for name in ("_find_own", "_look", "_identify")],
    "Cancelling": [(Canceller, "begin"), (Canceller, "cancel")],
    "Demodulating and estimating": [(Tracker, "estimate")],
    "Equalising and decoding": [(hop, "decode_frame")],
    "Learning the canceller": [(Tracker, "_teach_canceller")],
    "Learning the channel and the noise": [(Tracker, "learn")],
    "Rate control and ARQ": [(hop.Hop, "settle")],
    "Encoding and modulating": [(LinkState, "load")],
}


def by_stage(antennas, sample_rate_hz):
    """The relay's CPU seconds in a second of air, for each stage and in all."""
    ends = ("source.tx", "relay.tx", "relay.rx", "destination.rx")
    settings = {f"radios.{end}_antennas": antennas for end in ends} | {"rf.sample_rate_hz": sample_rate_hz}
    config = testbed.load_config(ROOT / "configs" / "office.toml", settings=settings)
    seconds, open_stages = Counter(), []

    def at_relay(function):
        def wrapper(worker):
            open_stages.append(["", 0.0] if worker.name == "relay" else None)
            function(worker)
            open_stages.pop()

        return wrapper

    def timed(name, function):
        def wrapper(*args, **options):
            if not (open_stages and open_stages[-1]) or open_stages[-1][0] == "Searching":
                return function(*args, **options)
            open_stages.append([name, 0.0])
            start = time.thread_time()
            result = function(*args, **options)
            whole = time.thread_time() - start
            seconds[name] += whole - open_stages.pop()[1]
            open_stages[-1][1] += whole
            return result

        return wrapper

    with ExitStack() as stack:
        for place in ((nodes.Reader, "step"), (nodes.Transmitter, "prepare")):
            stack.enter_context(mock.patch.object(*place, at_relay(getattr(*place))))
        for name, places in STAGES.items():
            for place in places:
                stack.enter_context(mock.patch.object(*place, timed(name, getattr(*place))))
        out = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "stream"
        span_s = FRAMES * config.loop.frame_samples / sample_rate_hz
        summary = testbed.run_stream(config, out, seconds=span_s)
    loads = {name: seconds[name] / summary["streamed_s"] for name in STAGES}
    load = summary["load"]
    return loads | {
        "Buffers and the rest": load["relay"] - sum(loads.values()),
        "The relay": load["relay"],
        "The source": load["source"],
        "The destination": load["destination"],
    }


def release_load():
    """The air times that the release's relay takes to receive a frame of the moving office."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        command, env = [sys.executable, "benchmarks/receive_chain.py"], os.environ | {"PYTHONPATH": folder}
        table = subprocess.run(
            command, cwd=folder, env=env, capture_output=True, check=True, text=True
        ).stdout
    return float(table.splitlines()[-1].split()[3])


def main():
    columns = {f"{count}×{count}, {rate / 1e6:g} MS/s": by_stage(count, rate) for count, rate in BENCHES}
    print(f"{'CPU seconds for a second of air':36}", *(f"{name:>12}" for name in columns))
    for stage in next(iter(columns.values())):
        print(f"{stage:36}", *(f"{column[stage]:12.2f}" for column in columns.values()), flush=True)
    now, before = list(columns.values())[-1]["The relay"], release_load()
    print(
        f"Release {RELEASE} takes {before:.1f} to receive alone, which is {before / now:.1f} times as long."
    )


if __name__ == "__main__":
    main()
