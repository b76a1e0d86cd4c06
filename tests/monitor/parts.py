"""Benches whose antennas move, and a backend such as another lab would write."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

import testbed
from sim_backend.backend import BACKEND
from testbed.monitor.session import Session
from tests.benches import toml
from tests.hw_backend.helpers import wait_until


def relay_alone(loss_db=50, *, antennas=1, backend="sim", radio=None, simulation=None, **tables):
    relay = {"backend": backend, "tx_antennas": antennas, "rx_antennas": antennas, "tx_gain_db": -10}
    planted = {"kappa_db": -45, "beta_db": -45, "converter_bits": 12, "links": {"rr": {"loss_db": loss_db}}}
    whole = {"seed": 1, "rf": {"sample_rate_hz": 1e6}, "radios": {"relay": relay | (radio or {})}}
    return toml(whole | {"simulation": planted | (simulation or {})} | tables)


def set_isolation(medium, loss_db, link=None):
    link = link or next(ends for ends in medium.paths if ends[0] == ends[1])
    path = medium.paths[link]
    now = np.mean(np.sum(np.abs(path.taps) ** 2, axis=0))
    medium.paths[link] = replace(path, taps=path.taps * np.sqrt(10 ** (-loss_db / 10) / now))


def check_silent(emulator):
    """Allow for a monitor that goes on listening: its captures open buffers too, but only for a moment."""
    assert set(emulator.not_silent()) <= {"buffer open"}
    wait_until(lambda: emulator.not_silent() == [])


class PlainRadio:
    """Offers the released ``Radio`` and nothing more: no time, no ratings, and a short range of gains."""

    def __init__(self, inner):
        self.info = replace(
            inner.info, rx_gain_db=testbed.Range(20, 70, 1), tx_gain_db=testbed.Range(-60, 0, 0.5)
        )
        self.medium, self.frames, self.overloads, self.before_capture = inner._medium, 0, 0, lambda: None
        self._inner = inner

    def configure(self, wanted):
        assert wanted.rx_gain_db in self.info.rx_gain_db and wanted.tx_gain_db in self.info.tx_gain_db
        return self._inner.configure(wanted)

    def transmit(self, frame):
        self.frames += 1
        return self._inner.transmit(frame)

    def capture(self, count):
        self.before_capture()
        found = self._inner.capture(count)
        self.overloads += found.clipped and found.settings.rx_gain_db == self.info.rx_gain_db.low
        return testbed.Capture(found.samples, found.settings, found.clipped)

    def stop(self):
        self._inner.stop()

    def close(self):
        self._inner.close()


@contextmanager
def _open_plain(config, names):
    with BACKEND.open(config, names) as radios:
        yield {name: PlainRadio(radio) for name, radio in radios.items()}


PLAIN = testbed.Backend(options=BACKEND.options, open=_open_plain, tables=BACKEND.tables)


@contextmanager
def running(bench, **options):
    """Run a session in a thread, as the test needs the main one."""
    session = Session(bench, **options)
    thread = threading.Thread(target=session.run, daemon=True)
    thread.start()
    try:
        yield session
    finally:
        session._seconds, session.paused = 0, True
        session._changed.set()
        thread.join(60)
        assert session.finished
        session.failure = None
        session.close()
