"""Run the main commands in an empty folder, and fail on any Python warning. `make lowest` uses it.

python scripts/main_commands.py
"""

import os
import shlex
import subprocess
import sys
import tempfile

from testbed.cli.main import COMMANDS

# Each command, its exit status, and words that it must print.
CASES = [
    ("--version", 0, "fd-testbed"),
    ("--help", 0, "calibrate"),
    *((f"{name} --help", 0, "--json") for name in COMMANDS),
    ("run", 2, "Missing argument"),
    ("sweep sweep.toml", 2, "Missing option"),
    ("run bench.toml --seed many", 2, "Invalid value"),
    ("examples", 0, "paper.toml"),
    ("run configs/paper.toml --set loop.sheme=ohd", 2, "did you mean scheme?"),
    ("run configs/paper.toml --set loop.frame_samples=8192 --packets --out run", 0, "beats half duplex"),
    ("analyze run --report again.html", 0, "beats half duplex"),
    ("optimize run/estimates.npz --json", 0, '"rate"'),
    ("send configs/office.toml configs/paper.toml --seed 2 --out sent", 0, "arrived whole"),
    ("stream configs/live.toml --seconds 0.3 --out streamed", 0, "The relay delivered"),
    ("calibrate configs/calibrate.toml --out radio.json", 0, "Report: radio.html"),
    ("run configs/pluto-emulated-single.toml --repeat 2 --out rounds", 0, "Report:"),
    ("run configs/remote-demo.toml --out remote", 0, "Report:"),
    ("sweep configs/sweep-inr.toml --set trials=2 --out sweep", 0, "176 solved"),
    ("figures --trials 2 --out figures", 0, "claims"),
]


def main() -> int:
    # Warnings are shown and not raised, since a command may catch an error and go on.
    environment = os.environ | {"PYTHONWARNINGS": "default", "PYTHONUTF8": "1", "NO_COLOR": "1"}
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for line, status, words in CASES:
            command = [sys.executable, "-m", "testbed", *shlex.split(line)]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
            output = done.stdout + done.stderr
            passed = done.returncode == status and words in output
            passed &= not any(mark in output for mark in ("Warning:", "Traceback", "could not be drawn"))
            print(f"{'ok' if passed else 'FAILED':7}testbed {line}", flush=True)
            if not passed:
                print(f"Exit status {done.returncode}; expected {status} and {words!r}:\n{output[-3000:]}")
                failures += 1
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
