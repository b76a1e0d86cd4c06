"""The schedules and their analysis, turn by turn on the radios' own clock."""

import pytest

import testbed
from testbed.analysis.channel_use import KEPT_LOOKS
from testbed.analysis.forecast import Forecaster, Sounded
from testbed.analysis.isolation_readings import IsolationReader
from testbed.errors import OverloadError
from testbed.experiment.monitoring.sender import SenderLevel
from testbed.experiment.monitoring.sounder import Sounder
from testbed.experiment.monitoring.watching import Watch
from testbed.monitor import words
from testbed.records.run import RunRecord
from tests.benches import bench_text
from tests.monitor.parts import relay_alone, set_isolation


class Turns:
    def __init__(self, bench, medium=None):
        radio = bench.stations["relay"].radio
        self.medium = medium or getattr(radio, "medium", None) or radio._medium
        self.radio, self.emitted, self.times_s, self._reader = radio, [], [], IsolationReader()
        watch = Watch(bench.config.rf, lambda _: None)
        while not watch.knows_channel:
            watch.look_at_all(bench.stations)
        self._sounder = Sounder(bench.config, bench.stations, None, watch, self._emit)

    def _emit(self, reading):
        self.emitted.append(reading)
        self.times_s += [self.medium.clock.now_s] * isinstance(reading, RunRecord)

    def take(self, count=1):
        self.emitted.clear()
        for _ in range(count):
            self._sounder.turn(lambda: True, lambda: None)
            assert not self.medium.emissions()
        return self

    def last(self, kind):
        return [each for each in self.emitted if isinstance(each, kind)][-1]

    def budgets(self):
        records = [each for each in self.emitted if isinstance(each, RunRecord)]
        return [found.budget for record in records for found in self._reader.read(record)]

    def isolations_db(self):
        return [budget["isolation_db"] for budget in self.budgets()]


def test_the_first_reading_after_a_step_of_20_db_is_right_and_leaves_time_to_show_it(open_text):
    room = {"real_radio": True, "call_time_s": 0.02}
    turns = Turns(open_text(bench_text(links={"rr": {"loss_db": 30}}, simulation=room))).take(2)
    for loss_db in (10, 30):
        set_isolation(turns.medium, loss_db)
        turns.times_s = turns.times_s[-1:]
        assert turns.take().isolations_db()[0] == pytest.approx(loss_db, abs=0.3)
        assert turns.times_s[1] - turns.times_s[0] < 0.6
    turns.times_s.clear()
    turns.take(4)
    assert (len(turns.times_s) - 1) / (turns.times_s[-1] - turns.times_s[0]) > 8


@pytest.mark.parametrize("gain", [{}, {"rx_gain_db": 40}], ids=["following", "fixed"])
def test_antennas_that_move_closer_overload_nothing_and_the_gain_comes_back(open_text, gain):
    turns = Turns(open_text(relay_alone(40, backend="plain", radio=gain)))
    backoffs_db = {}
    for loss_db in [40, 30, 20, 10, 0, -10, -10, -10, 40, 40, 40, 40, 40]:
        set_isolation(turns.medium, loss_db)
        assert turns.take().isolations_db()[0] == pytest.approx(loss_db, abs=0.5)
        backoffs_db[loss_db] = turns.last(SenderLevel).backoff_db
    assert turns.radio.overloads == 0
    # Peaks of −7 dBFS arrive at +13 at the lowest gain, which must spare 12 dB. A fixed gain must spare 3.
    assert backoffs_db[-10] == pytest.approx(37 if gain else 26, abs=3)
    assert backoffs_db[40] == 0


def test_a_sudden_overload_is_left_at_once_and_a_hopeless_one_ends_in_silence(open_text):
    turns = Turns(open_text(relay_alone(50, backend="plain"))).take()
    set_isolation(turns.medium, -10)
    assert turns.take().isolations_db() == pytest.approx([-10], abs=0.5)
    overloads = turns.radio.overloads
    assert 0 < overloads == turns.take().radio.overloads
    set_isolation(turns.medium, -70)
    with pytest.raises(OverloadError, match="relay cannot back off any further"):
        turns.take()
    assert not turns.medium.emissions()


def test_a_bench_that_is_too_close_from_the_start_ramps_only_as_far_as_is_safe(open_text):
    turns = Turns(open_text(relay_alone(backend="plain")))
    set_isolation(turns.medium, -10)
    assert turns.take(2).isolations_db()[-1] == pytest.approx(-10, abs=0.5)
    assert turns.radio.overloads == 0 and turns.last(SenderLevel).backoff_db > 20


def test_the_source_backs_off_for_the_destination(open_text):
    plain = {name: {"backend": "plain"} for name in ("source", "relay", "destination")}
    bench = open_text(bench_text((1, 1, 1, 1), radios=plain, simulation={"converter_bits": 12}))
    turns = Turns(bench).take(2)
    set_isolation(turns.medium, -25, ("source", "destination"))
    level = turns.take().last(SenderLevel)
    assert (level.radio, level.backoff_db) == ("source", pytest.approx(20, abs=3))


