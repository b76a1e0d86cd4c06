"""A neighbour so strong that it raises the receiver's own noise."""

from dataclasses import replace

import pytest

import testbed
from sim_backend import SimulatedRadio
from testbed.bench.radios import open_stations
from testbed.experiment.monitoring.watching import Watch
from tests.benches import bench
from tests.experiment import test_calibration

SMALL, THERMAL_DBFS = (1, 1, 1, 1), -112.2  # −110 dBFS over the sampled band, of which 0.6 is occupied


def beside(neighbour, listen_s=0.005, radios=None, **simulation):
    simulation = {"converter_bits": 12, "neighbours": {"other": neighbour} if neighbour else {}} | simulation
    links = {"sr": {"snr_db": 25}, "rd": {"snr_db": 25}, "sd": None}
    loop = {"listen_s": listen_s, "max_turns": 4}
    return bench(SMALL, inr_db=20, links=links, simulation=simulation, loop=loop, radios=radios or {})


def bursts(inr_db, duty=0.1):
    return {"kind": "bursty", "duty": duty, "inr_db": inr_db, "burst_s": [2e-4, 6e-4]}


def listened(config):
    with testbed.open_bench(config) as opened:
        return opened.listen()["relay"]


def test_bursts_that_force_the_gain_down_cost_what_a_quiet_bench_has_more(tmp_path):
    quiet, busy = (testbed.run_loop(beside(each, beta_db=-80)) for each in (None, bursts(62)))
    found = busy.summary["interference"]["relay"]
    assert found["inr_db"] == pytest.approx(62, abs=1) and not found["inr_is_lower_bound"]
    assert found["noise_floor_dbfs"] == pytest.approx(THERMAL_DBFS, abs=0.3)
    (at_forced_gain,) = busy.summary["radios"]["relay"]["noise_floor_dbfs"]
    assert found["noise_rise_db"] == pytest.approx(at_forced_gain - THERMAL_DBFS, abs=0.5)
    lost = quiet.summary["rate_measured"] - busy.summary["rate_measured"]
    assert lost > 3 and busy.summary["rate_lost_to"]["interference"] == pytest.approx(lost, rel=0.15)
    assert "dB more noise at the lower receive gain" in busy.summary["warnings"][0]
    testbed.save_run(busy, tmp_path / "run", report=False)
    again = testbed.analyze_run(tmp_path / "run").summary
    assert again["interference"] == busy.summary["interference"]
    assert again["rate_lost_to"] == pytest.approx(busy.summary["rate_lost_to"])


@pytest.mark.parametrize("bits", [12, None])
def test_the_receivers_distortion_of_the_bursts_is_not_its_noise(bits):
    config = bench(
        SMALL, simulation={"neighbours": {"other": bursts(55)}} | ({"converter_bits": bits} if bits else {})
    )
    assert listened(config)["inr_db"] == pytest.approx(55, abs=1)


def test_a_capture_that_clips_and_is_taken_again_prolongs_the_listening(monkeypatch):
    capture, taken = SimulatedRadio.capture, []

    def clipped_at_first(radio, count):
        taken.append(capture(radio, count))
        return replace(taken[-1], clipped=len(taken) == 1)

    usual_s = listened(beside(None))["listened_s"]
    monkeypatch.setattr(SimulatedRadio, "capture", clipped_at_first)
    assert listened(beside(None))["listened_s"] == pytest.approx(10 * usual_s)


@pytest.mark.parametrize(
    ("neighbour", "relay"),
    [(bursts(55), {"rx_gain_db": 70}), ({"kind": "narrowband", "inr_db": 65, "offset_hz": 3e5}, {})],
)
def test_a_level_that_cannot_be_measured_is_a_lower_bound(neighbour, relay):
    found = listened(beside(neighbour, radios={"relay": relay}, beta_db=-80))
    assert found["inr_is_lower_bound"] and found["inr_db"] < neighbour["inr_db"]


@pytest.mark.parametrize(("antennas", "seed"), [(1, 3), (2, 3)])
def test_a_calibrations_intervals_hold_the_planted_values(antennas, seed):
    config = test_calibration.bench(
        {"relay": (antennas, antennas)},
        {"rr": 48},
        calibrate={"frame_samples": 8192, "max_rounds": 2},
        converter_bits=12,
        neighbours={"other": {"kind": "bursty", "inr_db": 55, "duty": 0.1}},
    ).with_settings({"loop.listen_s": 0.01})
    radio = testbed.calibrate_radios(config.with_seed(seed)).radios["relay"]
    for (low, high), planted in [
        (radio.kappa_interval_db, -40),
        (radio.beta_interval_db, -40),
        (radio.kappa_plus_beta_interval_db, -37),
    ]:
        assert (low is None or low < planted) and planted < high
    assert radio.tx_floor_db is None


def test_the_monitors_watch_gives_the_same_level():
    config, seen = beside(bursts(62), beta_db=-80), []
    with open_stations(config) as stations:
        watch = Watch(config.rf, seen.append)
        for _ in range(3):
            watch.look(stations["relay"])
    found = seen[-1].figures()
    assert (found["inr_db"], found["noise_floor_dbfs"]) == pytest.approx((62, THERMAL_DBFS), abs=1)
    assert found["noise_rise_db"] > 6
