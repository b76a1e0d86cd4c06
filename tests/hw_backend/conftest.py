from contextlib import ExitStack

import pytest

from hw_backend import PlutoRadio
from sim_backend.emulator import looped_emulator


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def emulate(stack, libiio):
    """Start an emulated board whose TX reaches its RX through 30 dB."""
    return lambda channels=1, **options: stack.enter_context(looped_emulator(channels, **options))


@pytest.fixture
def connect(stack):
    """Open the backend on an emulator."""

    def connect(emulator, **options):
        options = {"attenuation_db": 30, "max_tx_gain_db": -10, "timeout_s": 60} | options
        return stack.enter_context(PlutoRadio(emulator.uri, **options))

    return connect
