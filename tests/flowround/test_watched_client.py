"""The client under a controller that watches: it changes nothing, and times what it sends."""

import asyncio
import socket
import time

import pytest

from flowround.client import Client, declare, declare_async
from flowround.client.sockets import SO_MAX_PACING_RATE
from flowround.client.stopwatch import Stopwatch
from flowround.programs import wait_until
from tests.loopback import FABRIC, LoopbackController
from tests.released.recordings import read_recording

OPTIONS = (
    (socket.SOL_SOCKET, SO_MAX_PACING_RATE),
    (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT),
    (socket.IPPROTO_TCP, socket.TCP_NODELAY),
    (socket.IPPROTO_IP, socket.IP_TOS),
)
# More than the receiver's window, and less than the sender's buffer.
SIZE = 200_000
UNREAD_S = 0.3


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watch")
    fabric = "mode: watch\npriority: {dscp: [8, 16]}\n" + FABRIC
    running = LoopbackController(folder, fabric, ["--record", folder / "flows.csv"])
    running.recording = folder / "flows.csv"
    yield running
    running.kill()
    assert "Traceback" not in running.log()


@pytest.fixture
def leave_unread(monkeypatch):
    """Waits until the client has seen its flow still under way, `UNREAD_S` from now."""
    looks, acknowledged = [], Stopwatch._acknowledged

    def look(*arguments):
        count = acknowledged(*arguments)
        looks.append(time.monotonic())
        return count

    def wait():
        until = time.monotonic() + UNREAD_S
        # The first of these may have read its clock long before.
        wait_until(lambda: sum(at > until for at in looks) >= 2, "the client to look again")

    monkeypatch.setattr(Stopwatch, "_acknowledged", look)
    return wait


def send_blocking(sock, controller, look):
    with declare(sock, SIZE, controller=controller.url) as flow:
        flow.sendall(bytes(SIZE - 1))
        assert not flow.scheduled
        look()
        flow.sendall(b"!")


async def send_async(sock, controller, look):
    sock.setblocking(False)
    async with declare_async(sock, SIZE, controller=controller.url) as flow:
        await flow.sendall(bytes(SIZE - 1))
        await asyncio.to_thread(look)
        await flow.sendall(b"!")


def send_as_the_relay_does(sock, controller, look):
    with declare(sock, SIZE, controller=controller.url) as flow:
        sock.sendall(bytes(flow.take(SIZE - 1)))
        look()
        sock.sendall(bytes(flow.take(1)))


@pytest.mark.parametrize("send", [send_blocking, send_async, send_as_the_relay_does])
def test_a_flow_is_timed_to_its_arrival_though_its_program_has_long_gone_on(
    controller, leave_unread, send
):
    def look():
        [flow] = wait_until(lambda: controller.status()["flows"], "the declaration")
        assert flow["standing"] == "watched"
        assert [sending.getsockopt(*option) for option in OPTIONS] == options

    def take_it_late():
        sending.close()
        leave_unread()
        assert len(receiving.recv(SIZE, socket.MSG_WAITALL)) == SIZE
        return wait_until(lambda: read_recording(controller.recording)[before:], "the record")

    async def with_a_loop():
        await send_async(sending, controller, look)
        return await asyncio.to_thread(take_it_late)

    before = len(read_recording(controller.recording))
    with socket.socket() as listener, socket.socket() as sending:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16_384)
        listener.bind(("127.0.0.2", 0))
        listener.listen()
        sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SIZE)
        sending.connect(listener.getsockname())
        options, began = [sending.getsockopt(*option) for option in OPTIONS], time.monotonic()
        with listener.accept()[0] as receiving:
            if blocking := send is not send_async:
                send(sending, controller, look)
            [flow] = take_it_late() if blocking else asyncio.run(with_a_loop())
    assert (flow.size, flow.treated, flow.timed) == (SIZE, "watched", "measured")
    assert 0.95 * UNREAD_S < flow.response < time.monotonic() - began


@pytest.mark.parametrize("ends", [("127.0.0.1", "127.0.0.2"), ("h1", "h2")])
def test_a_flow_with_no_socket_has_its_whole_size_and_is_timed_to_its_arrival(
    controller, leave_unread, ends
):
    size, before = SIZE + 54_321, len(read_recording(controller.recording))
    with socket.socket() as listener, socket.socket() as sending, Client(controller.url) as client:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16_384)
        listener.bind(("127.0.0.2", 0))
        listener.listen()
        sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
        sending.connect(listener.getsockname())
        with client.flow_between(*ends, size) as flow:
            sending.sendall(bytes(flow.take(size)))
        leave_unread()
        with listener.accept()[0] as receiving:
            assert len(receiving.recv(size, socket.MSG_WAITALL)) == size
            [row] = wait_until(lambda: read_recording(controller.recording)[before:], "the row")
    assert (row.size, row.timed, row.response > 0.95 * UNREAD_S) == (size, "measured", True)
