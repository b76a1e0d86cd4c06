import time

import numpy as np

from testbed.radio import Settings
from tests.contract.suite import noise_like

SETTINGS = Settings(2.4e9, 4e6, 4e6, tx_gain_db=-20.0, rx_gain_db=40.0)


def start_sending(radio, seed=1):
    radio.configure(SETTINGS)
    return radio.transmit(noise_like(radio.info.tx_antennas, seed))


def plain_pluto(emulator):
    """pyadi-iio as another program would use it."""
    import adi

    sdr = {1: adi.Pluto, 2: adi.ad9361, 4: adi.FMComms5}[emulator.unit.lanes](emulator.uri)
    sdr.ctx.set_timeout(60_000)
    return sdr


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def error_db(found, planted):
    """The relative error of a channel matrix, up to one phase."""
    turned = found * np.exp(1j * np.angle(np.vdot(found, planted)))
    return 20 * np.log10(np.linalg.norm(turned - planted) / np.linalg.norm(planted))
