"""The client inside real programs: with TLS, streams, forks, odd values and a frozen controller."""

import asyncio
import io
import os
import signal
import socket
import ssl
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import trustme

from flowround import event_loop
from flowround.client import AsyncClient, Client, declare, declare_async
from flowround.programs import wait_until
from tests.flowround.relay_rig import require
from tests.flowround.transfer_rig import dead_address, noise, write
from tests.loopback import FABRIC, LoopbackController

EXAMPLES = Path(__file__).parents[2] / "examples" / "client"
DATA = noise(1_500_000)
AUTHORITY = trustme.CA()
TCP_SOCKETS = Path("/proc/net/tcp")
LOOPS = {"asyncio": asyncio.run, "uvloop": event_loop.run}


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    fabric = FABRIC.replace("20Mbit/s", "100Mbit/s") + "priority: {dscp: [46, 8]}\n"
    running = LoopbackController(tmp_path_factory.mktemp("run"), fabric)
    yield running
    running.kill()
    assert "Traceback" not in running.log()


@pytest.fixture(autouse=True)
def environment(controller, monkeypatch):
    monkeypatch.setenv("FLOWROUND_CONTROLLER", controller.url)


@pytest.fixture
def label(request):
    return request.node.name


def finished(controller, label, count=1):
    """The sizes of the flows with this label, once the controller has seen `count` finish."""

    def sizes():
        return [flow["size"] for flow in controller.status()["recent"] if flow["label"] == label]

    wait_until(lambda: len(sizes()) >= count, f"{label} to finish")
    return sizes()


def trusting():
    context = ssl.create_default_context()
    AUTHORITY.configure_trust(context)
    return context


def receiver(*, tls=False, serve=lambda stream, _: stream.read()):
    """An address on h2, and a future of what one connection brings. Clear text fails with `tls`."""
    listener, arrived = socket.create_server(("127.0.0.2", 0)), Future()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
    listener.settimeout(30)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.num_tickets = 0  # Left unread, they would turn the sender's close into a reset.
    AUTHORITY.issue_cert("127.0.0.2").configure_cert(context)

    def run():
        try:
            with listener:
                sock = listener.accept()[0]
            sock = context.wrap_socket(sock, server_side=True) if tls else sock
            with sock, sock.makefile("rb") as stream:
                arrived.set_result(serve(stream, sock))
        except OSError as error:
            arrived.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return listener.getsockname(), arrived


async def send_all_ways(flow, folder):
    """Writes DATA: a third from memory, a third from a file, and a third from a file in memory."""
    third = len(DATA) // 3
    await flow.sendall(DATA[:third])
    with write(folder / "data", len(DATA)).open("rb") as file:
        assert await flow.sendfile(file, third, third) == third
        assert file.tell() == 2 * third
    assert await flow.sendfile(io.BytesIO(DATA), 2 * third) == third
    assert flow.scheduled


@pytest.mark.parametrize("tls", [False, True], ids=["clear", "TLS"])
def test_an_async_flow_on_a_socket_arrives_whole(controller, tmp_path, label, tls):
    async def send(sock):
        async with AsyncClient() as client, client.flow(sock, len(DATA), label=label) as flow:
            await send_all_ways(flow, tmp_path)

    address, arrived = receiver(tls=tls)
    sock = socket.create_connection(address)
    with trusting().wrap_socket(sock, server_hostname=address[0]) if tls else sock as sock:
        sock.setblocking(False)
        asyncio.run(send(sock))
    assert arrived.result(20) == DATA
    assert finished(controller, label) == [len(DATA)]


def test_a_blocking_flow_encrypts_its_file(tmp_path):
    address, arrived = receiver(tls=True)
    with (
        trusting().wrap_socket(
            socket.create_connection(address), server_hostname=address[0]
        ) as tls,
        write(tmp_path / "data", len(DATA)).open("rb") as file,
        declare(tls, len(DATA)) as flow,
    ):
        assert flow.sendfile(file) == len(DATA)
    assert arrived.result(20) == DATA


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("tls", [False, True], ids=["clear", "TLS"])
@pytest.mark.parametrize("given", ["writer", "transport"])
def test_a_flow_on_a_stream_keeps_its_place_among_the_programs_writes(
    controller, tmp_path, label, loop, tls, given
):
    async def send():
        _, writer = await asyncio.open_connection(*address, ssl=trusting() if tls else None)
        carrier = writer.transport if given == "transport" else writer
        writer.write(before)
        async with declare_async(carrier, len(DATA), label=label) as flow:
            await send_all_ways(flow, tmp_path)
        writer.write(b"after")
        writer.close()
        await writer.wait_closed()

    before, (address, arrived) = bytes(200_000), receiver(tls=tls)
    LOOPS[loop](send())
    assert arrived.result(20) == before + DATA + b"after"
    assert finished(controller, label) == [len(DATA)]


