import hashlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import InputError
from testbed.arrays import complex_normal, from_db
from testbed.link import (
    MAX_TRANSFER_BYTES,
    MCS_TABLE,
    Header,
    Piece,
    Transfer,
    choose_mcs,
    frame_capacity,
    pack_frame,
    stream_layout,
    unpack_stream,
)
from testbed.link.pieces import ADDRESS
from testbed.link.stream import StreamFormat

PAYLOAD = np.random.default_rng(0).bytes(200_000)
TRANSFER = Transfer(0xC0FFEE, len(PAYLOAD))
MIDDLE = choose_mcs(from_db(15), 10_000)


def pack_one(mcs, cells, payload=PAYLOAD, hop="sr"):
    return pack_frame(TRANSFER, [Piece(0, payload)], [mcs], [cells], hop=hop)


def noisy(symbols, snr_db, seed=0):
    return symbols + from_db(-snr_db / 2) * complex_normal(np.random.default_rng(seed), symbols.shape)


def filling_order(cells):
    return StreamFormat("sr", 0, cells)._order


def digest_of(schemes, number=None):
    digest, pieces = hashlib.sha256(), [Piece(0, bytes(range(256)) * 8)]
    for mcs in schemes:
        (symbols,) = pack_frame(TRANSFER, pieces, [mcs], [3001], hop="sr", number=number).symbols
        digest.update(np.round(100 * symbols.astype(complex).view(float)).astype("<i2").tobytes())
    return digest.hexdigest()[:16]


def intact(pieces):
    return all(piece.data == PAYLOAD[piece.offset : piece.stop] for piece in pieces)


@given(
    st.lists(st.tuples(st.sampled_from([None, *MCS_TABLE]), st.integers(134, 4000)), min_size=1, max_size=8),
    st.lists(st.tuples(st.integers(0, 190_000), st.integers(0, 3000)), max_size=12),
)
def test_any_frame_comes_back_as_it_was_packed(streams, spans):
    schemes, cells = zip(*streams, strict=True)
    offered = [Piece(start, PAYLOAD[start : start + size]) for start, size in spans]
    frame = pack_frame(TRANSFER, offered, schemes, cells, hop="rd")
    pieces = []
    for stream, symbols in enumerate(frame.symbols):
        found = unpack_stream(symbols, 1e-5, hop="rd", stream=stream)
        assert found.header == Header(TRANSFER, len(streams), schemes[stream])
        assert found.passed == [True] * frame.blocks[stream]
        again, known = found.sent
        assert known.shape == (cells[stream],) and known.all() and np.array_equal(again, symbols)
        pieces += found.pieces
    assert intact(pieces) and sorted(pieces) == sorted(frame.pieces)
    carried, wanted = (b"".join(piece.data for piece in each) for each in (frame.pieces, offered))
    assert wanted.startswith(carried)
    assert len(carried) >= min(len(wanted), frame_capacity(schemes, cells) - 7 * len(offered))


@pytest.mark.parametrize("cells", [1500, 9000])
def test_every_mcs_carries_its_capacity_just_above_its_threshold(cells):
    for mcs in MCS_TABLE:
        frame, snr_db = pack_one(mcs, cells), mcs.threshold_db + (2 if cells == 1500 else 0.7)
        found = unpack_stream(noisy(frame.symbols[0], snr_db), from_db(-snr_db), hop="sr", stream=0)
        assert b"".join(piece.data for piece in found.pieces) == PAYLOAD[: frame_capacity([mcs], [cells])], (
            mcs
        )
        assert found.pieces


@pytest.mark.parametrize("cells", [7000, 16_000, 100_000])
def test_little_is_wasted(cells):
    for snr_db in range(-6, 32):
        mcs = choose_mcs(from_db(snr_db), cells)
        share = 8 * frame_capacity([mcs], [cells]) / (cells * mcs.efficiency)
        assert (0.965 if snr_db >= 10 else 0.65) < share < 1


