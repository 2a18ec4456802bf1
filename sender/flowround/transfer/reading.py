"""Reads one file for sending, and notices if it changes meanwhile."""

import errno
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flowround.transfer.checksums import CHECKS, SHA256, add_zeros
from flowround.transfer.protocol import HEADER, MAX_HOLE_BYTES
from flowround.transfer.sources import Source, unreadable

CHANGED = "changed while being read: send again once nothing writes there"


class UnreadableError(Exception):
    """One file cannot be sent. The connection can go on to the next."""


@contextmanager
def blaming_the_file() -> Iterator[None]:
    """Tells a fault of the file from one of the connection, which is an `OSError` too."""
    try:
        yield
    except OSError as error:
        raise UnreadableError(unreadable(error)) from error


class Reading:
    """A file that is open for sending. It gives pieces in order, and keeps their checksum.

    `offer` describes the file as it was when opened, which may be long after it was found.
    `sha256` is known after `checksum`, if it is the check or `with_sha256` asked for it too.
    """

    def __init__(self, source: Source, check: str, *, with_sha256: bool = False) -> None:
        self.offer = source.offer
        self.descriptor = -1
        self.sha256: str | None = None
        self._path = source.path
        self._check = check
        self._checks = {check, SHA256} if with_sha256 else {check}
        self._buffer = memoryview(bytearray())
        self._holes: list[range] = []
        self.rewind()

    def __enter__(self) -> "Reading":
        if not self.offer.is_folder:
            with blaming_the_file():
                self.descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
                status = os.fstat(self.descriptor)
            self.offer = replace(self.offer, size=status.st_size, mtime_ns=status.st_mtime_ns)
        return self

    def __exit__(self, *_: object) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)

    @property
    def left(self) -> int:
        return self.offer.size - self.offset

    @property
    def framing_bytes(self) -> int:
        """What the file costs beyond its content. For a tiny file, that is most of its flow."""
        return len(self.offer.encode()) + len(self._hashes[self._check].digest()) + 3 * HEADER.size

    def rewind(self) -> None:
        self.offset = 0
        self._holes_ahead = deque(self._holes)
        self._hashes = {check: CHECKS[check]() for check in self._checks}

    def find_holes(self) -> None:
        """Prepares to skip what a sparse file does not store, and says so in the offer."""
        self._holes = holes_of(self.descriptor, self.offer.size)
        self.offer = replace(self.offer, hole_bytes=sum(map(len, self._holes)))
        self.rewind()

    @property
    def data_ahead(self) -> int:
        """The bytes up to the next hole, or to the end. At 0, call `skip_hole`."""
        return max(0, self._holes_ahead[0].start - self.offset) if self._holes_ahead else self.left

    def skip_hole(self) -> int:
        """Passes over as much of the hole that is next as one frame can stand for."""
        end = self._holes_ahead[0].stop
        count = min(end - self.offset, MAX_HOLE_BYTES)
        for each in self._hashes.values():
            add_zeros(each, count)
        self.offset += count
        if self.offset == end:
            self._holes_ahead.popleft()
        return count

    def read(self, count: int) -> memoryview:
        """The next bytes, which are valid until the next read."""
        if len(self._buffer) < count:
            self._buffer = memoryview(bytearray(count))
        piece = rest = self._buffer[:count]
        while rest:
            with blaming_the_file():
                more = os.preadv(self.descriptor, [rest], self.offset)
            if not more:
                raise UnreadableError(CHANGED)
            self.offset += more
            rest = rest[more:]
        for each in self._hashes.values():
            each.update(piece)
        return piece

    def checksum(self) -> bytes:
        """The checksum of what was read, if that is still the whole file."""
        if not self.offer.is_folder:
            with blaming_the_file():
                touched = os.fstat(self.descriptor).st_mtime_ns != self.offer.mtime_ns
                if touched or os.pread(self.descriptor, 1, self.offset):
                    raise UnreadableError(CHANGED)
        if SHA256 in self._hashes:
            self.sha256 = self._hashes[SHA256].digest().hex()
        return self._hashes[self._check].digest()


def holes_of(descriptor: int, size: int) -> list[range]:
    """The parts of a file that take no room on its disk. Empty if the system will not say."""
    holes, at = [], 0
    try:
        while at < size and (start := os.lseek(descriptor, at, os.SEEK_HOLE)) < size:
            try:
                at = min(size, os.lseek(descriptor, start, os.SEEK_DATA))
            except OSError as error:
                if error.errno != errno.ENXIO:  # Which means that no data follows.
                    raise
                at = size
            if at <= start:
                return []
            holes.append(range(start, at))
    except OSError:
        return []
    return holes
