import numpy as np
import pytest

from testbed.events import StreamStatus
from testbed.link import history
from testbed.link.history import History, Interval, history_table


def status(delivered, latency_s, cancellation_db, span_s=0.1, failed=0):
    return StreamStatus(0.0, span_s, delivered, latency_s, cancellation_db, 10, failed, failed, 0)


def test_means_leave_out_the_spans_that_measured_nothing():
    spans = [status(100, 0.01, 30.0), status(0, None, None, 0.6, failed=3), status(300, 0.05, 42.0, 0.3)]
    figures = Interval.total(map(Interval.of, spans)).figures()
    wanted = {"delivered_mbit_s": 0.0032, "latency_s": 0.04, "cancellation_db": 39, "block_error_rate": 0.1}
    assert {key: figures[key] for key in wanted} == pytest.approx(wanted)
    assert Interval.of(spans[1]).figures()["latency_s"] is None


@pytest.mark.parametrize("count", [8, 9, 16, 17, 1001])
def test_a_long_history_has_few_rows_of_one_length_and_loses_nothing(monkeypatch, count):
    monkeypatch.setattr(history, "MOST_ROWS", 8)
    kept = History()
    for number in range(count):
        kept.add(status(number, 0.01, 30.0))
    kept.add(status(0, None, None, span_s=1e-9))
    table = history_table(kept.rows)
    per_row = round(table[0]["span_s"] / 0.1)
    assert 4 < len(table) <= 8 and table[-1]["time_s"] == pytest.approx(0.1 * count)
    sums = np.add.reduceat(np.arange(count), np.arange(0, count, per_row))
    assert [row["delivered_bytes"] for row in table] == list(sums)
