"""Reads the counters of the socket that carries a flow, and sets its pace and its mark."""

import ctypes
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from flowround.client.gauge import Counters
from flowround.connecting import keep_from_agent

if sys.platform == "linux":
    # Unlike fcntl's, it keeps the interpreter's lock, which a busy program is slow to give back.
    _ioctl = ctypes.PyDLL(None).ioctl

# Linux's numbers for what the socket module does not name.
SO_MAX_PACING_RATE = 47
TCP_INFO, SIOCOUTQ = 11, 0x5411
# From `struct tcp_info`: the size of a segment, the segments that arrived out of order, and the
# bytes that are acknowledged and unsent. Its count of bytes sent is of no use, since it has a
# packet twice if the host's own queue has dropped it.
TCP_COUNTERS = struct.Struct("16xI8xI88xQ16xI")
INT, UNSIGNED_LONG = struct.Struct("i"), struct.Struct("L")
ECN_BITS = 0b11
# A closed socket raises the first, or on uvloop the second. An old kernel's info is too short.
UNUSABLE = (OSError, ValueError, struct.error)
# An IPv6 socket sends IPv4 to a mapped address, so it takes both.
MARKS = ((socket.IPPROTO_IP, socket.IP_TOS), (socket.IPPROTO_IPV6, socket.IPV6_TCLASS))

# By the id of each socket that still carries the mark of a flow that has ended.
_still_marked: dict[int, "SocketOptions"] = {}

Option = tuple[int, int]
T = TypeVar("T")


class TcpInfo(NamedTuple):
    """What Linux says of a connection. `acknowledged` counts its bytes from the start."""

    segment_bytes: int
    segments_out_of_order: int
    acknowledged: int
    unsent: int


def tcp_info(sock: socket.socket) -> TcpInfo:
    info = sock.getsockopt(socket.IPPROTO_TCP, TCP_INFO, TCP_COUNTERS.size)
    return TcpInfo(*TCP_COUNTERS.unpack(info))


def unacknowledged_bytes(sock: socket.socket) -> int:
    """What was written and has yet to arrive, sent or not. 0 for a closed socket."""
    count = ctypes.c_int(0)
    _ioctl(sock.fileno(), ctypes.c_ulong(SIOCOUTQ), ctypes.byref(count))
    return count.value


def written_bytes(sock: socket.socket) -> int:
    """All the bytes written to a connection, counted as `TcpInfo.acknowledged` is.

    An acknowledgement between the two readings makes their sum too low, so it is taken twice.
    """
    return max(tcp_info(sock).acknowledged + unacknowledged_bytes(sock) for _ in range(2))


