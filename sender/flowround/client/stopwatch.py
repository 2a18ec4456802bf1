"""Times flows until their last byte is acknowledged, for a controller that watches or records.

When a program has written a flow, megabytes of it may still be in the socket, and the program is
free to close that. So the kernel is asked, as `ss` asks it, by the connection's addresses. Holding
the socket open instead would delay its FIN, and watching must change nothing.
"""

import asyncio
import heapq
import ipaddress
import itertools
import math
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from flowround.addresses import address_on_the_wire
from flowround.client.sockets import TCP_COUNTERS, UNUSABLE, TcpInfo, tcp_info, written_bytes
from flowround.linux import ask_netlink, netlink_records, open_netlink
from flowround.wire import Declaration

# A flow is polled again after this share of its age, so the error in its time is at most half that.
PRECISION = 0.04
SHORTEST_WAIT_S = 0.001
# A connection that has not delivered by then has most likely lost its peer.
LONGEST_WAIT_S = 120.0
# Searching for flows' connections takes at most this share of the time, taken over a second.
SEARCH_SHARE = 0.1

# From Linux's sock_diag.h and inet_diag.h.
NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, INET_DIAG_INFO, NO_COOKIE = 4, 20, 2, 2**64 - 1
REQUEST = struct.Struct("=BBBxI40sQ")
# A connection's ports, addresses and interface. An answer has them between its family and state,
# and its unacknowledged bytes.
ENDS, ANSWER = struct.Struct("!HH16s16s4s"), struct.Struct("=BBxx40s16xI8x")
SO_NETNS_COOKIE, LISTENING = 71, 10
CONNECTED_STATES = 0xFFF & ~(1 << LISTENING)

_searching_until = 0.0


class Written(NamedTuple):
    """A connection, and how many bytes it has been given in all."""

    sock: socket.socket | None
    namespace: bytes | None
    family: int
    ends: bytes
    total: int


class _Described(NamedTuple):
    """What the kernel says of a connection. One that has ended has no `info`."""

    family: int
    ends: bytes
    unacknowledged: int
    info: TcpInfo | None

    @property
    def total(self) -> int:
        return self.info.acknowledged + self.unacknowledged if self.info else 0


def note_written(sock: socket.socket, buffered: int = 0) -> Written | None:
    """Notes where a flow ends, just after its last write. None if it cannot be timed.

    `buffered` bytes are still above the socket.
    """
    if sys.platform == "linux" and sock.type == socket.SOCK_STREAM:
        with suppress(*UNUSABLE):
            here, there = sock.getsockname(), sock.getpeername()
            ips = (socket.inet_pton(sock.family, end[0].partition("%")[0]) for end in (here, there))
            interface = struct.pack("=I", there[3] if sock.family == socket.AF_INET6 else 0)
            ends, total = ENDS.pack(here[1], there[1], *ips, interface), written_bytes(sock)
            return Written(sock, _namespace_of(sock), sock.family, ends, total + buffered)
    return None


def find_written(flow: Declaration) -> Written | None:
    """The same for a flow that names no socket, by a search of this host's connections.

    Of those that fit its addresses and ports, it takes the one whose bytes are nearest to its size.
    """
    global _searching_until
    began_at = time.monotonic()
    if sys.platform != "linux" or flow.protocol != "tcp" or began_at < _searching_until:
        return None
    ports = ENDS.pack(flow.src_port or 0, flow.dst_port or 0, b"", b"", b"")
    try:
        with open_netlink(NETLINK_SOCK_DIAG) as kernel:
            listed = (_ask(kernel, f, ports, dump=True) for f in (socket.AF_INET, socket.AF_INET6))
            found = [each for each in itertools.chain(*listed) if _may_carry(each, flow)]
            namespace = _namespace_of(kernel)
    except UNUSABLE:
        return None
    finally:
        spent_s = time.monotonic() - began_at
        _searching_until = max(_searching_until, began_at - 1) + spent_s / SEARCH_SHARE
    # The flow has only just been written, so a connection with bytes under way is the likeliest.
    best = min(
        found, key=lambda c: (not c.unacknowledged, c.total, -c.unacknowledged), default=None
    )
    return best and Written(None, namespace, best.family, best.ends, best.total)


