"""The radio contract, through a ``testbed node`` process. Each test is a new owner of the same node."""

from contextlib import closing

import pytest

from testbed.remote import RemoteRadio, make_keys
from testbed.remote.process import NodeProcess
from tests.contract.suite import RadioContract, looped_config

NODE = """
[node]
address = "tcp://127.0.0.1:0"
secret_key = "node.key_secret"
client_keys = ["client.key"]
[node.radios.relay]
max_tx_gain_db = 0
"""


class ThroughANode(RadioContract):
    @pytest.fixture(scope="class")
    @classmethod
    def node(cls, tmp_path_factory):
        folder = tmp_path_factory.mktemp("node")
        make_keys(folder)
        (folder / "node.toml").write_text(looped_config(cls.backend, 2) + NODE)
        with closing(NodeProcess(folder / "node.toml")) as node:
            yield node.ready["address"], folder

    @pytest.fixture
    def radio(self, node):
        address, folder = node
        keys = {"node_key": folder / "node.key", "secret_key": folder / "client.key_secret"}
        with RemoteRadio(address, **keys, timeout_s=60) as radio:
            yield radio


class TestSimulatedRadio(ThroughANode):
    backend = "sim"


@pytest.mark.usefixtures("libiio")
class TestEmulatedPluto(ThroughANode):
    backend = "emulated-pluto"
