"""What a relay spends on each frame between its receiver and its transmitter, on one core.

Usage: python benchmarks/frame_codec.py

One hop sends numbered frames in the format of configs/office.toml through a 2×2 channel with echoes, while
its rate control runs. The receiver knows the channel. Times are the CPU's, for the median frame.
"""

import time
from collections import defaultdict
from types import SimpleNamespace

import numpy as np

from testbed.arrays import complex_normal, from_db
from testbed.blas import one_blas_thread
from testbed.link import BurstCount, Piece, RelayQueue, Transfer, decode_frame
from testbed.link.log import HopTotals
from testbed.link.state import LinkState, RxFrame, add_frame
from testbed.phy.frame import FrameFormat, Layout
from testbed.phy.gmi import through
from testbed.phy.receiver import Reception
from testbed.phy.response import steering

FORM = FrameFormat(16384, 0.6, symbols=32, prefix=12, pilot_spacing=32)
SNRS_DB = (22.0, 15.0)  # of the two streams
FRAMES = 300


def receive(rng, layout, terms, samples):
    """Pass a frame through a channel that is linear in time, and add noise of unit power."""
    envelopes = np.linspace(-1, 1, FORM.symbols) ** np.arange(2)[:, None]
    cells = through(np.tensordot(envelopes.T, terms, 1), FORM.cells_of(samples))
    cells = (cells + complex_normal(rng, cells.shape)).astype(np.complex64)
    noise = np.tile(np.eye(2, dtype=complex), (len(FORM.subcarriers), 1, 1))
    demodulator, hit = SimpleNamespace(firsts=FORM.starts), np.zeros(FORM.symbols, bool)
    return Reception(layout, cells, terms, noise, 0.0, demodulator, None, None, hit, noise[:0], envelopes)


@one_blas_thread()
def main():
    rng, transfer, seconds = np.random.default_rng(0), Transfer(1, 2**40), defaultdict(list)
    echoes = np.tensordot(steering(FORM.frequencies, np.arange(8.0)), complex_normal(rng, (8, 2, 2, 2)), 1)
    terms = np.array([np.eye(2) + 0.04 * echoes[:, 0], 0.005 * echoes[:, 1]])
    terms *= np.sqrt([from_db(snr_db) for snr_db in SNRS_DB])
    layout, queue, totals = (
        Layout(FORM, np.eye(2, dtype=complex)[None], "relay"),
        RelayQueue(transfer),
        HopTotals(),
    )
    state, queued = LinkState("rd", layout, 0.0, 2.0, BurstCount()), 0

    def timed(stage, function, *arguments):
        start = time.thread_time()
        result = function(*arguments)
        seconds[stage].append(time.thread_time() - start)
        return result

    for number in range(FRAMES):
        fresh = rng.bytes(30_000 - queued + queue.acknowledged_bytes)
        queue.accept([Piece(queued, fresh)])
        queued += len(fresh)
        sent = timed("Choosing, encoding and modulating", state.load, transfer, queue, 2**30, 1.0, number)
        reception = receive(rng, layout, terms, sent.samples)
        streams = timed("Equalising, decoding, encoding again", decode_frame, reception, "rd", transfer)
        rx_frame = RxFrame(reception, streams)
        timed("Rate control", state.learn, sent, rx_frame)
        timed("Totals", add_frame, totals, 0, sent, rx_frame)
        queue.settle(sent.packed.pieces, [piece.span for each in streams for piece in each.found.pieces])

    for stream in totals.streams:
        print(f"{stream.scheme}: {stream.failed_blocks} of {stream.blocks} blocks failed")
    print(f"{totals.intact_bits / FRAMES:,.0f} bits of payload a frame")
    for stage, times in (seconds | {"All": np.sum(list(seconds.values()), axis=0)}).items():
        print(f"{stage:38}{1e3 * np.median(times):6.2f} ms")


if __name__ == "__main__":
    main()