def _may_carry(connection: _Described, flow: Declaration) -> bool:
    length, is_identified = 4 if connection.family == socket.AF_INET else 16, bool(flow.dst_port)
    for name, packed in zip((flow.src, flow.dst), ENDS.unpack(connection.ends)[2:4], strict=True):
        with suppress(ValueError):  # It is a name from the fabric file.
            found = address_on_the_wire(socket.inet_ntop(connection.family, packed[:length]))
            if str(ipaddress.ip_address(name)) != found:
                return False
            is_identified |= name == flow.dst
    if not is_identified:  # Only its size can tell it from unrelated connections.
        return flow.size <= connection.total <= 1.1 * flow.size
    return connection.info is None or flow.size <= connection.total


def _ask(
    kernel: socket.socket, family: int, ends: bytes, *, dump: bool, states: int = CONNECTED_STATES
) -> Iterator[_Described]:
    """The connection with these ends, or with `dump` every one with these ports."""
    wanted = 1 << INET_DIAG_INFO - 1
    request = REQUEST.pack(family, socket.IPPROTO_TCP, wanted, states, ends, NO_COOKIE)
    for answer in ask_netlink(kernel, SOCK_DIAG_BY_FAMILY, request, dump=dump):
        its_family, state, its_ends, unacknowledged = ANSWER.unpack_from(answer)
        raw = dict(netlink_records(answer[ANSWER.size :])).get(INET_DIAG_INFO)
        if state != LISTENING:  # In a connection's absence, the kernel gives its listener.
            info = TcpInfo(*TCP_COUNTERS.unpack_from(raw)) if raw else None
            yield _Described(its_family, its_ends, unacknowledged, info)


def _namespace_of(sock: socket.socket) -> bytes | None:
    """What tells one network namespace from another, since Linux 5.14."""
    with suppress(OSError):
        return sock.getsockopt(socket.SOL_SOCKET, SO_NETNS_COOKIE, 8)
    return None


class _Timing(NamedTuple):
    written: Written
    began_at: float
    written_at: float
    on_arrival: Callable[[float | None], None]


class Stopwatch:
    """Finds out when each flow's last byte was acknowledged.

    All of its methods run on the event loop's thread.
    """

    def __init__(self) -> None:
        # A heap of: when to poll, a tie-breaker, when the flow was last seen unfinished, the flow.
        self._due: list[tuple[float, int, float, _Timing]] = []
        self._numbers = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._kernel: socket.socket | None = None

    def __len__(self) -> int:
        return len(self._due)

    def follow(
        self, written: Written, began_at: float, on_arrival: Callable[[float | None], None]
    ) -> None:
        """`on_arrival` gets the time of the last acknowledgement, or None if that is unknown."""
        now = time.monotonic()
        timing = _Timing(written, began_at, now, on_arrival)
        heapq.heappush(self._due, (now, next(self._numbers), now, timing))
        self._poll()

    def stop(self) -> None:
        """Forgets the flows that are still under way."""
        self._due.clear()
        self._poll()
        if self._kernel is not None:
            self._kernel.close()
            self._kernel = None

    def _poll(self) -> None:
        now = time.monotonic()
        # A stream of messages has dozens under way on one connection, and one answer serves all.
        counts: dict[tuple[bytes | None, bytes], float | None] = {}
        while self._due and self._due[0][0] <= now:
            _, number, seen_at, timing = heapq.heappop(self._due)
            written = timing.written
            if (connection := (written.namespace, written.ends)) not in counts:
                counts[connection] = self._acknowledged(written)
            count = counts[connection]
            arrived = count is not None and count >= written.total
            if count is not None and not arrived and now - timing.written_at < LONGEST_WAIT_S:
                wait_s = max(SHORTEST_WAIT_S, PRECISION * (now - timing.began_at))
                heapq.heappush(self._due, (now + wait_s, number, now, timing))
            else:
                timing.on_arrival((seen_at + now) / 2 if arrived else None)
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        if self._due:
            wait_s = max(SHORTEST_WAIT_S, self._due[0][0] - now)
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._poll)

    def _acknowledged(self, written: Written) -> float | None:
        """The bytes acknowledged: infinite once the connection has ended, or None if unknown."""
        with suppress(*UNUSABLE):
            if written.sock is not None:
                return tcp_info(written.sock).acknowledged
        with suppress(*UNUSABLE):
            if self._kernel is None:
                # Without its `tcp_diag` module, a kernel says that no connection exists. Only a
                # dump shows that for an error.
                with open_netlink(NETLINK_SOCK_DIAG) as probe:
                    list(_ask(probe, socket.AF_INET, b"", dump=True, states=0))
                self._kernel = open_netlink(NETLINK_SOCK_DIAG)
            if written.namespace == _namespace_of(self._kernel):
                found = _ask(self._kernel, written.family, written.ends, dump=False)
                return min((c.info.acknowledged for c in found if c.info), default=math.inf)
        return None
