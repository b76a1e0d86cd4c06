"""Sending and receiving frames without copying them, and a client's way to a node."""

from dataclasses import dataclass
from pathlib import Path

import zmq

from testbed.errors import InputError
from testbed.remote.address import Address, parse_address
from testbed.remote.keys import KeyPair, read_key_pair, read_public_key
from testbed.remote.protocol import MAX_FRAME_BYTES, Frames

# Plain integers: arithmetic on pyzmq's flags takes longer than sending a small frame.
_LAST, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)


def send(socket: zmq.Socket, frames: Frames) -> None:
    """Queue a message, or raise ``zmq.Again``."""
    for frame in frames[:-1]:
        socket.send(frame, _MORE)
    socket.send(frames[-1], _LAST, copy=False)


def receive(socket: zmq.Socket, max_frames: int) -> list[zmq.Frame] | None:
    """The next message. None if it has too many frames, and then the rest stays unread."""
    frames = []
    for _ in range(max_frames):
        frames.append(frame := socket.recv(copy=False))
        if not frame.more:
            return frames
    return None


@dataclass(frozen=True)
class Route:
    """Where a node is; with CURVE, its public key and the client's pair."""

    address: Address
    curve: tuple[bytes, KeyPair] | None

    def dealer(self, context: zmq.Context) -> zmq.Socket:
        """A socket that is ready to connect, and will reconnect by itself."""
        socket = context.socket(zmq.DEALER)
        socket.linger, socket.sndhwm, socket.maxmsgsize = 0, 4, MAX_FRAME_BYTES
        socket.ipv6 = self.address.is_ipv6
        if self.curve:
            socket.curve_serverkey, pair = self.curve
            socket.curve_publickey, socket.curve_secretkey = pair.public, pair.secret
        return socket


def check_route(address: str, node_key: object, secret_key: object) -> Address:
    """Refuse a way to a node that cannot work, or that would leave this computer unencrypted."""
    place = parse_address(address)
    if place.host in ("*", "0.0.0.0", "[::]") or not place.port:
        raise InputError(f"{address} is a pattern to listen on: give the node's own host and port")
    if (node_key is None) != (secret_key is None):
        raise InputError("give both node_key and secret_key, or neither")
    if node_key is None and not place.is_loopback:
        raise InputError(
            f"a node at {address} requires CURVE, as every node beyond loopback does: "
            "make keys with `testbed keys`, and set node_key and secret_key"
        )
    return place


def find_route(address: str, node_key: str | Path | None, secret_key: str | Path | None) -> Route:
    """Check the address and read the key files. Nothing is connected."""
    place = check_route(address, node_key, secret_key)
    if node_key is None or secret_key is None:
        return Route(place, None)
    return Route(place, (read_public_key(Path(node_key)), read_key_pair(Path(secret_key))))
