"""Reads one file for sending, and notices if it changes meanwhile."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flowround.transfer.sources import Source

CHANGED = "changed while being read: send again once nothing writes there"


class UnreadableError(Exception):
    """The fault is in the file, so the connection can go on to the next."""


@contextmanager
def blaming_the_file() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnreadableError(f"cannot be read ({error.strerror})") from error


class Reading:
    """`offer` describes the file as it was when opened, which may be long after it was found."""

    def __init__(self, source: Source) -> None:
        self.offer = source.offer
        self.left = 0
        self._path = source.path
        self._hash = hashlib.sha256()
        self._descriptor = -1

    def __enter__(self) -> "Reading":
        if not self.offer.is_folder:
            with blaming_the_file():
                self._descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
                status = os.fstat(self._descriptor)
            self.offer = replace(self.offer, size=status.st_size, mtime_ns=status.st_mtime_ns)
            self.left = status.st_size
        return self

    def __exit__(self, *_: object) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def read(self, count: int) -> bytes:
        piece = b""
        with blaming_the_file():
            while len(piece) < count and (more := os.read(self._descriptor, count - len(piece))):
                piece += more
        if len(piece) < count:
            raise UnreadableError(CHANGED)
        self._hash.update(piece)
        self.left -= count
        return piece

    def checksum(self) -> bytes:
        """The SHA-256 of what was read, if that is still the whole file."""
        if not self.offer.is_folder:
            with blaming_the_file():
                touched = os.fstat(self._descriptor).st_mtime_ns != self.offer.mtime_ns
                if touched or os.read(self._descriptor, 1):
                    raise UnreadableError(CHANGED)
        return self._hash.digest()
