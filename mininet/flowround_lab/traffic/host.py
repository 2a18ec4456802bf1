"""One host's senders and receiver.

It shares the cores with the switch, so it imports little, copies no payload, and seldom wakes.
Orders come on standard input and reports go to standard output, one JSON object a line:

    orders (the flows)  ->  "listening"  ->  go on  ->  "ready"  ->  the start time  ->  reports
"""

import asyncio
import ctypes
import gc
import json
import mmap
import os
import socket
import sys
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from flowround import event_loop
from flowround.connecting import wait_until_writable
from flowround.linux import CLONE_NEWNET, system_call
from flowround.open_files import raise_open_file_limit

if TYPE_CHECKING:
    from flowround.client import AsyncClient

# Never written, so they take no memory.
PAYLOAD = memoryview(bytes(64 << 20))
SINK = mmap.mmap(-1, 16 << 20)
HEARTBEAT_S = 1.0
TFD_TIMER_ABSTIME = 1


def report(**fields: object) -> None:
    try:
        os.write(1, json.dumps(fields).encode() + b"\n")
    except BrokenPipeError:
        os._exit(1)  # The run was cut short, and nobody is left to tell.


def next_order() -> str:
    return sys.stdin.readline() or os._exit(1)


def tcp_socket(congestion: str, ip: str, port: int) -> socket.socket:
    sock = socket.socket()
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
    sock.bind((ip, port))
    return sock


class Alarm:
    """A timerfd. The event loop's timers count whole milliseconds, and a small flow takes less."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        self._fd = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK)
        self._rung = asyncio.Event()
        asyncio.get_running_loop().add_reader(self._fd, self._ring)

    async def sleep_until(self, monotonic_s: float) -> None:
        if monotonic_s <= time.monotonic():
            return
        once_at = (ctypes.c_long * 4)(0, 0, *divmod(round(monotonic_s * 1e9), 10**9))
        self._rung.clear()
        self._libc.timerfd_settime(self._fd, TFD_TIMER_ABSTIME, once_at, None)
        await self._rung.wait()

    def _ring(self) -> None:
        os.read(self._fd, 8)
        self._rung.set()


class Receiver:
    """Counts each connection's bytes, and reports when the last of them came.

    The kernel discards the bytes, and wakes the receiver only for `wake_bytes` of them, or for the
    last of a flow. Waking for each packet would take a third of a core from the switch.
    """

    def __init__(self, orders: dict[str, Any]) -> None:
        self._has_received = False
        self._wake_bytes = orders["wake_bytes"]
        self._flows = {(ip, port): (index, size) for ip, port, index, size in orders["incoming"]}
        self._loop = asyncio.get_running_loop()
        self._listener = tcp_socket(orders["congestion"], orders["ip"], orders["port"])
        self._listener.listen(4096)
        self._loop.add_reader(self._listener, self._accept)

    async def heartbeat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            report(event="receiving" if self._has_received else "idle")
            self._has_received = False

    def _accept(self) -> None:
        sock, sender = self._listener.accept()
        sock.setblocking(False)
        (index, expected), got, last_byte_s = self._flows.get(sender, (0, 0)), 0, 0.0

        def wake_for(size_bytes: int) -> None:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, max(1, size_bytes))

        def read() -> None:
            nonlocal got, last_byte_s
            try:
                count = sock.recv_into(SINK, 0, socket.MSG_TRUNC)
            except BlockingIOError:
                return
            except OSError:
                count = 0
            if count:
                got, last_byte_s = got + count, time.monotonic()
                self._has_received = True
                if expected - got < self._wake_bytes:
                    wake_for(expected - got)
                return
            self._loop.remove_reader(sock.fileno())
            sock.close()
            if expected and got == expected:
                report(event="received", index=index, at_s=last_byte_s)
            elif expected:
                report(event="cut short", index=index, why=f"{got} of {expected} bytes arrived")

        wake_for(min(self._wake_bytes, expected))
        self._loop.add_reader(sock.fileno(), read)


class FlowPlayer:
    """Sends each of the host's flows at its time: declared if there is a client, or else plain."""

    def __init__(self, orders: dict[str, Any], client: "AsyncClient | None") -> None:
        self.orders, self.client = orders, client
        self.opened: dict[int, socket.socket] = {}

    async def connect(self, flow: dict[str, Any]) -> socket.socket:
        sock = tcp_socket(self.orders["congestion"], self.orders["ip"], flow["from_port"])
        await asyncio.get_running_loop().sock_connect(sock, (flow["to_ip"], self.orders["port"]))
        return sock

    async def open_ahead(self) -> None:
        """Under an agent, a group's connections open inside a job, as with `flowround exec`.

        A process cannot leave a job, so beside jobs the other connections open first.
        """
        jobs = defaultdict(list)
        for flow in self.orders["flows"]:
            jobs[self.orders["has_agent"] and flow["group"]].append(flow)
        for group in sorted(jobs, key=bool) if self.orders["already_open"] or any(jobs) else ():
            if group:
                from flowround.agent.jobs import Job, join

                join(Job(group))
            for flow in jobs[group]:
                self.opened[flow["index"]] = await self.connect(flow)

    async def send_all(self, zero_s: float) -> None:
        alarm, sending = Alarm(), set()
        for flow in self.orders["flows"]:
            await alarm.sleep_until(zero_s + flow["start"])
            sending.add(task := asyncio.create_task(self.send(flow, zero_s)))
            task.add_done_callback(sending.discard)
        await asyncio.gather(*sending)

    async def send(self, flow: dict[str, Any], zero_s: float) -> None:
        try:
            with self.opened.pop(flow["index"], None) or await self.connect(flow) as sock:
                if self.client and not flow["plain"]:
                    await send_declared(self.client, sock, flow, zero_s)
                else:
                    await send_plain(sock, flow["parts"])
        except Exception as error:
            report(event="failed", index=flow["index"], why=f"{type(error).__name__}: {error}")


