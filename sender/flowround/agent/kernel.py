"""The agent's eBPF program, as Python sees it. `gate.bpf.c` says what the program does."""

import ctypes
import errno
import mmap
import os
import socket
import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from ctypes import c_bool, c_int64, c_uint8, c_uint32, c_uint64
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from flowround.agent import containers, kernel_types, libbpf
from flowround.agent.containers import Ends
from flowround.errors import FlowroundError
from flowround.linux import CLONE_NEWNET, OWN_NETWORK, in_network, system_call

OBJECT_FILE = Path(__file__).with_name("gate.bpf.o")
# Nothing is held, and every socket is given back, this long after the agent was last alive.
LEASE_S = 1.5
MAX_CLASSES, THIN_FRACTION, NEVER_THIN_RATE = 8, 4, 16_000_000
NO_DSCP = 0xFF
# A flow's `ending` is 0 while it goes on, and 1 once its connection has closed or begun another.
# It is this if the program stopped following it: the lease ran out, or the client took the socket.
ABANDONED = 2
JOB_BYTES = 1024
IPV4_PREFIX = bytes(10) + b"\xff\xff"

ENDS = struct.Struct("=16s16sHH")
FLOW = struct.Struct(f"=12Q4xII{ENDS.size}s16sB7?")
ORDER = struct.Struct("=QQQB?6x")
# An event is the key of a flow that has news, or else the arguments of `Jobs.follow` or `admit`.
MEMBERSHIP = struct.Struct(f"=Q{ENDS.size}sI")
JOB = struct.Struct(f"=Q{JOB_BYTES}s")

Subnet = IPv4Network | IPv6Network


class Shared(ctypes.Structure):
    """The settings that the agent writes and the counts that the program keeps.

    Every release of the program has the first four fields, in this order.
    """

    _fields_ = (
        ("lease_ns", c_uint64),
        ("changed_options", c_int64),
        ("added_bytes", c_int64),
        ("sized_sockets", c_int64),
        ("unlisted_flows", c_uint64),
        ("unmarkable_flows", c_uint64),
        ("unsubscribed_flows", c_uint64),
        ("memory_limit_bytes", c_int64),
        ("reports_left", c_int64),
        ("small_bytes", c_uint64),
        ("port_rate", c_uint64),
        ("page_bytes", c_uint64),
        ("sought_flow", c_uint64),
        ("edges", c_uint64 * MAX_CLASSES),
        ("linux_buffer_bytes", c_uint32),
        ("largest_buffer_bytes", c_uint32),
        ("dscps", c_uint8 * MAX_CLASSES),
        ("acts", c_bool),
        ("holds", c_bool),
    )

    @property
    def is_leased(self) -> bool:
        return bool(self.lease_ns > time.monotonic_ns())

    @property
    def has_changes(self) -> bool:
        """Whether some sockets have yet to get their own options and buffers back."""
        return bool(self.changed_options or self.added_bytes)


class Reading(NamedTuple):
    """What the kernel knows of a flow at one moment.

    Attributes:
        size: The bytes written so far.
        unsent_at_write: What waited in the socket after the last write, at `wrote_ns`.
        large_ns: When the flow last had a large backlog, or 0 if it never had.
        blocked_ns: When its program was last seen to wait for room in the buffer.
        cgroup: The id of the socket's cgroup, which is the inode number of its folder.
        summed: If not 0, this is a sum of so many small flows.
        namespace: The inode number of the socket's network namespace.
        closed: The program has closed the socket, so `size` is final.
        was_refused: The socket stands still until it is woken.
        is_unsubscribed: It is older than the agent. It can be held, but its options stay.
        is_capped: Its service has a cap, so it needs a rate even as a stream with no backlog.
    """

    size: int
    sent: int
    acked: int
    unsent_at_write: int
    began_ns: int
    wrote_ns: int
    acked_ns: int
    large_ns: int
    blocked_ns: int
    seen_ns: int
    cgroup: int
    summed: int
    sacked_bytes: int
    namespace: int
    packed_ends: bytes
    packed_program: bytes
    ending: int
    accepted: bool
    closed: bool
    is_large: bool
    was_refused: bool
    receiver_limits: bool
    is_unsubscribed: bool
    is_capped: bool

    @property
    def program(self) -> str | None:
        return self.packed_program.partition(b"\0")[0].decode(errors="replace") or None

    @property
    def was_blocked(self) -> bool:
        """Whether the program has waited for room since its last write."""
        return self.blocked_ns >= self.wrote_ns

    @property
    def service(self) -> int:
        """The server's port, and whether the server sends."""
        _, _, src_port, dst_port = ENDS.unpack(self.packed_ends)
        return int(1 << 16 | src_port if self.accepted else dst_port)


