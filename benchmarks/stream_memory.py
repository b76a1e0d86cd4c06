"""The memory of a stream, from 3 s to 30 s of the radios' time.

Usage: python benchmarks/stream_memory.py [CONFIG] [SECONDS]

It streams at 1 MS/s. The default is three emulated Plutos through the real driver, all in one process.
"""

import sys
import tempfile
from pathlib import Path

import psutil

import testbed

if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "configs/pluto-emulated-1x1.toml"
    seconds = float(sys.argv[2]) if len(sys.argv) > 2 else 30.0
    marks_s = [seconds * tenths / 10 for tenths in range(1, 11)]

    def follow(event):
        if isinstance(event, testbed.StreamStatus) and marks_s and event.time_s >= marks_s[0]:
            print(f"{marks_s.pop(0):6.1f} s {psutil.Process().memory_info().rss / 1e6:8.1f} MB", flush=True)

    config = testbed.load_config(path, settings={"rf.sample_rate_hz": 1e6})
    with tempfile.TemporaryDirectory() as folder:
        summary = testbed.run_stream(config, folder, seconds=seconds, on_event=follow)
    print(f"{summary['delivered_bytes'] / 1e6:.1f} MB crossed, with {summary['soundings']} soundings")
