"""The client for blocking programs: the asyncio client, on a thread of its own."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager
from typing import Any, Literal, TypeVar

from flowround.client.asynchronous import AsyncClient, AsyncFlow, PacedFlow
from flowround.client.ledger import Ledger

Result = TypeVar("Result")


def wait_for(work: Coroutine[Any, Any, Result], loop: asyncio.AbstractEventLoop) -> Result:
    if loop.is_closed():
        work.close()
        raise RuntimeError("the client is not open: use it in a `with` block")
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()


class Flow(PacedFlow):
    def __init__(self, ledger: Ledger, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(ledger)
        self._loop = loop

    def sendall(self, data: bytes | bytearray | memoryview) -> None:
        """Writes all of `data` to the socket, as the grants allow."""
        rest = memoryview(data).cast("B")
        sock, least = self._socket_and_least_piece(len(rest))
        while rest:
            allowed = wait_for(self._ledger.allowance(len(rest), least), self._loop)
            sock.sendall(rest[:allowed])
            self._ledger.written += allowed
            rest = rest[allowed:]

    def take(self, wanted: int) -> int:
        """Waits for a grant, and returns how many of `wanted` bytes the caller must now send."""
        return wait_for(AsyncFlow(self._ledger).take(wanted), self._loop)


class Client:
    """One connection to a controller, which threads may share. See `AsyncClient`."""

    def __init__(
        self,
        controller: str | None = None,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._client = AsyncClient(controller, token=token, tls=tls)
        self._loop: asyncio.AbstractEventLoop | None = None

    def __enter__(self) -> "Client":
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_forever, name="flowround", daemon=True
        )
        self._thread.start()
        try:
            wait_for(self._client.__aenter__(), self._loop)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        loop = self._running_loop()
        self._loop = None
        try:
            wait_for(self._client.__aexit__(), loop)
        finally:
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()

    def flow(
        self,
        sock: socket.socket,
        size: int,
        deadline_s: float | None = None,
        *,
        label: str | None = None,
    ) -> AbstractContextManager[Flow]:
        """Declares `size` bytes over a connected socket. Leaving the block ends the flow."""
        return self._blocking(self._client.flow(sock, size, deadline_s, label=label))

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
    ) -> AbstractContextManager[Flow]:
        """Declares bytes that something else carries. Pace them with the flow's `take`."""
        declared = self._client.flow_between(
            src,
            dst,
            size,
            deadline_s,
            src_port=src_port,
            dst_port=dst_port,
            protocol=protocol,
            label=label,
        )
        return self._blocking(declared)

    def _running_loop(self) -> asyncio.AbstractEventLoop:
        if self._loop is None:
            raise RuntimeError("the client is not open: use it in a `with` block")
        return self._loop

    @contextmanager
    def _blocking(self, declared: AbstractAsyncContextManager[AsyncFlow]) -> Iterator[Flow]:
        loop = self._running_loop()
        flow = wait_for(declared.__aenter__(), loop)
        try:
            yield Flow(flow._ledger, loop)
        finally:
            wait_for(declared.__aexit__(None, None, None), loop)


@contextmanager
def declare(
    sock: socket.socket,
    size: int,
    deadline_s: float | None = None,
    *,
    controller: str | None = None,
) -> Iterator[Flow]:
    """One flow on a connection of its own. For many flows, keep a `Client`."""
    with Client(controller) as client, client.flow(sock, size, deadline_s) as flow:
        yield flow
