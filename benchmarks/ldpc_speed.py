"""The LDPC decoder against the ``ldpc`` package on one core, and the speed of each step of the coding chain.

pip install ldpc
python benchmarks/ldpc_speed.py

Both decoders get the same parity checks, LLRs and iteration limit, and both stop when all checks hold. The
package runs with each of its rules and schedules. Its sum-product rule corrects as well as ours. For the
ratios, each decoder is timed once in CPU time, after a block to warm up, and each gets one block a call.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np
from ldpc import BpDecoder
from ldpc_thresholds import REFERENCE
from scipy.sparse import csr_matrix
from scipy.special import expit

from testbed.arrays import complex_normal, from_db
from testbed.optimize.solution import usable_cores
from testbed.phy.coding import LdpcCode, qam_demap, qam_map

ITERATIONS = 20
BLOCKS = 8
SETTINGS = list(itertools.product(("product_sum", "minimum_sum"), ("parallel", "serial")))


def seconds(
    function: Callable, *args: object, clock: Callable = time.process_time, **options: object
) -> float:
    """The best of seven runs."""
    times = []
    for _ in range(7):
        start = clock()
        function(*args, **options)
        times.append(clock() - start)
    return min(times)


def parity_checks(code: LdpcCode) -> csr_matrix:
    """The rows that our decoder uses."""
    graph, z = code._graph, code.lifting
    rows = np.repeat(np.arange(code._rows), np.diff(graph.starts[: code._rows + 1]))[:, None]
    edges, lanes = slice(len(rows)), np.arange(z)
    bits = graph.columns[edges, None] * z + (lanes + graph.shifts[edges, None]) % z
    return csr_matrix((np.ones(bits.size, np.uint8), ((rows * z + lanes).ravel(), bits.ravel())))


def ratio(code: LdpcCode, llrs: np.ndarray, messages: np.ndarray, rule: str, schedule: str) -> str:
    """Return the time in the package's ``decode`` over that in ours, and how many blocks it got wrong."""
    checks = parity_checks(code)
    options = {"bp_method": rule, "schedule": schedule, "ms_scaling_factor": 0.8, "max_iter": ITERATIONS}
    decoder = BpDecoder(checks, error_rate=0.1, input_vector_type="received_vector", **options)
    theirs, ours, wrong = [], [], []
    positions = 2 * code.lifting + np.arange(code.n)  # these codes have no fillers, and repeat nothing
    for block, message in [(llrs[0], messages[0]), *zip(llrs, messages, strict=True)]:
        word = np.zeros(checks.shape[1])
        word[positions] = block.clip(-15, 15).reshape(-1, code.bits_per_symbol).T.ravel()
        decoder.update_channel_probs(expit(-np.abs(word) - 1e-9))
        hard = (word < 0).astype(np.uint8)
        start = time.process_time()
        found = decoder.decode(hard)
        middle = time.process_time()
        code.decode(block, iterations=ITERATIONS, threads=1)
        ours.append(time.process_time() - middle)
        theirs.append(middle - start)
        wrong.append(not np.array_equal(found[: code.k], message))
    return f"{sum(theirs[1:]) / sum(ours[1:]):.0f} ({sum(wrong[1:])})"


def main(above_db: float) -> None:
    rng = np.random.default_rng(0)
    print(f"\n{above_db} dB above the 10 % threshold. Message Mbit/s on one core, and on {usable_cores()}")
    print(f"by the wall clock. Then the package's time over ours, with its wrong blocks of {BLOCKS}.")
    names = "".join(f"{rule} {schedule:<10}" for rule, schedule in SETTINGS)
    print(f"QAM   rate×1024  encode  map     demap   decode  cores   wrong  {names}")
    for bits, rate, threshold_db in REFERENCE:
        code = LdpcCode(8448, bits * round(8448 * 1024 / rate / bits), bits_per_symbol=bits)
        messages, variance = rng.integers(0, 2, (BLOCKS, 8448), np.uint8), from_db(-threshold_db - above_db)
        words = code.encode(messages)
        received = qam_map(words, bits) + np.sqrt(variance) * complex_normal(rng, (BLOCKS, code.n // bits))
        llrs = qam_demap(received, variance, bits)
        wrong = (code.decode(llrs, iterations=ITERATIONS).bits != messages).any(axis=1).sum()
        stages = (
            seconds(code.encode, messages),
            seconds(qam_map, words, bits),
            seconds(qam_demap, received, variance, bits),
            seconds(code.decode, llrs, iterations=ITERATIONS, threads=1),
            seconds(code.decode, np.tile(llrs, (16, 1)), iterations=ITERATIONS, clock=time.perf_counter) / 16,
        )
        speeds = "".join(f"{messages.size / each / 1e6:<8.0f}" for each in stages)
        ratios = "".join(f"{ratio(code, llrs, messages, *setting):<22}" for setting in SETTINGS)
        print(f"{2**bits:<6}{rate:<11}{speeds}{wrong:<7}{ratios}")


if __name__ == "__main__":
    main(0.0)
    main(0.7)
