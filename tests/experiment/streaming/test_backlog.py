from itertools import count

from testbed.experiment.streaming import backlog
from testbed.experiment.streaming.backlog import Backlog


def test_blocks_pile_up_only_in_a_search_however_fast_the_radio(monkeypatch):
    monkeypatch.setattr(backlog, "_POLL_S", 0.0)
    searching, taken = False, []
    blocks = Backlog(count().__next__, 8, lambda: searching)

    def fetch_all():
        for _ in range(20):
            blocks.fetch()
        return len(blocks)

    assert blocks.take() is None and fetch_all() == 1
    searching = True
    assert fetch_all() == 8
    searching, lengths = False, []
    for _ in range(80):
        taken.append(blocks.take())
        lengths.append(fetch_all())
    assert taken == list(range(80))
    assert lengths[0] == 8 and lengths[-1] == 1  # a real radio is still read while the receiver catches up
