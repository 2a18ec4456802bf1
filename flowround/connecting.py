"""An outgoing TCP connection as a bare socket, which `sendfile` and `splice` need."""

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
