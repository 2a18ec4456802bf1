"""Carries one client's connection: its two directions, and the ways in which it can end.

A `Direction` reads heads, and moves the bodies between them at the pace of their flows. A
`Connection` runs two of them, and gives each end the same ending that the other end made: a
half close as a half close, and a reset as a reset. The one exception is in `KeepAlive`.
"""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Literal

from flowround.addresses import Address
from flowround.client import AsyncClient, AsyncFlow
from flowround.client.sockets import unacknowledged_bytes
from flowround.relay import messages
from flowround.relay.sockets import PIPE_BYTES, Peer, Pipe, Pipes, Poller
from flowround.relay.tls import Certificate

# Holds a head and a small body, which then leave in one write.
READ_BYTES = 16_384
# A piece of a body that cannot be spliced. A connection holds one while its flow waits.
COPY_BYTES = 65_536
# What a peer sent before it reset, such as an error page, has this long to reach the other.
FLUSH_S = 2.0
FLUSH_POLL_S = 0.005

Declare = Literal["auto", "responses", "uploads", "both"]
FlowBlock = AbstractAsyncContextManager[AsyncFlow | None]
Dial = Callable[[], Awaitable[socket.socket]]


@dataclass
class Shared:
    """What all of a relay's connections use. Without a `client`, nothing is declared."""

    to: Address
    declare: Declare
    group_header: str
    weight_header: str
    idle_s: float
    max_connections: int
    certificate: Certificate | None = None
    proxy_protocol: bool = False
    client: AsyncClient | None = None
    poller: Poller = field(default_factory=Poller)
    pipes: Pipes = field(default_factory=Pipes)


@dataclass
class Direction:
    """Passes what `source` sends on to `sink`. If its `bodies` are declared, each is a flow."""

    source: Peer
    sink: Peer
    scanner: messages.MessageScanner
    shared: Shared
    bodies: Declare

    def __post_init__(self) -> None:
        self.moved_at = self.message_began_at = time.monotonic()
        self.awaits_grant = False
        self._declares = is_declared(self.shared.declare, self.bodies, self.sink.sock)
        self._passing = False
        self._unread = 0

    @property
    def between_messages(self) -> bool:
        """Whether the last message has been read whole. Some of it may not be passed on yet."""
        return not self._unread and self.scanner.between_messages

    @property
    def at_rest(self) -> bool:
        """Whether the last message has also been passed on whole."""
        return not self._passing and self.scanner.between_messages

    async def run(self, read: Callable[[], Awaitable[bytes]]) -> bool:
        """Passes on all that `read` gives. Returns whether that ended in order at both ends."""
        try:
            while data := await read():
                self._passing = True
                self.moved_at = time.monotonic()
                if self.scanner.between_messages:
                    self.message_began_at = self.moved_at
                await self._pass_on(data)
                self._passing = False
                self.moved_at = time.monotonic()
                if len(data) == READ_BYTES:
                    await asyncio.sleep(0)  # A stream that never blocks must not starve others.
        except EOFError:
            pass
        except OSError:
            if not self.sink.failed:
                self.source.fail()  # Also if TLS was broken, or the server cannot be reached.
        if not self.source.failed:
            await self.sink.end_stream()
        return not (self.source.failed or self.sink.failed)

    async def _pass_on(self, data: bytes) -> None:
        """Sends `data`, and the rest of any stretch that begins in it."""
        scanned = sent = 0
        while scanned < len(data):
            start, stretch = self.scanner.scan(data, scanned)
            scanned = min(start + (stretch.size if stretch else 0), len(data))
            if stretch is None:
                continue
            self._unread = start + stretch.size - scanned
            if stretch.request and self._declares:
                if self._unread:  # The head must not wait for a grant: it may ask for 100 Continue.
                    await self.sink.write(data[sent:start])
                    sent = start
                await self._pass_body(data[sent:scanned], stretch.size, stretch.request)
                sent = scanned
            elif self._unread:
                await self.sink.write(data[sent:])
                await self._pass_unread(None)
                return
        await self.sink.write(data[sent:])

    async def _pass_body(self, read: bytes, size: int, request: messages.Request) -> None:
        """Sends a body as a flow: first what has been `read` with its head, and then the rest."""
        # A body is declared with its first byte, so that a slow producer holds no port.
        if not read and not await self.source.has_more():
            raise EOFError
        async with self._declare(size, request) as flow:
            ungranted = size - self._unread
            while ungranted:
                # Each piece goes as soon as it may, the first together with any head before it.
                ungranted -= await self._take(flow, ungranted)
                await self.sink.write(read[: len(read) - ungranted])
                read = read[len(read) - ungranted :]
            await self._pass_unread(flow)

    def _declare(self, size: int, request: messages.Request) -> FlowBlock:
        with suppress(ValueError):  # The socket is no longer connected, as a write will find.
            if client := self.shared.client:
                label, group, weight = request.label, request.group, request.weight
                return client.flow(self.sink.sock, size, label=label, group=group, weight=weight)
        return nullcontext()

    async def _pass_unread(self, flow: AsyncFlow | None) -> None:
        """Moves the rest of a stretch piece by piece, inside the kernel where that can be done."""
        can_splice = self.source.can_splice and self.sink.can_splice
        while self._unread:
            if not await self.source.has_more():
                raise EOFError
            await self._pass_piece(self.shared.pipes.take() if can_splice else None, flow)
            if self._unread:
                await asyncio.sleep(0)

    async def _pass_piece(self, pipe: Pipe | None, flow: AsyncFlow | None) -> None:
        size = done = 0
        try:
            if pipe:
                size = await self.source.splice_to(pipe, min(self._unread, PIPE_BYTES))
            else:
                copy = memoryview(await self.source.read(min(self._unread, COPY_BYTES)))
                size = len(copy)
            self._unread -= size
            while done < size:
                # Bytes once taken are sent even if the flow is preempted, so wait for room first.
                await self.sink.wait_for_room()
                allowed = await self._take(flow, size - done)
                if pipe:
                    await self.sink.splice_from(pipe, allowed)
                else:
                    await self.sink.write(copy[done : done + allowed])
                done, self.moved_at = done + allowed, time.monotonic()
        finally:
            if pipe:
                self.shared.pipes.give_back(pipe, reusable=done == size)

    async def _take(self, flow: AsyncFlow | None, wanted: int) -> int:
        if flow is None:
            return wanted
        self.awaits_grant = True
        try:
            return await flow.take(wanted)
        finally:
            self.awaits_grant = False
            self.moved_at = time.monotonic()


