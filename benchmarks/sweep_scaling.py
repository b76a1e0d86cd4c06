"""How `testbed sweep` scales: its pace on one core and on all, and its memory against its size.

python benchmarks/sweep_scaling.py [TRIALS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from testbed.optimize.solution import usable_cores

INRS_DB = [0, 20, 40, 60, 80, 100]


def sweep(trials: int, workers: int) -> tuple[float, float]:
    """The command's seconds, and the peak megabytes of the largest of its processes."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "sweep.toml")
        config.write_text(f"trials = {trials}\n[grid]\ninr_r_db = {INRS_DB}\n")
        options = ["--out", f"{folder}/out", "--workers", str(workers)]
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "testbed", "sweep", config, *options],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit("the sweep failed: run `testbed sweep` to see why")
        return time.perf_counter() - started, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(trials: int = 8000) -> None:
    sweep(1, 1)  # compiles the solver if need be
    paces = []
    for workers in sorted({1, usable_cores()}):
        (start_s, start_mb), (full_s, full_mb) = sweep(1, workers), sweep(trials, workers)
        paces.append(len(INRS_DB) * (trials - 1) / (full_s - start_s))
        print(
            f"--workers {workers}: {start_s:.1f} s to start and to write the results, then "
            f"{paces[-1]:,.0f} trials a second ({paces[-1] / paces[0]:.2f}×); {start_mb:.0f} MB for "
            f"{len(INRS_DB)} trials and {full_mb:.0f} MB for {len(INRS_DB) * trials:,}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
