"""TCP addresses, and which of them stay on this computer."""

import ipaddress
import re
from dataclasses import dataclass

import zmq

from testbed.errors import InputError, RadioError

_FORM = re.compile(r"(?:tcp://)?(\*|\[[0-9a-f:.]+\]|[a-z0-9][\w.-]*):(\*|\d{1,5})", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """A host and a port. Port 0 asks for any free one."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Names are not looked up: one that leads here today may lead elsewhere tomorrow."""
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")


def parse_address(text: str) -> Address:
    """Read ``tcp://HOST:PORT``; the prefix may be left out.

    >>> print(parse_address("localhost:5555"))
    tcp://127.0.0.1:5555
    """
    if not (match := _FORM.fullmatch(text.strip())):
        raise InputError("an address has the form tcp://HOST:PORT, such as tcp://127.0.0.1:5555")
    host, port = match[1], int(match[2].replace("*", "0"))
    if port > 65535:
        raise InputError("a port is at most 65535")
    return Address("127.0.0.1" if host.lower() == "localhost" else host, port)


def bind(socket: zmq.Socket, address: Address) -> Address:
    """Listen on ``address``, and return it with the port that was taken."""
    socket.ipv6 = address.is_ipv6
    try:
        socket.bind(str(address))
    except zmq.ZMQError as error:
        remedy = (
            "stop the program that has this port, or choose another"
            if error.errno == zmq.EADDRINUSE
            else "give an IP address of this computer, or 0.0.0.0 for all of them, and a port above 1023"
        )
        raise RadioError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}: {remedy}") from error
    return Address(address.host, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))
