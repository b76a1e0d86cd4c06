"""A copy of each capture for whoever wants to look, in the form that GNU Radio's ZMQ SUB Source reads."""

import threading

import numpy as np
import zmq

from testbed.radio import Samples
from testbed.remote.address import Address, bind
from testbed.remote.protocol import SAMPLE
from testbed.remote.sockets import send

_QUEUED_CAPTURES = 4  # a reader that falls further behind misses whole captures
_MAX_SUBSCRIPTION_BYTES = 1024


class Watch:
    """A PUB socket. A message is one capture: no header, and the antennas interleaved."""

    def __init__(self, address: Address) -> None:
        self._context = zmq.Context()  # an I/O thread of its own, which replies never wait for
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.maxmsgsize = _QUEUED_CAPTURES, _MAX_SUBSCRIPTION_BYTES
        self._lock = threading.Lock()  # a stuck capture may return while the node closes
        try:
            self.address = bind(self._socket, address)
        except BaseException:
            self.close()
            raise

    def publish(self, samples: Samples) -> None:
        """Never blocks."""
        with self._lock:
            if not self._socket.closed:
                send(self._socket, [np.stack(list(samples), axis=1, dtype=SAMPLE)])

    def close(self) -> None:
        with self._lock:
            self._context.destroy(linger=0)