@pytest.mark.parametrize("payload", [b"", bytes(20_000), b"\xff" * 20_000], ids=["none", "zeros", "ones"])
@pytest.mark.parametrize("mcs", [None, MCS_TABLE[0], MIDDLE, MCS_TABLE[-1]], ids=str)
def test_any_payload_looks_like_noise_that_differs_between_streams_and_hops(payload, mcs):
    frames = [pack_frame(TRANSFER, [Piece(0, payload)], [mcs] * 2, [10_000] * 2, hop=h) for h in ("sr", "rd")]
    symbols = np.concatenate([frame.symbols for frame in frames])
    spectra = np.fft.fft(symbols)
    correlations = np.fft.ifft(spectra[:, None] * spectra.conj()) / 10_000
    correlations[..., 0] -= np.eye(4)
    assert np.abs(correlations).max() < 0.05 and np.abs(symbols.mean(axis=1)).max() < 0.04


@pytest.mark.parametrize("number", [0, 77, 2**32 - 1])
@pytest.mark.parametrize("split", [0, 1, 8])
def test_a_numbered_frame_carries_its_number_and_wraps_its_offsets(number, split):
    endless, start, mcs = Transfer(5, 2**62), 7 * 2**31 - 1500, replace(MIDDLE, split=split)
    frame = pack_frame(endless, [Piece(start, PAYLOAD)], [mcs], [9000], hop="sr", number=number)
    found = unpack_stream(noisy(frame.symbols[0], 18), from_db(-18), hop="sr", stream=0, transfer=endless)
    assert found.header == Header(Transfer(5, MAX_TRANSFER_BYTES), 1, mcs, number)
    assert frame.pieces[0].offset == start and frame.pieces[-1].offset > 7 * 2**31
    assert sorted(found.pieces) == sorted(Piece(offset % 2**31, data) for offset, data in frame.pieces)
    assert np.array_equal(found.sent[0], frame.symbols[0])
    assert unpack_stream(frame.symbols[0], 0.01, hop="sr", stream=0, transfer=TRANSFER).header is None


@pytest.mark.parametrize("mcs", [None, MCS_TABLE[0], MIDDLE], ids=str)
def test_empty_frames_with_different_numbers_are_uncorrelated_at_every_lag(mcs):
    frames = [pack_frame(TRANSFER, [], [mcs], [10_000], hop="rd", number=number) for number in range(12)]
    spectra = np.fft.fft([frame.symbols[0] for frame in frames])
    correlations = np.fft.ifft(spectra[:, None] * spectra.conj()) / 10_000
    correlations[..., 0] -= np.eye(12)
    assert np.abs(correlations).max() < 0.06


def test_the_header_outlasts_the_lowest_rate():
    symbols, snr_db = pack_one(MCS_TABLE[0], 7000).symbols[0], MCS_TABLE[0].threshold_db - 1
    for seed in range(20):
        found = unpack_stream(noisy(symbols, snr_db, seed), from_db(-snr_db), hop="sr", stream=0)
        assert found.header and found.passed == [False]


@given(st.integers(0, 2**32), st.floats(0, 1), st.sampled_from([0.0, 1.0, 30.0, np.nan]))
def test_a_damaged_header_gives_the_truth_or_nothing(seed, share, level):
    rng, frame = np.random.default_rng(seed), pack_one(MIDDLE, 3000)
    places = filling_order(3000)[: stream_layout(3000, MIDDLE).header_cells]
    hit = rng.permutation(places)[: round(share * len(places))]
    frame.symbols[0][hit] = level * complex_normal(rng, hit.shape)
    found = unpack_stream(frame.symbols[0], 0.03, hop="sr", stream=0)
    if found.header:
        assert share < 0.5 and (found.header, found.pieces) == (Header(TRANSFER, 1, MIDDLE), frame.pieces)
    else:
        assert share > 0 and (found.pieces, found.block_error_rate) == ([], 1)
        assert not found.sent[1].any()


@given(st.lists(st.booleans(), min_size=6, max_size=6))
def test_only_the_cells_of_blocks_that_passed_are_known(lost):
    frame, layout = pack_one(MIDDLE, 10_000), stream_layout(10_000, MIDDLE)
    hit = filling_order(10_000)[layout.block_places].reshape(6, -1)[lost].ravel()
    received = noisy(frame.symbols[0], 18)
    received[hit] = noisy(received[hit], 5, seed=1)
    found = unpack_stream(received, from_db(-18), hop="sr", stream=0)
    assert found.passed == [not each for each in lost] and found.block_error_rate == np.mean(lost)
    assert found.pieces == [piece for piece, each in zip(frame.pieces, lost, strict=True) if not each]
    symbols, known = found.sent
    assert set(np.flatnonzero(~known)) == set(hit) and np.array_equal(symbols, frame.symbols[0] * known)


