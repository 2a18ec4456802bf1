"""Sockets that are read, written and spliced without blocking, and the pipes between them."""

import asyncio
import fcntl
import os
import select
import socket
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from flowround.connecting import push

T = TypeVar("T")

PIPE_BYTES = 2**18
SPARE_PIPES = 16
EVERY_EDGE = select.EPOLLIN | select.EPOLLOUT | select.EPOLLET
RESET_ON_CLOSE, FLUSH_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)


class Pipe(NamedTuple):
    """The way from one socket to another inside the kernel: `splice` needs a pipe at one end."""

    outlet: int
    inlet: int


class Pipes:
    """Lends pipes. A connection has one only while bytes are in it, so an idle one costs none."""

    def __init__(self) -> None:
        self._spare: list[Pipe] = []

    def take(self) -> Pipe | None:
        """An empty pipe of full size, or None while the system will not give one.

        Past a user's quota of pipe memory, a pipe stays at 8 kB. Copying is faster than that.
        """
        if self._spare:
            return self._spare.pop()
        pipe = None
        try:
            pipe = Pipe(*os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC))
            fcntl.fcntl(pipe.inlet, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        except OSError:
            if pipe:
                self.give_back(pipe, reusable=False)
            return None
        return pipe

    def give_back(self, pipe: Pipe, *, reusable: bool) -> None:
        if reusable and len(self._spare) < SPARE_PIPES:
            self._spare.append(pipe)
        else:
            os.close(pipe.outlet)
            os.close(pipe.inlet)


class Poller:
    """Watches each socket for its whole life, edge-triggered.

    The event loop's own readers must be added and removed for each wait, and would miss a reset
    that comes while nobody reads, as when a flow is held.
    """

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._peers: dict[int, Peer] = {}
        asyncio.get_running_loop().add_reader(self._epoll.fileno(), self._dispatch)

    def watch(self, peer: "Peer") -> None:
        self._epoll.register(peer.sock, EVERY_EDGE)
        self._peers[peer.sock.fileno()] = peer

    def forget(self, peer: "Peer") -> None:
        # Closing its socket then takes it out of the epoll set.
        del self._peers[peer.sock.fileno()]

    def _dispatch(self) -> None:
        for descriptor, events in self._epoll.poll(0):
            self._peers[descriptor].notice(events)


class Peer:
    """The client or the server of one connection. `on_failure` is called once, if it resets."""

    can_splice = True

    def __init__(self, sock: socket.socket, poller: Poller) -> None:
        self.failed = False
        self.on_failure: Callable[[Peer], None] = lambda _: None
        self._poller = poller
        self._loop = asyncio.get_running_loop()
        self._waiters: dict[int, asyncio.Future[None]] = {}
        self._adopt(sock)

    def replace_socket(self, sock: socket.socket) -> None:
        """Goes on with a new connection to the same peer. Nothing may be waiting on the old."""
        self.close(cleanly=True)
        self._adopt(sock)

    def _adopt(self, sock: socket.socket) -> None:
        self.sock = sock
        self._room = select.poll()
        self._room.register(sock, select.POLLOUT)
        self._poller.watch(self)

    def notice(self, events: int) -> None:
        for event, waiter in self._waiters.items():
            if events & (event | select.EPOLLERR | select.EPOLLHUP) and not waiter.done():
                waiter.set_result(None)
        if events & select.EPOLLERR:
            self.fail()

    async def read(self, most: int) -> bytes:
        return await self._when_ready(select.EPOLLIN, self.sock.recv, most)

    async def has_more(self) -> bool:
        """Waits for the next byte, and leaves it unread. False at the end of the stream."""
        return bool(await self._when_ready(select.EPOLLIN, self.sock.recv, 1, socket.MSG_PEEK))

    def has_ended(self) -> bool:
        """Whether the end of the stream is all that is left to read. It does not wait."""
        try:
            return not self.sock.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return False
        except OSError:  # Reading has cleared the error, so nobody else will meet it.
            self.fail()
            return False

    async def splice_to(self, pipe: Pipe, most: int) -> int:
        return await self._when_ready(
            select.EPOLLIN, os.splice, self.sock.fileno(), pipe.inlet, most
        )

    async def write(self, data: bytes | memoryview) -> None:
        while data:
            data = data[await self._when_ready(select.EPOLLOUT, self.sock.send, data) :]

    async def splice_from(self, pipe: Pipe, count: int) -> None:
        while count:
            count -= await self._when_ready(
                select.EPOLLOUT, os.splice, pipe.outlet, self.sock.fileno(), count
            )
            if count:
                push(self.sock)

    async def wait_for_room(self) -> None:
        while not self._room.poll(0):
            await self._next(select.EPOLLOUT)

    async def end_stream(self) -> None:
        try:
            self.sock.shutdown(socket.SHUT_WR)
        except OSError:
            self.fail()

    def close(self, *, cleanly: bool) -> None:
        """Closes the socket, with a reset unless `cleanly`. A second call does nothing."""
        if self.sock.fileno() < 0:
            return
        self._poller.forget(self)
        if cleanly:
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, FLUSH_ON_CLOSE)
        self.sock.close()

    async def _when_ready(self, event: int, operation: Callable[..., T], *arguments: object) -> T:
        while True:
            try:
                return operation(*arguments)
            except BlockingIOError:
                pass
            except OSError:
                self.fail()
                raise
            await self._next(event)

    def _next(self, event: int) -> "asyncio.Future[None]":
        waiter = self._waiters[event] = self._loop.create_future()
        return waiter

    def fail(self) -> None:
        if not self.failed:
            self.failed = True
            self.on_failure(self)


def reset_on_close(sock: socket.socket) -> None:
    """Makes the socket reset unless it is closed cleanly, even if the relay is killed.

    Otherwise a body that ends with its connection could be cut short and still look whole.
    """
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
