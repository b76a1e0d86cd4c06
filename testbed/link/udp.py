"""The two UDP sockets of a stream: their addresses, and what the system knows of each datagram."""

import ipaddress
import re
import socket
import struct
import sys
import time
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from testbed.errors import InputError

LONGEST_DATAGRAM = 65_535
_BUFFER_BYTES = 1 << 22  # asked of the system, which may grant less: 0.3 s at 100 Mbit/s
_LINUX = sys.platform == "linux"
_SO_TIMESTAMP, _SO_MEMINFO = 29, 55  # Linux's numbers, which Python does not name
_TIMEVAL, _MEMINFO = struct.Struct("ll"), struct.Struct("9I")  # the last of the nine counts the drops
_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^\s:/\[\]]+)):)?(?P<port>[0-9]{1,5})")


class Address(NamedTuple):
    """A resolved UDP address."""

    family: socket.AddressFamily
    place: tuple[Any, ...]  # as the socket's calls take it: the host's number, and then the port

    def __str__(self) -> str:
        host, port = self.place[:2]
        return f"[{host}]:{port}" if self.family == socket.AF_INET6 else f"{host}:{port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        """The host's number. An IPv4 address that is written as IPv6 is given as IPv4."""
        ip = ipaddress.ip_address(self.place[0])
        return getattr(ip, "ipv4_mapped", None) or ip


def parse_address(text: str | int, option: str) -> Address:
    """Resolve ``HOST:PORT``, or a bare port on loopback. ``option`` names it in errors.

    >>> str(parse_address(5000, "--udp-in")), str(parse_address("[::1]:5000", "--udp-in"))
    ('127.0.0.1:5000', '[::1]:5000')
    """
    match = _ADDRESS.fullmatch(str(text))
    host = (match["ipv6"] or match["host"] or "127.0.0.1") if match else ""
    if not match or _is_shorthand(host):
        raise InputError(
            f"{option} {text}: expected HOST:PORT in full, such as 127.0.0.1:5000 or [::1]:5000, "
            "or a bare port for loopback"
        )
    if not 0 < int(match["port"]) < 65_536:
        raise InputError(f"{option} {text}: a port is a number from 1 to 65535")
    try:
        found = socket.getaddrinfo(host, int(match["port"]), type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{option} {text}: cannot find the host {host}: {error}") from error
    # Most programs take "localhost" for IPv4.
    family, *_, place = min(found, key=lambda each: each[0] != socket.AF_INET)
    return Address(family, place)


def _is_shorthand(host: str) -> bool:
    """Whether the system would complete the host, as it makes "0" every interface and "10.1" 10.0.0.1."""
    try:
        return socket.inet_ntoa(socket.inet_aton(host)) != host
    except (OSError, ValueError):
        return False


def check_pair(udp_in: Address, udp_out: Address) -> None:
    """Refuse addresses between which no datagram can pass, or between which each would circle for ever."""
    if udp_in.ip.is_multicast:
        raise InputError(f"--udp-in {udp_in} is a multicast group: give an address of this computer")
    if udp_out.ip.is_unspecified:
        raise InputError(f"--udp-out {udp_out} names no host: give the receiving program's address")
    same_host = udp_in.ip == udp_out.ip or (udp_in.ip.is_unspecified and _is_local(udp_out))
    if same_host and udp_in.place[1] == udp_out.place[1]:
        raise InputError(
            f"--udp-in {udp_in} would receive what --udp-out {udp_out} sends: give them different ports"
        )


def _is_local(address: Address) -> bool:
    with suppress(OSError), socket.socket(address.family, socket.SOCK_DGRAM) as probe:
        probe.bind((address.place[0], 0, *address.place[2:]))
        return True
    return False


def open_input(address: Address) -> socket.socket:
    """Bind a socket that never waits, and that stamps each datagram's arrival if the system can."""
    with ExitStack() as failing:
        try:
            udp = failing.enter_context(socket.socket(address.family, socket.SOCK_DGRAM))
            udp.bind(address.place)
        except OSError as error:
            raise InputError(
                f"cannot listen on --udp-in {address}: {error.strerror}. "
                "Give a free port, and an address of this computer"
            ) from error
        _enlarge(udp, socket.SO_RCVBUF)
        if _LINUX:
            with suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        udp.setblocking(False)
        failing.pop_all()
    return udp


def open_output(address: Address) -> socket.socket:
    """Open a socket that never waits. It is not connected, so that an absent listener causes no error."""
    try:
        with socket.socket(address.family, socket.SOCK_DGRAM) as probe:
            probe.connect(address.place)  # sends nothing, but fails without a route
        udp = socket.socket(address.family, socket.SOCK_DGRAM)
    except OSError as error:
        raise InputError(f"cannot send to --udp-out {address}: {error.strerror}") from error
    _enlarge(udp, socket.SO_SNDBUF)
    udp.setblocking(False)
    return udp


def _enlarge(udp: socket.socket, buffer: int) -> None:
    with suppress(OSError):  # Linux grants what it can, and macOS refuses too much
        udp.setsockopt(socket.SOL_SOCKET, buffer, _BUFFER_BYTES)


def receive(udp: socket.socket) -> tuple[bytes, float]:
    """Return a datagram and its arrival on ``time.monotonic``'s clock, or raise ``BlockingIOError``."""
    if not _LINUX:
        return udp.recv(LONGEST_DATAGRAM), time.monotonic()
    data, stamps, _, _ = udp.recvmsg(LONGEST_DATAGRAM, socket.CMSG_SPACE(_TIMEVAL.size))
    waited_s = 0.0
    for *_, stamp in stamps:
        seconds, microseconds = _TIMEVAL.unpack(stamp)
        waited_s = max(0.0, time.time() - seconds - 1e-6 * microseconds)
    return data, time.monotonic() - waited_s


def socket_drops(udp: socket.socket) -> int | None:
    """Return how many datagrams the socket's full buffer has dropped, or None if the system does not tell."""
    if _LINUX:
        with suppress(OSError, struct.error):
            return int(_MEMINFO.unpack(udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
    return None
