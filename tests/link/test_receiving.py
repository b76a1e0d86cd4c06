from dataclasses import replace

import numpy as np
import pytest

from testbed.arrays import adjoint, complex_normal, mean_power
from testbed.link import MCS_TABLE, Piece, RateControl, Transfer, choose_mcs, decode_frame, pack_frame
from testbed.phy.frame import FrameFormat, Layout
from testbed.phy.gmi import through
from testbed.phy.modulator import Modulator
from testbed.phy.receiver.equaliser import Equaliser
from testbed.phy.receiver.receiver import Reception

FORM = FrameFormat(8192, 0.6, symbols=32, prefix=16, pilot_spacing=16)
WIDTH, CELLS = len(FORM.subcarriers), FORM.data_cells


def received(rng, data, channel, noise, precoders):
    layout = Layout(FORM, precoders, "source")
    white = complex_normal(rng, (len(noise), *FORM.pilots.shape))
    cells = through(channel, layout.cells(data)) + np.tensordot(np.linalg.cholesky(noise), white, 1)
    return Reception(
        layout,
        cells,
        channel,
        np.tile(noise, (WIDTH, 1, 1)),
        0.0,
        None,
        None,
        None,
        np.zeros(FORM.symbols, bool),
        None,
    )


@pytest.mark.parametrize(("times", "antennas", "streams"), [(1, 1, 1), (1, 2, 2), (32, 4, 3), (32, 2, 3)])
def test_the_variances_are_true_and_subtracting_in_turn_reaches_capacity(times, antennas, streams):
    rng = np.random.default_rng(1)
    data, channel = complex_normal(rng, (streams, CELLS)), complex_normal(rng, (times, WIDTH, antennas, 3))
    colour, precoders = complex_normal(rng, (antennas, 5)), complex_normal(rng, (4, 3, streams))
    reception = received(rng, data, channel, 0.02 * colour @ adjoint(colour), precoders)
    equaliser, bits = Equaliser(reception), 0.0
    for stream in range(streams):
        symbols, variance = equaliser.stream(stream)
        assert mean_power((symbols - data[stream]) / np.sqrt(variance)) == pytest.approx(1, abs=0.05)
        bits += np.log2(1 + 1 / variance)
        equaliser.subtract(stream, data[stream], np.ones(CELLS, bool))
    gains = channel @ reception.layout.beams
    capacity = np.linalg.slogdet(np.eye(streams) + adjoint(gains) @ np.linalg.solve(reception.noise, gains))[
        1
    ]
    assert bits == pytest.approx(
        np.broadcast_to(capacity, FORM.pilots.shape)[~FORM.pilots] / np.log(2), rel=1e-4
    )

    half = rng.random(CELLS) < 0.5
    equaliser.subtract(0, data[0] * half, half)
    symbols, variance = equaliser.stream(streams - 1)
    assert mean_power((symbols - data[-1]) / np.sqrt(variance)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("orders", [1, 2, 3])
def test_a_channel_given_as_a_polynomial_in_time_equalises_as_its_values_do(orders):
    rng = np.random.default_rng(4)
    terms = complex_normal(rng, (orders, WIDTH, 2, 2))
    envelopes = np.linspace(-1, 1, FORM.symbols) ** np.arange(orders)[:, None]
    data, channel = complex_normal(rng, (2, CELLS)), np.tensordot(envelopes.T, terms, 1)
    whole = received(rng, data, channel, 0.01 * np.eye(2), np.eye(2)[None])
    short = replace(whole, cells=whole.cells.astype(np.complex64), channel=terms, envelopes=envelopes)
    for stream in range(2):
        for found, expected in zip(
            Equaliser(short).stream(stream), Equaliser(whole).stream(stream), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("polynomial", [False, True])
def test_symbols_that_a_burst_has_hit_are_equalised_with_their_own_noise(polynomial):
    rng, hit = np.random.default_rng(7), np.isin(np.arange(FORM.symbols), [3, 20])
    terms, envelopes = complex_normal(rng, (2, WIDTH, 2, 2)), np.linspace(-1, 1, FORM.symbols) ** np.c_[:2]
    channel, colours = np.tensordot(envelopes.T, terms, 1), complex_normal(rng, (2, WIDTH, 2, 4))
    quiet = received(rng, complex_normal(rng, (2, CELLS)), channel, 0.01 * np.eye(2) + 0j, np.eye(2)[None])
    busy = replace(quiet, hit=hit, hit_noise=colours @ adjoint(colours))
    # The MMSE filter of stream 0, in its textbook form.
    wanted, other = channel[..., :1], channel[..., 1:]
    weights = adjoint(np.linalg.solve(busy.noise_by_symbol + other @ adjoint(other), wanted))
    sinrs = (weights @ wanted)[..., 0, 0].real
    expected = (weights @ busy.cells.transpose(1, 2, 0)[..., None])[..., 0, 0] / sinrs
    symbols, variances = Equaliser(
        replace(busy, channel=terms, envelopes=envelopes) if polynomial else busy
    ).stream(0)
    np.testing.assert_allclose(1 / variances, sinrs[~FORM.pilots], rtol=2e-3)
    np.testing.assert_allclose(symbols, expected[~FORM.pilots], rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_a_stream_that_drowns_in_the_other_decodes_once_that_is_subtracted(order):
    """One antenna receives both streams, 15 dB apart. Whichever is tried first, both arrive."""
    rng, transfer = np.random.default_rng(2), Transfer(1, 10_000)
    schemes = [choose_mcs(20, CELLS), choose_mcs(20, CELLS)]
    packed = pack_frame(transfer, [Piece(0, rng.bytes(10_000))], schemes, [CELLS] * 2, hop="sr")
    channel = np.tile(np.sqrt([[1000.0 + 0j, 30]])[:, ::order], (1, WIDTH, 1, 1))
    reception = received(rng, np.array(packed.symbols), channel, np.eye(1), np.eye(2)[None])
    streams = decode_frame(reception, "sr", transfer)
    for stream, symbols in zip(streams, packed.symbols, strict=True):
        assert np.array_equal(stream.sent[0], symbols) and stream.sent[1].all()
    pieces = [piece for stream in streams for piece in stream.found.pieces]
    assert sorted(pieces) == sorted(packed.pieces) and len(pieces) == sum(packed.blocks)


@pytest.mark.parametrize(("period", "antennas", "streams"), [(8192, 1, 1), (8191, 2, 2), (5000, 4, 3)])
def test_the_fast_modulator_makes_the_layouts_frame_at_exactly_the_power(period, antennas, streams):
    rng = np.random.default_rng(5)
    layout = Layout(replace(FORM, period=period), complex_normal(rng, (4, antennas, streams)), "relay")
    modulator = Modulator(layout)
    for power in (2.0, 0.01):
        data = complex_normal(rng, (streams, layout.format.data_cells))
        exact = layout.frame(data)
        exact *= np.sqrt(power / (antennas * mean_power(exact)))
        np.testing.assert_allclose(modulator.frame(list(data), power), exact, atol=1e-5 * power**0.5)


def test_a_reception_whose_arrays_disagree_is_refused():
    rng = np.random.default_rng(6)
    channel = complex_normal(rng, (1, WIDTH, 2, 2))
    whole = received(rng, complex_normal(rng, (2, CELLS)), channel, np.eye(2), np.eye(2)[None])
    for change in ({"noise": whole.noise[1:]}, {"envelopes": np.ones((2, 32))}, {"cells": whole.cells[:1]}):
        with pytest.raises(ValueError, match="do not fit"):
            Equaliser(replace(whole, **change))


def steady(control, sinr_db, frames):
    for _ in range(frames):
        control.update(np.full(100, 10 ** (sinr_db / 10)), mcs=control.choose())
    return control.choose()


def test_the_rate_follows_a_fade_at_once_and_its_end_after_two_frames():
    control = RateControl(10_000)
    assert 19.2 < steady(control, 20, 8).threshold_db < 19.8
    control.update(np.full(100, 10.0), mcs=control.choose(), block_error_rate=1.0)
    assert 8.5 < control.choose().threshold_db < 9.8
    assert steady(control, 20, 1).threshold_db < 9.8
    assert 18.5 < steady(control, 20, 1).threshold_db < 19.8
    assert 19.2 < steady(control, 20, 8).threshold_db < 19.9  # the fade has left no margin behind
    assert 16.2 < control.choose(power=0.5).threshold_db < 16.9


def test_a_quiet_frame_promises_nothing_for_a_loud_one_where_distortion_sets_the_sinr():
    control = RateControl(10_000)
    loud = steady(control, 20, 1)
    for _ in range(10):
        control.update(np.full(100, 100.0), power=0.25)
        assert control.choose() == loud
    assert control.choose(power=0.25) == loud


def test_noisy_sinr_reports_still_settle_near_one_percent_of_lost_frames():
    rng, control, lost = np.random.default_rng(3), RateControl(10_000), []
    for sinr_db in 20 + 0.2 * rng.standard_normal(400):
        mcs = control.choose()
        lost.append(bool(mcs and sinr_db < mcs.threshold_db))
        control.update(np.full(10, 10 ** (sinr_db / 10)), mcs=mcs, block_error_rate=float(lost[-1]))
    assert 0 < np.mean(lost) < 0.05


def test_the_margin_grows_with_the_spread_and_with_errors_that_the_sinr_does_not_explain():
    varying, misled = RateControl(10_000), RateControl(10_000)
    for sinr_db in [19.5, 20.5] * 4:
        steady(varying, sinr_db, 1)
    assert varying.choose().threshold_db < 19.1
    first = steady(misled, 20, 8)
    for _ in range(3):
        misled.update(np.full(100, 100.0), mcs=misled.choose(), block_error_rate=1.0)
    assert misled.choose() in MCS_TABLE and misled.choose().threshold_db < first.threshold_db - 3
