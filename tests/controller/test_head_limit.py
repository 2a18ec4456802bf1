"""A request's head has a limit, however it is made large. It holds on both event loops."""

import re
import socket
from pathlib import Path

import pytest

from flowround.client import Client
from flowround_controller.api.server import MAX_HEAD_BYTES
from tests.loopback import LoopbackController

GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n0\r\n"
MEGABYTES = 64


@pytest.fixture(scope="module", params=["uvloop", "asyncio"])
def controller(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("heads")
    if request.param == "asyncio":
        (folder / "uvloop.py").write_text("raise ImportError")
    started = LoopbackController(folder, environment={"PYTHONPATH": str(folder)})
    loaded = Path(f"/proc/{started.process.pid}/maps").read_text()
    assert ("uvloop" in loaded.replace(str(folder), "")) == (request.param == "uvloop")
    yield started
    started.kill()
    assert "Traceback" not in started.log()


def peak_kb(controller):
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1])


def connect(controller):
    return socket.create_connection(("127.0.0.1", controller.api_port), timeout=20)


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (GET + b"X: ", b"x"),
        (GET, b"X: y\r\n"),
        (b"GET /", b"x"),
        (GET + b"Connection: upgrade\r\nUpgrade: websocket\r\nX: ", b"x"),
        (GET + CHUNKED + b"X: ", b"x"),
    ],
    ids=["one header", "many headers", "URL", "WebSocket", "trailer"],
)
def test_a_huge_head_ends_the_connection_and_is_not_kept(controller, start, filler):
    before_kb = peak_kb(controller)
    with connect(controller) as sock, pytest.raises(ConnectionError):
        sock.sendall(start + filler * (MEGABYTES * 2**20 // len(filler)))
    assert peak_kb(controller) - before_kb < MEGABYTES * 1024 / 4
    assert controller.http.get("/healthz").status_code == 200


def test_the_limit_counts_each_request_anew_and_a_head_past_it_gets_400(controller):
    with connect(controller) as sock:
        for _ in range(2):
            sock.sendall((GET + b"X: ").ljust(MAX_HEAD_BYTES - 4, b"x") + b"\r\n\r\n")
            answer = sock.recv(1000)
            while not answer.endswith(b"}"):
                answer += sock.recv(1000)
            assert answer.startswith(b"HTTP/1.1 200")
        sock.sendall((GET + b"X: ").ljust(MAX_HEAD_BYTES + 1, b"x"))
        assert sock.recv(1000).startswith(b"HTTP/1.1 400")


def test_a_malformed_body_after_the_answer_ends_the_connection(controller):
    with connect(controller) as sock:
        sock.sendall(GET + b"Transfer-Encoding: chunked\r\n\r\n")
        assert sock.recv(1000).startswith(b"HTTP/1.1 200")
        sock.sendall(b"no chunk\r\n")
        assert b"HTTP/1.1" not in sock.makefile("rb").read()


def test_a_stream_is_granted_its_flow_on_either_loop(controller):
    with Client(controller.url) as client, client.flow_between("h1", "h2", 300_000) as flow:
        while flow.sent < 300_000:
            flow.take(300_000 - flow.sent)
        assert flow.scheduled
