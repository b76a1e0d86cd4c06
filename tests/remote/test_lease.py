"""One owner, and silence when it is gone."""

import ctypes
import gc
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from testbed.errors import InputError, RadioBusyError, RadioError
from testbed.remote import RemoteRadio, lease
from tests.remote.parts import SETTINGS, TONE, Cable, wait_until


@pytest.fixture
def short_lease(monkeypatch):
    """For tests of what follows the end of a lease, and not of when it comes."""
    monkeypatch.setattr(lease, "LEASE_S", 1.2)


def is_free(bench):
    guard = bench.node._services["relay"].guard
    return guard.lease.ended and guard.silent.is_set()


def test_the_next_owner_needs_no_wait_and_inherits_no_settings(bench, connect):
    first = connect(bench.address)
    first.transmit(TONE)
    first.close()
    assert not bench.radio.on_air
    with RemoteRadio(bench.address) as second, pytest.raises(InputError, match="call configure first"):
        second.transmit(TONE)
    assert not bench.radio.on_air


def test_heartbeats_go_on_while_the_client_holds_the_interpreter_lock(spawn, connect):
    node = spawn('[node]\naddress = "127.0.0.1:0"\n[radios.relay]\nbackend = "sim"\ntx_antennas = 2')
    radio = connect(node.address)
    radio.transmit(TONE)
    ctypes.PyDLL(None).sleep(3)  # no Python thread of this process can run meanwhile
    assert radio.capture(8).samples.shape == (1, 8)


def test_a_radio_falls_silent_within_3_s_although_a_capture_is_stuck(bench, stuck, peer):
    owner = peer(bench.address).own()
    owner.exchange(owner.tone())
    freed = stuck("capture")
    owner.socket.send_multipart(capture := owner.message("capture", count=8))
    assert bench.radio.on_air
    assert wait_until(lambda: not bench.radio.on_air) < 3
    with pytest.raises(RadioBusyError, match="being silenced"):
        RemoteRadio(bench.address)
    freed.set()
    wait_until(lambda: is_free(bench))
    # The samples were taken after the node had stopped the radio, so they must not be delivered.
    assert owner.exchange(capture)["error"]["kind"] == "lease"
    RemoteRadio(bench.address).close()


@pytest.mark.usefixtures("short_lease")
def test_a_frame_that_starts_after_its_owner_has_gone_is_stopped(bench, stuck, peer):
    owner, freed = peer(bench.address).own(), stuck("transmit")
    owner.socket.send_multipart(owner.tone())
    wait_until(lambda: "stop" in bench.radio.calls)
    freed.set()
    wait_until(lambda: is_free(bench))
    assert bench.radio.frame is not None
    assert not bench.radio.on_air


def test_stop_does_not_wait_behind_a_stuck_call(bench, stuck, peer):
    owner = peer(bench.address).own()
    owner.exchange(owner.tone())
    freed = stuck("capture")
    owner.socket.send_multipart(owner.message("capture", count=8))
    owner.socket.send_multipart(owner.message("stop"))
    wait_until(lambda: not bench.radio.on_air)
    freed.set()
    assert ["error" in owner.read() for _ in range(2)] == [False, False]
    owner.exchange(owner.tone())
    time.sleep(0.4)
    assert bench.radio.on_air


def test_a_client_that_gives_up_on_a_call_lets_the_node_silence_the_radio(bench, stuck, connect):
    radio = connect(bench.address)
    radio.transmit(TONE)
    freed, radio._timeout_s = stuck("capture"), 0.2
    with pytest.raises(RadioError, match=r"node north at tcp.*no answer within.*timeout_s"):
        radio.capture(8)
    assert wait_until(lambda: not bench.radio.on_air) < 3
    freed.set()
    wait_until(lambda: is_free(bench))
    radio._timeout_s = 10
    with pytest.raises(RadioError, match="silenced relay and took it back"):
        radio.close()


def test_a_slow_call_keeps_its_lease_and_is_not_repeated(bench, connect):
    radio = connect(bench.address)
    bench.radio.before["transmit"] = lambda: time.sleep(2.6)
    radio.transmit(TONE)
    assert bench.radio.calls == ["configure", "transmit"]
    assert bench.radio.on_air


@pytest.mark.usefixtures("short_lease")
@pytest.mark.parametrize("on_air", [True, False])
def test_a_client_is_told_once_that_its_radio_was_taken(bench, connect, stack, on_air):
    cable = stack.enter_context(closing(Cable(bench.address)))
    radio = connect(cable.address)
    if on_air:
        radio.transmit(TONE)
    cable.plugged = False
    wait_until(lambda: is_free(bench))
    cable.plugged = True
    if not on_air:
        radio.stop()  # no frame was cut short, so the news can wait
    with pytest.raises(RadioError, match="silenced relay and took it back, because no heartbeat"):
        radio.stop() if on_air else radio.capture(8)
    radio.stop()
    assert radio.capture(8).settings == SETTINGS
    assert not bench.radio.on_air


@pytest.mark.usefixtures("short_lease")
def test_a_forgotten_client_does_not_keep_the_radio(bench):
    radio = RemoteRadio(bench.address)
    radio.configure(SETTINGS)
    radio.transmit(TONE)
    del radio
    gc.collect()
    wait_until(lambda: not bench.radio.on_air)


def test_a_hung_client_is_cut_off_although_its_heartbeats_go_on(serve, connect):
    bench = serve(served="max_unattended_s = 0.7")
    radio = connect(bench.address)
    time.sleep(0.9)  # a silent radio may rest for as long as its owner likes
    radio.transmit(TONE)
    wait_until(lambda: not bench.radio.on_air)
    with pytest.raises(RadioError, match=r"on the air for 0\.7 s with no request"):
        radio.capture(8)


def test_a_radio_that_will_not_stop_is_tried_again_and_given_to_nobody(bench, connect):
    def refuse():
        raise RadioError("its cable is out")

    radio = connect(bench.address)
    radio.transmit(TONE)
    bench.radio.before["stop"] = refuse
    with pytest.raises(RadioError, match="its cable is out"):
        radio.stop()
    wait_until(lambda: bench.radio.calls.count("stop") > 2)
    for attempt in (radio.stop, lambda: RemoteRadio(bench.address)):
        with pytest.raises(RadioError, match="may still be transmitting: its cable is out"):
            attempt()
    bench.radio.before.clear()
    wait_until(lambda: is_free(bench))
    assert not bench.radio.on_air
    with pytest.raises(RadioError, match="because it would not stop"):
        radio.close()


def test_of_clients_that_race_for_a_radio_one_gets_it(bench, stack):
    with ThreadPoolExecutor(6) as pool:
        tries = [pool.submit(RemoteRadio, bench.address) for _ in range(6)]
    winners = [stack.enter_context(each.result()) for each in tries if not each.exception()]
    assert len(winners) == 1
    assert sum(isinstance(each.exception(), RadioBusyError) for each in tries) == 5
