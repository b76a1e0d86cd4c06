"""Real node and client processes. The emulated Pluto stays in this one, which reads its state directly."""

import signal
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

from sim_backend.emulator import Fault, looped_emulator
from testbed.errors import RadioBusyError, RadioError
from testbed.remote import RemoteRadio, make_keys
from tests.remote.parts import SETTINGS, TONE, Cable, wait_until

pytestmark = pytest.mark.usefixtures("libiio")

CLIENT = """
import sys, numpy as np
from testbed.radio import Settings
from testbed.remote import RemoteRadio
radio = RemoteRadio(sys.argv[1], timeout_s=60)
radio.configure(Settings(2.4e9, 4e6, 4e6, -30, 0))
radio.transmit(np.full((2, 64), 0.5))
print("on the air", flush=True)
input()
radio.capture(4096)
"""


@pytest.fixture
def pluto(stack):
    return stack.enter_context(looped_emulator(2))


@pytest.fixture
def start(pluto, spawn):
    return lambda address="127.0.0.1:0", lines="": spawn(
        f'[node]\nname = "north"\naddress = "{address}"\n{lines}\n[radios.relay]\nbackend = "pluto"\n'
        f'uri = "{pluto.uri}"\nattenuation_db = 30\nmax_tx_gain_db = -10'
    )


@pytest.fixture
def client(stack):
    def on_the_air(address):
        command = [sys.executable, "-c", CLIENT, address]
        process = stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1, text=True))
        stack.callback(process.kill)
        assert process.stdout.readline() == "on the air\n"
        return process

    return on_the_air


def radiates(pluto):
    return any("gain" in fault or "LO" in fault for fault in pluto.not_silent())


def take_when_free(address):
    def taken():
        try:
            RemoteRadio(address).close()
        except RadioBusyError:
            return False
        return True

    wait_until(taken)


def test_a_second_owner_and_a_killed_or_frozen_client(pluto, start, client):
    node = start()
    for ending in (signal.SIGKILL, signal.SIGSTOP):
        owner = client(node.address)
        with pytest.raises(RadioBusyError, match=f"node north .* busy, in use by .*process {owner.pid}"):
            RemoteRadio(node.address)
        assert pluto.not_silent()
        owner.send_signal(ending)
        assert wait_until(lambda: not pluto.not_silent()) < 3
        take_when_free(node.address)


def test_a_client_that_is_killed_while_the_pluto_stalls_in_a_capture(pluto, start, client):
    owner = client(start().address)
    pluto.inject(Fault("stall"))
    print(file=owner.stdin, flush=True)
    wait_until(lambda: pluto.faults_struck)
    assert radiates(pluto)
    owner.kill()
    assert wait_until(lambda: not radiates(pluto)) < 3
    wait_until(lambda: not pluto.not_silent())  # its buffers go when the capture has ended


def test_a_killed_and_restarted_node(pluto, start, connect):
    node = start()
    radio = connect(node.address, timeout_s=60)
    radio.transmit(TONE)
    node.process.kill()
    node.process.wait()
    assert pluto.not_silent()  # nothing is left to silence it
    threading.Thread(target=start, args=(node.address,)).start()
    with pytest.raises(RadioError, match=r"node north .* was restarted"):
        radio.capture(64)  # it would hold no signal, and must not pass for a measurement
    assert not pluto.not_silent()
    radio.transmit(TONE)
    assert pluto.not_silent()
    assert radio.capture(64).settings.tx_gain_db == SETTINGS.tx_gain_db
    radio.close()


def test_a_lost_reply_reaches_the_pluto_once(pluto, start, connect, stack):
    cable = stack.enter_context(closing(Cable(start().address)))
    radio = connect(cable.address)
    pluto.inject(Fault("drop-transmit", after=1))  # strikes the second frame that arrives
    cable.lose_next_reply(hang_up=True)
    np.testing.assert_allclose(radio.transmit(TONE), TONE, atol=1e-3)
    assert (cable.lost, pluto.faults_struck) == (1, 0)
    with pytest.raises(RadioError, match=f"node north .*{pluto.uri}") as caught:
        radio.transmit(TONE)
    assert "Errno" in str(caught.value.__cause__)


def test_an_unknown_key_and_then_sigterm(pluto, start, connect, tmp_path):
    keys = make_keys(tmp_path, ["node", "client", "stranger"])
    node = start(lines='secret_key = "node.key_secret"\nclient_keys = ["client.key"]')
    with pytest.raises(RadioError, match="does not know this client's key"):
        RemoteRadio(node.address, node_key=keys["node"][0], secret_key=keys["stranger"][1])
    radio = connect(node.address, node_key=keys["node"][0], secret_key=keys["client"][1])
    radio.transmit(TONE)
    node.process.terminate()
    assert node.process.wait(60) == 0
    assert not pluto.not_silent()
    assert node.process.stdout.read() == b""
    radio._timeout_s = 0.1
    with pytest.raises(RadioError, match="no answer"):
        radio.close()


def test_a_second_node_on_the_same_port_leaves_the_first_ones_radio_alone(pluto, start, connect):
    node = start()
    connect(node.address).transmit(TONE)
    with pytest.raises(RadioError, match="stop the program that has this port"):
        start(node.address)
    assert pluto.not_silent()
