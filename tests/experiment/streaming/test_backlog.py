from itertools import count
from types import SimpleNamespace

import pytest

from testbed.experiment.streaming import backlog
from testbed.experiment.streaming.backlog import Backlog
from testbed.streaming import Gap, RxBlock

BLOCK_S, MOST = 0.01, 30


@pytest.fixture
def radio(monkeypatch):
    """A radio that gives a block each ``pace_s`` of the host's time, and its ``blocks``."""
    radio, numbers = SimpleNamespace(now_s=0.0, pace_s=BLOCK_S, overruns=()), count()
    monkeypatch.setattr(backlog, "time", SimpleNamespace(monotonic=lambda: radio.now_s))
    monkeypatch.setattr(backlog, "_POLL_S", 0.0)

    def read():
        radio.now_s += radio.pace_s
        return RxBlock(None, next(numbers), 0.0, False, radio.overruns)

    radio.blocks = Backlog(read, MOST, 4, BLOCK_S)
    return radio


def held_after(blocks, steps):
    """Keep up with the radio for so many blocks, and then count those that pile up in a long search."""
    for _ in range(steps):
        blocks.fetch()
        assert blocks.take()
    for _ in range(2 * MOST):
        blocks.fetch()
    held = [block.index for block in iter(blocks.take, None)]
    assert held == list(range(held[0], held[0] + len(held)))
    return len(held)


@pytest.mark.parametrize(("pace", "held"), [(1, MOST), (1 + 1e-4, MOST), (0.7, 1), (1.5, 1)])
def test_only_a_radio_that_keeps_the_hosts_time_is_read_ahead(radio, pace, held):
    radio.pace_s *= pace
    assert held_after(radio.blocks, 100_000 if pace == 1 + 1e-4 else 50) == held


def test_an_overrun_shows_that_a_radio_has_not_waited(radio):
    radio.now_s += 5  # a slow start is no lag
    assert held_after(radio.blocks, 3) == MOST
    radio.now_s += 5
    assert held_after(radio.blocks, 3) == 1
    radio.overruns = (Gap(0, 0),)
    assert held_after(radio.blocks, 1) == MOST
