"""Radios on other computers, over ZeroMQ: a node serves any ``Radio``, and its client is one."""

from testbed.remote.client import RemoteRadio
from testbed.remote.keys import make_keys
from testbed.remote.node import Node, open_node

__all__ = ["Node", "RemoteRadio", "make_keys", "open_node"]
