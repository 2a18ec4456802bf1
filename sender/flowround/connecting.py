"""Makes outgoing TCP connections as bare sockets, which `sendfile` and `splice` need."""

import asyncio
import errno
import os
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from flowround.addresses import Address

# A number of SYN retries that nobody would choose. It means nothing to a connected socket.
NOT_FOR_THE_AGENT = 113


def keep_from_agent(sock: socket.socket) -> None:
    """Has the host's agent leave a connected socket alone, or its flows would count twice."""
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_SYNCNT, NOT_FOR_THE_AGENT)


async def connect(address: Address, timeout_s: float | None = None) -> socket.socket:
    """Connects to the first address of the host that answers, giving each up to `timeout_s`.

    The socket is non-blocking, and has Nagle's delay turned off.
    """
    choices = _literal(address) or await asyncio.get_running_loop().getaddrinfo(
        *address, type=socket.SOCK_STREAM
    )
    failure = OSError(f"{address.host} has no address")
    for family, *_, where in choices:
        sock = socket.socket(family, socket.SOCK_STREAM)
        try:
            await _connect(sock, where, timeout_s)
            return sock
        except BaseException as error:
            sock.close()
            if not isinstance(error, OSError):
                raise
            failure = error
    raise failure


async def wait_until_ready(
    fd: int, timeout_s: float | None = None, *, to_read: bool = False
) -> bool:
    """Waits until a descriptor is writable, or readable. False if the time has run out."""
    loop, outcomes = asyncio.get_running_loop(), asyncio.Queue[bool]()
    (loop.add_reader if to_read else loop.add_writer)(fd, outcomes.put_nowait, True)
    alarm = timeout_s and loop.call_later(timeout_s, outcomes.put_nowait, False)
    try:
        return await outcomes.get()
    finally:
        (loop.remove_reader if to_read else loop.remove_writer)(fd)
        if alarm:
            alarm.cancel()


def push(sock: socket.socket) -> None:
    """Makes TCP send what it holds back after a `sendfile` or `splice` that stopped short.

    Those calls tell TCP that more follows, so it keeps the last part of a segment. Under a low
    TCP_NOTSENT_LOWAT those very bytes keep the socket from being writable, until a timer fires
    200 ms later. Setting TCP_NODELAY, even again, sends them.
    """
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@lru_cache
def _literal(address: Address) -> Sequence[tuple[Any, ...]]:
    """Resolves an IP address without a trip to the resolver's thread. Empty for a name."""
    try:
        return socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        return ()


async def _connect(sock: socket.socket, where: Any, timeout_s: float | None) -> None:
    """Connects `sock`. Unlike `loop.sock_connect`, it does not wait if that succeeds at once."""
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    code = sock.connect_ex(where)
    if code == errno.EINPROGRESS:
        with suppress(OSError):
            sock.getpeername()  # On loopback the handshake is already over.
            return
        is_answered = await wait_until_ready(sock.fileno(), timeout_s)
        code = (
            sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if is_answered else errno.ETIMEDOUT
        )
    if code:
        raise OSError(code, os.strerror(code))
