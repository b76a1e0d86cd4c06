"""How close the measured rate comes to the prediction on configs/paper.toml, over many channel draws."""

import argparse
import time
from pathlib import Path

import numpy as np

from testbed import parse_config, run_loop

PAPER = Path(__file__).parent.parent / "configs" / "paper.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(1, parser.parse_args().seeds + 1)
    for effects in ("false", "true"):
        text = PAPER.read_text(encoding="utf-8").replace("real_radio = false", f"real_radio = {effects}")
        rates, seconds = [], []
        for seed in seeds:
            started = time.perf_counter()
            summary = run_loop(parse_config(text).with_seed(seed)).summary
            seconds.append(time.perf_counter() - started)
            rates.append((summary["rate_predicted"], summary["rate_measured"]))
        misses = np.array([measured / predicted - 1 for predicted, measured in rates])
        print(
            f"real_radio = {effects}: seed 1 predicts {rates[0][0]:.2f} and measures {rates[0][1]:.2f}; "
            f"over {len(seeds)} seeds the difference is {misses.mean():+.1%} on average, "
            f"from {misses.min():+.1%} to {misses.max():+.1%}; {np.median(seconds):.1f} s a run"
        )


if __name__ == "__main__":
    main()
