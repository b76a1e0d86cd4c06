"""A node process that is sent nonsense keeps serving its owner, in bounded memory."""

import json
import random
import socket
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest

from testbed.remote.process import NodeProcess
from testbed.remote.protocol import MAX_FRAME_BYTES
from tests.remote.parts import SETTINGS, TONE, wait_until

LIMIT_MB = 256
CONFIG = f"""
[node]
address = "tcp://127.0.0.1:0"
memory_limit_mb = {LIMIT_MB}
[radios]
relay = {{ backend = "sim", tx_antennas = 2 }}
spare = {{ backend = "sim", tx_antennas = 2 }}
[simulation.links]
rr = {{ snr_db = 60, real = [[1, 0]] }}
"""
ODD = [
    None,
    True,
    -1,
    0,
    3,
    1.5,
    1e308,
    10**40,
    "",
    "stop",
    "é\x00",
    "x" * 500,
    [],
    [2, 2],
    [[]],
    {},
    {"a": 1},
]


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    path = tmp_path_factory.mktemp("node") / "node.toml"
    path.write_text(CONFIG)
    with closing(NodeProcess(path)) as node:
        node.address, node.port = node.ready["address"], int(node.ready["address"].rpartition(":")[2])
        yield node


@pytest.fixture(autouse=True)
def bystander(node, connect):
    """An owner who is on the air before each test, and must still be after it."""
    radio = connect(node.address, "relay")
    radio.transmit(TONE)
    before = np.abs(radio.capture(64).samples).mean()
    yield
    assert np.abs(radio.capture(64).samples).mean() == pytest.approx(before, rel=0.01)


def used_mb(node):
    return psutil.Process(node.process.pid).memory_info().rss >> 20


def greeted(node):
    """A connection that has finished ZeroMQ's handshake, for bytes that no ZeroMQ socket would send."""
    line = socket.create_connection(("127.0.0.1", node.port), timeout=30)
    line.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x00NULL" + bytes(48))
    answer = b""
    while b"ROUTER" not in answer:
        answer += line.recv(4096)
    line.sendall(b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER")
    return line


def wait_for_hang_up(line):
    with suppress(ConnectionError):
        while line.recv(4096):
            pass


def spoiled(rng, frames):
    header = json.loads(frames[0])
    match rng.randrange(5):
        case 0:
            return [rng.randbytes(rng.randrange(200)) for _ in range(rng.randint(1, 5))]
        case 1:
            return [frames[0][: rng.randrange(len(frames[0]))], *frames[1:]]
        case 2:
            return [frames[0], rng.randbytes(rng.choice([0, 7, TONE.nbytes]))]
        case 3:
            del header[rng.choice(list(header))]
        case _:
            table = header.get("settings", header)
            table[rng.choice([key for key in table if key != "id"])] = rng.choice(ODD)
    return [json.dumps(header).encode(), *frames[1:]]


def test_seeded_random_messages_each_get_an_answer(node, peer):
    rng, owner, kinds = random.Random(6), peer(node.address).own("spare"), []
    valid = [
        owner.tone,
        lambda: owner.message("configure", settings=vars(SETTINGS)),
        lambda: owner.message("capture", count=16),
        lambda: owner.message("open", radio="relay", owner="a peer", nonce="b" * 32),
        lambda: owner.message("describe"),
    ]
    before_mb = used_mb(node)
    for _ in range(3000):
        reply = owner.exchange(spoiled(rng, rng.choice(valid)()))
        kinds.append(reply.get("error", {}).get("kind"))
        assert reply.get("settings", {}).get("tx_gain_db", -30) <= -30
    assert {"protocol", "version", "input"} <= set(kinds)
    assert "internal" not in kinds
    assert used_mb(node) - before_mb < 5
    assert "error" not in owner.ask("close")


def test_bytes_that_are_not_zeromq(node):
    rng = random.Random(7)
    for payload in [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", *(rng.randbytes(3000) for _ in range(50))]:
        with socket.create_connection(("127.0.0.1", node.port)) as line:
            line.sendall(payload)
        with greeted(node) as line:
            line.sendall(payload)


def test_an_oversized_frame_is_cut_off_before_it_is_sent(node):
    with greeted(node) as line:
        line.sendall(b"\x02" + (MAX_FRAME_BYTES + 1).to_bytes(8))
        wait_for_hang_up(line)


def test_a_message_of_very_many_frames(node):
    with greeted(node) as line:
        line.sendall(b"\x01\x00" * 100_000 + b"\x00\x00")
        wait_for_hang_up(line)


@pytest.mark.parametrize(
    "piece", [b"\x03" + (1 << 20).to_bytes(8) + bytes(1 << 20), b"\x01\x00" * 20_000], ids=["large", "empty"]
)
def test_a_message_that_never_ends(node, piece):
    for _ in range(3):
        with greeted(node) as line, pytest.raises(ConnectionError):
            while used_mb(node) < 3 * LIMIT_MB:
                line.sendall(piece)
        wait_until(lambda: used_mb(node) < LIMIT_MB and _listens(node))


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_NOFILE"), reason="needs Linux's prlimit")
def test_more_connections_than_the_node_may_hold(node, stack):
    process = psutil.Process(node.process.pid)
    before = process.rlimit(psutil.RLIMIT_NOFILE)
    process.rlimit(psutil.RLIMIT_NOFILE, (process.num_fds() + 20, before[1]))
    stack.callback(process.rlimit, psutil.RLIMIT_NOFILE, before)
    first = stack.enter_context(greeted(node))
    with suppress(ConnectionError):
        for _ in range(30):
            stack.enter_context(socket.create_connection(("127.0.0.1", node.port)))
    wait_for_hang_up(first)


def test_a_peer_that_asks_and_never_reads(node, peer):
    flooder, before_mb = peer(node.address), used_mb(node)
    for _ in range(600):
        flooder.socket.send_multipart([b"{}", bytes(1 << 19)])
        assert used_mb(node) - before_mb < 40
    assert peer(node.address).ask("describe")["radios"] == ["relay", "spare"]


def _listens(node):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", node.port))
