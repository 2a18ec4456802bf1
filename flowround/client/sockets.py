"""What the client needs to know about, and set on, the socket that carries a flow."""

import ipaddress
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from flowround.wire import Declaration

if sys.platform == "linux":
    import fcntl
    import termios

UNSENT_LIMIT_BYTES = 32_768


def describe(
    sock: socket.socket, size: int, deadline_s: float | None, label: str | None
) -> Declaration:
    """The declaration of `size` bytes over a connected socket."""
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        raise ValueError("a flow needs an IPv4 or IPv6 socket")
    try:
        local, remote = sock.getsockname(), sock.getpeername()
    except OSError as error:
        raise ValueError(f"connect the socket before declaring its flow ({error})") from error
    return Declaration(
        src=address_on_the_wire(local[0]),
        dst=address_on_the_wire(remote[0]),
        src_port=local[1],
        dst_port=remote[1],
        protocol="udp" if sock.type == socket.SOCK_DGRAM else "tcp",
        size=size,
        deadline_s=deadline_s,
        label=label,
    )


def address_on_the_wire(text: str) -> str:
    """Drops an IPv6 scope, and unwraps the IPv4 address that a dual-stack socket reports."""
    if ":" not in text:
        return text
    address = ipaddress.IPv6Address(text.partition("%")[0])
    return str(address.ipv4_mapped or address)


def unacknowledged_bytes(sock: socket.socket) -> int:
    """Bytes that the kernel still holds for the socket, or 0 where it will not say."""
    if sys.platform != "linux" or sock.type != socket.SOCK_STREAM or sock.fileno() < 0:
        return 0
    answer = fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, b"\0\0\0\0")
    return int(struct.unpack("i", answer)[0])


@contextmanager
def tuned_for_grants(sock: socket.socket) -> Iterator[None]:
    """Makes written bytes leave at once, and keeps few of them unsent.

    Nagle's algorithm would hold back the end of each grant. And bytes that piled up while the
    controller was away would run far past the grants once it is back.
    """
    if sock.type != socket.SOCK_STREAM:
        yield
        return
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if sys.platform != "linux":
        yield
        return
    before = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_LIMIT_BYTES)
    try:
        yield
    finally:
        if sock.fileno() >= 0:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, before)
