"""The flows that a program writes to. The blocking and the asyncio kind differ in how they wait."""

import asyncio
import io
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO

from msgspec.structs import replace

from flowround.client.connection import Connection
from flowround.client.outlets import Carrier, Outlet, buffered_bytes, outlet_of, socket_of
from flowround.client.pacing import SHORTEST_SLEEP_S, Pacer
from flowround.client.stopwatch import find_written, note_written
from flowround.connecting import push, wait_until_writable
from flowround.threads import call_from_thread
from flowround.wire import Declaration

Buffer = bytes | bytearray | memoryview
# The most that is read, and encrypted, between two passes of the program's event loop.
LARGEST_COPY_BYTES = 2**20


class PacedFlow:
    """What both kinds of flow do without waiting: begin, count their bytes, and end.

    `call` runs one of the connection's methods on the connection's thread, and that thread calls
    the result of `_make_waker` when there is news.
    """

    def __init__(
        self,
        declaration: Declaration,
        carrier: Carrier | None,
        connection: Connection,
        call: Callable[..., None],
    ) -> None:
        self._carrier, self._sock = carrier, None if carrier is None else socket_of(carrier)
        self._call, self._pid = call, os.getpid()
        # Whether the bytes of `take` are in a socket when the block ends, and so can be timed.
        self.can_be_timed = True
        # The connection, for as long as it has yet to be told of the flow's end, and of its timing.
        self._connection = connection if declaration.size else None
        self._timed_for: Connection | None = None
        sock = self._sock if declaration.size else None
        self._pacer = pacer = Pacer(declaration, sock, self._make_waker())
        if not declaration.size:
            pacer.state = "plain"
            return
        connection.begin_early(pacer)
        if pacer.state != "small":
            call(connection.begin, pacer)

    @property
    def scheduled(self) -> bool:
        """False while no controller paces the flow, and it goes as plain TCP."""
        return self._pacer.state != "plain" and not self._pacer.is_watched

    @property
    def sent(self) -> int:
        """The bytes written so far."""
        return self._pacer.written

    def grow(self, more: int) -> None:
        """Makes the flow larger, for `flowround pipe`. It must come before the last `take`."""
        pacer = self._pacer
        pacer.declaration = replace(pacer.declaration, size=pacer.declaration.size + more)
        if self._connection is not None:
            self._call(self._connection.grow, pacer)

    def _make_waker(self) -> Callable[[], None]:
        raise NotImplementedError

    def _is_answered(self) -> bool:
        """Whether the flow may begin. A refusal is raised only for a flow that has no socket."""
        if self._pacer.began_early or self._pacer.state == "small":
            return True
        if self._pacer.refusal is not None and self._sock is None:
            raise self._pacer.refusal
        return self._pacer.state != "asking"

    def _socket_and_least_piece(self, size: int) -> tuple[socket.socket, int]:
        sock = self._sock
        if sock is None:
            raise ValueError("this flow has no socket: call take(), and send the bytes yourself")
        # A datagram cannot be cut to fit a grant.
        return sock, size if sock.type == socket.SOCK_DGRAM else 1

    def _try_allowance(self, wanted: int, at_least: int) -> int | None:
        self._notice_fork()
        allowed = self._pacer.allowance(wanted, at_least)
        if self._pacer.finishing:
            self._end(about_to_write=self._pacer.unwritten)
        return allowed

    def _count(self, size: int, *, written: bool = True) -> int:
        """Counts bytes as sent. The last one ends the flow at once, so the next gets its ports."""
        self._pacer.written += size
        if not self._pacer.unwritten:
            self._end(0 if written else size)
            if written:
                self._start_timing()
        return size

    def _end(self, about_to_write: int = 0) -> None:
        """Tells the controller, once, that the flow needs no more grants."""
        self._notice_fork()
        connection, self._connection = self._connection, None
        if connection is not None:
            pacer = self._pacer
            timed = connection.wants_times and (pacer.finishing or not pacer.unwritten)
            self._timed_for = connection if timed else None
            self._call(connection.end, pacer, pacer.unsent + about_to_write, timed)

    def _start_timing(self) -> None:
        """Runs once the last byte is written. After `take`, only the block's end shows that."""
        connection, self._timed_for = self._timed_for, None
        if connection is not None:
            written = None
            if self._sock is not None and not self._pacer.unwritten:
                written = note_written(self._sock, buffered_bytes(self._carrier))
            elif self.can_be_timed and not self._pacer.unwritten:
                written = find_written(self._pacer.declaration)
            self._call(connection.time_arrival, self._pacer, written)

    @contextmanager
    def _ending(self) -> Iterator[Iterator[float]]:
        """Ends the flow. The block gets the times to sleep while the socket drains."""
        try:
            self._end()
            self._start_timing()
            yield self._pacer.drain()
        finally:
            self._pacer.options.release()

    def _notice_fork(self) -> None:
        """A flow that was open at a `fork` stays the parent's. The child writes as plain TCP."""
        if self._pid != os.getpid():
            self._connection = self._timed_for = None
            self._pacer.leave_to_parent()


