"""The checks that two ends can agree on, to tell a whole file from a damaged or different one."""

import hashlib
from collections.abc import Callable
from typing import Protocol

import xxhash

READ_BYTES = 2**18
ZEROS = memoryview(bytes(READ_BYTES))


class Hash(Protocol):
    """What hashlib's and xxhash's running checksums have in common."""

    def update(self, piece: bytes | memoryview, /) -> None: ...
    def digest(self) -> bytes: ...


XXH3, SHA256 = "xxh3", "sha256"
CHECKS: dict[str, Callable[[], Hash]] = {XXH3: xxhash.xxh3_128, SHA256: hashlib.sha256}


def add_zeros(checksum: Hash, count: int) -> None:
    """Counts a hole as the zeros that it reads as, so a sparse copy and a full one are the same."""
    for done in range(0, count, len(ZEROS)):
        checksum.update(ZEROS[: count - done])
