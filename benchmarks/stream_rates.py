"""What ``stream`` delivers in configs/office.toml, in full duplex and in half duplex.

Usage: python benchmarks/stream_rates.py [SEEDS [KEY=VALUE ...]]

Each seed streams for 2 s of the simulated radios' time. It takes about half a minute for each seed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import testbed
from testbed.config.settings import parse_settings

OFFICE = Path(__file__).parents[1] / "configs" / "office.toml"
SECONDS = 2.0


def streamed(config, half_duplex):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "stream"
        return testbed.run_stream(config, out, seconds=SECONDS, half_duplex=half_duplex, captures=False)


def main(seeds="10", *settings):
    config = testbed.load_config(OFFICE, settings=parse_settings(settings))
    print("seed  full duplex  half duplex  ratio  latency (ms)  cancellation (dB)  block errors  soundings")
    rows = []
    for seed in range(1, int(seeds) + 1):
        full, half = (streamed(config.with_seed(seed), half_duplex) for half_duplex in (False, True))
        rates = full["rate_delivered"], half["rate_delivered"]
        more = 1e3 * full["latency_s"], full["cancellation_db"] or np.nan, full["block_error_rate"]
        rows.append([*rates, rates[0] / rates[1], *more, max(full["soundings"], half["soundings"])])
        show(seed, rows[-1])
    means = np.mean(rows, axis=0)
    means[2] = means[0] / means[1]
    show("mean", means)
    show("least", np.min(rows, axis=0))


def show(name, row):
    print(
        "{:>5} {:11.2f} {:12.2f} {:6.2f} {:13.0f} {:18.1f} {:13.1%} {:10.1f}".format(name, *row), flush=True
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
