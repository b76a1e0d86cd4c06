"""UDP sockets on loopback, for the programs at the two ends of a stream."""

import socket
from contextlib import contextmanager, suppress


@contextmanager
def listening():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        udp.bind(("127.0.0.1", 0))
        udp.setblocking(False)
        yield udp


def free_port(*other_than):
    with listening() as udp:
        port = udp.getsockname()[1]
    return free_port(*other_than) if port in other_than else port


def received(udp):
    """Return the datagrams that wait in the socket."""
    datagrams = []
    with suppress(BlockingIOError):
        while True:
            datagrams.append(udp.recv(65_535))
    return datagrams
