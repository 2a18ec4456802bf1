"""Connects bare TCP sockets, which `sendfile` and `splice` need, and waits for room in them."""

import asyncio
import errno
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from flowround.addresses import Address

# A number of SYN retries that nobody would choose. It means nothing to a connected socket.
NOT_FOR_THE_AGENT = 113


def keep_from_agent(sock: socket.socket) -> None:
    """Tells the host's agent to leave a connected socket alone, so no flow is declared twice."""
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_SYNCNT, NOT_FOR_THE_AGENT)


async def connect(address: Address, timeout_s: float | None = None) -> socket.socket:
    """Connects to the first address of the host that answers, giving each up to `timeout_s`.

    The socket is non-blocking, and has Nagle's delay turned off.
    """
    try:
        choices = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:  # Only a name needs the trip to the resolver's thread.
        choices = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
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


async def wait_until_writable(
    fd: int, timeout_s: float | None = None, write: Callable[[], bool] = lambda: False
) -> bool:
    """Waits until a descriptor is writable. Returns False if the time runs out first.

    `write` is then called, and the wait goes on for as long as it returns True. At a gigabit that
    is 500 times a second, so the loop calls it directly, and no task is woken.
    """
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[bool] = loop.create_future()

    def wake(is_writable: bool) -> None:
        try:
            if not outcome.done() and not (is_writable and write()):
                outcome.set_result(is_writable)
        except Exception as error:
            outcome.set_exception(error)

    loop.add_writer(fd, wake, True)
    alarm = timeout_s and loop.call_later(timeout_s, wake, False)
    try:
        return await outcome
    finally:
        loop.remove_writer(fd)
        if alarm:
            alarm.cancel()


def push(sock: socket.socket) -> None:
    """Makes TCP send what it holds back after a `sendfile` or `splice` that stopped short.

    Those calls tell TCP that more follows, so it keeps the last part of a segment. Under a low
    TCP_NOTSENT_LOWAT those very bytes keep the socket from being writable, until a timer fires
    200 ms later. Setting TCP_NODELAY, even again, sends them.
    """
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def _connect(sock: socket.socket, where: Any, timeout_s: float | None) -> None:
    """Connects `sock`. Unlike `loop.sock_connect`, it does not wait if that succeeds at once."""
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    code = sock.connect_ex(where)
    if code == errno.EINPROGRESS:
        with suppress(OSError):
            sock.getpeername()  # On loopback the handshake is already over.
            return
        if not await wait_until_writable(sock.fileno(), timeout_s):
            raise OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT))
        code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    if code:
        raise OSError(code, os.strerror(code))
