"""What coded packets deliver on the example benches, and whole files through them.

Usage: python benchmarks/packets.py [still] [moving] [bursts] [benches] [files] [lazy] [memory]

``still`` and ``moving`` run configs/office.toml with 10 seeds. ``bursts`` runs it with one and with two
antennas and 5 seeds, with and without a Wi-Fi-like neighbour. ``lazy`` has a canceller that does nothing.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from moving_room import OFFICE, ROOMS, room

import testbed

CONFIGS = Path(__file__).parent.parent / "configs"
KEYS = ("rate_measured", "rate_delivered", "rate_half_duplex_delivered")
NEIGHBOUR = '[simulation.neighbours.wifi]\nkind = "bursty"\ninr_db = 25\nduty = 0.1\n'


def rates(name, configs):
    runs = []
    for config in configs:
        runs.append(testbed.run_loop(config, packets=True).summary)
        print(f"  seed {config.seed}:", *(f"{runs[-1][key]:.3f}" for key in KEYS), flush=True)
    measured, delivered, half = np.array([[run[key] for key in KEYS] for run in runs]).T
    shares, gains = delivered / measured, delivered / half
    print(
        f"{name}: measured {measured.mean():.2f}, delivered {delivered.mean():.2f}, "
        f"half duplex {half.mean():.2f}; of measured {shares.mean():.1%} (least {shares.min():.1%}); "
        f"over half duplex {gains.mean():.2f} (least {gains.min():.2f})"
    )
    for label in ("design", "half_duplex"):
        lost = [run["packets"][label]["rate_lost_to"] for run in runs]
        means = (f"{cause} {np.mean([each[cause] for each in lost]):.2f}" for cause in lost[0])
        print(f"  {label} loses to", ", ".join(means), flush=True)


def among_bursts(antennas):
    office = OFFICE.replace("_antennas = 2", f"_antennas = {antennas}")
    rooms, rows = [testbed.parse_config(office + more) for more in ("", NEIGHBOUR)], []
    for seed in range(1, 6):
        runs = [testbed.run_loop(each.with_seed(seed), packets=True).summary for each in rooms]
        rows.append([[run[key] for key in KEYS] for run in runs])
        print(f"  seed {seed}:", *(f"{rate:.3f}" for rate in np.ravel(rows[-1])), flush=True)
    quiet, busy = np.transpose(rows, (1, 2, 0))
    for key, before, after in zip(KEYS, quiet, busy, strict=True):
        print(
            f"{antennas}x{antennas} {key}: {before.mean():.2f} when quiet, {after.mean():.2f} among bursts, "
            f"or {np.mean(after / before):.1%} (least {np.min(after / before):.1%})"
        )


def send(name, config, size, **options):
    payload, started = np.random.default_rng(0).bytes(size), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(payload)
        try:
            summary = testbed.send_file(
                config, Path(folder, "file"), Path(folder, "out"), stream=False, **options
            )
            assert Path(summary["received"]).read_bytes() == payload
        except testbed.RadioError as error:
            summary = error.result
    print(
        f"{name}: {summary['bytes']:,} of {size:,} bytes in {summary['frames']} frames, at "
        f"{summary['rate_delivered']:.2f} of a predicted {summary['rate_predicted']:.2f}; "
        f"{summary['soundings']} soundings, {time.process_time() - started:.0f} s of CPU",
        summary["failure"] or "",
        flush=True,
    )


def memory(size):
    """Python's memory in use after a quarter of a long transfer, and at its end."""
    used = []
    tracemalloc.start()
    config = testbed.load_config(CONFIGS / "paper.toml")
    send("memory", config, size, progress=lambda *_: used.append(tracemalloc.get_traced_memory()[0] / 1e6))
    tracemalloc.stop()
    print(f"  {used[len(used) // 4]:.1f} MB in use after a quarter, and {used[-1]:.1f} MB at the end")


def main(parts):
    office = room(ROOMS["all together"])
    for part, effects in (("still", []), ("moving", ROOMS["all together"])):
        if part in parts:
            rates(f"{part} office", [room(effects).with_seed(seed) for seed in range(1, 11)])
    for antennas in (1, 2) if "bursts" in parts else ():
        among_bursts(antennas)
    for name in ("paper.toml", "pluto-emulated-1x1.toml") if "benches" in parts else ():
        rates(name, [testbed.load_config(CONFIGS / name)])
    if "files" in parts:
        send("office.toml", office, 1_000_000)
        for name in ("office-emulated.toml", "office-nodes.toml"):
            send(name, testbed.load_config(CONFIGS / name), 100_000)
    if "lazy" in parts:
        send("office.toml, not cancelling", office, 100_000, canceller=lambda sent, received: received)
    if "memory" in parts:
        memory(400_000)


if __name__ == "__main__":
    main(sys.argv[1:] or ["still", "moving", "bursts", "benches", "files", "lazy", "memory"])
