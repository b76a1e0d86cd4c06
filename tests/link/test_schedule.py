import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.link.log import PacketLog
from testbed.link.schedule import Schedule


@given(st.floats(0.1, 0.9), st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_periods_get_their_shares_and_no_node_overspends(tau, source_share, relay_share, trial):
    """The shares are those of each node's energy that the design spends in the first period."""
    powers = [{"sr": source_share / tau, "rd": relay_share / tau}]
    powers.append({"sr": (1 - source_share) / (1 - tau), "rd": (1 - relay_share) / (1 - tau)})
    powers = [{hop: power for hop, power in each.items() if power > 1e-6} for each in powers]
    schedule, log = Schedule(tau, powers, powers, trial=trial), PacketLog()
    for count in range(1, (schedule.length or 400) + 1):
        period = schedule.next_period()
        for hop, power in powers[period].items():
            log.hops[hop].energy += power * schedule.power_share(
                period, hop, sum(log.frames), log.hops[hop].energy
            )
        log.frames[period] += 1
        assert abs(log.frames[0] - tau * count) < 1.5
        if not trial or count == schedule.length:
            assert max(hop.energy for hop in log.hops.values()) <= count * (1 + 1e-9)
    assert min(hop.energy for hop in log.hops.values()) > 0.9 * count


@pytest.mark.parametrize("source_period", [0, 1])
def test_half_duplex_begins_with_the_source_and_ends_with_the_relay(source_period):
    powers = [{"sr": 2.0}, {"rd": 2.0}][:: 1 - 2 * source_period]
    schedule = Schedule(0.5, powers, powers, trial=True)
    periods = [schedule.next_period() for _ in range(schedule.length)]
    assert periods == [source_period, 1 - source_period] * 16
    assert schedule.next_period(draining=True) == 1 - source_period


@pytest.mark.parametrize(("tau", "periods"), [(0.0, {1}), (1e-9, {0, 1}), (1 - 1e-9, {0, 1}), (1.0, {0})])
def test_a_period_is_left_out_only_if_it_has_no_time_at_all(tau, periods):
    powers = [{"sr": 1.0, "rd": 1.0}] * 2
    schedule = Schedule(tau, powers, powers)
    schedule.next_period()
    assert {schedule.next_period() for _ in range(32)} == periods
