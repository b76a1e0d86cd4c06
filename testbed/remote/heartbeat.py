"""The client's side of a lease: it returns the node's heartbeats."""

import threading
import weakref
from contextlib import suppress

import zmq

from testbed.remote.sockets import Route


class Heartbeat:
    """Echoes until it is stopped or garbage-collected.

    The echo runs inside libzmq and never takes Python's interpreter lock, so no computation in the
    client, however long, can make it miss a beat.
    """

    def __init__(self, route: Route, lease: str) -> None:
        context = zmq.Context()
        socket = route.dealer(context)
        socket.routing_id = lease.encode()
        socket.connect(str(route.address))
        thread = threading.Thread(target=_echo, args=(socket,), name="heartbeat", daemon=True)
        thread.start()
        self.stop = weakref.finalize(self, _end, context, thread)


def _echo(socket: zmq.Socket) -> None:
    with socket, suppress(zmq.ContextTerminated):
        zmq.proxy(socket, socket)


def _end(context: zmq.Context, thread: threading.Thread) -> None:
    context.term()
    thread.join()
