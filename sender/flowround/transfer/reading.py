"""Reads one file for sending, and notices if it changes meanwhile."""

import errno
import os
from collections import deque
from dataclasses import replace

from flowround.transfer import protocol
from flowround.transfer.protocol import CHECKS, SHA256, FileError, blaming_the_file
from flowround.transfer.sources import UNREADABLE, Source

# A file up to this size goes in one write. It is not worth a search for holes, or a round trip to
# ask if the receiver needs it.
SMALL_FILE_BYTES = 65_536
CHANGED = "changed while being read: send again once nothing writes there"


class Reading:
    """A file that is open for sending. It gives pieces in order, and keeps their checksum.

    `offer` describes the file as it was when opened, which may be long after it was found.
    """

    def __init__(self, source: Source, check: str, *, with_sha256: bool = False) -> None:
        self.offer, self.descriptor, holes = source.offer, -1, []
        if not self.offer.is_folder:
            with blaming_the_file(UNREADABLE):
                self.descriptor = os.open(source.path, os.O_RDONLY | os.O_NONBLOCK)
                status = os.fstat(self.descriptor)
            if (size := status.st_size) > SMALL_FILE_BYTES:
                holes = holes_of(self.descriptor, size)
            self.offer = replace(
                self.offer, size=size, mtime_ns=status.st_mtime_ns, hole_bytes=sum(map(len, holes))
            )
        self._check = check
        self._checks = {check, SHA256} if with_sha256 else {check}
        self._holes = deque(holes)
        self._buffer = memoryview(bytearray(min(self.offer.size, protocol.READ_BYTES)))
        self.rewind()

    def close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)

    @property
    def sha256(self) -> str | None:
        """The SHA-256 of what was read, if that is the check or `with_sha256` asked for it too."""
        return self._hashes[SHA256].hexdigest() if SHA256 in self._hashes else None

    @property
    def left(self) -> int:
        return self.offer.size - self.offset

    @property
    def framing_bytes(self) -> int:
        """What the file costs beyond its content. For a tiny file, that is most of its flow."""
        checksum_bytes = self._hashes[self._check].digest_size
        return len(self.offer.encode()) + checksum_bytes + 3 * protocol.HEADER.size

    def rewind(self) -> None:
        """Starts again. No hole may have been skipped yet."""
        self.offset = 0
        self._hashes = {check: CHECKS[check]() for check in self._checks}

    @property
    def data_ahead(self) -> int:
        """The bytes up to the next hole, or to the end. At 0, call `skip_hole`."""
        return max(0, self._holes[0].start - self.offset) if self._holes else self.left

    def skip_hole(self) -> int:
        """Skips the next hole, or as much of it as one frame can stand for."""
        end = self._holes[0].stop
        count = min(end - self.offset, protocol.MAX_HOLE_BYTES)
        for each in self._hashes.values():
            protocol.add_zeros(each, count)
        self.offset += count
        if self.offset == end:
            self._holes.popleft()
        return count

    def read(self, count: int) -> memoryview:
        """The next bytes, up to `READ_BYTES`, which are valid until the next read."""
        piece = rest = self._buffer[:count]
        while rest:
            with blaming_the_file(UNREADABLE):
                more = os.preadv(self.descriptor, [rest], self.offset)
            if not more:
                raise FileError(CHANGED)
            self.offset += more
            rest = rest[more:]
        for each in self._hashes.values():
            each.update(piece)
        return piece

    def checksum(self) -> bytes:
        """The checksum of what was read, if that is still the whole file."""
        if not self.offer.is_folder:
            with blaming_the_file(UNREADABLE):
                touched = os.fstat(self.descriptor).st_mtime_ns != self.offer.mtime_ns
                if touched or os.pread(self.descriptor, 1, self.offset):
                    raise FileError(CHANGED)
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