async def send_declared(
    client: "AsyncClient", sock: socket.socket, flow: dict[str, Any], zero_s: float
) -> None:
    left_s = None
    if flow["deadline"] is not None:
        left_s = max(zero_s + flow["deadline"] - time.monotonic(), 0.001)
    async with client.flow(sock, flow["size"], deadline_s=left_s, group=flow["group"]) as declared:
        await write(declared.sendall, flow["size"])
    if not declared.scheduled:
        report(event="unscheduled", index=flow["index"])


async def send_plain(sock: socket.socket, parts: list[tuple[int, int]]) -> None:
    """`parts` are the flow's bytes, as pairs of a size and the DSCP that they carry."""
    for number, (size_bytes, dscp) in enumerate(parts):
        if number:
            # A packet takes the mark that its socket has when it leaves, so all must have left.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1)
            await wait_until_writable(sock.fileno())
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 0)
        if dscp or number:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        await write(partial(asyncio.get_running_loop().sock_sendall, sock), size_bytes)


async def write(sendall: Callable[[memoryview], Awaitable[None]], size_bytes: int) -> None:
    for offset in range(0, size_bytes, len(PAYLOAD)):
        await sendall(PAYLOAD[: size_bytes - offset])


async def serve(orders: dict[str, Any]) -> None:
    receiver = Receiver(orders)
    if "container" in orders:  # The receiver stays on the host, and the senders move in.
        namespace, orders["ip"] = orders["container"]
        system_call("setns", os.open(namespace, os.O_RDONLY), CLONE_NEWNET)
    if declares := orders["mode"] == "declared" and orders["flows"]:
        from flowround.client import AsyncClient
    report(event="listening")
    await asyncio.to_thread(next_order)
    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(AsyncClient()) if declares else None
        player = FlowPlayer(orders, client)
        await player.open_ahead()
        gc.freeze()
        report(event="ready")
        zero_s = json.loads(await asyncio.to_thread(next_order))
        await asyncio.gather(player.send_all(zero_s), receiver.heartbeat())


if __name__ == "__main__":
    raise_open_file_limit()
    try:
        event_loop.run(serve(json.loads(next_order())))
    except OSError as failure:
        report(event="broken", why=str(failure))
