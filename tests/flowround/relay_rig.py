"""A real relay, and the test's own sockets at both its ends."""

import os
import shutil
import socket
import struct
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from flowround.programs import wait_until
from tests.flowround.transfer_rig import dead_address, noise, started

GET = b"GET / HTTP/1.1\r\n\r\n"
BODY = noise(3_000_000)
LENGTH = b"Content-Length: %d\r\n\r\n" % len(BODY)
OK = b"HTTP/1.1 200 OK\r\n"
SMALL = OK + b"Content-Length: 2\r\n\r\nok"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)


def require(*programs):
    search_path = f"{os.environ['PATH']}:/usr/sbin"
    if missing := [each for each in programs if not shutil.which(each, path=search_path)]:
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        (pytest.fail if in_ci else pytest.skip)(f"install {' and '.join(missing)}")


@contextmanager
def relaying(log, to, controller, *flags, host="127.0.0.1"):
    arguments = ["relay", "--listen", f"{host}:0", "--to", to, "--controller", controller, *flags]
    with log.open("w") as errors, started(*arguments, stderr=errors) as process:
        wait_until(lambda: "Relaying" in log.read_text() or process.poll(), "the relay to listen")
        assert process.poll() is None, log.read_text()
        line = next(line for line in log.read_text().splitlines() if line.startswith("Relaying"))
        port = int(line.rpartition(":")[2])
        yield SimpleNamespace(
            process=process, address=(host, port), url=f"http://{host}:{port}", log=log.read_text
        )
        assert "Traceback" not in log.read_text()


@contextmanager
def both_ends(relay, server):
    """A client's socket, and the one that the listening `server` gets for it."""
    with socket.create_connection(relay.address, timeout=20) as near, server.accept()[0] as far:
        far.settimeout(20)
        yield near, far


def receive(sock, count):
    data = bytearray()
    while len(data) < count and (more := sock.recv(count - len(data))):
        data += more
    return bytes(data)


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


@contextmanager
def relay_to_us(folder, *flags):
    with socket.create_server(("127.0.0.1", 0)) as server, dead_address() as nobody:
        server.settimeout(20)
        to = f"127.0.0.1:{server.getsockname()[1]}"
        with relaying(folder / "log", to, nobody, "--declare", "both", *flags) as relay:
            yield relay, server


def passes(data, source, sink):
    sending = threading.Thread(target=source.sendall, args=(data,))
    sending.start()
    arrived = receive(sink, len(data))
    sending.join()
    return arrived == data