def test_a_plutos_loss_is_referred_to_its_ports_and_can_refute_the_config(open_text, pluto):
    turns = Turns(open_text(pluto.config), pluto.unit.medium)
    level = turns.take().last(SenderLevel)
    assert (level.least_loss_db, level.levels) == (pytest.approx(40, abs=0.5), "nominal")
    assert level.attenuation_db in (31, 32) and not level.refutes_config
    set_isolation(turns.medium, 25)
    assert turns.take().last(SenderLevel).refutes_config
    assert pluto.not_silent() == []


def test_a_power_meter_refers_the_loss_to_the_ports(open_text):
    meter = {
        "tx_dbm": -25,
        "tx_gain_db": -10,
        "rx_full_scale_dbm": -2,
        "frequency_hz": 2.4e9,
        "sample_rate_hz": 1e6,
    }
    turns = Turns(open_text(relay_alone(50, radio={"power_meter": meter}))).take()
    level = turns.last(
        SenderLevel
    )  # the transmitter's full scale is 5 dBm, which is 7 dB over the receiver's
    assert (level.least_loss_db, turns.isolations_db()[0]) == pytest.approx((57, 57), abs=0.5)
    assert level.margin_db == 3


def test_bursts_that_cover_a_capture_do_not_reach_the_readings(open_text):
    oven = {"kind": "bursty", "inr_db": 35, "duty": 0.15, "burst_s": [0.008, 0.008]}
    turns = Turns(open_text(relay_alone(60, simulation={"neighbours": {"oven": oven}, "call_time_s": 0.02})))
    budgets = turns.take(12).budgets()
    assert 20 < len(budgets) < len(turns.times_s)
    assert [each["isolation_db"] for each in budgets] == pytest.approx([60] * len(budgets), abs=1)
    assert max(each["residual_over_floor_db"] for each in budgets) < 6
    assert turns.last(SenderLevel).least_loss_db == pytest.approx(60, abs=1)


def test_the_duty_is_the_recent_one(open_text):
    wifi = {"kind": "bursty", "inr_db": 60, "duty": 0.3}
    bench, seen = open_text(relay_alone(simulation={"neighbours": {"wifi": wifi}})), []
    watch = Watch(bench.config.rf, lambda found: seen.append(found.figures()))
    for _ in range(KEPT_LOOKS):
        watch.look_at_all(bench.stations)
    busy = seen[-1]
    assert busy["duty"] == pytest.approx(0.3, abs=0.04) and busy["headroom_db"] > 0
    bench.stations["relay"].radio._medium.neighbours.clear()
    for _ in range(KEPT_LOOKS):
        watch.look_at_all(bench.stations)
    assert seen[-1]["duty"] == 0 and seen[-1]["rx_gain_db"] > busy["rx_gain_db"]
    assert seen[-1]["noise_floor_dbfs"] == pytest.approx(-112.2, abs=0.5)  # 1e-11 over 0.6 of the band


def forecast_of(turns):
    *_, found = Forecaster().read(turns.take(2).last(Sounded))
    return found


def test_the_forecast_is_a_runs_and_the_verdict_turns_where_it_says(open_text):
    text = bench_text((1, 1, 1, 1), links={"rr": {"loss_db": 30}}, loop={"frame_samples": 8192})
    turns, summary = Turns(open_text(text)), testbed.run_loop(testbed.parse_config(text)).summary
    found = forecast_of(turns)
    assert found.rate_predicted == pytest.approx(summary["rate_predicted"], rel=0.03)
    assert found.rate_half_duplex == pytest.approx(summary["rate_half_duplex"], rel=0.03)
    turning_db = 30 + found.isolation_change_db
    assert found.full_duplex_wins and turning_db < 28
    set_isolation(turns.medium, turning_db + 2)
    assert forecast_of(turns).full_duplex_wins
    set_isolation(turns.medium, turning_db - 10)
    lost = forecast_of(turns)
    assert not lost.full_duplex_wins and lost.isolation_change_db == pytest.approx(10, abs=1.5)
    assert "dB more isolation" in words.verdict(vars(lost))


def test_no_margin_is_claimed_where_the_noise_hides_the_distortion(open_text):
    found = forecast_of(Turns(open_text(bench_text((1, 1, 1, 1), inr_db=15, dynamic_range=None))))
    assert found.full_duplex_wins and "unknown" in words.verdict(vars(found))


def test_a_link_that_vanishes_once_changes_no_forecast(open_text):
    turns, forecaster = Turns(open_text(bench_text((1, 1, 1, 1)))), Forecaster()
    assert len(list(forecaster.read(turns.take().last(Sounded)))) == 2
    set_isolation(turns.medium, 200)
    hidden = turns.take().last(Sounded)
    assert [len(list(forecaster.read(hidden))) for _ in range(3)] == [0, 0, 2]


def test_a_missing_hop_is_named_and_the_isolation_goes_on(open_text):
    turns = Turns(open_text(bench_text((1, 1, 1, 1), links={"rd": None, "rr": {"loss_db": 30}})))
    assert forecast_of(turns).reason.startswith("no pilots arrive from the relay to the destination.")
    assert turns.isolations_db()[-1] == pytest.approx(30, abs=0.5)
