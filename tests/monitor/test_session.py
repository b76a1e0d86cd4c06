"""When the transmitter may be on, and what the commands can change."""

import json
import threading

import pytest

from testbed.errors import InputError
from testbed.monitor import permit as permits
from testbed.monitor import words
from testbed.monitor.commands import parse_command
from testbed.monitor.permit import Permit
from testbed.monitor.session import Session
from tests.hw_backend.helpers import wait_until
from tests.monitor.parts import check_silent, relay_alone, running, set_isolation


def ask(session, do, **values):
    return session.obey(parse_command(json.dumps({"do": do, **values})))


@pytest.mark.parametrize(
    ("pages", "lasts_s", "reason"),
    [
        ([], permits.FIRST_PAGE_S, "no page was opened"),
        ([1, 2, 1, 0], permits.RELOAD_S, "the last page was closed"),
        ([1, 0, 1], permits.TIME_LIMIT_S, "time limit of 600 s"),
    ],
)
def test_a_permit_ends_by_itself_and_stays_ended(pages, lasts_s, reason):
    now = [0.0]
    permit = Permit(allowed=True, needs_page=True, clock=lambda: now[0])
    assert permit.ended
    permit.grant()
    for count in pages:
        permit.count_pages(count)
    now[0] = lasts_s - 0.1
    permit.grant()  # does not prolong it
    assert permit.ended is None
    now[0] = lasts_s
    permit.count_pages(1)
    assert reason in permit.ended
    permit.grant()
    assert permit.ended is None and permit.left_s == permits.TIME_LIMIT_S


def test_without_transmit_no_command_sends(open_text):
    bench = open_text(relay_alone(backend="plain"))
    with running(bench) as session:
        for do, values in [("start", {}), ("tune", {"tx_gain_db": {"relay": -20}})]:
            with pytest.raises(InputError, match=r"only listens|no transmit gain"):
                ask(session, do, **values)
        for do in ("pause", "resume", "stop"):
            ask(session, do)
        ask(session, "tune", frequency_hz=5.8e9)
        wait_until(
            lambda: session.knobs.frequency_hz == 5.8e9 and len(session.board.waterfalls.get("relay", [])) > 4
        )
    assert bench.stations["relay"].radio.frames == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"tx_gain_db": {"relay": -9.9}}, "choose -60 to -10 dB"),
        ({"tx_gain_db": {"relay": float("nan")}}, "finite"),
        ({"tx_gain_db": {"relay": "-20"}}, "valid number"),
        ({"tx_gain_db": {"source": -20}}, "no transmit gain"),
        ({"rx_gain_db": {"relay": 71}, "frequency_hz": 1e9}, "choose 20 to 70 dB"),
        ({"frequency_hz": 0}, "outside the radios' range"),
        ({"max_tx_gain_db": 0}, "not permitted"),
    ],
)
def test_a_change_past_a_limit_is_refused_whole(open_text, values, message):
    session = Session(open_text(relay_alone(backend="plain")), transmit=True)
    with pytest.raises(InputError, match=message):
        ask(session, "tune", **values)
    assert session._wanted == session.knobs


def test_a_lower_gain_leaves_the_isolation_of_a_link_that_is_stated_by_its_snr(open_text):
    bench = open_text(relay_alone(simulation={"links": {"rr": {"snr_db": 40}}}))
    with running(bench, transmit=True) as session:
        wait_until(lambda: session.board.history)
        before = session.figures()["budget"]
        ask(session, "tune", tx_gain_db={"relay": -20})
        wait_until(lambda: session.figures()["budget"]["tx_gain_db"] == -20)
        after = session.figures()["budget"]
    assert after["isolation_db"] == pytest.approx(before["isolation_db"], abs=0.3)
    assert after["received_over_floor_db"] == pytest.approx(before["received_over_floor_db"] - 10, abs=1.5)


def test_stop_silences_a_transmitter_whose_capture_is_stuck(open_text):
    bench = open_text(relay_alone(backend="plain"))
    radio, stuck, freed = bench.stations["relay"].radio, threading.Event(), threading.Event()
    with running(bench, transmit=True, has_page=True) as session:
        session.permit.count_pages(1)
        wait_until(lambda: session.board.history)
        radio.before_capture = lambda: radio.medium.emissions() and (stuck.set(), freed.wait(60))
        assert stuck.wait(60)
        ask(session, "stop")
        wait_until(lambda: not radio.medium.emissions())
        assert words.status(session) == ("sending", "Stopping…")
        readings = len(session.board.history)
        ask(session, "start")
        freed.set()
        wait_until(lambda: len(session.board.history) > readings + 2)
    assert not any(
        point.is_lower_bound for point in session.board.history
    )  # as the silenced capture would be


def test_stop_in_the_middle_of_a_ramp_starts_no_further_frame(open_text):
    # So low a gain makes each step of the ramp a new frame.
    bench = open_text(relay_alone(backend="plain", radio={"tx_gain_db": -55}))
    radio = bench.stations["relay"].radio
    session = Session(bench, transmit=True)
    radio.before_capture = lambda: radio.frames and ask(session, "stop")
    session.run()
    assert radio.frames == 1 and not radio.medium.emissions()


def test_no_frame_goes_out_on_a_scanned_carrier(open_text):
    wifi = {"kind": "steady", "inr_db": 10, "frequency_hz": 2.412e9, "bandwidth_hz": 20e6}
    text = relay_alone(backend="plain", simulation={"neighbours": {"wifi": wifi}}, loop={"listen_s": 0.02})
    bench, carriers = open_text(text), set()
    radio = bench.stations["relay"].radio
    radio.before_capture = lambda: radio.medium.emissions() and carriers.add(bench.config.rf.frequency_hz)
    with running(bench, transmit=True) as session:
        wait_until(lambda: session.board.history)
        ask(session, "scan", frequencies_hz=[2.412e9, 2.45e9])
        wait_until(lambda: len(session.board.carriers) == 2)
        frames = radio.frames
        wait_until(lambda: radio.frames > frames + 1)
    assert carriers == {2.4e9}
    # On one antenna this neighbour shows only as a higher floor.
    ranked = [(row["frequency_hz"], row["snr_loss_db"]) for row in session.board.carriers]
    assert ranked == [(2.45e9, 0), (2.412e9, pytest.approx(10.4, abs=0.5))]


def test_a_missing_attenuator_stops_the_sending_but_not_the_listening(open_text, pluto):
    set_isolation(pluto.unit.medium, 0)
    with running(open_text(pluto.config), transmit=True, has_page=True) as session:
        session.permit.count_pages(1)
        wait_until(lambda: session.failure)
        assert "fit the missing attenuator" in str(session.failure)
        check_silent(pluto)
        looks = session.board.updates
        wait_until(lambda: session.board.updates > looks)
        assert session.permit.ended and not session.board.history
