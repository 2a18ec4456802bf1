"""The ways in which an asyncio program's bytes reach its connection, other than a bare socket.

A flow must write where the program would. Bytes written to the socket beneath a TLS layer would go
in clear text, and beneath a transport they would overtake what is in its buffer. So each such
layer is an `Outlet`, which takes a piece at a time and says when the socket has room for the next.
"""

import asyncio
import os
import select
import socket
import ssl
from contextlib import suppress
from typing import NamedTuple, cast

from flowround.connecting import wait_until_writable

# While waiting for room, check this often whether the program has closed the transport.
CLOSED_POLL_S = 0.1
BUFFERED_POLL_S = 0.001

# What a flow can be declared on.
Carrier = socket.socket | asyncio.StreamWriter | asyncio.WriteTransport


class TlsSocketOutlet(NamedTuple):
    """An `ssl.SSLSocket` that does not block. OpenSSL must be given a piece until it has it all."""

    sock: ssl.SSLSocket

    async def wait_for_room(self) -> None:
        while not await _has_room(self.sock):
            pass

    async def write(self, piece: memoryview) -> None:
        while piece:
            try:
                piece = piece[self.sock.send(piece) :]
            except ssl.SSLWantWriteError:
                await self.wait_for_room()
            except ssl.SSLWantReadError:  # A handshake is under way.
                await asyncio.sleep(BUFFERED_POLL_S)


class TransportOutlet(NamedTuple):
    """An asyncio transport, with or without TLS.

    Its own flow control lets hundreds of kilobytes gather above the socket, and they would go on
    leaving after the flow was preempted. So this waits for room in the socket itself.
    """

    transport: asyncio.WriteTransport
    sock: socket.socket

    async def wait_for_room(self) -> None:
        while True:
            self._require_open()
            if await _has_room(self.sock):
                self._require_open()
                if not self.transport.get_write_buffer_size():
                    return
                await asyncio.sleep(BUFFERED_POLL_S)

    async def write(self, piece: memoryview) -> None:
        self._require_open()
        self.transport.write(bytes(piece))  # A copy, since a transport may keep what it is given.
        await asyncio.sleep(0)  # A write that fails closes the transport on the loop's next pass.
        self._require_open()

    def _require_open(self) -> None:
        if self.transport.is_closing():
            raise ConnectionResetError("the connection was closed before the flow's end")


Outlet = TlsSocketOutlet | TransportOutlet


def socket_of(carrier: Carrier) -> socket.socket:
    """The socket whose addresses a flow declares, and whose options it sets."""
    if not hasattr(carrier, "get_extra_info"):
        return carrier
    if (sock := carrier.get_extra_info("socket")) is None:
        raise ValueError("a flow needs an open IPv4 or IPv6 connection")
    return cast(socket.socket, sock)


def buffered_bytes(carrier: Carrier | None) -> int:
    """What a stream or a transport has taken, and not yet passed to its socket."""
    transport = cast(asyncio.WriteTransport, getattr(carrier, "transport", carrier))
    with suppress(AttributeError):  # A bare socket has no buffer, nor has a closed TLS transport.
        return transport.get_write_buffer_size()
    return 0


def outlet_of(carrier: Carrier) -> Outlet | None:
    """The layer to write to, or None for a bare socket. It must be called on the event loop, and
    for each write, since a stream may have begun TLS since the last."""
    if isinstance(carrier, ssl.SSLSocket):
        return TlsSocketOutlet(carrier)
    if (sock := socket_of(carrier)) is not carrier:
        transport = cast(asyncio.WriteTransport, getattr(carrier, "transport", carrier))
        return TransportOutlet(transport, sock)
    try:
        # An event loop refuses this for a descriptor that one of its transports uses.
        with suppress(NotImplementedError):
            asyncio.get_running_loop().remove_writer(sock.fileno())
    except RuntimeError:
        raise TypeError(
            "this socket belongs to an asyncio stream, and writing to it would bypass that "
            "stream's buffer and TLS: declare the flow on the StreamWriter or the transport"
        ) from None
    return None


async def _has_room(sock: socket.socket) -> bool:
    """Waits a short while for a socket to be writable, and says whether it is."""
    poll = select.poll()
    poll.register(sock.fileno(), select.POLLOUT)
    if poll.poll(0):
        return True
    # The loop lets only one party watch a descriptor, and the program may be that one.
    twin = os.dup(sock.fileno())
    try:
        await wait_until_writable(twin, CLOSED_POLL_S)
    finally:
        os.close(twin)
    return bool(poll.poll(0))