class Flow(PacedFlow):
    """A declared flow of a blocking program."""

    def sendall(self, data: Buffer) -> None:
        """Writes all of `data` to the socket, as the grants allow."""
        rest = memoryview(data).cast("B")
        sock, least = self._socket_and_least_piece(len(rest))
        while rest:
            allowed = self._allowance(len(rest), least)
            sock.sendall(rest[:allowed])
            rest = rest[self._count(allowed) :]

    def sendfile(self, file: IO[bytes], offset: int = 0, count: int | None = None) -> int:
        """Sends `count` bytes of a file, or the rest of the flow, without copying them in Python.

        Returns how many were sent, which is fewer if the file ends first.
        """
        sock, _ = self._socket_and_least_piece(0)
        done, count = 0, self._pacer.unwritten if count is None else count
        file.seek(offset)
        while done < count:
            if not (sent := sock.sendfile(file, offset + done, self._allowance(count - done))):
                break
            done += self._count(sent)
        return done

    def take(self, wanted: int) -> int:
        """Waits for a grant, and returns how many of `wanted` bytes the caller must now send."""
        return self._count(self._allowance(wanted), written=False)

    def _allowance(self, wanted: int, at_least: int = 1) -> int:
        while (allowed := self._try_allowance(wanted, at_least)) is None:
            self._await_news(self._pacer.wait_s)
        return allowed

    def _make_waker(self) -> Callable[[], None]:
        self._news = threading.Event()
        return self._news.set

    def _await_news(self, wait_s: float | None = None) -> None:
        self._news.wait(wait_s)
        self._news.clear()


class AsyncFlow(PacedFlow):
    """A declared flow of an asyncio program, on a stream or a non-blocking socket."""

    async def sendall(self, data: Buffer) -> None:
        """Writes all of `data` to the connection, as the grants allow."""
        view = memoryview(data).cast("B")
        sock, least = self._socket_and_least_piece(len(view))
        if outlet := outlet_of(self._carrier or sock):
            await self._write_through(outlet, len(view), lambda at, size: view[at : at + size])
        else:
            await self._write(sock, len(view), least, lambda at, n: sock.send(view[at : at + n]))

    async def sendfile(self, file: IO[bytes], offset: int = 0, count: int | None = None) -> int:
        """Like `Flow.sendfile`."""
        sock, _ = self._socket_and_least_piece(0)
        count = self._pacer.unwritten if count is None else count

        def read(at: int, size: int) -> memoryview:
            file.seek(offset + at)
            return memoryview(file.read(size))

        def send(at: int, size: int) -> int:
            try:
                sent = os.sendfile(sock.fileno(), file.fileno(), offset + at, size)
            except io.UnsupportedOperation:  # The file is only in memory.
                piece = read(at, size)
                return sock.send(piece) if piece else 0
            if sent < size and not self._pacer.is_watched:
                push(sock)
            return sent

        if outlet := outlet_of(self._carrier or sock):
            done = await self._write_through(outlet, count, read)
        else:
            done = await self._write(sock, count, 1, send)
        file.seek(offset + done)
        return done

    async def take(self, wanted: int) -> int:
        """Waits for a grant, and returns how many of `wanted` bytes the caller must now send."""
        return self._count(await self._allowance(wanted), written=False)

    async def _write_through(
        self, outlet: Outlet, count: int, read: Callable[[int, int], memoryview]
    ) -> int:
        """Writes `count` bytes through a layer above the socket, or fewer if `read` runs out."""
        done = 0
        while done < count:
            await outlet.wait_for_room()
            allowed = min(await self._allowance(count - done), LARGEST_COPY_BYTES)
            if not (piece := read(done, allowed)):
                break
            await outlet.write(piece)
            done += self._count(len(piece))
        return done

    async def _write(
        self, sock: socket.socket, count: int, least: int, send: Callable[[int, int], int]
    ) -> int:
        """Writes to a bare socket. The flow can be preempted before each piece."""
        pacer = self._pacer
        start, end = pacer.written, pacer.written + count

        def write_piece() -> bool:
            """Returns whether to write again as soon as the socket has room."""
            nonlocal end
            allowed = self._try_allowance(end - pacer.written, least)
            if not allowed:
                return False
            with suppress(BlockingIOError):
                if not self._count(send(pacer.written - start, allowed)):
                    end = pacer.written
            return pacer.written < end

        while pacer.written < end:
            if write_piece():
                try:
                    await wait_until_writable(sock.fileno(), write=write_piece)
                except NotImplementedError:  # The default loop on Windows cannot watch a socket.
                    await asyncio.sleep(SHORTEST_SLEEP_S)
            elif pacer.written < end:
                await self._await_news(pacer.wait_s)
        return end - start

    async def _allowance(self, wanted: int, at_least: int = 1) -> int:
        while (allowed := self._try_allowance(wanted, at_least)) is None:
            await self._await_news(self._pacer.wait_s)
        return allowed

    def _make_waker(self) -> Callable[[], None]:
        self._news = asyncio.Event()
        if self._call is call_now:  # The connection runs on the program's own loop.
            return self._news.set
        return partial(call_from_thread, asyncio.get_running_loop(), self._news.set)

    async def _await_news(self, wait_s: float | None = None) -> None:
        self._news.clear()
        alarm = wait_s and asyncio.get_running_loop().call_later(wait_s, self._news.set)
        await self._news.wait()
        if alarm:
            alarm.cancel()


def call_now(method: Callable[..., None], *arguments: object) -> None:
    method(*arguments)
