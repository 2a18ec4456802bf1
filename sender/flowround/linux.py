"""What Python 3.10 lacks of Linux's interface: namespaces, mounts and netlink."""

import ctypes
import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNS, CLONE_NEWUSER = 0x00020000, 0x10000000
CLONE_NEWPID, CLONE_NEWNET = 0x20000000, 0x40000000
MS_BIND, MS_RECURSIVE_PRIVATE = 0x1000, 0x44000
OWN_NETWORK = Path("/proc/thread-self/ns/net")
# From netlink.h.
MESSAGE, ATTRIBUTE = struct.Struct("=IHH8x"), struct.Struct("=HH")
NLM_F_REQUEST, NLM_F_DUMP, NLMSG_ERROR, NLMSG_DONE = 1, 0x300, 2, 3


def system_call(name: str, *arguments: object) -> int:
    """Calls the C library, and raises `OSError` for a failure."""
    if (result := getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments)) < 0:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")
    return int(result)


@contextmanager
def in_network(namespace: Path) -> Iterator[None]:
    """Takes the calling thread into a network namespace, and afterwards back to where it was."""
    with OWN_NETWORK.open("rb") as home, namespace.open("rb") as there:
        system_call("setns", there.fileno(), CLONE_NEWNET)
        try:
            yield
        finally:
            system_call("setns", home.fileno(), CLONE_NEWNET)


def open_netlink(protocol: int) -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, protocol)


def ask_netlink(kernel: socket.socket, kind: int, body: bytes, *, dump: bool) -> Iterator[bytes]:
    """The entry that a request names, if it exists. With `dump`, every entry that fits it."""
    flags = NLM_F_REQUEST | (NLM_F_DUMP if dump else 0)
    kernel.send(MESSAGE.pack(MESSAGE.size + len(body), kind, flags) + body)
    while True:
        for answer_kind, answer in netlink_records(kernel.recv(65_536), MESSAGE):
            if answer_kind in (NLMSG_ERROR, NLMSG_DONE):
                number = -struct.unpack_from("=i", answer)[0]
                if number and (dump or number != errno.ENOENT):
                    raise OSError(number, os.strerror(number))
                return
            yield answer
        if not dump:
            return


def netlink_records(data: bytes, header: struct.Struct = ATTRIBUTE) -> Iterator[tuple[int, bytes]]:
    """The kind and body of each netlink attribute, or with their `header` of each message."""
    place = 0
    while place < len(data):
        length, kind = header.unpack_from(data, place)[:2]
        yield kind, data[place + header.size : place + length]
        place += max(header.size, (length + 3) // 4 * 4)
