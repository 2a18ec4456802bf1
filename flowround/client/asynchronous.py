"""The client for asyncio programs."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Literal

from flowround.client.connection import Connection
from flowround.client.ledger import Ledger
from flowround.client.sockets import describe, tuned_for_grants
from flowround.wire import Declaration


class PacedFlow:
    """What the blocking and the asyncio flow share."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    @property
    def scheduled(self) -> bool:
        """False while no controller paces the flow, and it goes as plain TCP."""
        return self._ledger.state != "plain"

    @property
    def sent(self) -> int:
        """The bytes written so far."""
        return self._ledger.written

    def _socket_and_least_piece(self, size: int) -> tuple[socket.socket, int]:
        sock = self._ledger.sock
        if sock is None:
            raise ValueError("this flow has no socket: call take(), and send the bytes yourself")
        # A datagram cannot be cut to fit a grant.
        return sock, size if sock.type == socket.SOCK_DGRAM else 1


class AsyncFlow(PacedFlow):
    async def sendall(self, data: bytes | bytearray | memoryview) -> None:
        """Writes all of `data` to the non-blocking socket, as the grants allow."""
        rest = memoryview(data).cast("B")
        sock, least = self._socket_and_least_piece(len(rest))
        while rest:
            allowed = await self._ledger.allowance(len(rest), least)
            await asyncio.get_running_loop().sock_sendall(sock, rest[:allowed])
            self._ledger.written += allowed
            rest = rest[allowed:]

    async def take(self, wanted: int) -> int:
        """Waits for a grant, and returns how many of `wanted` bytes the caller must now send."""
        allowed = await self._ledger.allowance(wanted, 1)
        self._ledger.written += allowed
        return allowed


class AsyncClient:
    """One connection to a controller, for any number of flows.

    `controller` defaults to FLOWROUND_CONTROLLER, then to this machine. `token` defaults to
    FLOWROUND_TOKEN, then to the file FLOWROUND_TOKEN_FILE. `tls` defaults to trusting the file
    FLOWROUND_CA_FILE, then the system's authorities.
    """

    def __init__(
        self,
        controller: str | None = None,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._connection = Connection(controller, token, tls)

    async def __aenter__(self) -> "AsyncClient":
        await self._connection.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.close()

    def flow(
        self,
        sock: socket.socket,
        size: int,
        deadline_s: float | None = None,
        *,
        label: str | None = None,
    ) -> AbstractAsyncContextManager[AsyncFlow]:
        """Declares `size` bytes over a connected socket. Leaving the block ends the flow."""
        return self._declared(describe(sock, size, deadline_s, label), sock)

    def flow_between(
        self,
        src: str,
        dst: str,
        size: int,
        deadline_s: float | None = None,
        *,
        src_port: int | None = None,
        dst_port: int | None = None,
        protocol: Literal["tcp", "udp"] = "tcp",
        label: str | None = None,
    ) -> AbstractAsyncContextManager[AsyncFlow]:
        """Declares bytes that something else carries. Pace them with the flow's `take`."""
        declaration = Declaration(
            src=src,
            dst=dst,
            size=size,
            src_port=src_port,
            dst_port=dst_port,
            protocol=protocol,
            deadline_s=deadline_s,
            label=label,
        )
        return self._declared(declaration, None)

    @asynccontextmanager
    async def _declared(
        self, declaration: Declaration, sock: socket.socket | None
    ) -> AsyncIterator[AsyncFlow]:
        ledger = Ledger(declaration, sock)
        flow_id = self._connection.begin(ledger)
        try:
            with tuned_for_grants(sock) if sock else nullcontext():
                await ledger.answered()
                if ledger.refusal is not None:
                    raise ledger.refusal
                yield AsyncFlow(ledger)
        finally:
            self._connection.end(flow_id)


@asynccontextmanager
async def declare_async(
    sock: socket.socket,
    size: int,
    deadline_s: float | None = None,
    *,
    controller: str | None = None,
) -> AsyncIterator[AsyncFlow]:
    """One flow on a connection of its own. For many flows, keep an `AsyncClient`."""
    async with AsyncClient(controller) as client, client.flow(sock, size, deadline_s) as flow:
        yield flow
