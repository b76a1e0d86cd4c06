"""The receiver in a stream, on an air that is written here and shares nothing with the simulator."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline
from scipy.signal import resample

from testbed.arrays import complex_normal, from_db, to_db
from testbed.link import Piece, Transfer, decode_frame, frame_capacity, pack_frame
from testbed.link.mcs import fixed_mcs
from testbed.link.state import RxFrame
from testbed.phy.delay_profile import DelayProfile
from testbed.phy.frame import FrameFormat, Layout, Slot
from testbed.phy.receiver import LinkPrior, Receiver
from testbed.phy.receiver.detection import CfoSearch, locate
from testbed.phy.receiver.stream import StreamReceiver
from testbed.phy.receiver.tracking.canceller import OwnLink
from testbed.phy.receiver.tracking.ring import SampleRing
from testbed.phy.response import Response

FORM = FrameFormat(4096, 0.6, symbols=16, prefix=24, pilot_spacing=12)
SLOT, FRAMES, RATE_HZ = 4100, 22, 4e6
TRANSFER, MCS = Transfer(5, 2**40), fixed_mcs("16-QAM", 0.6)
SNR_DB, INR_DB, CFO, SFO = 22, 45, 0.011, 4e-5
DELAYS, ECHOES = np.array([0.0, 3, 9]), np.array([1.0, 0.1, 0.05])
OWN_DELAY, ARRIVAL = 700, 1234.4
seeded = settings(max_examples=6, deadline=None, derandomize=True, database=None)


@dataclass
class Sender:
    layout: Layout
    payloads: list
    samples: np.ndarray


@cache
def sender(name, hop, frames=FRAMES):
    rng, layout = np.random.default_rng(len(name)), Layout(FORM, np.ones((1, 1, 1), complex), name)
    size, payloads, samples = (
        frame_capacity([MCS], [FORM.data_cells]),
        [],
        np.zeros((1, frames * SLOT), complex),
    )
    for number in range(frames):
        payloads.append(rng.bytes(size))
        packed = pack_frame(
            TRANSFER, [Piece(number * size, payloads[-1])], [MCS], [FORM.data_cells], hop=hop, number=number
        )
        samples[:, number * SLOT :][:, : FORM.period] = layout.frame(np.array(packed.symbols))
    return Sender(layout, payloads, samples)


def through(samples, gain_db, doppler_hz):
    """A still direct path, and two echoes that turn."""
    turns = np.outer([0, 1, -0.6], 2 * np.pi * doppler_hz / RATE_HZ * np.arange(samples.shape[1]))
    paths = zip(DELAYS.astype(int), ECHOES, np.exp(1j * turns), strict=True)
    return from_db(gain_db / 2) * sum(
        size * turn * np.roll(samples, delay, axis=1) for delay, size, turn in paths
    )


def prior(name, gain_db, search, nonlinearity=0.0):
    taps, powers = from_db(gain_db / 2) * ECHOES[:, None, None] + 0j, np.zeros((1, 24))
    powers[0, 2 * DELAYS.astype(int)] = np.abs(taps.ravel()) ** 2
    profile = DelayProfile(range(12), powers, FORM.occupancy, 1e-4).with_motion().later
    return LinkPrior(name, Response(DELAYS, taps), profile, search, nonlinearity=nonlinearity)


def with_gap(samples, place, length):
    """Insert silence, or with a negative length lose samples."""
    return np.hstack(
        [samples[:, :place], np.zeros((1, max(length, 0))), samples[:, place - min(length, 0) :]]
    )


@cache
def arriving(frames=FRAMES, doppler_hz=10.0, snr_db=SNR_DB):
    """The source's signal on the relay's clock and carrier."""
    sent = through(sender("source", "sr", frames).samples, snr_db, doppler_hz)[0]
    fine = make_interp_spline(np.arange(4 * len(sent)) / 4, resample(sent, 4 * len(sent)), 5)
    times = np.arange(len(sent) + 3000)
    return np.nan_to_num(
        fine((times - ARRIVAL) * (1 + SFO), extrapolate=False) * np.exp(2j * np.pi * CFO * times)
    )[None]


def received(wanted, own, amplifier=lambda x: x, doppler_hz=10.0):
    own = np.pad(through(amplifier(own), INR_DB, doppler_hz), ((0, 0), (OWN_DELAY, wanted.shape[1])))
    noise = complex_normal(np.random.default_rng(1), wanted.shape) / np.sqrt(FORM.occupancy)
    return wanted + own[:, : wanted.shape[1]] + noise + 3.0


def relay(
    frames=FRAMES,
    nonlinearity=0.0,
    walk=0.0,
    decode=lambda found: RxFrame(found, decode_frame(found, "sr")),
):
    source, own = sender("source", "sr", frames), sender("relay", "rd", frames)
    wanted = prior("sr", SNR_DB, CfoSearch(CFO - 1e-4, 5e-4, SFO - 2e-6))
    link = OwnLink(prior("rr", INR_DB, CfoSearch(), nonlinearity), {0: own.layout}, walk=walk)
    receiver = StreamReceiver(
        {0: Receiver(source.layout, wanted, np.ones(1))}, decode, frames * SLOT, link, RATE_HZ
    )
    for number in range(frames):
        receiver.expect(Slot(number, number * SLOT, 0))
        receiver.note_own(Slot(number, number * SLOT, 0))
    receiver.note_sent(own.samples)
    return receiver


def whole(frames, count=FRAMES):
    """The numbers of the frames that arrived whole. Any piece that passed must be right."""
    payloads = sender("source", "sr", count).payloads
    stream, numbers = b"".join(payloads), []
    for frame in frames:
        assert all(piece.data == stream[piece.offset : piece.stop] for piece in frame.decoded.pieces)
        if b"".join(piece.data for piece in frame.decoded.pieces) == payloads[frame.slot.number]:
            numbers.append(frame.slot.number)
    return numbers


@cache
def quiet_run():
    samples, receiver = received(arriving(), sender("relay", "rd").samples), relay()
    return samples, receiver, list(receiver.receive(samples))


def test_the_planted_clocks_and_delay_are_tracked_and_the_noise_floor_is_reached():
    _, receiver, frames = quiet_run()
    assert whole(frames)[-19:] == list(range(3, FRAMES))
    assert (receiver.own_delay, receiver.searches) == (OWN_DELAY, 0)
    assert receiver.clock.cfo == pytest.approx(CFO, abs=1e-6)
    assert receiver.clock.sfo == pytest.approx(SFO, abs=1e-6)
    assert frames[-1].arrival == pytest.approx(ARRIVAL + (FRAMES - 1) * SLOT / (1 + SFO), abs=0.3)
    own, left = np.mean([frame.cancellation for frame in frames[-10:-1]], axis=0)
    assert to_db(own) == pytest.approx(INR_DB, abs=0.3)
    assert 0 < to_db(left) < 0.5
    sinr = np.mean([frame.decoded.streams[0].sinrs for frame in frames[-10:]])
    assert to_db(sinr) == pytest.approx(SNR_DB - 0.25, abs=0.35)


@seeded
@given(st.lists(st.one_of(st.integers(1, 40), st.integers(1, 30_000)), min_size=1, max_size=30))
def test_frames_decode_alike_in_pieces_of_any_size(sizes):
    samples, _, expected = quiet_run()
    receiver, samples = relay(), samples[:, : 10 * SLOT]
    pieces = np.split(samples, np.cumsum(sizes), axis=1)
    frames = [frame for piece in pieces for frame in receiver.receive(piece)]
    assert len(frames) >= 8
    for frame, other in zip(frames, expected, strict=False):
        assert (frame.slot, frame.decoded.pieces) == (other.slot, other.decoded.pieces)
        np.testing.assert_allclose(
            frame.decoded.streams[0].symbols, other.decoded.streams[0].symbols, atol=1e-3
        )


@pytest.mark.parametrize("side", ["source", "own", "received"])
@seeded
@given(st.integers(0, SLOT), st.one_of(st.integers(1, 30), st.integers(1, 2 * SLOT), st.just(SLOT)))
def test_a_gap_that_no_radio_reports_costs_few_frames_and_no_wrong_payload(side, place, length):
    wanted, own, place = arriving(), sender("relay", "rd").samples, 6 * SLOT + place
    wanted = with_gap(wanted, place, length) if side == "source" else wanted
    samples = received(wanted, with_gap(own, place, length) if side == "own" else own)
    samples = with_gap(samples, place, -length) if side == "received" else samples
    assert set(whole(relay().receive(samples))) >= {3, 4, *range(6 + 10, FRAMES - 2)}


def test_pilots_carry_the_tracker_while_no_block_decodes():
    @dataclass
    class Undecoded:
        number: int
        frame: RxFrame
        known: tuple = ()

    def decode(found):
        frame = RxFrame(found, decode_frame(found, "sr"))
        return Undecoded(frame.number, frame)

    frames = list(relay(decode=decode).receive(quiet_run()[0]))
    assert all(frame.decoded.frame.passed_blocks for frame in frames[-12:])
    assert to_db(np.mean([frame.decoded.frame.streams[0].sinrs for frame in frames[-8:]])) > SNR_DB - 2


def test_the_non_linear_canceller_learns_an_amplifier_and_an_image():
    def left_db(nonlinearity):
        samples = received(
            arriving(40),
            sender("relay", "rd", 40).samples,
            lambda x: x - 0.02 * x * np.abs(x) ** 2 + 0.02j * np.conj(x),
        )
        frames = list(relay(40, nonlinearity).receive(samples))
        return to_db(np.mean([frame.cancellation[1] for frame in frames[-6:-1]]))

    assert left_db(0.0) > 10  # 0.02² of the image and twice that of the cube lie 16 dB over the noise
    assert left_db(0.01) < 0.7


def test_a_walk_between_the_nodes_own_synthesisers_is_followed():
    step, own = 2e-6, sender("relay", "rd").samples
    turn = np.exp(1j * np.cumsum(np.random.default_rng(3).normal(0, np.sqrt(step), own.shape[1])))
    samples = received(arriving(), own, lambda x: x * turn)
    frames = list(relay(walk=step).receive(samples))
    followed = np.mean([frame.cancellation[1] for frame in frames[-8:-1]])
    # The best smoother leaves √(step × the source over twice the own signal) / 2 of the own signal.
    best = 1 + from_db(INR_DB) * np.sqrt(step * from_db(SNR_DB - INR_DB) / FORM.occupancy / 2) / 2
    assert abs(to_db(followed / best)) < 1.5
    assert (
        np.mean([each.cancellation[1] for each in relay().receive(samples) if each.cancellation])
        > 3 * followed
    )


def test_an_own_signal_that_the_source_hides_is_found_under_the_decoded_frames(monkeypatch):
    monkeypatch.setitem(globals(), "INR_DB", -1)
    own, receiver = sender("relay", "rd").samples, relay()
    samples = received(arriving(), own)
    assert locate(samples[:, :4096] - 3, own) is None
    frames = list(receiver.receive(samples))
    assert receiver.own_delay == OWN_DELAY
    assert to_db(np.mean([frame.cancellation[1] for frame in frames[-8:-1]])) < 0.4  # it was 2.5 dB


def test_a_burst_is_marked_and_leaves_the_next_frames_alone():
    samples, first = quiet_run()[0].copy(), round(ARRIVAL) + 12 * SLOT + 5 * 256
    samples[:, first : first + 1024] += from_db(15) * complex_normal(np.random.default_rng(2), (1, 1024))
    frames = {frame.slot.number: frame for frame in relay().receive(samples)}
    assert np.flatnonzero(frames[12].decoded.reception.hit).tolist() == [5, 6, 7, 8]
    assert not any(frames[number].decoded.hit.any() for number in (11, 13))
    assert to_db(frames[13].cancellation[1]) < 0.7
    assert set(whole(frames.values())) >= set(range(13, FRAMES))


def test_own_samples_are_located_unless_they_recur():
    rng = np.random.default_rng(0)
    history, noise = complex_normal(rng, (2, 40_000)), 3 * complex_normal(rng, (1, 4096))
    piece = history[:, 12_345:][:, :4096].sum(axis=0) + noise
    assert locate(piece, history) == 12_345
    assert locate(noise, history) is None
    assert locate(piece, np.tile(history, 2)) is None


@seeded
@given(st.lists(st.integers(0, 40), max_size=8), st.integers(-20, 200), st.integers(0, 60))
def test_a_ring_gives_what_it_keeps_and_zeros_elsewhere(sizes, first, count):
    ring, values = SampleRing(1, 25), np.arange(1, sum(sizes) + 1)
    for piece in np.split(values, np.cumsum(sizes)):
        ring.append(piece[None])
    places = np.arange(first, first + count)
    kept = (places >= max(0, len(values) - 25)) & (places < len(values))
    np.testing.assert_array_equal(ring.read(first, count)[0], (places + 1) * kept)
