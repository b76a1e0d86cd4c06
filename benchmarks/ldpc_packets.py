"""What packets deliver of the Gaussian-code rate, and what they cost in time, on one core.

python benchmarks/ldpc_packets.py [rate] [time] [header]

A stream's SINRs are known exactly here: flat, or Rayleigh fading over 64 subcarriers. Its rate is the payload
that passes, with the outer loop running, over the sum of log2(1 + SINR) of its cells.
"""

import sys
import time

import numpy as np

from testbed.arrays import complex_normal, from_db
from testbed.link import (
    MCS_TABLE,
    OuterLoop,
    Piece,
    Transfer,
    choose_mcs,
    pack_frame,
    stream_layout,
    unpack_stream,
)

PAYLOAD = [Piece(0, np.random.default_rng(0).bytes(200_000))]
TRANSFER = Transfer(1, 200_000)


def run(snr_db: float, cells: int, fading: bool, frames: int) -> dict[str, float]:
    rng, loop = np.random.default_rng([cells, round(snr_db) + 20]), OuterLoop()
    totals = dict.fromkeys(["gaussian", "coded", "sent", "delivered", "choose", "pack", "unpack"], 0.0)

    def timed(stage, function, *args, **options):
        start = time.process_time()
        result = function(*args, **options)
        totals[stage] += time.process_time() - start
        return result

    for _ in range(frames):
        sinr = from_db(snr_db + rng.uniform(-0.25, 0.25)) * (
            rng.exponential(size=64) if fading else np.ones(64)
        )
        mcs = timed("choose", choose_mcs, sinr, cells, loop.margin_db)
        sinr = np.resize(sinr, cells)
        frame = timed("pack", pack_frame, TRANSFER, PAYLOAD, [mcs], [cells], hop="sr")
        received = frame.symbols[0] + complex_normal(rng, (cells,)) / np.sqrt(sinr)
        found = timed("unpack", unpack_stream, received, 1 / sinr, hop="sr", stream=0)
        assert set(found.pieces) <= set(frame.pieces)
        totals["gaussian"] += np.log2(1 + sinr).sum()
        if mcs:
            loop.update(found.block_error_rate)
            totals["coded"] += cells * mcs.efficiency
            totals["sent"] += 8 * sum(len(piece.data) for piece in frame.pieces)
            totals["delivered"] += 8 * sum(len(piece.data) for piece in found.pieces)
    return totals


def rate() -> None:
    print(
        "cells   channel  SINR dB  delivered %  lost to: code and margin  header and addresses  block errors"
    )
    for cells, fading in ((10_000, False), (10_000, True), (1500, False)):
        for snr_db in (-5, 0, 5, 10, 15, 20, 25, 30):
            totals = run(snr_db, cells, fading, frames=60)
            shares = [
                100 * totals[name] / totals["gaussian"] for name in ("gaussian", "coded", "sent", "delivered")
            ]
            code, overhead, errors = -np.diff(shares)
            channel = "fading" if fading else "flat"
            print(
                f"{cells:<8}{channel:<9}{snr_db:<9}{shares[-1]:<22.1f}{code:<17.1f}{overhead:<22.1f}{errors:.1f}"
            )


def times() -> None:
    print("For a stream of 10,000 cells, in ms of CPU time")
    print("SINR dB  choose  pack    unpack  unpacked Mbit/s")
    run(10, 10_000, False, frames=1)
    for snr_db in (0, 10, 15, 20, 25, 30):
        totals = run(snr_db, 10_000, False, frames=100)
        stages = "".join(f"{10 * totals[stage]:<8.2f}" for stage in ("choose", "pack", "unpack"))
        print(f"{snr_db:<9}{stages}  {totals['delivered'] / totals['unpack'] / 1e6:.0f}")


def header() -> None:
    print("cells   header cells  blocks' threshold dB  headers lost of 300: at it, 1 dB under, 2 dB under")
    rng = np.random.default_rng(0)
    for cells in (1500, 10_000):
        weakest = {stream_layout(cells, mcs).header_cells: mcs for mcs in reversed(MCS_TABLE)}
        for length, mcs in weakest.items():
            (symbols,) = pack_frame(TRANSFER, PAYLOAD, [mcs], [cells], hop="sr").symbols
            lost = []
            for variance in (from_db(under_db - mcs.threshold_db) for under_db in range(3)):
                frames = symbols + np.sqrt(variance) * complex_normal(rng, (300, cells))
                lost.append(
                    sum(not unpack_stream(each, variance, hop="sr", stream=0).header for each in frames)
                )
            print(f"{cells:<8}{length:<14}{mcs.threshold_db:<22}{lost}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("rate", "time", "header"):
        {"rate": rate, "time": times, "header": header}[name]()
