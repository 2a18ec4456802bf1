"""Addresses as people write them: HOST, HOST:PORT or [IPV6]:PORT."""

import ipaddress
import re
from typing import NamedTuple

from flowround.wire import MAX_LABEL_LENGTH
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted

_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[\w.-]+))(?::(?P<port>[0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, default_port: int, *, lowest_port: int = 1) -> Address:
    written = text.strip()
    parts = _HOST_AND_PORT.fullmatch(f"[{written}]" if is_ipv6(written) else written)
    if not parts or not (is_ipv6(parts["ipv6"]) if parts["ipv6"] else is_name(parts["host"])):
        raise InputError(
            f"{quoted(text)} is no address: write it like 10.0.0.2:9000 or [fd00::2]:9000"
        )
    if parts["port"] and not lowest_port <= int(parts["port"]) < 65_536:
        raise InputError(f"the port of {quoted(text)} must be from {lowest_port} to 65535")
    return Address(parts["ipv6"] or parts["host"], int(parts["port"] or default_port))


def is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


def is_name(text: str) -> bool:
    """Whether the resolver can be asked for it. An IPv4 address passes too."""
    try:
        return len(text.encode("idna")) <= MAX_LABEL_LENGTH
    except UnicodeError:
        return False
