"""What Python 3.10 lacks of Linux's interface: namespaces, mounts and netlink's framing."""

import ctypes
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNS, CLONE_NEWUSER = 0x00020000, 0x10000000
CLONE_NEWPID, CLONE_NEWNET = 0x20000000, 0x40000000
MS_BIND, MS_RECURSIVE_PRIVATE = 0x1000, 0x44000
OWN_NETWORK = Path("/proc/thread-self/ns/net")
ATTRIBUTE = struct.Struct("=HH")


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


def netlink_records(data: bytes, header: struct.Struct = ATTRIBUTE) -> Iterator[tuple[int, bytes]]:
    """The kind and body of each netlink attribute, or with their `header` of each message."""
    place = 0
    while place < len(data):
        length, kind = header.unpack_from(data, place)[:2]
        yield kind, data[place + header.size : place + length]
        place += max(header.size, (length + 3) // 4 * 4)