@pytest.mark.parametrize("loop", LOOPS)
def test_the_socket_of_a_tls_stream_is_refused_and_not_written_to(loop):
    async def send():
        sock = socket.create_connection(address)
        tls = {"ssl": trusting(), "server_hostname": address[0]}
        _, writer = await asyncio.open_connection(sock=sock, **tls)
        for beneath in (sock, writer.get_extra_info("socket")):
            with pytest.raises(TypeError, match="StreamWriter"):
                async with declare_async(beneath, len(DATA)) as flow:
                    await flow.sendall(DATA)
        writer.write(b"only this")
        writer.close()
        await writer.wait_closed()

    address, arrived = receiver(tls=True)
    LOOPS[loop](send())
    assert arrived.result(20) == b"only this"


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("closer", ["peer", "program"])
def test_a_stream_that_closes_midway_is_a_connection_error(loop, closer):
    async def send():
        _, writer = await asyncio.open_connection(*address)
        if closer == "program":
            asyncio.get_running_loop().call_later(0.1, writer.transport.abort)
        async with declare_async(writer, 100 * len(DATA)) as flow:
            for _ in range(100):
                await flow.sendall(DATA)

    over = threading.Event()
    address, _ = receiver(
        serve=lambda stream, _: stream.read(1) if closer == "peer" else over.wait()
    )
    with pytest.raises(ConnectionError):
        LOOPS[loop](send())
    over.set()


def test_declare_waits_for_a_frozen_controller_once_and_finds_it_again(start_controller, caplog):
    frozen = start_controller()
    frozen.process.send_signal(signal.SIGSTOP)
    address, _ = receiver()

    async def in_asyncio():
        async with declare_async(sock, 100_000, controller=frozen.url) as flow:
            await flow.sendall(DATA[:100_000])

    def is_scheduled():
        with declare(sock, 100_000, controller=frozen.url) as flow:
            flow.sendall(DATA[:100_000])
            return flow.scheduled

    with socket.create_connection(address) as sock:
        threads = threading.enumerate()
        assert not any(is_scheduled() for _ in range(20))
        asyncio.run(in_asyncio())
        assert len(set(threading.enumerate()) - set(threads)) == 1
        assert caplog.text.count("No controller") == 1
        frozen.process.send_signal(signal.SIGCONT)
        wait_until(is_scheduled, "the client to find the controller")

        # Each of these flows ends long before the limit of silence, which must add up over them.
        frozen.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: not is_scheduled(), "the client to give the controller up")


FORKING = """
import asyncio, os, socket, sys
from flowround.client import AsyncClient, Client, declare

def send(block, label):
    with socket.create_connection(address) as sock, block(sock, SIZE, label=label) as flow:
        flow.sendall(bytes(SIZE))

async def send_async(client, label):
    _, writer = await asyncio.open_connection(*address)
    async with client.flow(writer, SIZE, label=label) as flow:
        await flow.sendall(bytes(SIZE))
    writer.close()

def in_both(child, parent):
    if not (pid := os.fork()):
        child()
        sys.exit()
    assert os.waitpid(pid, 0)[1] == 0
    parent()

SIZE, kind, address = 300_000, sys.argv[1], ("127.0.0.2", int(sys.argv[2]))
if kind == "declare":
    send(declare, kind)
    in_both(lambda: send(declare, kind), lambda: send(declare, kind))
elif kind == "Client":
    with Client() as client:
        send(client.flow, kind)
        in_both(lambda: send(client.flow, kind), lambda: send(client.flow, kind))
elif kind == "AsyncClient":
    async def in_child():
        await send_async(client, kind)
        await client.__aexit__()

    loop, client = asyncio.new_event_loop(), AsyncClient()
    loop.run_until_complete(client.__aenter__())
    loop.run_until_complete(send_async(client, kind))
    in_both(lambda: asyncio.run(in_child()), lambda: loop.run_until_complete(in_child()))
else:
    with socket.create_connection(address) as sock, declare(sock, SIZE, label=kind) as flow:
        in_both(lambda: flow.sendall(bytes(SIZE)), lambda: flow.sendall(bytes(SIZE)))
"""


@pytest.mark.parametrize("kind", ["declare", "Client", "AsyncClient", "an open flow"])
def test_a_client_opened_before_a_fork_works_in_both_processes(controller, kind):
    def discard_all():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as sock, sock.makefile("rb") as stream:
                    stream.read()

    with socket.create_server(("127.0.0.2", 0)) as listener:
        threading.Thread(target=discard_all, daemon=True).start()
        command = [sys.executable, "-W", "ignore", "-c", FORKING, kind]
        command.append(str(listener.getsockname()[1]))
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    count = 1 if kind == "an open flow" else 3
    assert finished(controller, kind, count) == [300_000] * count


