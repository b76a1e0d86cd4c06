import os
import subprocess
import sys

SCRIPT = """
import hashlib
import numpy as np
from testbed.model import Limits, Problem, rayleigh_channels
from testbed.optimize import SCHEMES, solve
from testbed.optimize.kernel.entry import climber

gains_db = {"sr": 15, "rd": 12, "rr": 55, "sd": 0}
channels = rayleigh_channels(np.random.default_rng(0), antennas=(3, 3, 4, 4), gains_db=gains_db, batch=(20,))
designs = [solve(Problem(channels, Limits.uniform(1e-4, 1e-8), 50), scheme).design for scheme in SCHEMES]
digest = hashlib.sha256(b"".join(design.q_r.tobytes() for design in designs)).hexdigest()
print(digest, "loaded" if climber().stats.cache_hits else "compiled")
"""


def test_processes_that_compile_at_once_and_one_that_loads_give_the_same_bits(tmp_path):
    def start():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.Popen(
            [sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True
        )

    def finish(process):
        try:
            return process.communicate(timeout=600)[0].split()
        finally:
            process.kill()

    first, second = [finish(process) for process in (start(), start())]
    later = finish(start())
    assert first[0] == second[0] == later[0]
    assert "compiled" in (first[1], second[1])
    assert later[1] == "loaded"
