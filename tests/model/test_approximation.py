import numpy as np
import pytest
from scipy.optimize import brentq

from testbed.errors import InputError
from testbed.model import Channels, Design, Limits, Problem, rate_lower_bound
from testbed.model.approximation import Approximation

PAPER = Approximation(3, 4, 1e-4, 1e-4)


def settings(count):
    rng = np.random.default_rng(5)
    for _ in range(count):
        n, m = rng.integers(1, 9, 2).tolist()
        yield Approximation(n, m, *10 ** rng.uniform(-8, -2, 2)), *10 ** rng.uniform(-1, 8, 2)


def crossing(form, snr_r, snr_d):
    half = form.half_duplex_rate(snr_r, snr_d)
    return 10 ** brentq(lambda x: form.full_duplex_rate(snr_r, snr_d, 10**x) - half, -5, 30, xtol=1e-13)


def test_the_boundaries_as_printed_are_where_the_two_rates_cross():
    regimes = set()
    for form, r, d in settings(200):
        k = form.kappa + form.beta
        theta = min(form.tx_antennas, form.rx_antennas) / (form.rx_antennas * k)
        first = np.sqrt((theta + 2 * r) ** 2 + 2 * r / k * (theta + 2 * r)) / 2 - theta / 2
        second = r / (2 * d) * np.sqrt((theta + 2 * d) ** 2 + 2 * d / k * (theta + 2 * d))
        printed = first if r <= d else second - theta * (1 - r / (2 * d))
        assert printed == pytest.approx(crossing(form, r, d), rel=1e-8)
        assert form.boundary_inr(r, d) == pytest.approx(printed, rel=1e-10)
        regimes.add(r <= d)
    assert regimes == {True, False}


def test_the_inr_starts_to_cost_rate_at_the_critical_inr():
    for form, *snrs in settings(50):
        weak, strong = sorted(snrs)
        critical = form.critical_inr(strong, weak)
        none, below, above = form.rate(strong, weak, [0, 0.999 * critical, 1.001 * critical])
        assert none == below > above
        assert critical < form.boundary_inr(strong, weak)
        assert form.critical_inr(weak, strong) == 0


@pytest.mark.parametrize(("n", "m"), [(3, 4), (4, 3), (1, 1), (2, 5)])
@pytest.mark.parametrize(("snr_r", "snr_d", "inr"), [(30, 15, 1), (30, 15, 1e6), (1e4, 1e5, 1e5)])
def test_the_closed_forms_are_the_full_model_on_diagonal_channels(n, m, snr_r, snr_d, inr):
    h = np.sqrt(m * n / min(m, n)) * np.eye(m, n)
    channels = Channels(np.sqrt(snr_r) * h, np.sqrt(inr) * h, np.sqrt(snr_d) * h, 0 * h)
    problem = Problem(channels, Limits.uniform(1e-4, 3e-4), np.inf)
    q, form = np.eye(n) / n, Approximation(n, m, 1e-4, 3e-4)
    full = Design(np.array([q, q]), np.array([q, q]), np.array(0.5))
    half = Design(np.array([2 * q, 0 * q]), np.array([0 * q, 2 * q]), np.array(0.5))
    assert form.full_duplex_rate(snr_r, snr_d, inr) == pytest.approx(rate_lower_bound(problem, full))
    assert form.half_duplex_rate(snr_r, snr_d) == pytest.approx(rate_lower_bound(problem, half))


def test_ideal_radios_never_leave_full_duplex():
    ideal = Approximation(2, 2, 0, 0)
    assert ideal.rate(7, 3, 1e12) == pytest.approx(4)
    assert ideal.boundary_inr(7, 3) == ideal.critical_inr(7, 3) == np.inf


def test_a_dead_hop_has_no_rate_and_no_boundary():
    assert PAPER.rate(10, 0, 1) == 0
    assert np.isnan(PAPER.boundary_inr([10, 0], [0, 10])).all()


def test_decibels_are_refused():
    with pytest.raises(InputError, match="not dB"):
        Approximation(3, 4, -40, -40)
    with pytest.raises(InputError, match="not dB"):
        PAPER.rate(15, 12, -10)
