"""The relay in real time, on the simulated clock. ``RandomTraffic`` checks every byte that arrives."""

from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.arrays import mean_power
from testbed.events import StreamStatus
from testbed.experiment.bench import open_bench
from testbed.experiment.relaying.air import _without_vestiges
from testbed.experiment.streaming import hop, watch
from testbed.experiment.streaming.relay import StreamingRelay
from testbed.experiment.streaming.session import Session
from testbed.link import DeliveryError
from testbed.link.flow import Flow
from testbed.link.traffic import RandomTraffic
from tests.benches import bench

LINKS = {name: {"real": [[10 ** (gain_db / 20)]]} for name, gain_db in {"sr": 24, "rd": 24, "rr": 35}.items()}
CLOCKS = {"source": {"clock_ppm": 25}, "relay": {"clock_ppm": -20}}
FRAME_S = 4096 / 1e6


def small_bench(links=LINKS, **simulation):
    simulation = {"real_radio": True, "radios": CLOCKS} | simulation
    return bench(
        (1, 1, 1, 1), links=links, simulation=simulation, rf={"sample_rate_hz": 1e6, "bandwidth_hz": 6e5}
    )


class Watched:
    """Streams, and calls ``each_frame(engine, count)`` whenever the source has made a frame of payload."""

    def __init__(self, monkeypatch, config, frames, each_frame=lambda engine, count: None, **options):
        self.received, self.statuses, self.count = defaultdict(list), [], 0
        self.sent = defaultdict(list)
        send, receive = hop.Hop.send, hop.Hop.receive

        def sending(link, *args):
            if (made := send(link, *args)) and self.engine.log.elapsed_s:
                self.sent[link.name].append(made)
                self.count += link.name == "sr"
                if link.name == "sr":
                    each_frame(self.engine, self.count)
            return made

        def receiving(link, *args):
            for frame in receive(link, *args):
                whole = frame.decoded.passed_blocks and not any(
                    s.found.block_error_rate for s in frame.decoded.streams
                )
                self.received[link.name].append(
                    (frame.slot, bool(whole), frame.arrival, link.receiver.own_delay)
                )
                yield frame

        monkeypatch.setattr(hop.Hop, "send", sending)
        monkeypatch.setattr(hop.Hop, "receive", receiving)
        with open_bench(config) as opened, opened.in_use() as stations:
            self.engine = StreamingRelay(
                config, stations, None, UserAlgorithms(), RandomTraffic(1), **options
            )
            self.engine.run(
                lambda event: isinstance(event, StreamStatus) and self.statuses.append(event),
                frames * FRAME_S,
            )

    def longest_loss(self, name):
        numbers = sorted({slot.number for slot, whole, *_ in self.received[name] if whole})
        return int(np.diff(numbers).max()) - 1, numbers[-1]


def raw_stream(engine, node):
    return next(worker for worker in engine.session.workers if worker.name == node).stream._stream


GAPS = [("source", "underrun"), ("relay", "underrun"), ("relay", "overrun"), ("destination", "overrun")]


@pytest.mark.parametrize(("half_duplex", "seed"), [(False, 1), (False, 2), (True, 3)])
def test_both_hops_recover_within_ten_frames_of_any_gap(monkeypatch, half_duplex, seed):
    rng, every = np.random.default_rng(seed), 14 if half_duplex else 24
    gaps = [GAPS[number] for number in rng.permutation(len(GAPS))]

    def plant(engine, count):
        if count % every == 2 and gaps:
            node, kind = gaps.pop()
            getattr(raw_stream(engine, node), f"plant_{kind}")(int(10 ** rng.uniform(0, 3.9)))

    run = Watched(monkeypatch, small_bench().with_seed(seed), 125, plant, half_duplex=half_duplex)
    log = run.engine.log
    assert not gaps and run.engine.packets.soundings == 1
    assert [(node.underruns, node.overruns) for node in log.nodes.values()] == [(1, 0), (1, 1), (0, 1)]
    for name in ("sr", "rd"):
        lost, last = run.longest_loss(name)
        assert 0 < lost <= (5 if half_duplex else 10)  # a hop has every other frame in half duplex
        assert last >= run.sent[name][-1][0].number - 8
    assert run.statuses[-2].delivered_bytes


def test_in_half_duplex_the_relay_keeps_to_its_turns_and_both_keep_to_the_power_budget(monkeypatch):
    # So strong a signal of its own would wipe out any frame that the relay overlapped.
    links = LINKS | {"rr": {"real": [[10 ** (60 / 20)]]}, "rd": {"real": [[10 ** (18 / 20)]]}}
    run = Watched(monkeypatch, small_bench(links), 150, half_duplex=True)
    frames = run.received["sr"][-40:]
    assert sum(whole for _, whole, *_ in frames) >= 38
    starts = np.array([slot.start for slot, _ in run.sent["rd"]]) + frames[-1][3]
    assert min(np.abs(starts - arrival).min() for _, _, arrival, _ in frames) > 4096
    for name, sent in run.sent.items():
        slots = (sent[-1][0].start - sent[0][0].start) / 4096 + 3
        assert 0.9 < sum(mean_power(samples) for _, samples in sent) / slots <= 1, name


