"""Takes clients, gives each a connection to the server, and winds down when told to stop."""

import asyncio
import logging
import signal
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack

from flowround.addresses import cause_of
from flowround.client import AsyncClient, RefusedError
from flowround.connecting import connect
from flowround.open_files import raise_open_file_limit
from flowround.relay.connection import Connection, Settings, Shared
from flowround.relay.sockets import SPARE_PIPES, prepare

log = logging.getLogger("flowround.relay")

CONNECT_S = 10.0
WIND_DOWN_S = 10.0
PAUSE_S = 0.05
WARN_EVERY_S = 10.0
# Two sockets, and a pipe for each direction.
DESCRIPTORS_PER_CONNECTION = 6
OTHER_DESCRIPTORS = 32 + 2 * SPARE_PIPES


class Relay:
    def __init__(self, listener: socket.socket, settings: Settings, client: AsyncClient) -> None:
        self._listener = listener
        self._settings = settings
        self._client = client
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections: set[Connection] = set()
        self._warned_at: dict[str, float] = {}

    async def serve(self, on_ready: Callable[[], None]) -> None:
        """Runs until SIGTERM or SIGINT. A second signal cuts the winding down short."""
        signalled = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, signalled.set)
        self._listener.setblocking(False)
        async with AsyncExitStack() as stack:
            shared = Shared(self._settings, await self._open_client(stack))
            accepting = asyncio.create_task(self._accept(shared))
            on_ready()
            await signalled.wait()
            signalled.clear()
            accepting.cancel()
            await asyncio.wait([accepting])
            self._listener.close()
            await self._wind_down(signalled)

    async def _open_client(self, stack: AsyncExitStack) -> AsyncClient | None:
        """A wrong token must not take down the site behind the relay."""
        try:
            return await stack.enter_async_context(self._client)
        except RefusedError as refusal:
            log.warning("Declaring nothing until restarted, because %s.", refusal)
            return None

    async def _accept(self, shared: Shared) -> None:
        limit = connection_limit(self._settings.max_connections)
        cure = "--max-connections" if limit == self._settings.max_connections else "`ulimit -Hn`"
        room = asyncio.Semaphore(limit)
        while True:
            if room.locked():
                self._warn(f"At the limit of {limit:,} connections, so clients wait: raise {cure}.")
            await room.acquire()
            task = asyncio.create_task(self._carry(await self._next_client(), shared))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda _: room.release())

    async def _next_client(self) -> socket.socket:
        while True:
            try:
                return (await asyncio.get_running_loop().sock_accept(self._listener))[0]
            except OSError as error:
                self._warn(f"Could not take a connection: {cause_of(error)}.")
                await asyncio.sleep(PAUSE_S)

    async def _carry(self, client: socket.socket, shared: Shared) -> None:
        with client:
            prepare(client)
            try:
                server = await asyncio.wait_for(connect(self._settings.to), CONNECT_S)
            except (OSError, asyncio.TimeoutError) as error:
                cause = isinstance(error, OSError) and cause_of(error)
                self._warn(
                    f"Cannot reach {self._settings.to} ({cause or 'no answer'}), so its clients "
                    "are reset: check --to, and that the server runs."
                )
                return
            with server:
                prepare(server)
                self._connections.add(connection := Connection(client, server, shared))
                try:
                    await connection.run()
                finally:
                    self._connections.remove(connection)

    async def _wind_down(self, signalled: asyncio.Event) -> None:
        give_up_at = time.monotonic() + WIND_DOWN_S
        while self._tasks:
            out_of_time = signalled.is_set() or time.monotonic() > give_up_at
            for connection in self._connections:
                if out_of_time or connection.at_rest:
                    connection.stop()
            await asyncio.wait(self._tasks, timeout=PAUSE_S)

    def _warn(self, sentence: str) -> None:
        now = time.monotonic()
        if now >= self._warned_at.get(sentence, -WARN_EVERY_S) + WARN_EVERY_S:
            self._warned_at[sentence] = now
            log.warning("%s", sentence)


def connection_limit(wanted: int) -> int:
    allowed = raise_open_file_limit(wanted * DESCRIPTORS_PER_CONNECTION + OTHER_DESCRIPTORS)
    return max(1, (allowed - OTHER_DESCRIPTORS) // DESCRIPTORS_PER_CONNECTION)
