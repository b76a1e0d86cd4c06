import io
import socket
import threading
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import InputError, TestbedError
from testbed.link import datagrams, udp
from testbed.link.datagrams import DatagramTraffic, open_datagrams
from testbed.link.traffic import FileTraffic, RandomTraffic
from tests.loopback import free_port, listening, received

sizes = st.lists(st.integers(0, 70), max_size=20)


@given(sizes, sizes)
def test_random_bytes_depend_on_the_seed_and_not_on_the_pieces(taken, delivered):
    traffic = RandomTraffic(3)
    data = b"".join(traffic.take(size, 0.0) for size in taken)
    assert data == RandomTraffic(3).take(sum(taken), 0.0)
    assert len(data) < 8 or data != RandomTraffic(4).take(sum(taken), 0.0)
    for size in [*delivered, len(data)]:
        traffic.deliver(data[:size], 1.0)
        data = data[size:]
    assert traffic.transit.latency.count == np.count_nonzero(taken)


def test_a_wrong_a_missing_and_an_invented_byte_are_noticed():
    data = RandomTraffic(3).take(1001, 0.0)
    for wrong in (data[:999] + bytes([data[999] ^ 1]), data[1:1000], data):
        traffic = RandomTraffic(3)
        traffic.take(1000, 0.0)
        with pytest.raises(TestbedError, match="bug"):
            traffic.deliver(wrong, 1.0)


def test_a_file_is_copied_and_each_piece_is_timed_to_its_last_byte():
    copy = io.BytesIO()
    traffic = FileTraffic(io.BytesIO(b"abcdefg"), 7, copy)
    assert (traffic.take(4, 1.0), traffic.finished) == (b"abcd", False)
    assert (traffic.take(9, 2.0), traffic.finished, traffic.take(9, 3.0)) == (b"efg", True, b"")
    assert [traffic.deliver(b"abc", 5.0), traffic.deliver(b"defg", 7.0)] == [[], [6.0, 5.0]]
    assert copy.getvalue() == b"abcdefg"
    assert traffic.transit.latency.model_dump() == {"count": 2, "sum_s": 11.0, "longest_s": 6.0}
    with pytest.raises(InputError, match="shorter than the 7 bytes"):
        FileTraffic(io.BytesIO(b"abc"), 7, copy).take(5, 0.0)


@pytest.fixture
def sink():
    with listening() as sink:
        yield sink


def address(port):
    return udp.parse_address(port, "--udp")


@pytest.fixture
def queue(sink):
    with udp.open_output(target := address(sink.getsockname()[1])) as output:
        yield DatagramTraffic(output, target)


def pump(traffic, limit, now_s=0.0):
    latencies = []
    while data := traffic.take(limit, now_s):
        assert len(data) <= limit
        latencies += traffic.deliver(data, now_s)
    return latencies


@pytest.mark.parametrize("limit", [1, 997, 200_000])
def test_datagrams_of_any_size_cross_whole_and_in_order(sink, limit):
    rng, port = np.random.default_rng(0), free_port()
    sent = [rng.bytes(size) for size in (0, 1, 1316, 0, 65_507 if limit > 1 else 300, 2, 0)]
    with open_datagrams(address(port), address(sink.getsockname()[1])) as traffic:
        for datagram in sent:
            sink.sendto(datagram, ("127.0.0.1", port))
        deadline = time.monotonic() + 30
        while traffic.totals.delivered < len(sent) and time.monotonic() < deadline:
            pump(traffic, limit)
    assert received(sink) == sent
    totals = traffic.totals
    assert (totals.delivered, totals.delivered_bytes, totals.dropped) == (7, sum(map(len, sent)), 0)


def test_the_queue_drops_what_has_waited_too_long_but_not_for_the_first_sounding(queue, sink):
    queue.offer(b"early", time.monotonic() - 30)
    queue.offer(b"begun", time.monotonic() - 20)
    queue.offer(b"stale", time.monotonic() - 20)
    queue.deliver(queue.take(9, 100.0), 100.0)
    queue.offer(b"came in a pause", time.monotonic())
    queue.take(0, 100.4)
    queue.offer(b"slow clock", time.monotonic() - 10)
    pump(queue, 100, 100.6)
    assert received(sink) == [b"early", b"begun", b"came in a pause", b"slow clock"]
    assert queue.totals.dropped == queue.totals.dropped_by_queue == 1
    assert queue.transit.latency.longest_s > 30


@pytest.mark.parametrize("size", [0, 1316])
def test_a_queue_that_nobody_takes_from_stays_bounded(queue, size):
    tracemalloc.start()
    for number in range(30_000):
        queue.offer(bytes(size), float(number))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    queue.deliver(queue.take(5001, 0.0)[:1], 0.0)
    queue.count_the_rest()
    assert held < 1.1 * datagrams.QUEUE_BYTES
    assert queue.totals.dropped_by_queue > 0 and queue.totals.dropped == 30_000


def test_a_stalled_reader_loses_no_count_and_no_time(monkeypatch):
    """The socket's own buffer overflows, and the program at the output has gone."""
    go, receive, port = threading.Event(), udp.receive, free_port()
    monkeypatch.setattr(udp, "_BUFFER_BYTES", 20_000)
    monkeypatch.setattr(udp, "receive", lambda source: go.wait() and receive(source))
    with listening() as sender, open_datagrams(address(port), address(free_port(port))) as traffic:
        time.sleep(0.05)  # Linux turns its stamps on in the background
        for _ in range(100):
            sender.sendto(bytes(1000), ("127.0.0.1", port))
        time.sleep(0.2)
        go.set()
        deadline = time.monotonic() + 30
        while traffic.totals.delivered < 3 and time.monotonic() < deadline:
            latencies = traffic.deliver(traffic.take(1002, 0.0), 0.0)
    totals = traffic.totals
    assert min(latencies) >= 0.2
    assert totals.dropped_by_socket > 50 and totals.dropped_at_end > 0
    assert (totals.delivered, totals.dropped) == (3, 97)


def test_a_datagram_that_the_system_will_not_send_is_counted(queue, sink):
    for datagram in (b"a", bytes(65_527), b"b"):  # as long as IPv6 allows, which IPv4 does not
        queue.offer(datagram, time.monotonic())
    pump(queue, 10_000)
    queue.count_the_rest()
    assert received(sink) == [b"a", b"b"] and queue.totals.dropped == queue.totals.dropped_at_output == 1


@pytest.mark.parametrize(
    "text", ["", ":5000", "localhost", "127.0.0.1", "127.0.0.1:", "0:5000", "127.1:5000", "::1:5000", "-1"]
)
def test_an_address_is_never_completed(text):
    with pytest.raises(InputError, match="HOST:PORT in full"):
        address(text)


def test_addresses_that_cannot_work_are_refused(sink):
    assert str(address("localhost:5000")) == str(address("5000")) == "127.0.0.1:5000"
    for text in ("0", "127.0.0.1:65536"):
        with pytest.raises(InputError, match="1 to 65535"):
            address(text)
    for first, second, words in (
        ("5000", "localhost:5000", "different ports"),
        ("5000", "[::ffff:127.0.0.1]:5000", "different ports"),
        ("0.0.0.0:5000", "127.0.0.2:5000", "different ports"),
        ("5000", "0.0.0.0:5001", "names no host"),
        ("239.0.0.1:5000", "5001", "multicast"),
    ):
        with pytest.raises(InputError, match=words):
            udp.check_pair(address(first), address(second))
    with pytest.raises(InputError, match="cannot listen on --udp-in"):
        udp.open_input(udp.Address(socket.AF_INET, sink.getsockname()))