class KeepAlive:
    """Keeps a client's connection usable for as long as it would be without the relay.

    A server starts its keep-alive timer once its last byte is written. Over loopback that is at
    once, while the body may be held in our buffers for seconds. The server then closes the
    connection as idle, though its client has not been idle at all.

    So such a close is held back for as long as the response took, and a request that comes
    meanwhile goes on a new connection to the server. No request is ever sent twice.
    """

    def __init__(self, requests: Direction, responses: Direction, dial: Dial) -> None:
        self._requests, self._responses = requests, responses
        self._client, self._server = requests.source, responses.source
        self._exchanges = requests.scanner.exchanges
        self._dial = dial
        self._over = False
        self._server_moved, self._request_waits = asyncio.Event(), asyncio.Event()

    def end(self) -> None:
        """Wakes whatever waits here, because one direction has ended."""
        self._over = True
        self._server_moved.set()
        self._request_waits.set()

    async def read_from_client(self) -> bytes:
        """Reads for the requests. A new one is held until there is a server to take it."""
        data = await self._client.read(READ_BYTES)
        if data and self._requests.at_rest:
            # Midway through a response we cannot see if the server has closed, and a write to
            # one that has would reset the connection, with the rest of the response.
            while self._may_be_reused() and (
                not self._responses.between_messages or self._server.has_ended()
            ):
                self._request_waits.set()
                self._server_moved.clear()
                await self._server_moved.wait()
            self._request_waits.clear()
        return data

    async def read_from_server(self) -> bytes:
        """Reads for the responses, across as many connections to the server as it takes."""
        while True:
            self._server_moved.set()
            if data := await self._server.read(READ_BYTES):
                self._server_moved.set()
                return data
            if not await self._another_request_comes():
                return b""
            sock = await self._dial()
            self._server.close(cleanly=True)
            self._server.adopt(sock)
            self._exchanges.keeps_alive = False  # This one has promised nothing yet.

    def _may_be_reused(self) -> bool:
        return self._exchanges.keeps_alive and not self._exchanges.unanswered and not self._over

    async def _another_request_comes(self) -> bool:
        if not (self._may_be_reused() and self._responses.at_rest and self._requests.at_rest):
            return False
        took_s = self._responses.moved_at - self._responses.message_began_at
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._request_waits.wait(), took_s)
        return self._request_waits.is_set() and not self._over