def test_a_child_does_not_keep_its_dead_parents_flows_alive(controller):
    program = """
import os, sys
from flowround.client import Client
with Client() as client, client.flow_between("h3", "h4", 10**9, label="orphan"):
    if not os.fork():
        print(os.getpid(), flush=True)
    sys.stdin.read()
    os._exit(0)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", program], **pipes) as parent:
        child = int(parent.stdout.readline())
        wait_until(lambda: "orphan" in str(controller.status()["flows"]), "the flow")
        parent.kill()
        parent.wait()
        # The child lives on, but nobody holds the connection to the controller any more.
        sockets = Path(f"/proc/{child}/fd").iterdir()
        held = {link.readlink().name.removeprefix("socket:[")[:-1] for link in sockets}
        assert held.isdisjoint(line.split()[9] for line in TCP_SOCKETS.read_text().splitlines())
        wait_until(lambda: "orphan" not in str(controller.status()["flows"]), "its end")


def test_a_flow_of_no_bytes_is_nothing_to_do(caplog, monkeypatch):
    async def in_asyncio():
        async with declare_async(sock, 0) as flow:
            await flow.sendall(b"")
            return await flow.sendfile(io.BytesIO())

    address, arrived = receiver()
    with socket.create_connection(address) as sock, dead_address() as nobody:
        monkeypatch.setenv("FLOWROUND_CONTROLLER", nobody)
        with declare(sock, 0) as flow:
            flow.sendall(b"")
            assert (flow.take(0), flow.sendfile(io.BytesIO()), flow.sent) == (0, 0, 0)
            with pytest.raises(ValueError, match="0 of the declared 0"):
                flow.sendall(b"x")
        assert asyncio.run(in_asyncio()) == 0
        with pytest.raises(ValueError, match="size: expected"), declare(sock, -1):
            pass
    assert (arrived.result(20), caplog.text) == (b"", "")


@pytest.mark.parametrize("size", [10, 100_000])
@pytest.mark.parametrize(
    ("given", "shown"),
    [
        (os.fsdecode(b"caf\xe9"), r"caf\xe9"),
        (b"\xe9" * 200, r"\xe9" * 50),
        ("half \ud83d", r"half \ud83d"),
        (Path("a/Zürich"), "a/Zürich"),
        (7, "7"),
    ],
    ids=["Latin-1", "long bytes", "lone surrogate", "path", "number"],
)
def test_an_odd_label_changes_only_itself(controller, caplog, size, given, shown):
    with Client() as client, client.flow_between("h3", "h4", 10**9) as other:
        wishes = {"label": given, "group": given, "weight": np.float32(2), "dst_port": np.int16(1)}
        with client.flow_between("127.0.0.1", "127.0.0.2", np.int64(size), **wishes) as flow:
            while flow.sent < size:
                flow.take(size - flow.sent)
        wait_until(lambda: size in finished(controller, shown), "the flow")
        assert (other.scheduled, caplog.text) == (True, "")


@pytest.mark.parametrize("size", [100, len(DATA)])
def test_a_socket_keeps_its_priority_while_it_is_marked_and_afterwards(size):
    def mark_and_priority():
        tos = sock.getsockopt(socket.IPPROTO_IP, socket.IP_TOS)
        return tos, sock.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY)

    with socket.create_connection(receiver()[0]) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 5)
        with declare(sock, size) as flow:
            wait_until(lambda: mark_and_priority() in [(46 << 2, 5), (8 << 2, 5)], "the mark")
            flow.sendall(DATA[:size])
        wait_until(lambda: mark_and_priority() == (0, 5), "the socket's own settings")


def run_example(*command, **variables):
    environment = os.environ | {"no_proxy": "*"} | variables
    options = {"env": environment, "capture_output": True, "text": True, "timeout": 60}
    done = subprocess.run(list(map(str, command)), check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_the_example_for_requests(controller, tmp_path):
    def serve_put(stream, sock):
        head = b"".join(iter(stream.readline, b"\r\n"))
        assert b"Content-Length: %d\r\n" % len(DATA) in head
        body = stream.read(len(DATA))
        sock.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
        return body

    file, ((host, port), arrived) = write(tmp_path / "put", len(DATA)), receiver(serve=serve_put)
    example = EXAMPLES / "upload_with_requests.py"
    assert run_example(sys.executable, example, file, f"http://{host}:{port}/") == ""
    assert arrived.result(20) == DATA
    assert finished(controller, "put") == [len(DATA)]


def test_the_example_for_asyncio_streams(controller, tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca")
    file, (address, arrived) = write(tmp_path / "streamed", len(DATA)), receiver(tls=True)
    command = sys.executable, EXAMPLES / "send_with_asyncio.py", file, *address
    assert run_example(*command, SSL_CERT_FILE=str(tmp_path / "ca")) == ""
    assert arrived.result(20) == DATA
    assert finished(controller, "streamed") == [len(DATA)]


def test_the_example_for_node_with_a_controller_and_without(controller, tmp_path):
    require("node")
    size = len(DATA) + 1
    command = "node", "--no-warnings", EXAMPLES / "send_with_node.mjs", write(tmp_path / "f", size)
    address, arrived = receiver()
    assert run_example(*command, *address) == ""
    assert arrived.result(20) == noise(size)
    assert size in finished(controller, None)

    address, arrived = receiver()
    with dead_address() as nobody:
        assert "plain TCP" in run_example(
            *command, *address, FLOWROUND_CONTROLLER=f"http://{nobody}"
        )
    assert arrived.result(20) == noise(size)
