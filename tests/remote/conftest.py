import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from testbed.remote import Node, RemoteRadio
from testbed.remote.node import listen
from testbed.remote.node_config import load_node_config
from testbed.remote.process import NodeProcess
from tests.remote.parts import SETTINGS, Peer, WatchedRadio


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(tmp_path, stack):
    """Serve a WatchedRadio as "relay" from a thread. The arguments are lines of the config's tables."""

    def start(node="", served="", radio=""):
        path = tmp_path / "node.toml"
        path.write_text(
            f'[node]\nname = "north"\naddress = "tcp://127.0.0.1:0"\n{node}\n'
            f'[node.radios.relay]\n{served}\n[radios.relay]\nbackend = "sim"\n{radio}\n'
        )
        config, watched, done = load_node_config(path), WatchedRadio(), threading.Event()
        listener = stack.enter_context(closing(listen(config)))
        node = stack.enter_context(closing(Node(config, {"relay": watched}, listener)))
        thread = threading.Thread(target=node.serve, args=(done,))
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        watched.calls.clear()
        return SimpleNamespace(address=node.address, node=node, radio=watched)

    return start


@pytest.fixture
def bench(serve):
    return serve()


@pytest.fixture
def connect(stack):
    """A configured client."""

    def open_radio(address, *name, **options):
        radio = stack.enter_context(RemoteRadio(address, *name, **options))
        radio.configure(SETTINGS)
        return radio

    return open_radio


@pytest.fixture
def peer(stack):
    def open_peer(address):
        peer = Peer(address)
        stack.callback(peer.socket.close)
        return peer

    return open_peer


@pytest.fixture
def stuck(stack, bench):
    """Make a call of the bench's radio wait for the event that this returns."""

    def stick(name):
        freed = threading.Event()
        bench.radio.before[name] = freed.wait
        stack.callback(freed.set)
        return freed

    return stick


@pytest.fixture
def spawn(tmp_path, stack):
    """Start a real ``testbed node`` process on a config's text."""

    def start(text):
        (tmp_path / "spawned.toml").write_text(text)
        node = stack.enter_context(closing(NodeProcess(tmp_path / "spawned.toml")))
        node.address = node.ready["address"]
        return node

    return start
