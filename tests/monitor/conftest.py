from contextlib import ExitStack
from importlib.metadata import EntryPoint, EntryPoints, entry_points

import pytest

import testbed
from sim_backend.emulator import looped_emulator
from tests.benches import toml


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_text(stack, monkeypatch):
    """Open the bench of a config's text, which may use the backend "plain"."""
    plain = EntryPoint("plain", "tests.monitor.parts:PLAIN", "testbed.backends")
    installed = EntryPoints([*entry_points(group="testbed.backends"), plain])
    monkeypatch.setattr("testbed.config.backends.entry_points", lambda group: installed)
    return lambda text: stack.enter_context(testbed.open_bench(testbed.parse_config(text)))


@pytest.fixture
def pluto(stack, libiio):
    """An emulated Pluto whose TX reaches its RX through 40 dB, with the text of its ``config``."""
    emulator = stack.enter_context(looped_emulator(1, attenuation_db=40))
    relay = {"backend": "pluto", "uri": emulator.uri, "timeout_s": 60, "quadrature_tracking": True}
    relay |= {"attenuation_db": 40, "max_tx_gain_db": -10, "tx_gain_db": -14}
    emulator.config = toml({"rf": {"sample_rate_hz": 1e6}, "radios": {"relay": relay}})
    return emulator