class SocketOptions:
    """The options that a flow changes on its socket, and their values from before.

    The client's thread sets them while the program's thread may be restoring them, or closing the
    socket. Whatever cannot be set is skipped: the flow then merely bursts, or goes unmarked. For a
    flow with no socket, nothing is set or counted.
    """

    def __init__(self, sock: socket.socket | None) -> None:
        self._sock = sock
        self._before: dict[Option, bytes] = {}
        self._lock = threading.RLock()
        self._released, self._keeps_mark = False, True
        if earlier := _still_marked.pop(id(sock), None):
            with earlier._lock:
                self._before, earlier._before = earlier._before, {}
        if sock:
            keep_from_agent(sock)
        self._delays = sock is not None and sock.type == socket.SOCK_STREAM
        self.can_pace = self._delays and sys.platform == "linux"
        # Where the flow begins among the connection's bytes.
        self._start = self._ask(written_bytes) or 0

    @property
    def changed(self) -> bool:
        return bool(self._before)

    def send_at_once(self) -> None:
        """Turns off Nagle's algorithm, which would hold back the end of each write."""
        if self._sock and self._delays:
            self._delays = False
            with suppress(*UNUSABLE):
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pace(self, rate: int, unsent_limit: int) -> None:
        """Sets the kernel's pacing rate, and limits the unsent bytes so the flow can stop soon.

        A lower rate that the program has set on the socket itself still holds.
        """
        if self._sock and self.can_pace:
            pacing = socket.SOL_SOCKET, SO_MAX_PACING_RATE
            with self._lock, suppress(*UNUSABLE):
                own = self._before.get(pacing) or _get(self._sock, pacing, UNSIGNED_LONG.size)
                self._set(pacing, UNSIGNED_LONG.pack(min(rate, *UNSIGNED_LONG.unpack(own))))
                self._set((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT), INT.pack(unsent_limit))

    def mark(self, dscp: int | None) -> None:
        if dscp is None or self._sock is None:
            return
        for option in MARKS if self._sock.family == socket.AF_INET6 else MARKS[:1]:
            with self._lock, suppress(*UNUSABLE):
                present = self._sock.getsockopt(*option)
                if present >> 2 != dscp:
                    self._set(option, INT.pack(dscp << 2 | present & ECN_BITS))

    def restore(self, keeping: tuple[Option, ...] = ()) -> None:
        """Gives the options their values from before the flow."""
        with self._lock:
            for option in list(self._before):
                if self._sock and option not in keeping:
                    with suppress(*UNUSABLE):
                        _put(self._sock, option, self._before.pop(option))

    def release(self) -> None:
        """Restores for good. Only the mark stays, until `unmark`, if bytes are still on their way.

        A FIN or a later write would otherwise pass them in the queues. TCP takes that for a loss,
        and may then wait out a time-out of 200 ms. But if the flow is stuck and none of it has
        arrived, a switch with strict queues may be starving its class, so the mark goes at once.
        """
        with self._lock:
            self._released = True
            if self._before and (counters := self.counters()):
                self._keeps_mark &= not (counters.unsent and counters.arrived <= 0 < counters.sent)
            self.restore(keeping=MARKS)
            if self._before and self._keeps_mark and self._is_under_way():
                _still_marked[id(self._sock)] = self
            else:
                self.restore()

    def unmark(self, *, at_once: bool) -> bool:
        """Removes the mark of a flow that has ended. Returns False if it is too soon."""
        with self._lock:
            if self._before and not at_once and (not self._released or self._is_under_way()):
                return False
            self._keeps_mark = False
            if self._released and self._before:
                self.restore()
                if _still_marked.get(id(self._sock)) is self:
                    _still_marked.pop(id(self._sock), None)
            return True

    def unsent_bytes(self) -> int:
        """What has been written and has not left yet."""
        info = self._ask(tcp_info)
        return info.unsent if info else 0

    def counters(self) -> Counters | None:
        """The kernel's count of the flow's bytes, if it has one."""
        written, info = self._ask(written_bytes), self._ask(tcp_info)
        if written is None or info is None:
            return None
        sent = max(written - info.unsent, info.acknowledged)
        arrived = info.acknowledged + info.segment_bytes * info.segments_out_of_order
        return Counters(sent - self._start, min(arrived, sent) - self._start, info.unsent)

    def _is_under_way(self) -> bool:
        return bool(self._ask(unacknowledged_bytes))

    def _ask(self, question: Callable[[socket.socket], T]) -> T | None:
        """The kernel's answer about the socket, or None if it gives none."""
        if self._sock and self.can_pace:
            with suppress(*UNUSABLE):
                return question(self._sock)
        return None

    def _set(self, option: Option, value: bytes) -> None:
        if self._sock and not self._released:
            self._before[option] = self._before.get(option) or _get(self._sock, option, len(value))
            _put(self._sock, option, value)


def _get(sock: socket.socket, option: Option, size: int) -> bytes:
    return sock.getsockopt(*option, size).ljust(size, b"\0")


def _put(sock: socket.socket, option: Option, value: bytes) -> None:
    """Sets one option and no other. Linux derives a new SO_PRIORITY from each new IP_TOS."""
    if option != MARKS[0] or sys.platform != "linux":
        return sock.setsockopt(*option, value)
    priority = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY)
    sock.setsockopt(*option, value)
    return sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