def fade(engine, name, loss_db):
    """Turn a transmitter down behind the relay's back, for good."""
    station = engine._stations[name]
    station._full_gain_db = station.tx_gain_db = station.tx_gain_db - loss_db
    station.set_gains(tx_db=station.tx_gain_db)


def test_the_rate_follows_a_fade_and_the_design_is_renewed_and_the_sounding_counts(monkeypatch):
    monkeypatch.setattr(watch, "_STALE_S", 0.3)
    config = small_bench(call_time_s=0.002)
    run = Watched(monkeypatch, config, 250, lambda engine, count: count == 25 and fade(engine, "source", 12))
    log, packets, statuses = run.engine.log, run.engine.packets, run.statuses
    assert packets.soundings == 2
    # Before the new design, at an SINR of about 10 dB, where Shannon's limit is 2.1 Mbit/s.
    assert 1.0 < statuses[3].delivered_mbit_s < 2.1
    assert statuses[-2].delivered_bytes and not statuses[-2].failed_blocks
    assert log.elapsed_s > log.streamed_s - 0.1 and max(each.span_s for each in statuses) > 0.15
    assert sum(each.span_s for each in statuses) == pytest.approx(log.elapsed_s)
    assert sum(each.delivered_bytes for each in statuses) == packets.delivered_bytes


def test_a_hop_that_dies_is_named_after_the_patience(monkeypatch):
    with pytest.raises(DeliveryError, match="relay to destination carried nothing") as caught:
        Watched(
            monkeypatch,
            small_bench(call_time_s=0.01),
            10_000,
            lambda engine, count: count == 5 and fade(engine, "relay", 60),
            patience_s=0.5,
        )
    assert caught.value.hop == "rd"


def test_a_hop_that_carries_far_less_than_predicted_is_named(monkeypatch):
    run = Watched(
        monkeypatch, small_bench(), 60, lambda engine, count: count == 2 and fade(engine, "relay", 20)
    )
    (warning,) = [each for each in run.engine.log.warnings if "relay to destination" in each]
    assert f"predicted {run.engine.log.rate_predicted:.2f}" in warning
    assert "overruns" not in warning
    engine = run.engine
    assert (
        "reported 7 underruns or overruns"
        in watch.shortfalls(engine.packets, engine.record.band, 100.0, 7)[0]
    )


def test_in_half_duplex_a_gap_that_the_radio_does_not_report_is_noticed(monkeypatch):
    def plant(engine, count):
        if count == 5:
            monkeypatch.setattr(engine.session.hops["sr"].receiver, "note_underrun", lambda *_: None)
            raw_stream(engine, "relay").plant_underrun(900)

    frames = Watched(monkeypatch, small_bench(), 90, plant, half_duplex=True).received["sr"]
    assert frames[-1][3] - frames[3][3] == 900
    assert sum(whole for _, whole, *_ in frames[-15:]) >= 14


def test_nodes_that_take_turns_overlap_again_once_the_isolation_is_better(monkeypatch):
    def isolate(engine, count):
        if count == 10:
            medium = raw_stream(engine, "relay")._medium
            path = medium.paths["relay", "relay"]
            medium.paths["relay", "relay"] = replace(path, taps=path.taps / 100)
            raw_stream(engine, "relay")._reception._links.clear()

    monkeypatch.setattr(watch, "_STALE_S", 0.1)
    run = Watched(monkeypatch, small_bench(LINKS | {"rr": {"real": [[10 ** (72 / 20)]]}}), 160, isolate)
    assert run.engine.packets.soundings == 2
    assert run.statuses[-2].delivered_mbit_s > 1.3 * run.statuses[1].delivered_mbit_s


def test_a_hop_with_a_vestige_of_power_in_a_period_rests_in_it():
    weak, strong, other = (SimpleNamespace(predicted=bits) for bits in (0.1, 7.0, 2.0))
    states = [{"sr": strong, "rd": other}, {"sr": weak, "rd": strong}]
    assert _without_vestiges(states) == [{"sr": strong, "rd": other}, {"rd": strong}]


def test_receivers_that_always_clip_and_never_get_ready_do_not_keep_the_radios_on_for_ever(monkeypatch):
    monkeypatch.setattr(Session, "is_ready", False)
    monkeypatch.setattr(Session, "is_clipping", True)
    monkeypatch.setattr(watch, "_STUCK", 0.3)
    assert Watched(monkeypatch, small_bench(), 20).engine.packets.delivered_bytes > 0


def test_payload_that_is_stuck_while_blocks_pass_is_given_up(monkeypatch):
    monkeypatch.setattr(Flow, "_deliver", lambda flow: None)
    monkeypatch.setattr(watch, "_STUCK", 0.3)
    with pytest.raises(DeliveryError, match="loses the same bytes"):
        Watched(monkeypatch, small_bench(), 10_000, patience_s=0.1)
