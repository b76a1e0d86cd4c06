import numpy as np
import pytest
from scipy.special import logsumexp

from testbed import InputError, qam_map
from testbed.arrays import complex_normal, from_db
from testbed.link import MCS_TABLE, OuterLoop, choose_mcs, effective_sinr_db
from testbed.link.information import summarise


def test_the_table_rises_in_fine_steps_and_stays_near_shannon():
    thresholds_db = np.array([mcs.threshold_db for mcs in MCS_TABLE])
    efficiencies = np.array([mcs.efficiency for mcs in MCS_TABLE])
    gaps_db = thresholds_db - 10 * np.log10(2**efficiencies - 1)
    assert thresholds_db[0] < -7 and MCS_TABLE[-1].bits_per_symbol == 10 and len(MCS_TABLE) < 256
    best_db = np.unique(np.minimum.accumulate(thresholds_db[::-1]))
    assert (np.diff(efficiencies) >= 0).all() and np.diff(best_db).max() < 0.4
    assert gaps_db.min() > 0.5 and gaps_db[np.isin(thresholds_db, best_db)].max() < 2.7


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_a_flat_channel_is_its_own_effective_sinr(bits):
    for snr_db in (-10, 3, 17, 31, 45):
        assert effective_sinr_db(np.full(9, from_db(snr_db)), bits) == pytest.approx(snr_db, abs=0.03)


def test_the_effective_sinr_has_the_cells_simulated_mutual_information():
    rng = np.random.default_rng(0)
    labels = np.arange(16)[:, None] >> np.arange(4) & 1
    points, sent, noise = (
        qam_map(labels.ravel(), 4),
        rng.integers(16, size=40_000),
        complex_normal(rng, (40_000,)),
    )

    def information(sinr):
        logs = -(np.abs((points[sent, None] - points) * np.sqrt(sinr)[:, None] + noise[:, None]) ** 2)
        right = [logsumexp(logs, axis=1, b=bit == bit[sent, None]) for bit in labels.T]
        return 4 - 4 * np.mean(logsumexp(logs, axis=1) - np.array(right)) / np.log(2)

    sinr = rng.exponential(10, 40_000)
    flat = np.full(40_000, from_db(effective_sinr_db(sinr, 4)))
    assert information(flat) == pytest.approx(information(sinr), abs=0.02)


def test_the_margin_lowers_the_choice_but_never_silences_a_stream():
    assert choose_mcs(from_db(20), 10_000, margin_db=5) == choose_mcs(from_db(15), 10_000, margin_db=0)
    assert choose_mcs(from_db(5), 10_000, margin_db=30) == MCS_TABLE[0]
    assert choose_mcs(np.inf, 10_000) == MCS_TABLE[-1]
    assert [choose_mcs(sinr, 10_000) for sinr in (from_db(-8), 0, np.nan)] == [None] * 3


def follow(loop, bias_db, frames, rng):
    """Block error rates, where the SINR is overstated by ``bias_db`` and wanders by 0.2 dB."""
    rates = []
    for _ in range(frames):
        short_db = bias_db + rng.normal(0, 0.2) - loop.margin_db
        rates.append(rng.binomial(8, 1 / (1 + 9 * np.exp(-np.clip(short_db, -9, 9) / 0.05))) / 8)
        loop.update(rates[-1])
    return rates


def test_the_outer_loop_finds_a_planted_bias_and_lets_go_of_it():
    loop, rng = OuterLoop(), np.random.default_rng(0)
    assert follow(loop, 6, 5, rng) == [1, 1, 1, 1, 0]
    follow(loop, 6, 60, rng)
    assert 0.003 < np.mean(follow(loop, 6, 1000, rng)) < 0.03 and 5.8 < loop.margin_db < 7.3
    follow(loop, 0, 70, rng)
    assert loop.margin_db < 1.5


@pytest.mark.parametrize(
    "call",
    [
        lambda: choose_mcs([], 2000),
        lambda: choose_mcs([-3.0], 2000),
        lambda: choose_mcs(1, 2000, np.nan),
        lambda: OuterLoop().update(np.nan),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(InputError):
        call()


def follow_late(biases_db, delay):
    """Each frame's margin and block error rate, when its report comes ``delay`` frames after it."""
    loop, rng, margins_db, rates = OuterLoop(), np.random.default_rng(delay), [], []
    for bias_db in biases_db:
        margins_db.append(loop.margin_db)
        short_db = bias_db + rng.normal(0, 0.2) - loop.margin_db
        rates.append(rng.binomial(8, 1 / (1 + 9 * np.exp(-np.clip(short_db, -9, 9) / 0.05))) / 8)
        if len(rates) >= delay:
            loop.update(rates[-delay], delay)
    return np.array(margins_db), np.array(rates)


@pytest.mark.parametrize("delay", [5, 15])
@pytest.mark.parametrize("bias_db", [1, 3, 6])
def test_late_reports_find_a_planted_bias_without_running_past_it(delay, bias_db):
    margins_db, rates = follow_late([bias_db] * 200 * delay, delay)
    assert margins_db.max() < 2 * bias_db + 1.5  # taken as immediate, they reach the top of 30 dB
    assert np.all(np.abs(margins_db[7 * delay :] - bias_db - 0.5) < 0.9)
    assert 0.003 < rates[7 * delay :].mean() < 0.03


@pytest.mark.parametrize("delay", [5, 15])
def test_a_round_trip_of_lost_frames_costs_what_one_frame_does_when_reports_are_immediate(delay):
    margins_db, _ = follow_late([9] * delay + [-2] * 3 * delay, delay)
    assert margins_db.max() == pytest.approx(0.2 + 0.495)


@pytest.mark.parametrize("count", [1, 300, 9001])
def test_the_binned_quantiles_are_those_of_a_sort(count):
    sinrs, logs = np.random.default_rng(count).exponential(100, count), np.empty(512, np.float32)
    sinrs[1:5] = [0, np.nan, np.inf, 1e30][: count - 1]
    level_db = summarise(sinrs, 0.5, logs)
    exact = np.sort(np.nan_to_num(sinrs).clip(2**-30, 2**30))[
        ((np.arange(512) + 0.5) * count / 512).astype(int)
    ]
    assert logs == pytest.approx(np.log(exact), abs=0.002)
    assert level_db == pytest.approx(10 * np.log10(np.expm1(np.log1p(exact / 0.5).mean())), abs=0.01)
