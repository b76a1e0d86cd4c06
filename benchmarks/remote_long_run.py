"""Memory, sockets and threads of a client and its three nodes, through a long run.

    python benchmarks/remote_long_run.py [--rounds 200]

It runs `testbed run --repeat` on three node processes, each on an emulated 1x1 Pluto, with short frames.
The client's process also holds the emulators. Exits with 1 if anything has grown since the first quarter.
It needs Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

CONFIG = """
seed = 1
loop.frame_samples = 4096
dynamic_range = { kappa_db = -46, beta_db = -43 }
[radios]
source = { backend = "emulated-node", tx_gain_db = -20 }
relay = { backend = "emulated-node", tx_gain_db = -20 }
destination = { backend = "emulated-node" }
[simulation.links]
sr = { snr_db = 20 }
rd = { snr_db = 20 }
rr = { snr_db = 35 }
"""
MEASURES = {"Memory (MB)": 2.0, "Sockets": 0, "Open files": 0, "Threads": 0}  # and the growth that is noise


def usage(process):
    files = [str(path.readlink()) for path in Path(f"/proc/{process.pid}/fd").iterdir()]
    sockets = sum(file.startswith("socket:") for file in files)
    return process.memory_info().rss / 2**20, sockets, len(files), process.num_threads()


def watch(client, out, rounds):
    """Rows of (rounds finished, each process's usage), the client first."""
    samples = []
    while client.poll() is None:
        time.sleep(0.3)
        with suppress(psutil.Error, OSError):
            used = [usage(process) for process in (client, *sorted(client.children(), key=lambda p: p.pid))]
            finished = sum(not path.parent.name.startswith(".") for path in out.glob("*/config.toml"))
            if 0 < finished < rounds:
                samples.append((finished, used))
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=200)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "summary.json").open("w+") as summary:
        config, out = Path(scratch, "bench.toml"), Path(scratch, "out")
        config.write_text(CONFIG)
        options = ["--repeat", str(rounds), "--no-captures", "--out", out, "--json"]
        command = [sys.executable, "-m", "testbed", "run", config, *options]
        with psutil.Popen(command, stdout=summary, stderr=subprocess.DEVNULL) as client:
            samples = watch(client, out, rounds)
        summary.seek(0)
        result = json.load(summary)
    if "error" in result:
        sys.exit(result["error"])
    # Buffers come and go within a round, so each window is judged by its least.
    early, late = (
        np.min(
            [used for finished, used in samples if low * rounds <= finished < (low + 0.25) * rounds], axis=0
        )
        for low in (0.25, 0.75)
    )
    ratios = [row["rate_measured"] / row["rate_predicted"] for row in result["rounds"]]
    print(f"{len(ratios)} rounds; measured over predicted rate {min(ratios):.3f} to {max(ratios):.3f}")
    print("The second quarter of the run, and the last:\n")
    print("| Process | " + " | ".join(MEASURES) + " |\n" + "|---" * 5 + "|")
    for name, before, after in zip(("client", "source", "relay", "destination"), early, late, strict=True):
        print(
            f"| {name} | "
            + " | ".join(f"{a:.4g} → {b:.4g}" for a, b in zip(before, after, strict=True))
            + " |"
        )
    sys.exit(int((late - early > list(MEASURES.values())).any()))


if __name__ == "__main__":
    main()
