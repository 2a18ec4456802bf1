"""A sender's connection to the receiver. It carries one file at a time."""

import asyncio
import os
import socket
import ssl
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass

from flowround import trust
from flowround.addresses import Address
from flowround.connecting import connect, push
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.protocol import SHA256, Kind, ProtocolError
from flowround.transfer.security import proof

# A script may start the receiver and the sender together.
RECEIVER_START_S = 2.0
RETRY_S = 0.05
# Lets a frame's header share a packet with its body. Only Linux has it.
MORE_FOLLOWS = getattr(socket, "MSG_MORE", 0)

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass(frozen=True)
class Destination:
    """The receiver, and how to talk to it."""

    address: Address
    timeout_s: float
    token: str | None = None
    tls: ssl.SSLContext | None = None
    check: str = protocol.XXH3


class LinkError(ConnectionError):
    """The link was refused or lost. The message is a whole sentence that says what to do."""


class Link:
    """Exchanges frames with a receiver, and gives up on one that falls silent.

    `check` is the checksum that the two ends have agreed on in `greet`.
    """

    def __init__(self, sock: socket.socket, streams: Streams, destination: Destination) -> None:
        self.sock, self.check = sock, SHA256
        self._reader, self._writer = streams
        self.transport = self._writer.transport
        self._destination = destination
        self._queued: list[bytes] = []
        self._give_up_at: float | None = None
        # Granted bytes belong in the kernel, which paces them. At a limit of 0, asyncio's TLS
        # transport would count even an empty buffer as full.
        self.transport.set_write_buffer_limits(high=1, low=0)

    async def greet(self) -> None:
        """Agrees on the checksum, and proves the token if the receiver asks.

        If no authority vouches for the receiver's certificate, it must prove the token too.
        """
        self._writer.write(protocol.opening([self._destination.check, SHA256]))
        with self.expecting_progress():
            greeting = await self._read(len(protocol.GREETING))
            if protocol.read_version(greeting, "receive") < protocol.VERSION:
                raise ProtocolError(protocol.TOO_OLD)
            self.check, challenge = protocol.read_welcome(await self._admission(Kind.WELCOME))
            token, answer = self._destination.token, b""
            proofs = trust.proofs_on(self.transport.get_extra_info("ssl_object"), token)
            if challenge:
                ours = proof(token, challenge) if token else b""
                body = proofs.client.encode() if proofs else ours
                self.transport.write(protocol.frame(Kind.PROOF, body))
                answer = await self._admission(Kind.CONTINUE)
            if proofs and answer != proofs.server.encode():
                raise LinkError(trust.wrong_peer(self._destination.address))

    def queue(self, kind: Kind, body: bytes = b"") -> None:
        """Adds a frame to the next `flush`, so that a small file can be one packet."""
        self._queued.append(protocol.frame(kind, body))

    def send_from_file(self, piece: memoryview, descriptor: int, offset: int) -> None:
        """Sends a DATA frame of `piece`, which the open file holds at `offset`.

        The kernel takes what it has room for straight from the file. The rest is written from
        `piece`, so the frame is complete even if the file has shrunk or the task is cancelled.
        """
        self._write_queued()
        header, sent = protocol.HEADER.pack(Kind.DATA, len(piece)), 0
        backlog = self.transport.get_write_buffer_size()
        if not (self._destination.tls or backlog or self.transport.is_closing()):
            with suppress(OSError):  # The transport meets any lasting error again, and reports it.
                header = header[self.sock.send(header, MORE_FOLLOWS) :]
                if not header:
                    sent = os.sendfile(self.sock.fileno(), descriptor, offset, len(piece))
            if sent < len(piece):
                with suppress(OSError):
                    push(self.sock)
        self._writer.write(header + piece[sent:])

    async def flush(self) -> None:
        self._write_queued()
        with self.expecting_progress():
            await self._writer.drain()

    async def answer(self, *expected: Kind) -> tuple[int, bytes]:
        """The receiver's next frame. A refusal is always expected."""
        kind, length = protocol.read_header(await self._read(protocol.HEADER.size))
        body = await self._read(length)
        if kind not in expected and kind != Kind.REFUSED:
            raise ProtocolError("it answered out of turn")
        return kind, body

    @contextmanager
    def expecting_progress(self, extra_s: float = 0) -> Iterator[None]:
        """Marks a wait for the receiver, which has a time limit. A wait for a grant has none."""
        self._give_up_at = time.monotonic() + self._destination.timeout_s + extra_s
        try:
            yield
        finally:
            self._give_up_at = None

    async def watch(self) -> None:
        """Sends keep-alives, and ends a wait for the receiver that takes too long."""
        transport, timeout_s = self.transport, self._destination.timeout_s
        while not transport.is_closing():
            await asyncio.sleep(min(protocol.ALIVE_EVERY_S, timeout_s / 4))
            if self._give_up_at is not None and time.monotonic() > self._give_up_at:
                self._reader.set_exception(ConnectionError(silence(timeout_s)))
                transport.abort()
            elif not transport.is_closing() and not transport.get_write_buffer_size():
                transport.write(protocol.frame(Kind.ALIVE))

    async def _admission(self, expected: Kind) -> bytes:
        kind, body = await self.answer(expected)
        if kind == Kind.REFUSED:
            raise LinkError(refusal(body))
        return body

    def _write_queued(self) -> None:
        self._writer.write(b"".join(self._queued))
        self._queued.clear()

    async def _read(self, count: int) -> bytes:
        try:
            return await self._reader.readexactly(count)
        except asyncio.IncompleteReadError:
            raise ConnectionError("it hung up") from None


def refusal(reason: bytes) -> str:
    return f"the receiver refused: {printable(reason[:1000].decode(errors='replace'))}"


def silence(timeout_s: float) -> str:
    return f"it did not answer for {timeout_s:g} s"


async def connect_patiently(address: Address) -> socket.socket:
    """Connects, and tries again for a moment if the receiver is not listening yet."""
    give_up_at = time.monotonic() + RECEIVER_START_S
    while True:
        try:
            return await connect(address)
        except OSError as error:
            if isinstance(error, socket.gaierror) or time.monotonic() > give_up_at:
                raise
        await asyncio.sleep(RETRY_S)


async def dial(destination: Destination) -> Link:
    """Connects to the receiver, with TLS if the destination has it."""
    address, tls = destination.address, destination.tls
    sock = await connect_patiently(address)
    try:
        name = address.host if tls else None
        streams = await asyncio.open_connection(sock=sock, ssl=tls, server_hostname=name)
    except ssl.SSLCertVerificationError as error:
        raise LinkError(
            f"the certificate of {address} is not trusted ({error.verify_message.rstrip('.')}): "
            "give its authority with --ca-file, and use a name or address that it lists in --to"
        ) from None
    except (ssl.SSLError, ConnectionResetError):
        raise LinkError(
            f"{address} does not speak TLS: give `receive` a token and upgrade it, or send in the "
            "clear with --no-tls"
        ) from None
    return Link(sock, streams, destination)


@asynccontextmanager
async def open_link(destination: Destination) -> AsyncIterator[Link]:
    """A link that has been admitted, for the length of the block."""
    try:
        link = await asyncio.wait_for(dial(destination), destination.timeout_s + RECEIVER_START_S)
    except asyncio.TimeoutError:
        raise ConnectionError(silence(destination.timeout_s)) from None
    watching = asyncio.create_task(link.watch())
    try:
        await link.greet()
        yield link
    finally:
        watching.cancel()
        link.transport.abort()
