"""Packets among a neighbour's bursts, on one stream whose SINRs are known."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from testbed.arrays import complex_normal
from testbed.link import (
    BurstCount,
    DecodedStream,
    DeliveryError,
    Piece,
    RateControl,
    SourceQueue,
    Transfer,
    choose_mcs,
    pack_frame,
    stream_layout,
    unpack_stream,
)
from testbed.link.mcs import SPLITS
from testbed.link.state import LinkState, RxFrame
from testbed.phy.frame import FrameFormat, Layout

CELLS, SNR = 8000, 100.0
TRANSFER = Transfer(1, 10_000)
PAYLOAD = np.random.default_rng(0).bytes(TRANSFER.size)


def through(rng, mcs, start, stop):
    """A frame whose resource elements from ``start`` to ``stop`` are drowned. Returns what arrives."""
    hit = (start <= np.arange(CELLS)) & (np.arange(CELLS) < stop)
    variance = np.where(hit, 300.0, 1 / SNR)
    (symbols,) = pack_frame(TRANSFER, [Piece(0, PAYLOAD)], [mcs], [CELLS], hop="sr").symbols
    noisy = symbols + np.sqrt(variance) * complex_normal(rng, (CELLS,))
    return unpack_stream(noisy, variance, hop="sr", stream=0), hit, symbols


@pytest.mark.parametrize("split", SPLITS[1:])
@pytest.mark.parametrize("span", [(0, 900), (3000, 4000), (1000, 5400)])
def test_the_header_and_every_block_beside_a_burst_survive_it(split, span):
    mcs = replace(choose_mcs(SNR, CELLS, margin_db=1.5), split=split)
    found, hit, sent = through(np.random.default_rng(1), mcs, *span)
    assert found.header.mcs == mcs
    edges = np.linspace(0, CELLS, len(found.blocks) + 1)
    beside = (edges[1:] < span[0] - 100) | (edges[:-1] > span[1] + 100)
    assert beside.any() and np.array(found.passed)[beside].all() and found.block_error_rate > 0
    assert found.error_rate_between_bursts(hit) == 0
    assert all(piece.data == PAYLOAD[piece.offset : piece.stop] for piece in found.pieces)
    symbols, known = found.sent
    np.testing.assert_array_equal(symbols[known], sent[known])


def test_blocks_that_are_spread_over_the_frame_are_all_lost_to_one_burst():
    found, hit, _ = through(np.random.default_rng(1), choose_mcs(SNR, CELLS), 3000, 4000)
    assert found.block_error_rate == 1 and found.error_rate_between_bursts(hit) is None


def test_blocks_get_shorter_as_bursts_get_more_frequent():
    chosen = [choose_mcs(SNR, CELLS, bursts=bursts) for bursts in (0, 0.005, 0.1, 0.6, 3)]
    splits = [mcs.split for mcs in chosen]
    assert splits[:3] == [0, 0, 1] and splits[2] < splits[3] < splits[4]
    assert (
        stream_layout(CELLS, chosen[2]).payload_bytes > 0.97 * stream_layout(CELLS, chosen[0]).payload_bytes
    )


def test_bursts_are_forgotten_once_the_neighbour_has_gone():
    count = BurstCount()
    for frame in range(100):
        count.update(np.array([False, frame < 20, False]))
    assert count.per_frame == 0


@pytest.mark.parametrize(("bursts", "frames", "falls"), [(0, 1, True), (0.5, 1, False), (0.5, 2, True)])
def test_among_bursts_only_a_lasting_fall_is_a_fade(bursts, frames, falls):
    control = RateControl(CELLS)
    for _ in range(8):
        control.update(np.full(CELLS, SNR))
    before = control.choose(bursts=bursts)
    for _ in range(frames):
        control.update(np.full(CELLS, 1.0), mcs=before, block_error_rate=1.0)
    assert (control.choose(bursts=bursts) != before) == falls


def test_losses_to_bursts_use_up_no_retransmissions():
    queue = SourceQueue(TRANSFER, io.BytesIO(PAYLOAD), retransmissions=1)

    def lose(hit):
        queue.mark_sent(pieces := queue.peek(100))
        queue.settle(pieces, [], hit=hit)

    for hit in [True] * 20 + [False]:
        lose(hit)
    assert queue.lost_bytes == 2100
    with pytest.raises(DeliveryError):
        lose(False)


@pytest.mark.parametrize(("rise", "run", "share", "codes_through"), [(4, 1, 0.4, True), (300, 8, 0.1, False)])
def test_weak_bursts_in_every_frame_are_coded_through_and_strong_ones_are_not(
    rise, run, share, codes_through
):
    rng, form = np.random.default_rng(0), FrameFormat(8192, 0.6, symbols=32, prefix=12, pilot_spacing=16)
    layout = Layout(form, np.ones((1, 1, 1), complex), "source")
    state, payload = LinkState("sr", layout, 6.0, 1.0, BurstCount()), bytes(200_000)
    transfer = Transfer(1, len(payload))
    queue, delivered = SourceQueue(transfer, io.BytesIO(payload)), []
    for _ in range(30):
        sent, hit = (
            state.load(transfer, queue, len(payload), 1.0),
            np.repeat(rng.random(form.symbols // run) < share, run),
        )
        variance = np.where(hit, rise, 1.0)[np.nonzero(~form.pilots)[0]] / SNR
        noisy = sent.packed.symbols[0] + np.sqrt(variance) * complex_normal(rng, variance.shape)
        found = unpack_stream(noisy, variance, hop="sr", stream=0)
        reception = SimpleNamespace(layout=layout, hit=hit, demodulator=SimpleNamespace(firsts=form.starts))
        state.learn(sent, RxFrame(reception, [DecodedStream(noisy, 1 / variance, found)]))
        delivered.append(8 * sum(len(piece.data) for piece in found.pieces) / form.data_cells)
    assert (sent.schemes[0].split == 0) == codes_through
    assert np.mean(delivered[-12:]) > 0.55 * np.log2(1 + SNR)
