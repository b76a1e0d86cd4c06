"""Captures through a node beside bare pyzmq on the same bytes, with and without CURVE.

    python benchmarks/remote_throughput.py [--seconds S]

The node's radio returns stored samples, so only the transport is timed. The rival is a REP socket that
answers each request with the same array, copied neither on sending nor on receiving. Each server is a
process of its own on loopback. The two take turns, and the ratio is the median over the turns.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
import zmq

from sim_backend import Hardware, Medium, SimulatedRadio
from testbed.arrays import complex_normal
from testbed.radio import Capture, Settings
from testbed.remote import Node, RemoteRadio, make_keys
from testbed.remote.keys import read_key_pair
from testbed.remote.node import listen
from testbed.remote.node_config import load_node_config

ANTENNAS = 2
COUNTS = (2048, 1 << 14, 1 << 16, 1 << 18, 1 << 20)
SETTINGS = Settings(2.4e9, 4e6, 4e6, -30, 0)
TURNS = 15
NODE = """
[radios.stored]
backend = "sim"
rx_antennas = 2
[node]
address = "tcp://127.0.0.1:0"
"""
KEYS = """secret_key = "node.key_secret"\nclient_keys = ["client.key"]"""


@cache
def stored(count):
    return complex_normal(np.random.default_rng(count), (ANTENNAS, count)).astype(np.complex64)


class StoredRadio(SimulatedRadio):
    def capture(self, count):
        return Capture(stored(count), SETTINGS, clipped=False)


def serve_node(folder, curve, announce):
    (folder / "node.toml").write_text(NODE + (KEYS if curve else ""))
    config = load_node_config(folder / "node.toml")
    radio = StoredRadio("stored", Medium({}), Hardware(rx_antennas=ANTENNAS), np.random.default_rng(0))
    node = Node(config, {"stored": radio}, listen(config))
    announce.send(node.address)
    node.serve()


def serve_bare(folder, curve, announce):
    socket = zmq.Context().socket(zmq.REP)
    if curve:
        socket.curve_server, socket.curve_secretkey = True, read_key_pair(folder / "node.key_secret").secret
    announce.send(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
    while True:
        socket.send(stored(int(socket.recv())), copy=False)


@contextmanager
def server(serve, folder, curve):
    spawn = multiprocessing.get_context("spawn")
    address, announce = spawn.Pipe(duplex=False)
    process = spawn.Process(target=serve, args=(folder, curve, announce), daemon=True)
    process.start()
    announce.close()
    try:
        yield address.recv()
    finally:
        process.kill()
        process.join()


@contextmanager
def rivals(folder, curve):
    """Two ways to get a capture of a given length: through a node, and bare."""
    with ExitStack() as stack:
        keys = {"node_key": folder / "node.key", "secret_key": folder / "client.key_secret"} if curve else {}
        address = stack.enter_context(server(serve_node, folder, curve))
        radio = stack.enter_context(RemoteRadio(address, **keys))
        radio.configure(SETTINGS)
        socket = stack.enter_context(closing(zmq.Context.instance().socket(zmq.REQ)))
        if curve:
            pair = read_key_pair(keys["secret_key"])
            socket.curve_serverkey = read_key_pair(folder / "node.key_secret").public
            socket.curve_publickey, socket.curve_secretkey = pair.public, pair.secret
        socket.connect(stack.enter_context(server(serve_bare, folder, curve)))

        def bare(count):
            socket.send(b"%d" % count)
            return np.frombuffer(socket.recv(copy=False), np.complex64).reshape(ANTENNAS, count)

        yield (lambda count: radio.capture(count).samples), bare


def seconds_a_call(call, duration_s):
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < duration_s:
        call()
        calls += 1
    return elapsed / calls


def compare(ways, count, turn_s):
    for way in ways:
        np.testing.assert_array_equal(way(count), stored(count))
    turns = [[seconds_a_call(partial(way, count), turn_s) for way in ways] for _ in range(TURNS)]
    node_s, bare_s = np.median(turns, axis=0)
    ratio = statistics.median(bare / node for node, bare in turns)
    size_mb = stored(count).nbytes / 1e6
    speeds = f"{size_mb / node_s:,.0f} | {size_mb / bare_s:,.0f}"
    return f"{count:,} | {1e3 * size_mb:,.0f} | {1e3 * node_s:.2f} | {speeds} | {ratio:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=3.0, help="for each row")
    turn_s = parser.parse_args().seconds / TURNS / 2
    print(f"pyzmq {zmq.__version__}, libzmq {zmq.zmq_version()}, {ANTENNAS} antennas\n")
    print("| CURVE | Samples | Size (kB) | Node (ms) | Node (MB/s) | Bare (MB/s) | Ratio |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        make_keys(folder)
        for curve in (False, True):
            with rivals(Path(folder), curve) as ways:
                for count in COUNTS:
                    print(f"| {'yes' if curve else 'no'} | {compare(ways, count, turn_s)} |")


if __name__ == "__main__":
    main()
