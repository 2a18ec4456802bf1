"""Reaches the sockets of containers, and finds the addresses that NAT gives their connections."""

import os
import socket
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from flowround import linux

# /proc is searched for a namespace no more often than this.
SEARCH_S = 1.0

NETLINK_NETFILTER, CONNTRACK_GET, NESTED = 12, 0x101, 0x8000
ORIGINAL_TUPLE, REPLY_TUPLE, TUPLE_ADDRESSES, TUPLE_PORTS = 1, 2, 1, 2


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
        self._home_inode = linux.OWN_NETWORK.stat().st_ino
        self._paths: dict[int, Path] = {}
        self._searched_at = 0.0

    def entered(self, inode: int) -> AbstractContextManager[None]:
        """Raises `OSError` if no process is found in that namespace."""
        return nullcontext() if inode == self._home_inode else linux.in_network(self._find(inode))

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
    # A request and its answer both begin with the family, padded to four bytes.
    request = bytes([family, 0, 0, 0]) + _pack(NESTED | ORIGINAL_TUPLE, wanted)
    with suppress(OSError), linux.open_netlink(NETLINK_NETFILTER) as kernel:
        for answer in linux.ask_netlink(kernel, CONNTRACK_GET, request, dump=False):
            # One tuple is what the socket sends. The other is what comes back from outside.
            for kind in (ORIGINAL_TUPLE, REPLY_TUPLE):
                parts = _unpack(_unpack(answer[4:])[kind])
                hosts, numbers = _unpack(parts[TUPLE_ADDRESSES]), _unpack(parts[TUPLE_PORTS])
                src, dst = (socket.inet_ntop(family, hosts[place]) for place in (first, first + 1))
                src_port, dst_port = (int.from_bytes(numbers[place], "big") for place in (2, 3))
                if (src, dst, src_port, dst_port) != ends:
                    return Ends(dst, src, dst_port, src_port)
    return ends


def _pack(kind: int, value: bytes) -> bytes:
    header = linux.ATTRIBUTE
    return header.pack(header.size + len(value), kind) + value + bytes(-len(value) % 4)


def _unpack(attributes: bytes) -> dict[int, bytes]:
    return {kind & ~NESTED: value for kind, value in linux.netlink_records(attributes)}
