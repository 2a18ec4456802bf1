"""Lets a browser outside the lab reach the dashboard inside it.

A socket stays in the network namespace where it was made. So one made before the lab is entered
accepts from outside, while new ones connect inside. Nothing can go the other way.
"""

import os
import socket
from contextlib import suppress
from threading import Thread

from flowround.addresses import Address, listen_on
from flowround_lab.isolation import inside

DESCRIPTOR = "FLOWROUND_LAB_LISTENER"


def outside_listener(port: int) -> socket.socket:
    """Call it before `isolation.enter()`, and keep the result. Inside, it finds the same socket."""
    if inside():
        listener = socket.socket(fileno=int(os.environ.pop(DESCRIPTOR)))
        listener.set_inheritable(False)
        return listener
    listener = listen_on(Address("127.0.0.1", port), "--port")
    listener.set_inheritable(True)
    os.environ[DESCRIPTOR] = str(listener.fileno())
    return listener


def forward(listener: socket.socket, target: tuple[str, int]) -> None:
    """Joins each connection to `target`, in the background, until the program ends."""

    def accept() -> None:
        with suppress(OSError):
            while True:
                Thread(target=join, args=(listener.accept()[0], target), daemon=True).start()

    Thread(target=accept, daemon=True).start()


def join(outer: socket.socket, target: tuple[str, int]) -> None:
    with outer, suppress(OSError), socket.create_connection(target) as inner:
        answers = Thread(target=copy, args=(inner, outer), daemon=True)
        answers.start()
        copy(outer, inner)
        answers.join()


def copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
