"""The clients: one connection to a controller, for any number of flows.

`AsyncClient` runs its connection on the program's event loop, and `Client` on a thread of its own.
`declare` and `declare_async` share one `Client` for the whole process. So a flow costs no thread
and no handshake, and a controller that does not answer is waited for only once.
"""

import asyncio
import atexit
import contextlib
import os
import socket
import ssl
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import partial
from typing import Any, Generic, Literal, TypeVar
from weakref import WeakSet

from flowround.client.connection import Connection
from flowround.client.declarations import declaration_of, declaration_on
from flowround.client.flows import AsyncFlow, Flow, call_now
from flowround.client.outlets import Carrier, socket_of
from flowround.threads import call_from_thread
from flowround.wire import Declaration, find_controllers, find_token

Block = TypeVar("Block")
Opening = Future[None] | asyncio.Future[None]


class DeclaringClient(Generic[Block]):
    """Declares flows to a controller. The two kinds of client differ only in how they wait.

    `controller` is a URL, or several with commas between them. It defaults to
    FLOWROUND_CONTROLLER, then to this machine. `token` defaults to FLOWROUND_TOKEN, then to the
    file FLOWROUND_TOKEN_FILE. `tls` defaults to trusting the file FLOWROUND_CA_FILE, then the
    system's authorities.
    """

    def __init__(
        self,
        controller: str | None = None,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._connection = Connection(controller, token, tls)
        # The first attempt to connect in this process, and how to call the connection's methods.
        self._opening: Opening | None = None
        self._call: Callable[..., None] = call_now

    def flow(
        self,
        sock: Carrier,
        size: int,
        deadline_s: float | None = None,
        *,
        label: str | None = None,
        group: str | None = None,
        weight: float | None = None,
    ) -> Block:
        """Declares `size` bytes on a connected socket or stream. Leaving the block ends it."""
        wishes = {"deadline_s": deadline_s, "label": label, "group": group, "weight": weight}
        return self._block(declaration_on(socket_of(sock), size=size, **wishes), sock)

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
        group: str | None = None,
        weight: float | None = None,
    ) -> Block:
        """Declares bytes that something else carries. Pace them with the flow's `take`."""
        ends = {"src": src, "dst": dst, "src_port": src_port, "dst_port": dst_port}
        wishes = {"deadline_s": deadline_s, "label": label, "group": group, "weight": weight}
        return self._block(declaration_of(size=size, protocol=protocol, **ends, **wishes), None)

    def _block(self, declaration: Declaration, carrier: Carrier | None) -> Block:
        raise NotImplementedError

    def _start(self) -> Opening:
        raise NotImplementedError

    def _opened(self) -> Opening:
        """A shared client, and any client in a forked child, connects at its first flow."""
        with _lock:
            if self not in _open_clients:
                raise RuntimeError("the client is not open: use it in a `with` block")
            self._opening = self._opening or self._start()
            return self._opening

    @contextlib.asynccontextmanager
    async def _async_block(
        self, declaration: Declaration, carrier: Carrier | None
    ) -> AsyncIterator[AsyncFlow]:
        if declaration.size:
            if not (opening := self._opened()).done():
                await asyncio.shield(asyncio.wrap_future(opening))  # Others may wait for it too.
            opening.result()
        flow = AsyncFlow(declaration, carrier, self._connection, self._call)
        try:
            while not flow._is_answered():
                await flow._await_news()
            yield flow
        finally:
            with flow._ending() as waits_s:
                for wait_s in waits_s:
                    await asyncio.sleep(wait_s)


class AsyncClient(DeclaringClient[AbstractAsyncContextManager[AsyncFlow]]):
    """The client for asyncio programs."""

    _block = DeclaringClient._async_block

    async def __aenter__(self) -> "AsyncClient":
        self._opening = self._start()
        await self._opening
        _open_clients.add(self)
        return self

    async def __aexit__(self, *_: object) -> None:
        _open_clients.discard(self)
        await self._connection.close()

    def _start(self) -> asyncio.Future[None]:
        return asyncio.ensure_future(self._connection.open())


