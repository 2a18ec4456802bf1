"""A sender's connection to the receiver. It carries one file at a time."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from flowround.addresses import Address
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.protocol import Kind, ProtocolError

# A script may start the receiver and the sender together.
RECEIVER_START_S = 2.0
RETRY_S = 0.05


class Link:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, timeout_s: float
    ) -> None:
        self.sock: socket.socket = writer.get_extra_info("socket")
        self._reader = reader
        self._writer = writer
        self._timeout_s = timeout_s
        self._queued: list[bytes] = []
        self._give_up_at: float | None = None
        # Granted bytes belong in the kernel, where the client can see how many were delivered.
        writer.transport.set_write_buffer_limits(0)

    @property
    def closed(self) -> bool:
        return self._writer.is_closing()

    async def greet(self) -> None:
        self._writer.write(protocol.GREETING)
        with self.expecting_progress():
            protocol.check_greeting(await self._read(len(protocol.GREETING)), "receive")

    def queue(self, kind: Kind, body: bytes = b"") -> None:
        """Frames wait for `flush`, so that a small file is one packet."""
        self._queued.append(protocol.frame(kind, body))

    async def flush(self) -> None:
        frames, self._queued = self._queued, []
        self._writer.write(b"".join(frames))
        with self.expecting_progress():
            await self._writer.drain()

    async def verdict(self) -> str | None:
        """Why the receiver refused the file, or None once it is stored."""
        kind, length = protocol.read_header(await self._read(protocol.HEADER.size))
        body = await self._read(length)
        if kind not in (Kind.STORED, Kind.REFUSED):
            raise ProtocolError("it answered with something that is no verdict")
        reason = printable(body[:1000].decode(errors="replace"))
        return reason if kind == Kind.REFUSED else None

    @contextmanager
    def expecting_progress(self, extra_s: float = 0) -> Iterator[None]:
        """Marks a wait for the receiver, which has a time limit. A wait for a grant has none."""
        self._give_up_at = time.monotonic() + self._timeout_s + extra_s
        try:
            yield
        finally:
            self._give_up_at = None

    async def watch(self) -> None:
        transport = self._writer.transport
        while not self.closed:
            await asyncio.sleep(min(protocol.ALIVE_EVERY_S, self._timeout_s / 4))
            if self._give_up_at is not None and time.monotonic() > self._give_up_at:
                self._reader.set_exception(ConnectionError(silence(self._timeout_s)))
                transport.abort()
            elif not self.closed and not transport.get_write_buffer_size():
                transport.write(protocol.frame(Kind.ALIVE))

    async def _read(self, count: int) -> bytes:
        try:
            return await self._reader.readexactly(count)
        except asyncio.IncompleteReadError:
            raise ConnectionError("it hung up") from None


def silence(timeout_s: float) -> str:
    return f"it did not answer for {timeout_s:g} s"


async def connect(address: Address) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    give_up_at = time.monotonic() + RECEIVER_START_S
    while True:
        try:
            return await asyncio.open_connection(*address)
        except socket.gaierror:
            raise
        except OSError:
            if time.monotonic() > give_up_at:
                raise
        await asyncio.sleep(RETRY_S)


@asynccontextmanager
async def open_link(address: Address, timeout_s: float) -> AsyncIterator[Link]:
    try:
        reader, writer = await asyncio.wait_for(connect(address), timeout_s + RECEIVER_START_S)
    except asyncio.TimeoutError:
        raise ConnectionError(silence(timeout_s)) from None
    link = Link(reader, writer, timeout_s)
    watching = asyncio.create_task(link.watch())
    try:
        await link.greet()
        yield link
    finally:
        watching.cancel()
        writer.transport.abort()