class Connection:
    """A client, the server that it was given, and the two directions between them."""

    def __init__(self, client: Peer, server: Peer, dial: Dial, shared: Shared) -> None:
        self._idle_s = shared.idle_s
        self._loop = asyncio.get_running_loop()
        headers = shared.group_header.lower().encode(), shared.weight_header.lower().encode()
        self._exchanges = exchanges = messages.Exchanges(*headers)
        client.on_failure = server.on_failure = self._on_failure
        scanners = messages.RequestScanner(exchanges), messages.ResponseScanner(exchanges)
        requests = Direction(client, server, scanners[0], shared, "uploads")
        responses = Direction(server, client, scanners[1], shared, "responses")
        keep_alive = KeepAlive(requests, responses, dial)
        self._directions = requests, responses
        self._tasks = [
            asyncio.create_task(requests.run(keep_alive.read_from_client)),
            asyncio.create_task(responses.run(keep_alive.read_from_server)),
        ]
        for task in self._tasks:
            task.add_done_callback(lambda _: keep_alive.end())
        self._timer = self._loop.call_later(self._idle_s, self._stop_if_idle)
        self._reset_by: float | None = None
        self._stopped_at_rest = False
        if client.failed:  # It reset while the server was being reached.
            self._on_failure(client)

    @property
    def at_rest(self) -> bool:
        """Whether every request has been answered in full, so that closing loses nothing."""
        return not self._exchanges.unanswered and all(each.at_rest for each in self._directions)

    async def run(self) -> None:
        """Returns once both directions have ended and both sockets are closed."""
        cleanly = False
        try:
            await asyncio.wait(self._tasks)
            in_order = [not task.cancelled() and task.result() for task in self._tasks]
            cleanly = self._stopped_at_rest or all(in_order)
            await self._flush_before_reset()
        finally:
            self._timer.cancel()
            for direction in self._directions:
                direction.source.close(cleanly=cleanly)

    def stop(self) -> None:
        """Ends the connection now: with a close if it is at rest, and else with a reset."""
        self._stopped_at_rest = self.at_rest and self._reset_by is None
        for task in self._tasks:
            task.cancel()

    def _stop_if_idle(self) -> None:
        now = time.monotonic()
        moved_at = max(now if each.awaits_grant else each.moved_at for each in self._directions)
        if now < moved_at + self._idle_s:
            self._timer = self._loop.call_later(moved_at + self._idle_s - now, self._stop_if_idle)
        else:
            self.stop()

    def _on_failure(self, peer: Peer) -> None:
        for direction, task in zip(self._directions, self._tasks, strict=True):
            if direction.sink is peer:
                task.cancel()
        if self._reset_by is None:
            self._reset_by = time.monotonic() + FLUSH_S
            self._timer.cancel()
            self._timer = self._loop.call_later(FLUSH_S, self.stop)

    async def _flush_before_reset(self) -> None:
        """Waits for what is on its way, since a reset discards all that is not yet delivered."""
        for peer in (direction.sink for direction in self._directions):
            while self._reset_by and time.monotonic() < self._reset_by:
                if peer.failed or not unacknowledged_bytes(peer.sock):
                    break
                await asyncio.sleep(FLUSH_POLL_S)


def is_declared(declare: Declare, bodies: Declare, sink: socket.socket) -> bool:
    """Whether these bodies cross the fabric. By default they do if `sink` leaves our address."""
    if declare != "auto":
        return declare in (bodies, "both")
    with suppress(OSError):
        return bool(sink.getpeername()[0] != sink.getsockname()[0])
    return False