class Client(DeclaringClient[AbstractContextManager[Flow]]):
    """The client for blocking programs. Threads may share it. Its connection has a thread too."""

    def __enter__(self) -> "Client":
        _open_clients.add(self)
        try:
            self._opened().result()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        _open_clients.discard(self)
        opening, self._opening = self._opening, None
        if opening is None:
            return
        opening.cancel()
        try:
            asyncio.run_coroutine_threadsafe(self._connection.close(), self._loop).result()
        finally:
            self._call(self._loop.stop)
            self._thread.join()
            self._loop.close()

    @contextlib.contextmanager
    def _block(self, declaration: Declaration, carrier: Carrier | None) -> Iterator[Flow]:
        if hasattr(carrier, "get_extra_info"):
            raise TypeError("an asyncio stream needs `declare_async` or an `AsyncClient`")
        if declaration.size:
            self._opened().result()
        flow = Flow(declaration, carrier, self._connection, self._call)
        try:
            while not flow._is_answered():
                flow._await_news()
            yield flow
        finally:
            with flow._ending() as waits_s:
                for wait_s in waits_s:
                    time.sleep(wait_s)

    def _start(self) -> Opening:
        self._loop = loop = asyncio.new_event_loop()
        self._call = partial(call_from_thread, loop)
        self._thread = threading.Thread(target=loop.run_forever, name="flowround", daemon=True)
        self._thread.start()
        return asyncio.run_coroutine_threadsafe(self._connection.open(), loop)


def declare(
    sock: socket.socket,
    size: int,
    deadline_s: float | None = None,
    *,
    controller: str | None = None,
    label: str | None = None,
    group: str | None = None,
    weight: float | None = None,
) -> AbstractContextManager[Flow]:
    """Declares `size` bytes on a connected socket, through the process's shared client."""
    client = _shared_client(controller)
    return client.flow(sock, size, deadline_s, label=label, group=group, weight=weight)


def declare_async(
    sock: Carrier,
    size: int,
    deadline_s: float | None = None,
    *,
    controller: str | None = None,
    label: str | None = None,
    group: str | None = None,
    weight: float | None = None,
) -> AbstractAsyncContextManager[AsyncFlow]:
    """Like `declare`, for a `StreamWriter`, a transport or a non-blocking socket."""
    wishes = {"deadline_s": deadline_s, "label": label, "group": group, "weight": weight}
    declaration = declaration_on(socket_of(sock), size=size, **wishes)
    return _shared_client(controller)._async_block(declaration, sock)


# By the settings that they were made with, since a program may change those as it runs.
_shared_clients: dict[tuple[str | None, ...], Client] = {}
_open_clients: "WeakSet[DeclaringClient[Any]]" = WeakSet()
_lock = threading.Lock()


def _shared_client(controller: str | None) -> Client:
    """The process's client for these settings. One that was refused its token starts anew."""
    address, token = ",".join(find_controllers(controller)), find_token()
    settings = address, token, os.environ.get("FLOWROUND_CA_FILE")
    with _lock:
        client = _shared_clients.get(settings)
        if client and (opening := client._opening) and opening.done() and opening.exception():
            client.__exit__()
        client = _shared_clients[settings] = client or Client(address, token=token)
        _open_clients.add(client)
    return client


@atexit.register
def _close_shared_clients() -> None:
    """Tells the controllers of the last flows, which would otherwise count as cancelled."""
    while _shared_clients:
        _shared_clients.popitem()[1].__exit__()


def _after_fork_in_child() -> None:
    global _lock
    _lock = threading.Lock()  # A thread that held it has stayed in the parent.
    for client in _open_clients:
        client._connection, client._opening = client._connection.left_to_parent(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
