"""Reaches the sockets of containers, and finds the addresses that NAT gives their connections."""

import os
import socket
import struct
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from flowround.linux import ATTRIBUTE, OWN_NETWORK, in_network, netlink_records

# /proc is searched for a namespace no more often than this.
SEARCH_S = 1.0

NETLINK_NETFILTER, CONNTRACK_NEW, CONNTRACK_GET, REQUEST, NESTED = 12, 0x100, 0x101, 1, 0x8000
ORIGINAL_TUPLE, REPLY_TUPLE, TUPLE_ADDRESSES, TUPLE_PORTS = 1, 2, 1, 2
MESSAGE = struct.Struct("=IHH8xB3x")


class Ends(NamedTuple):
    """A TCP connection, as seen from this host, which is `src`."""

    src: str
    dst: str
    src_port: int
    dst_port: int


class Namespaces:
    """Takes the calling thread into the network namespace of a socket for a moment.

    It keeps none of them open, since that would keep a stopped container's network alive.
    """

    def __init__(self) -> None:
        self._home_inode = OWN_NETWORK.stat().st_ino
        self._paths: dict[int, Path] = {}
        self._searched_at = 0.0

    def entered(self, inode: int) -> AbstractContextManager[None]:
        """Raises `OSError` if no process is found in that namespace."""
        return nullcontext() if inode == self._home_inode else in_network(self._find(inode))

    def _find(self, inode: int) -> Path:
        with suppress(KeyError, OSError):
            if self._paths[inode].stat().st_ino == inode:
                return self._paths[inode]
        if time.monotonic() - self._searched_at > SEARCH_S:
            self._searched_at, self._paths = time.monotonic(), {}
            for pid in filter(str.isdecimal, os.listdir("/proc")):  # noqa: PTH208
                with suppress(OSError):
                    path = Path("/proc", pid, "ns/net")
                    self._paths.setdefault(path.stat().st_ino, path)
            if inode in self._paths:
                return self._paths[inode]
        raise FileNotFoundError("no process is in that network namespace")


def translated(ends: Ends) -> Ends:
    """The ends that the connection has outside this host, by the kernel's connection tracking."""
    family, first = (socket.AF_INET6, 3) if ":" in ends.src else (socket.AF_INET, 1)
    addresses = _pack(first, socket.inet_pton(family, ends.src))
    addresses += _pack(first + 1, socket.inet_pton(family, ends.dst))
    ports = _pack(1, bytes([socket.IPPROTO_TCP]))
    ports += _pack(2, ends.src_port.to_bytes(2, "big")) + _pack(3, ends.dst_port.to_bytes(2, "big"))
    wanted = _pack(NESTED | TUPLE_ADDRESSES, addresses) + _pack(NESTED | TUPLE_PORTS, ports)
    body = _pack(NESTED | ORIGINAL_TUPLE, wanted)
    head = MESSAGE.pack(MESSAGE.size + len(body), CONNTRACK_GET, REQUEST, family)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER) as kernel:
            kernel.send(head + body)
            answer = kernel.recv(4096, socket.MSG_DONTWAIT)
    except OSError:
        return ends
    if MESSAGE.unpack_from(answer)[1] != CONNTRACK_NEW:
        return ends
    entry = _unpack(answer[MESSAGE.size :])
    # One tuple is what the socket sends. The other is what comes back from outside.
    for kind in (ORIGINAL_TUPLE, REPLY_TUPLE):
        parts = _unpack(entry[kind])
        hosts, numbers = _unpack(parts[TUPLE_ADDRESSES]), _unpack(parts[TUPLE_PORTS])
        src, dst = (socket.inet_ntop(family, hosts[place]) for place in (first, first + 1))
        src_port, dst_port = (int.from_bytes(numbers[place], "big") for place in (2, 3))
        if (src, dst, src_port, dst_port) != ends:
            return Ends(dst, src, dst_port, src_port)
    return ends


def _pack(kind: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _unpack(attributes: bytes) -> dict[int, bytes]:
    return {kind & ~NESTED: value for kind, value in netlink_records(attributes)}