def test_a_faded_band_is_spread_over_all_blocks():
    sinr = np.where(np.arange(10_000) < 1500, 0.01, 100)
    symbols = pack_one(choose_mcs(sinr, 10_000, margin_db=1), 10_000).symbols[0]
    received = symbols + complex_normal(np.random.default_rng(0), sinr.shape) / np.sqrt(sinr)
    found = unpack_stream(received, 1 / sinr, hop="sr", stream=0)
    assert sum(len(piece.data) for piece in found.pieces) > 5000 and all(found.passed)


def test_nothing_is_taken_from_another_transfer_hop_or_stream():
    symbols, other = pack_one(MIDDLE, 3000).symbols[0], Transfer(1, TRANSFER.size)
    for change in ({"hop": "rd"}, {"stream": 1}, {"transfer": other}):
        assert unpack_stream(symbols, 0.01, **{"hop": "sr", "stream": 0} | change).header is None
    places = filling_order(3000)[: stream_layout(3000, MIDDLE).header_cells]
    symbols[places] = pack_frame(other, [], [MIDDLE], [3000], hop="sr").symbols[0][places]
    found = unpack_stream(symbols, 0.01, hop="sr", stream=0)
    assert found.header.transfer == other and found.passed == [False, False]


def test_the_all_zero_codeword_and_an_overrunning_piece_do_not_pass():
    form, layout = StreamFormat("sr", 0, 1500), stream_layout(1500, MIDDLE)
    for address in ((0, 2000), (TRANSFER.size - 1, 2)):
        block = ADDRESS.pack(*address).ljust(layout.block_bytes - 4, b"x")
        symbols = form.modulate(Header(TRANSFER, 1, MIDDLE), [block])
        assert unpack_stream(symbols, 0.01, hop="sr", stream=0).passed == [False]
    signs = (1 - 2.0 * form._scrambler[:3000]).view(complex) / np.sqrt(2)
    symbols = pack_one(MCS_TABLE[40], 1500).symbols[0]
    places = stream_layout(1500, MCS_TABLE[40]).block_places
    symbols[form._order[places]] = signs[places]
    assert unpack_stream(symbols, 0.01, hop="sr", stream=0).passed == [False]


@pytest.mark.parametrize(
    ("split", "expected"),
    [(1, "e17e11f156055e70"), (2, "646eb9e08d961e9b"), (4, "77f5cba0fe11bb90"), (8, "954793bfab06b232")],
)
def test_the_formats_for_bursts_have_not_changed(split, expected):
    assert digest_of([replace(mcs, split=split) for mcs in MCS_TABLE]) == expected


def test_the_format_of_numbered_frames_has_not_changed():
    assert digest_of([None, *MCS_TABLE[::10]], number=70_000) == "00602e6b27f56096"


def test_the_format_on_the_air_has_not_changed():
    """Stored captures hold it. If this fails, give the new format a new version and keep reading this one."""
    assert digest_of([None, *MCS_TABLE]) == "4fb1890151768ae3"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pack_one(MIDDLE, 100), "needs 134"),
        (lambda: pack_one(MIDDLE, 2000, PAYLOAD + b"x"), "not in a transfer"),
        (lambda: pack_one(MIDDLE, 2000, hop="up"), "sr, rd"),
        (lambda: pack_one(3, 2000), "MCS_TABLE"),
        (lambda: frame_capacity([MIDDLE] * 9, [2000] * 9), "1 to 8 streams"),
        (lambda: unpack_stream(np.ones((2, 2000)), 1, hop="sr", stream=0), "cells"),
        (lambda: Transfer(0, -1), "bytes"),
        (lambda: pack_frame(Transfer(0, 2**32), [], [None], [2000], hop="sr"), "bytes"),
        (lambda: pack_frame(TRANSFER, [], [None], [2000], hop="sr", number=2**32), "frame number"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_earliest_bytes_move_through_the_blocks_of_numbered_frames():
    transfer, pieces, places = Transfer(1, 10**6), [Piece(0, bytes(range(256)) * 40)], set()
    for number in range(8):
        frame = pack_frame(transfer, pieces, [MCS_TABLE[150]], [8000], hop="sr", number=number)
        found = unpack_stream(frame.symbols[0], 1e-3, hop="sr", stream=0)
        places.add([piece.offset for piece in found.pieces].index(0))
    assert places == set(range(frame.blocks[0]))
