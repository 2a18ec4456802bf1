"""A small lab with a web server, its clients and other traffic, all played by this one process.

The same scene runs as plain TCP, where clients reach the server directly on a switch with no
controller, or with flowround, where they reach it through `flowround relay`. Each socket belongs to
one of the lab's hosts, so every byte crosses the wires and the switch.
"""

import asyncio
import socket
import sys
from asyncio import StreamReader, StreamWriter
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress

from flowround_lab.controller_process import API_HOST, API_PORT
from flowround_lab.lab import Lab

SERVER = "h1"
SERVER_PORT, RELAY_PORT, BULK_PORT, PROXY_PORT = 8080, 8081, 5001, 8654
PIECE_BYTES = 65_536
PRODUCE_EVERY_S = 0.1

Handler = Callable[[StreamReader, StreamWriter], Awaitable[object]]


class Download:
    """One kept-alive connection to the server. It fails if a read is silent for `timeout_s`."""

    def __init__(self, reader: StreamReader, writer: StreamWriter, timeout_s: float | None) -> None:
        self._reader, self._writer, self._timeout_s = reader, writer, timeout_s

    async def get(self, size_bytes: int, bytes_per_s: int = 0) -> None:
        """With `bytes_per_s`, the server produces the body no faster than that."""
        self._writer.write(b"GET /%d/%d HTTP/1.1\r\nHost: lab\r\n\r\n" % (size_bytes, bytes_per_s))
        await asyncio.wait_for(self._reader.readuntil(b"\r\n\r\n"), self._timeout_s)
        while size_bytes:
            piece = await asyncio.wait_for(self._reader.read(size_bytes), self._timeout_s)
            if not piece:
                raise ConnectionError(f"a body ended {size_bytes:,} bytes early")
            size_bytes -= len(piece)


class Scene(AsyncExitStack):
    """Leaving its block ends all that it started."""

    def __init__(self, lab: Lab) -> None:
        super().__init__()
        self.lab = lab
        self.scheduled = lab.controller.running
        self._background: list[asyncio.Task[None]] = []

    def ip(self, host: str) -> str:
        return self.lab.net[host].IP()

    def in_background(self, work: Coroutine[None, None, None]) -> None:
        self._background.append(task := asyncio.create_task(work))
        self.callback(task.cancel)

    def raise_background_failure(self) -> None:
        for task in self._background:
            if task.done():
                task.result()

    async def python(self, host: str, *arguments: object) -> asyncio.subprocess.Process:
        """Runs Python on a host, with pipes for its input and for both its outputs."""
        on_host = ["mnexec", "-a", str(self.lab.net[host].pid), sys.executable]
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            *on_host, *map(str, arguments), stdin=pipe, stdout=pipe, stderr=pipe
        )
        self.push_async_callback(end, process)
        return process

    async def listen(self, host: str | None, port: int, handler: Handler) -> None:
        """On a host, or with None beside the controller."""

        async def handle(reader: StreamReader, writer: StreamWriter) -> None:
            self.callback(writer.transport.abort)
            with suppress(OSError, EOFError, asyncio.CancelledError):
                await handler(reader, writer)

        sock = self.lab.net.socket_on(host) if host else socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("", port))
        self.callback((await asyncio.start_server(handle, sock=sock)).close)

    async def connect(self, host: str, ip: str, port: int) -> tuple[StreamReader, StreamWriter]:
        sock = self.lab.net.socket_on(host)
        sock.setblocking(False)
        await asyncio.get_running_loop().sock_connect(sock, (ip, port))
        reader, writer = await asyncio.open_connection(sock=sock)
        self.callback(writer.transport.abort)
        return reader, writer

    async def serve(self, controller_round_trip_s: float = 0) -> None:
        """Starts the web server, and with flowround the relay beside it."""
        await self.listen(SERVER, SERVER_PORT, answer_requests)
        if not self.scheduled:
            return
        flags = ["--listen", f"0.0.0.0:{RELAY_PORT}", "--to", f"127.0.0.1:{SERVER_PORT}"]
        flags.append("--hide-clients")
        if controller_round_trip_s:
            await self.listen(None, PROXY_PORT, delaying_proxy(controller_round_trip_s / 2))
            flags += ["--controller", f"http://{API_HOST}:{PROXY_PORT}"]
        relay = await self.python(SERVER, "-m", "flowround", "relay", *flags)
        if not (line := await relay.stderr.readline()).startswith(b"Relaying"):
            raise RuntimeError(f"the relay said: {line.decode()}")

    async def download(
        self, host: str, *, server_ip: str | None = None, timeout_s: float | None = None
    ) -> Download:
        port = RELAY_PORT if self.scheduled else SERVER_PORT
        return Download(*await self.connect(host, server_ip or self.ip(SERVER), port), timeout_s)

    async def fetch(self, host: str, size_bytes: int, times: int = 1, **options: object) -> None:
        download = await self.download(host, **options)
        for _ in range(times):
            await download.get(size_bytes)

    async def start_bulk(self, src: str, dst: str, flows: int) -> None:
        """Endless flows of plain TCP, of which the controller is told nothing."""
        await self.listen(dst, BULK_PORT, discard)
        for _ in range(flows):
            _, writer = await self.connect(src, self.ip(dst), BULK_PORT)
            self.in_background(write_zeros(writer, 2**50))


async def end(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()


async def discard(reader: StreamReader, _: StreamWriter) -> int:
    """Reads to the end, and returns how many bytes came."""
    size_bytes = 0
    while piece := await reader.read(PIECE_BYTES):
        size_bytes += len(piece)
    return size_bytes


async def write_zeros(writer: StreamWriter, size_bytes: int, bytes_per_s: int = 0) -> None:
    piece = bytes(round(bytes_per_s * PRODUCE_EVERY_S) or PIECE_BYTES)
    for offset in range(0, size_bytes, len(piece)):
        if writer.is_closing():
            raise ConnectionError("the reader went away")
        writer.write(piece[: size_bytes - offset])
        await writer.drain()
        if bytes_per_s:
            await asyncio.sleep(PRODUCE_EVERY_S)


async def answer_requests(reader: StreamReader, writer: StreamWriter) -> None:
    """`GET /SIZE/RATE` gets so many bytes, at so many a second. A rate of 0 is no limit."""
    while True:
        path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
        size_bytes, bytes_per_s = map(int, path.split(b"/")[1:])
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size_bytes)
        await write_zeros(writer, size_bytes, bytes_per_s)


def delaying_proxy(one_way_s: float) -> Handler:
    """Passes a connection on to the controller's API, and holds each piece for `one_way_s`."""

    async def delay(reader: StreamReader, writer: StreamWriter) -> None:
        loop = asyncio.get_running_loop()
        held: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def take_in() -> None:
            while piece := await reader.read(PIECE_BYTES):
                held.put_nowait((loop.time() + one_way_s, piece))
            held.put_nowait((loop.time() + one_way_s, b""))

        async def give_out() -> None:
            while not writer.is_closing():
                due, piece = await held.get()
                await asyncio.sleep(due - loop.time())
                if not piece:
                    writer.close()
                elif not writer.is_closing():
                    writer.write(piece)

        await asyncio.gather(take_in(), give_out())

    async def handle(reader: StreamReader, writer: StreamWriter) -> None:
        api_reader, api_writer = await asyncio.open_connection(API_HOST, API_PORT)
        await asyncio.gather(delay(reader, api_writer), delay(api_reader, writer))

    return handle
