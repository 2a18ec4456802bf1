"""Turns what a program says about a flow into a declaration that the controller can read.

Flows share a connection, so one value that could not be sent would cost them all their schedule.
Each is therefore converted here, or else refused here, in the caller's own thread.
"""

import operator
import os
import socket
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from flowround.addresses import address_on_the_wire
from flowround.wire import MAX_CGROUP_LENGTH, MAX_LABEL_LENGTH, Declaration, checked


def declaration_of(**given: Any) -> Declaration:
    """Takes the fields of a `Declaration`, and converts each to that field's type."""
    fields = {
        name: CONVERSIONS[name](value)
        for name, value in given.items()
        if value is not None or name in ("src", "dst", "size")
    }
    # A flow of no bytes is checked like any other, and never sent.
    declaration = checked(Declaration(**dict[str, Any](fields, size=fields["size"] or 1)))
    return replace(declaration, size=fields["size"], cgroup=_own_cgroup())


def declaration_on(sock: socket.socket, **given: Any) -> Declaration:
    """The same, with the addresses, ports and protocol of a connected socket."""
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        raise ValueError("a flow needs an IPv4 or IPv6 socket")
    try:
        (src, src_port), (dst, dst_port) = sock.getsockname()[:2], sock.getpeername()[:2]
    except OSError as error:
        raise ValueError(f"connect the socket before declaring its flow ({error})") from error
    hosts = {"src": address_on_the_wire(src), "dst": address_on_the_wire(dst)}
    protocol = "udp" if sock.type == socket.SOCK_DGRAM else "tcp"
    return declaration_of(**hosts, src_port=src_port, dst_port=dst_port, protocol=protocol, **given)


@cache
def _own_cgroup() -> str | None:
    try:
        lines = Path("/proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return None
    return next((line[3:][:MAX_CGROUP_LENGTH] for line in lines if line.startswith("0::")), None)


def _text(value: object) -> str:
    """Any value as text. What is not valid UTF-8, such as a Latin-1 file name, is escaped."""
    text = os.fsdecode(value) if isinstance(value, bytes | os.PathLike) else str(value)
    if text.isascii() or len(text) > MAX_LABEL_LENGTH:  # A text that is too long will be refused.
        return text
    try:
        text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        text = text.encode(errors="backslashreplace").decode()
    return text[:MAX_LABEL_LENGTH]


CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("src", "dst", "protocol", "label", "group"), _text),
    **dict.fromkeys(("size", "src_port", "dst_port"), lambda value: int(operator.index(value))),
    **dict.fromkeys(("deadline_s", "weight"), float),
}
