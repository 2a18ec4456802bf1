"""TCP connections as bare sockets, which `sendfile` and `splice` need."""

import asyncio
import socket

from flowround.addresses import Address


async def connect(address: Address) -> socket.socket:
    """Tries each address of the host in turn. The socket is non-blocking, and has no delay."""
    loop = asyncio.get_running_loop()
    try:
        # An IP address needs no resolver, and so no trip to the thread that runs it.
        choices = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        choices = await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
    failure = OSError(f"{address.host} has no address")
    for family, *_, where in choices:
        try:
            return await _connect_to(family, where)
        except OSError as error:
            failure = error
    raise failure


def push(sock: socket.socket) -> None:
    """Call this when `sendfile` or `splice` has stopped short.

    They tell TCP that more follows, so it holds back the last part of a segment. Under a low
    TCP_NOTSENT_LOWAT those very bytes keep the socket from being writable, until a timer fires
    200 ms later. Setting TCP_NODELAY, even again, sends them.
    """
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def _connect_to(family: int, where: tuple[object, ...]) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(sock, where)
    except BaseException:
        sock.close()
        raise
    return sock
