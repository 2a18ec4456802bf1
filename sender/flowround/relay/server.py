"""Takes clients, gives each a connection to the server, and shuts down when told to."""

import asyncio
import logging
import signal
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import cast

from flowround.addresses import address_on_the_wire, cause_of
from flowround.client import AsyncClient, RefusedError
from flowround.connecting import connect
from flowround.open_files import raise_open_file_limit
from flowround.relay.connection import Connection, Shared
from flowround.relay.sockets import SPARE_PIPES, Peer, reset_on_close
from flowround.relay.tls import TlsPeer

log = logging.getLogger("flowround.relay")

CONNECT_S = 10.0
HANDSHAKE_S = 10.0
WIND_DOWN_S = 10.0
PAUSE_S = 0.05
WARN_EVERY_S = 10.0
# Two sockets, and a pipe for each direction.
DESCRIPTORS_PER_CONNECTION = 6
OTHER_DESCRIPTORS = 32 + 2 * SPARE_PIPES


async def serve(
    listener: socket.socket, shared: Shared, client: AsyncClient, on_ready: Callable[[], None]
) -> None:
    """Runs until SIGTERM or SIGINT. A second signal cuts the winding down short."""
    signalled = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, signalled.set)
    async with AsyncExitStack() as stack:
        try:
            shared.client = await stack.enter_async_context(client)
        except RefusedError as refusal:  # A wrong token must not take down the site behind us.
            log.warning("Declaring nothing until restarted, because %s.", refusal)
        relay = Relay(listener, shared)
        on_ready()
        await signalled.wait()
        signalled.clear()
        await relay.wind_down(signalled)


class Relay:
    """Accepts clients up to a limit, and carries each on a task of its own."""

    def __init__(self, listener: socket.socket, shared: Shared) -> None:
        self._listener = listener
        self._shared = shared
        self._loop = asyncio.get_running_loop()
        wanted = shared.max_connections * DESCRIPTORS_PER_CONNECTION + OTHER_DESCRIPTORS
        allowed = raise_open_file_limit(wanted)
        self._limit = max(1, (allowed - OTHER_DESCRIPTORS) // DESCRIPTORS_PER_CONNECTION)
        # The task of each client, and its connection once the server has been reached.
        self._clients: dict[asyncio.Task[None], Connection | None] = {}
        self._warned_at: dict[str, float] = {}
        listener.setblocking(False)
        # Clients' sockets inherit both.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        reset_on_close(listener)
        self._loop.add_reader(shared.poller.epoll.fileno(), shared.poller.dispatch)
        self._resume()

    async def wind_down(self, hurry: asyncio.Event) -> None:
        """Takes no more clients, and gives the fetches under way some time to finish."""
        self._loop.remove_reader(self._listener.fileno())
        self._listener.close()
        give_up_at = time.monotonic() + WIND_DOWN_S
        while self._clients:
            out_of_time = hurry.is_set() or time.monotonic() > give_up_at
            for task, connection in self._clients.items():
                if connection and (out_of_time or connection.at_rest):
                    connection.stop()
                elif out_of_time:
                    task.cancel()
            await asyncio.wait(self._clients, timeout=PAUSE_S)

    def _resume(self) -> None:
        if self._listener.fileno() >= 0:
            self._loop.add_reader(self._listener.fileno(), self._accept)

    def _accept(self) -> None:
        if len(self._clients) >= self._limit:
            asked = self._shared.max_connections
            cure = "--max-connections" if self._limit == asked else "`ulimit -Hn`"
            self._warn(f"At the limit of {self._limit:,} connections, clients wait: raise {cure}.")
            self._loop.remove_reader(self._listener.fileno())
            return
        try:
            client, _ = self._listener.accept()
        except BlockingIOError:
            return
        except OSError as error:
            self._warn(f"Could not take a connection: {cause_of(error)}.")
            self._loop.remove_reader(self._listener.fileno())
            self._loop.call_later(PAUSE_S, self._resume)
            return
        task = self._loop.create_task(self._carry(client))
        task.add_done_callback(self._on_ended)
        self._clients[task] = None

    def _on_ended(self, task: "asyncio.Task[None]") -> None:
        if len(self._clients) >= self._limit:
            self._resume()
        del self._clients[task]

    async def _carry(self, sock: socket.socket) -> None:
        shared, poller = self._shared, self._shared.poller
        with sock:
            sock.setblocking(False)
            tls = shared.certificate and shared.certificate.context()
            client = TlsPeer(sock, poller, tls) if tls else Peer(sock, poller)
            try:
                if isinstance(client, TlsPeer):
                    await asyncio.wait_for(client.handshake(), HANDSHAKE_S)
                dial = partial(self._dial, proxy_line(sock) if shared.proxy_protocol else b"")
                connection = Connection(client, Peer(await dial(), poller), dial, shared)
                self._clients[cast(asyncio.Task[None], asyncio.current_task())] = connection
                await connection.run()
            except ssl.SSLError as error:
                self._warn(f"A client's TLS handshake failed ({cause_of(error)}).")
                client.close(cleanly=True)  # A reset could overtake the alert.
            except (OSError, asyncio.TimeoutError):
                pass  # The client has gone or is too slow, or `_dial` has said what is wrong.
            finally:
                client.close(cleanly=False)

    async def _dial(self, preamble: bytes) -> socket.socket:
        """A new connection to the server, on which the `preamble` has been sent."""
        try:
            server = await connect(self._shared.to, CONNECT_S)
        except OSError as error:
            self._warn(
                f"Cannot reach {self._shared.to} ({cause_of(error)}), so its clients are reset: "
                "check --to, and that the server runs."
            )
            raise
        reset_on_close(server)
        if preamble:
            with suppress(OSError):  # The first read meets the same fault.
                server.send(preamble)  # A new socket has room for one line.
        return server

    def _warn(self, sentence: str) -> None:
        now = time.monotonic()
        if now >= self._warned_at.get(sentence, -WARN_EVERY_S) + WARN_EVERY_S:
            self._warned_at[sentence] = now
            log.warning("%s", sentence)


def proxy_line(client: socket.socket) -> bytes:
    """Tells a server who the client is, in version 1 of HAProxy's PROXY protocol."""
    ends = client.getpeername(), client.getsockname()
    source, destination = (address_on_the_wire(end[0]) for end in ends)
    family = "TCP6" if ":" in source else "TCP4"
    return f"PROXY {family} {source} {destination} {ends[0][1]} {ends[1][1]}\r\n".encode()
