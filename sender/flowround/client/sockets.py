"""What the client needs to know about, and set on, the socket that carries a flow."""

import ctypes
import socket
import struct
import sys
import threading
from contextlib import suppress
from typing import Any, NamedTuple

from flowround.addresses import address_on_the_wire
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


def ends_of(sock: socket.socket) -> dict[str, Any]:
    """The fields of a declaration that a connected socket gives."""
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        raise ValueError("a flow needs an IPv4 or IPv6 socket")
    try:
        local, remote = sock.getsockname(), sock.getpeername()
    except OSError as error:
        raise ValueError(f"connect the socket before declaring its flow ({error})") from error
    return {
        "src": address_on_the_wire(local[0]),
        "dst": address_on_the_wire(remote[0]),
        "src_port": local[1],
        "dst_port": remote[1],
        "protocol": "udp" if sock.type == socket.SOCK_DGRAM else "tcp",
    }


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
    """All that a connection has been given, counted as `TcpInfo.acknowledged` is.

    An acknowledgement between the two readings makes their sum too low, so it is taken twice.
    """
    return max(tcp_info(sock).acknowledged + unacknowledged_bytes(sock) for _ in range(2))


class SocketOptions:
    """The options that a flow changes on its socket, and their values from before.

    The client's thread sets them while the program's thread may be restoring them, or closing the
    socket. Whatever cannot be set is passed over: the flow then merely bursts, or goes unmarked.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._before: dict[tuple[int, int], bytes] = {}
        self._lock = threading.Lock()
        self._released = False
        if earlier := _still_marked.pop(id(sock), None):
            with earlier._lock:
                self._before, earlier._before = earlier._before, {}
        keep_from_agent(sock)
        self._keeps_mark = True
        self.can_pace = sys.platform == "linux" and sock.type == socket.SOCK_STREAM
        self._delays = sock.type == socket.SOCK_STREAM
        # Where the flow begins among the connection's bytes.
        self._start = 0
        if self.can_pace:
            with suppress(*UNUSABLE):
                self._start = written_bytes(sock)

    @property
    def changed(self) -> bool:
        return bool(self._before)

    def send_at_once(self) -> None:
        """Turns off Nagle's algorithm, which would hold back the end of each write."""
        if self._delays:
            self._delays = False
            with suppress(*UNUSABLE):
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pace(self, rate: int, unsent_limit: int) -> None:
        """The kernel spreads the packets out. Few bytes wait unsent, so the flow can stop soon.

        A lower rate that the program has set on the socket itself still holds.
        """
        if self.can_pace:
            pacing = socket.SOL_SOCKET, SO_MAX_PACING_RATE
            with self._lock, suppress(*UNUSABLE):
                (own,) = UNSIGNED_LONG.unpack(self._original(pacing, UNSIGNED_LONG))
                self._set(pacing, UNSIGNED_LONG, min(rate, own))
                self._set((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT), INT, unsent_limit)

    def mark(self, dscp: int | None) -> None:
        if dscp is None:
            return
        for option in MARKS[: 1 + (self._sock.family == socket.AF_INET6)]:
            with self._lock, suppress(*UNUSABLE):
                present = self._sock.getsockopt(*option)
                if present >> 2 != dscp:
                    self._set(option, INT, dscp << 2 | present & ECN_BITS)

    def restore(self) -> None:
        with self._lock:
            self._put_back()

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
            self._put_back(keeping=MARKS)
            if self._before and self._keeps_mark and self._unacknowledged():
                _still_marked[id(self._sock)] = self
            else:
                self._put_back()

    def unmark(self, *, at_once: bool) -> bool:
        """Returns False if it is too soon."""
        with self._lock:
            if self._before and not at_once and (not self._released or self._unacknowledged()):
                return False
            self._keeps_mark = False
            if self._released and self._before:
                self._put_back()
                if _still_marked.get(id(self._sock)) is self:
                    _still_marked.pop(id(self._sock), None)
            return True

    def unsent_bytes(self) -> int:
        """What has been written and has not left yet."""
        if self.can_pace:
            with suppress(*UNUSABLE):
                return tcp_info(self._sock).unsent
        return 0

    def counters(self) -> Counters | None:
        """The kernel's count of the flow's bytes, if it has one."""
        if self.can_pace:
            with suppress(*UNUSABLE):
                written, info = written_bytes(self._sock), tcp_info(self._sock)
                sent = max(written - info.unsent, info.acknowledged)
                arrived = info.acknowledged + info.segment_bytes * info.segments_out_of_order
                return Counters(sent - self._start, min(arrived, sent) - self._start, info.unsent)
        return None

    def _put_back(self, keeping: tuple[tuple[int, int], ...] = ()) -> None:
        for option in [option for option in self._before if option not in keeping]:
            with suppress(*UNUSABLE):
                self._write_option(option, self._before.pop(option))

    def _unacknowledged(self) -> int:
        """0 where the kernel will not say."""
        if self.can_pace:
            with suppress(*UNUSABLE):
                return unacknowledged_bytes(self._sock)
        return 0

    def _original(self, option: tuple[int, int], layout: struct.Struct) -> bytes:
        known = self._before.get(option)
        return known or self._sock.getsockopt(*option, layout.size).ljust(layout.size, b"\0")

    def _set(self, option: tuple[int, int], layout: struct.Struct, value: int) -> None:
        if not self._released:
            self._before[option] = self._original(option, layout)
            self._write_option(option, layout.pack(value))

    def _write_option(self, option: tuple[int, int], value: bytes) -> None:
        """Sets one option and no other. Linux derives a new SO_PRIORITY from each new IP_TOS."""
        if option != MARKS[0] or sys.platform != "linux":
            return self._sock.setsockopt(*option, value)
        priority = self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY)
        self._sock.setsockopt(*option, value)
        return self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
