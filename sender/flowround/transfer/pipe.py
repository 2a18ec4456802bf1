"""Copies one descriptor to another at the granted pace."""

import os
import select
import socket
import stat
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass

from flowround.addresses import Address, routes_to
from flowround.client import Flow, RefusedError
from flowround.errors import warn_once
from flowround.wire import MAX_FLOW_BYTES, time_left

ANY_PORT = 9
PIECE_BYTES = 65_536
# A flow may grow by this share of its size, which covers MB written for MiB, or tar's headers.
# While it grows it looks nearly done and is served first, so it must not grow much.
MOST_GROWTH = 0.25
# At a flow's last bytes, how long to wait and see whether more input follows.
LOOK_AHEAD_S = 0.05


def find_route(host: str, port: int) -> tuple[str, str]:
    """The source and destination addresses that a connection to `host` would have.

    A name that this machine does not know may be one from the fabric file, so it is passed on.
    """
    return next(routes_to(Address(host, port or ANY_PORT)), (socket.gethostname(), host))


def size_of_file(descriptor: int) -> int | None:
    """What is left to read, if the input is a file."""
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        return None
    return max(0, status.st_size - os.lseek(descriptor, 0, os.SEEK_CUR))


@dataclass
class Pipe:
    """Copies `source` to `sink`, as flows that `declare` makes from a size and a deadline."""

    declare: Callable[[int, float | None], AbstractContextManager[Flow]]
    source: int
    sink: int

    def __post_init__(self) -> None:
        self.copied, self._held, self._ended = 0, memoryview(b""), False

    def copy(self, size: int, deadline_s: float | None) -> float:
        """Copies all the input, whatever its length, and returns the seconds that it took.

        A flow is declared only once there is input for it, so that a slow producer holds no port.
        A little input past `size` makes that flow larger. More goes as further flows, each as large
        as all that went before.
        """
        began_at = time.monotonic()
        while self._refill():
            flow_bytes = size if self.copied < size else max(self.copied, PIECE_BYTES)
            left_s = time_left(deadline_s, time.monotonic() - began_at)
            with ExitStack() as stack:
                flow_bytes = min(flow_bytes, MAX_FLOW_BYTES)
                self._copy_flow(self._declare(stack, flow_bytes, left_s), flow_bytes)
        return time.monotonic() - began_at

    def _declare(self, stack: ExitStack, size: int, deadline_s: float | None) -> Flow | None:
        try:
            flow = stack.enter_context(self.declare(size, deadline_s))
        except RefusedError as refusal:
            warn_once(f"Sending as plain TCP, because {str(refusal).rstrip('.')}.")
            return None
        flow.can_be_timed = False  # The next program may hold its bytes for any time.
        return flow

    def _copy_flow(self, flow: Flow | None, left: int) -> None:
        spare = min(int(left * MOST_GROWTH) + PIECE_BYTES, MAX_FLOW_BYTES - left)
        while left and self._refill():
            count = min(left, len(self._held))
            if flow and len(self._held) == left:
                self._read(LOOK_AHEAD_S)
            if flow and (more := min(len(self._held) - left, spare)) > 0:
                flow.grow(more)
                left, spare = left + more, spare - more
            left -= count
            while count:
                allowed = flow.take(count) if flow else count
                self._write(self._held[:allowed])
                self._held, count = self._held[allowed:], count - allowed

    def _refill(self) -> bool:
        """Waits until some input is held. False at the end of the input."""
        while not self._held and not self._ended:
            self._read(None)
        return bool(self._held)

    def _read(self, timeout_s: float | None) -> None:
        if select.select([self.source], [], [], timeout_s)[0]:
            with suppress(BlockingIOError):  # The descriptors may have been left non-blocking.
                more = os.read(self.source, PIECE_BYTES)
                self._held, self._ended = memoryview(bytes(self._held) + more), not more

    def _write(self, rest: memoryview) -> None:
        while rest:
            try:
                written = os.write(self.sink, rest)
            except BlockingIOError:
                select.select([], [self.sink], [])
                continue
            self.copied += written
            rest = rest[written:]
