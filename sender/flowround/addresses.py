"""Addresses as people write them (HOST, HOST:PORT or [IPV6]:PORT), and listening on one."""

import ipaddress
import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from flowround.errors import FlowroundError, InputError
from flowround.printable import quoted

MAX_PORT = 65_535
MAX_HOST_LENGTH = 200
_NO_PORT = -1
_HOST_AND_PORT = re.compile(
    r"(?:\[(?P<literal>[^\]]+)\]|(?P<name>[\w.-]*))(?::(?P<port>[0-9]{1,20}))?"
)


class Address(NamedTuple):
    """A host, by name or number, and a port. It prints as a user would write it."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, default_port: int, *, lowest_port: int = 1) -> Address:
    """Reads the address of something to connect to. The host is needed, and the port is not."""
    address = _split(text, _NO_PORT)
    if address is None or not address.host:
        raise InputError(
            f"{quoted(text)} is no address: write it like 10.0.0.2:9000 or [fd00::2]:9000"
        )
    if address.port == _NO_PORT:
        return Address(address.host, default_port)
    if not lowest_port <= address.port <= MAX_PORT:
        raise InputError(f"the port of {quoted(text)} must be from {lowest_port} to {MAX_PORT}")
    return address


def parse_listen_address(text: str, default: Address) -> Address:
    """Reads where the controller listens. Either half may be left out, as in `:6653` or `6653`."""
    address = _split(f":{text}" if text.isdecimal() else text, default.port)
    is_mistyped = address and re.fullmatch("[0-9.]+", address.host) and not ip_or_none(address.host)
    if address is None or address.port > MAX_PORT or is_mistyped:
        raise InputError(
            f"{quoted(text)} is not HOST:PORT: write it like "
            f'"0.0.0.0:{default.port}" or "[::1]:{default.port}"'
        )
    return Address(address.host or default.host, address.port)


def parse_subnet(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise InputError(f"{quoted(text)} is not a subnet: write it like 10.0.0.0/24") from None


def host_of(text: str) -> str:
    """The host in an HTTP `Host` header, or "" if it has none that can be read."""
    address = _split(text, _NO_PORT)
    return address.host if address else ""


def is_loopback(host: str) -> bool:
    """Whether `host` is certain to be this machine alone.

    Names other than `localhost` are not resolved, since their owner may point them anywhere.
    """
    address = ip_or_none(host.strip("[]"))
    if address is None:
        return host.lower() == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def address_on_the_wire(host: str) -> str:
    """Drops an IPv6 scope, and unwraps the IPv4 address that a dual-stack socket reports."""
    if ":" not in host:
        return host
    address = ipaddress.IPv6Address(host.partition("%")[0])
    return str(address.ipv4_mapped or address)


def routes_to(address: Address) -> Iterator[tuple[str, str]]:
    """Our IP address and the peer's, for each way to connect there. Nothing is sent."""
    with suppress(socket.gaierror):
        for family, kind, _, _, where in socket.getaddrinfo(*address, type=socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(where)
                here, there = probe.getsockname()[0], probe.getpeername()[0]
                yield address_on_the_wire(here), address_on_the_wire(there)


def listen_on(address: Address, option: str, backlog: int = 1024) -> socket.socket:
    """A listening TCP socket. `[::]` also takes IPv4, and a name that has both prefers IPv4.

    A failure names the `option` with which the user can choose another address.
    """
    try:
        choices = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        family, *_, where = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        both = where[0] == "::"
        return socket.create_server(where, family=family, backlog=backlog, dualstack_ipv6=both)
    except OSError as error:
        cure = f"choose a free port of this machine with {option}"
        raise FlowroundError(f"cannot listen on {address} ({cause_of(error)}): {cure}") from None


def cause_of(error: OSError) -> str:
    """Why a call failed, for a message: the system's words, without what Python adds to them."""
    if reason := getattr(error, "reason", None):  # A TLS error, whose number is not an errno.
        return str(reason).replace("_", " ").lower()
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error)


def _split(text: str, default_port: int) -> Address | None:
    written = text.strip()
    if ip_or_none(written):
        return Address(written, default_port)
    parts = _HOST_AND_PORT.fullmatch(written)
    if not parts:
        return None
    literal, name = parts["literal"], parts["name"]
    if not (ip_or_none(literal) if literal else _can_be_resolved(name)):
        return None
    return Address(literal or name, int(parts["port"] or default_port))


def ip_or_none(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None


def _can_be_resolved(name: str) -> bool:
    try:
        return len(name.encode("idna")) <= MAX_HOST_LENGTH
    except UnicodeError:
        return False
