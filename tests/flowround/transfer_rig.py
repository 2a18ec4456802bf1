"""A real receiver, and the two ends of the transfer protocol played by hand."""

import hashlib
import random
import socket
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from flowround.programs import wait_until
from flowround.transfer import protocol
from flowround.transfer.protocol import Kind, Offer, frame

COMMAND = [sys.executable, "-m", "flowround"]


def noise(size):
    return random.Random(size).randbytes(size)


def write(path, size):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size))
    return path


def offer_of(name, size, **fields):
    parts = tuple(name.split("/")) if isinstance(name, str) else name
    return Offer(parts, (0o644,) * len(parts), size, **fields)


@contextmanager
def dead_address():
    """An address of ours that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(autouse=True)
def no_controller(monkeypatch):
    """Applies to every test of a module that imports it."""
    with dead_address() as address:
        monkeypatch.setenv("FLOWROUND_CONTROLLER", address)
        yield


@contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def receiving(folder, *flags, host="127.0.0.1"):
    log = folder.with_suffix(".log")
    with (
        log.open("w") as errors,
        folder.with_suffix(".out").open("w") as lines,
        started(
            "receive", folder, "--listen", f"{host}:0", *flags, stdout=lines, stderr=errors
        ) as process,
    ):
        wait_until(lambda: "\n" in log.read_text(), "the receiver to listen")
        address = log.read_text().splitlines()[0].split()[-1]
        yield SimpleNamespace(
            process=process,
            folder=folder,
            address=address,
            port=int(address.rpartition(":")[2]),
            log=log.read_text,
            output=folder.with_suffix(".out").read_text,
        )


class Peer:
    """One end of a connection, after the greetings. Without `checks` it is the receiver."""

    def __init__(self, sock, checks=None):
        sock.settimeout(20)
        self.sock = sock
        self.stream = sock.makefile("rb")
        sock.sendall(protocol.opening(checks) if checks else protocol.GREETING)
        assert self.stream.read(len(protocol.GREETING)) == protocol.GREETING
        if checks:
            self.check, self.challenge = protocol.read_welcome(self.hear()[1])
        else:
            self.hear()
            self.say(Kind.WELCOME, protocol.welcome("sha256"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stream.close()
        self.sock.close()

    def say(self, kind, body=b""):
        self.sock.sendall(frame(kind, body))

    def hear(self):
        kind, length = protocol.read_header(self.stream.read(protocol.HEADER.size))
        return kind, self.stream.read(length)

    def begin(self, name, data, upto):
        self.say(Kind.OFFER, offer_of(name, len(data)).encode())
        self.say(Kind.DATA, data[:upto])

    def finish(self, data, after):
        """Why the file was refused, or None."""
        self.say(Kind.DATA, data[after:])
        self.say(Kind.CHECKSUM, hashlib.sha256(data).digest())
        kind, reason = self.hear()
        return None if kind == Kind.STORED else reason.decode()

    def send(self, name, data):
        self.begin(name, data, 0)
        return self.finish(data, 0)


def peer_of(receiver):
    return Peer(socket.create_connection(("127.0.0.1", receiver.port)), ["a later one", "sha256"])
