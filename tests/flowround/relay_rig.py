"""A real relay, and the test's own sockets at both its ends."""

import os
import shutil
import socket
import struct
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from flowround_lab.programs import wait_until
from tests.flowround.transfer_rig import started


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