class Order(NamedTuple):
    """What the kernel is to do with a large flow. A free one goes as plain TCP.

    The kernel tells the agent when no more than `finish_bytes` is unsent.
    """

    rate: int = 0
    full_rate: int = 0
    finish_bytes: int = 0
    dscp: int = NO_DSCP
    is_free: bool = False

    @property
    def is_thin(self) -> bool:
        """Whether the rate is too low to pace, so that the flow sends in bursts, if at all."""
        return self.rate < min(self.full_rate // THIN_FRACTION, NEVER_THIN_RATE)


def unpack_ends(packed: bytes) -> Ends:
    src, dst, src_port, dst_port = ENDS.unpack(packed)
    return Ends(_address(src), _address(dst), src_port, dst_port)


def _address(packed: bytes) -> str:
    if packed.startswith(IPV4_PREFIX):
        return socket.inet_ntoa(packed[12:])
    return socket.inet_ntop(socket.AF_INET6, packed)


def _subnet_key(subnet: Subnet) -> bytes:
    prefix = IPV4_PREFIX if subnet.version == 4 else b""
    bits = 8 * len(prefix) + subnet.prefixlen
    return struct.pack("=I", bits) + prefix + subnet.network_address.packed


class Program:
    """The loaded program. It does nothing until it is attached and its lease is renewed.

    A flow is named by its key in the kernel's map.
    """

    def __init__(self) -> None:
        try:
            self.object = libbpf.Object(OBJECT_FILE)
        except ProcessLookupError:  # libbpf could not read the kernel's types.
            self.object = kernel_types.with_older_kinds(lambda: libbpf.Object(OBJECT_FILE))
        self.shared = Shared.from_buffer(mmap.mmap(self.object.map("shared").fd, mmap.PAGESIZE))
        self.shared.page_bytes = mmap.PAGESIZE
        self._flows = self.object.map("flows", FLOW.size)
        self._peers, self._orders = self.object.map("peers"), self.object.map("orders")
        self._outgrowing = self.object.map("outgrowing")
        self.events = libbpf.Ring(self.object.map("events"))
        self._subnets: dict[bytes, bytes] = {}
        self._namespaces = containers.Namespaces()
        self._walks: dict[bytes, int] = {}

    def can_wake(self) -> bool:
        """Whether this kernel can wake a held socket. It is tried in a namespace of its own."""
        with in_network(OWN_NETWORK), ExitStack() as stack:
            system_call("unshare", CLONE_NEWNET)
            stack.enter_context(socket.socket()).listen()
            stack.callback(os.close, walk := self.object.open_iterator("flowround_try"))
            return _stops(walk)

    def renew(self) -> None:
        self.shared.lease_ns = time.monotonic_ns() + int(LEASE_S * 1e9)

    def close(self) -> None:
        self.shared.lease_ns = 0
        self.events.close()
        for key in list(self._walks):
            self._end_walk(key)
        self.object.close()

    def set_marks(self, marks: Sequence[tuple[int, int]]) -> None:
        """Pairs of a size and the DSCP for flows of up to that size. Larger flows take the last."""
        padded = [*marks, *[marks[-1] if marks else (0, NO_DSCP)] * MAX_CLASSES][:MAX_CLASSES]
        self.shared.edges[:], self.shared.dscps[:] = zip(*padded, strict=True)

    def set_peers(self, peers: Iterable[Subnet], local: Iterable[Subnet]) -> None:
        """Flows to `peers` are followed, except those to `local`, which never leave the host."""
        wanted = dict.fromkeys(map(_subnet_key, peers), b"\1")
        wanted |= dict.fromkeys(map(_subnet_key, local), b"\0")
        for key, is_peer in wanted.items() - self._subnets.items():
            self._peers.put(key, is_peer)
        for key in self._subnets.keys() - wanted.keys():
            self._peers.discard(key)
        self._subnets = wanted

    def set_outgrowing(self, service: int, *, outgrows: bool) -> None:
        """The flows of a service that `outgrows` any buffer keep the one that Linux gives them."""
        if outgrows:
            self._outgrowing.put(struct.pack("=I", service), b"\1")
        else:
            self._outgrowing.discard(struct.pack("=I", service))

    def read(self, key: bytes, *, remove: bool = False) -> Reading | None:
        value = self._flows.get(key, remove=remove)
        if remove:
            self._orders.discard(key)
            self._end_walk(key)
        return None if value is None else Reading._make(FLOW.unpack(value))

    def read_all(self) -> Iterator[list[tuple[bytes, Reading]]]:
        for batch in self._flows.batches():
            yield [(key, Reading._make(FLOW.unpack(value))) for key, value in batch]

    def give(self, key: bytes, order: Order) -> None:
        """The order holds from the socket's next packet."""
        self._orders.put(key, ORDER.pack(*order))

    def has_found(self, key: bytes) -> bool:
        """Whether `wake` is quick for this flow. The first call takes milliseconds."""
        return key in self._walks

    def wake(self, key: bytes, namespace: int) -> None:
        """Makes TCP try to send. A socket that cannot be reached goes on at its next keep-alive."""
        self.shared.sought_flow = int.from_bytes(key, "little")
        with suppress(OSError):
            if key not in self._walks:
                with self._namespaces.entered(namespace):
                    self._walks[key] = self.object.open_iterator("flowround_wake")
            if not _stops(self._walks[key]):
                self._end_walk(key)

    def _end_walk(self, key: bytes) -> None:
        if key in self._walks:
            os.close(self._walks.pop(key))


def _stops(walk: int) -> bool:
    """Continues a walk over the sockets. Returns whether the program stopped it at one of them."""
    try:
        os.read(walk, 1)
    except BlockingIOError:
        return True
    return False


def load() -> Program:
    """Like `Program()`, but a failure is a sentence."""
    try:
        return Program()
    except PermissionError as error:
        cure = "run it as root" if error.errno == errno.EPERM else "see `flowround doctor --agent`"
        raise FlowroundError(f"the kernel refused the agent's eBPF program: {cure}") from None
    except OSError as error:
        raise FlowroundError(
            f"the agent's eBPF program could not be loaded ({error.strerror}): "
            "see `flowround doctor --agent`"
        ) from None
