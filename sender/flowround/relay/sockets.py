"""Sockets that are read, written and spliced without blocking, and the pipes between them."""

import asyncio
import fcntl
import os
import select
import socket
import struct
from collections.abc import Callable
from select import EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT
from typing import NamedTuple, TypeVar

from flowround.connecting import push

T = TypeVar("T")

PIPE_BYTES = 2**18
SPARE_PIPES = 16
EVERY_EDGE = EPOLLIN | EPOLLOUT | EPOLLET
RESET_ON_CLOSE, FLUSH_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)


class Pipe(NamedTuple):
    """Joins two sockets inside the kernel, since `splice` needs a pipe at one end."""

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
    """Watches each socket for its whole life, edge-triggered. `peers` is by descriptor.

    The event loop's own readers must be added and removed for each wait, and would miss a reset
    that comes while nobody reads, as when a flow waits for a grant.
    """

    def __init__(self) -> None:
        self.epoll = select.epoll()
        self.peers: dict[int, Peer] = {}

    def dispatch(self) -> None:
        """Wakes the peers that have news. The event loop calls it when `epoll` is readable."""
        for descriptor, events in self.epoll.poll(0):
            self.peers[descriptor].notice(events)


class Peer:
    """The client or the server of one connection. `on_failure` is called once, if it resets."""

    can_splice = True

    def __init__(self, sock: socket.socket, poller: Poller) -> None:
        self.failed = False
        self.on_failure: Callable[[Peer], None] = lambda _: None
        self._poller = poller
        self._loop = asyncio.get_running_loop()
        self._waiters: dict[int, asyncio.Future[None]] = {}
        self.adopt(sock)

    def adopt(self, sock: socket.socket) -> None:
        """Goes on with a new connection. Any old one must be closed, with nothing waiting on it."""
        self.sock = sock
        self._room = select.poll()
        self._room.register(sock, select.POLLOUT)
        self._poller.epoll.register(sock, EVERY_EDGE)
        self._poller.peers[sock.fileno()] = self

    def notice(self, events: int) -> None:
        for event, waiter in self._waiters.items():
            if events & (event | EPOLLERR | EPOLLHUP) and not waiter.done():
                waiter.set_result(None)
        if events & EPOLLERR:
            self.fail()

    async def read(self, most: int) -> bytes:
        return await self._when_ready(EPOLLIN, self.sock.recv, most)

    async def has_more(self) -> bool:
        """Waits for the next byte, and leaves it unread. False at the end of the stream."""
        return bool(await self._when_ready(EPOLLIN, self.sock.recv, 1, socket.MSG_PEEK))

    def has_ended(self) -> bool:
        """Whether the end of the stream is all that is left to read. It does not wait."""
        try:
            return not self.sock.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return False
        except OSError:  # Reading has cleared the error, so no later call would report it.
            self.fail()
            return False

    async def splice_to(self, pipe: Pipe, most: int) -> int:
        return await self._when_ready(EPOLLIN, os.splice, self.sock.fileno(), pipe.inlet, most)

    async def write(self, data: bytes | memoryview) -> None:
        while data:
            data = data[await self._when_ready(EPOLLOUT, self.sock.send, data) :]

    async def splice_from(self, pipe: Pipe, count: int) -> None:
        ends = pipe.outlet, self.sock.fileno()
        while count:
            count -= await self._when_ready(EPOLLOUT, os.splice, *ends, count)
            if count:
                push(self.sock)

    async def wait_for_room(self) -> None:
        while not self._room.poll(0):
            await self._next(EPOLLOUT)

    async def end_stream(self) -> None:
        try:
            self.sock.shutdown(socket.SHUT_WR)
        except OSError:
            self.fail()

    def close(self, *, cleanly: bool) -> None:
        """Closes the socket, with a reset unless `cleanly`. A second call does nothing."""
        if self.sock.fileno() < 0:
            return
        del self._poller.peers[self.sock.fileno()]  # Closing also takes it out of the epoll set.
        if cleanly:
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, FLUSH_ON_CLOSE)
        self.sock.close()

    async def _when_ready(self, event: int, operation: Callable[..., T], *arguments: object) -> T:
        while True:
            try:
                return operation(*arguments)
            except BlockingIOError:
                await self._next(event)
            except OSError:
                self.fail()
                raise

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
