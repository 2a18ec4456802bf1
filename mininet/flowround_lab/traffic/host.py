"""One host's senders and receiver. It loads little, since every host runs a copy.

Orders come on standard input and reports go to standard output, one JSON object a line:

    orders (the flows)  ->  "listening"  ->  go on  ->  "ready"  ->  the start time  ->  reports
"""

import asyncio
import gc
import json
import os
import resource
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import uvloop

if TYPE_CHECKING:
    from flowround.client import AsyncClient

# Never written, so it takes no memory.
PAYLOAD = memoryview(bytes(16 << 20))
PULSE_S = 1.0
# Waking a receiver for each packet would take a third of a core from the switch. This much unread
# data is small beside TCP's window, and the last byte of a flow still wakes the receiver at once.
WAKE_BYTES = 16_384


def report(**fields: object) -> None:
    os.write(1, json.dumps(fields).encode() + b"\n")


def tcp_socket(congestion: str, ip: str, port: int) -> socket.socket:
    sock = socket.socket()
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
    sock.bind((ip, port))
    return sock


class Receiver(asyncio.BufferedProtocol):
    """Counts one connection's bytes, and notes when the last of them came."""

    sink = memoryview(bytearray(1 << 18))
    bytes_of_all = 0

    def __init__(self, sizes_by_sender: dict[tuple[str, int], int]) -> None:
        self.sizes_by_sender = sizes_by_sender
        self.size_bytes = 0
        self.last_byte_s = 0.0
        self.wake_bytes = 1

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.sock = transport.get_extra_info("socket")
        self.sender = transport.get_extra_info("peername")
        self.expected_bytes = self.sizes_by_sender.get(self.sender, 0)
        self.set_wake_bytes()

    def set_wake_bytes(self) -> None:
        wanted = min(WAKE_BYTES, self.expected_bytes - self.size_bytes)
        if wanted > 0 and wanted != self.wake_bytes:
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wanted)
            self.wake_bytes = wanted

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.sink

    def buffer_updated(self, nbytes: int) -> None:
        self.last_byte_s = time.monotonic()
        self.size_bytes += nbytes
        Receiver.bytes_of_all += nbytes
        self.set_wake_bytes()

    def connection_lost(self, exc: Exception | None) -> None:
        report(event="received", sender=self.sender, size=self.size_bytes, at_s=self.last_byte_s)


class Sender:
    def __init__(self, orders: dict[str, Any], client: "AsyncClient | None") -> None:
        self.orders, self.client = orders, client
        self.opened: dict[int, socket.socket] = {}

    async def connect(self, flow: dict[str, Any]) -> socket.socket:
        sock = tcp_socket(self.orders["congestion"], self.orders["ip"], flow["from_port"])
        await asyncio.get_running_loop().sock_connect(sock, (flow["to_ip"], self.orders["port"]))
        return sock

    async def open_all(self) -> None:
        for flow in self.orders["flows"]:
            self.opened[flow["index"]] = await self.connect(flow)

    async def send_all(self, zero_s: float) -> None:
        sending = set()
        for flow in self.orders["flows"]:
            # Timers count whole milliseconds and may ring early. A flow never starts early.
            while (wait_s := zero_s + flow["start_s"] - time.monotonic()) > 0:
                await asyncio.sleep(max(wait_s, 0.001))
            sending.add(task := asyncio.create_task(self.send(flow, zero_s)))
            task.add_done_callback(sending.discard)
        await asyncio.gather(*sending)

    async def send(self, flow: dict[str, Any], zero_s: float) -> None:
        try:
            with self.opened.pop(flow["index"], None) or await self.connect(flow) as sock:
                async with self.pace(sock, flow, zero_s) as paced:
                    plain = partial(asyncio.get_running_loop().sock_sendall, sock)
                    await write(paced.sendall if paced else plain, flow["size"])
                if paced and not paced.scheduled:
                    report(event="unscheduled", index=flow["index"])
        except Exception as error:
            report(event="failed", index=flow["index"], why=f"{type(error).__name__}: {error}")

    def pace(self, sock: socket.socket, flow: dict[str, Any], zero_s: float) -> Any:
        if self.client is None:
            return nullcontext()
        left_s = None
        if flow["deadline_s"] is not None:
            left_s = max(zero_s + flow["deadline_s"] - time.monotonic(), 0.001)
        return self.client.flow(sock, flow["size"], deadline_s=left_s)


async def write(sendall: Callable[[memoryview], Awaitable[None]], size_bytes: int) -> None:
    for offset in range(0, size_bytes, len(PAYLOAD)):
        await sendall(PAYLOAD[: size_bytes - offset])


async def pulse() -> None:
    while True:
        await asyncio.sleep(PULSE_S)
        report(event="pulse", size=Receiver.bytes_of_all)


async def serve(orders: dict[str, Any]) -> None:
    listener = tcp_socket(orders["congestion"], orders["ip"], orders["port"])
    receiver = partial(Receiver, {(ip, port): size for ip, port, size in orders["incoming"]})
    await asyncio.get_running_loop().create_server(receiver, sock=listener, backlog=4096)
    report(event="listening")
    await asyncio.to_thread(sys.stdin.readline)
    async with AsyncExitStack() as stack:
        client = None
        if orders["declare"] and orders["flows"]:
            from flowround.client import AsyncClient

            url, token = os.environ["FLOWROUND_CONTROLLER"], os.environ["FLOWROUND_TOKEN"]
            client = await stack.enter_async_context(AsyncClient(url, token=token))
        sender = Sender(orders, client)
        if orders["already_open"]:
            await sender.open_all()
        gc.freeze()
        report(event="ready")
        zero_s = json.loads(await asyncio.to_thread(sys.stdin.readline))
        await asyncio.gather(sender.send_all(zero_s), pulse())


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    try:
        uvloop.run(serve(json.loads(sys.stdin.readline())))
    except OSError as failure:
        report(event="broken", why=str(failure))
