"""Lets a libbpf older than 1.0, such as Ubuntu 22.04's, load our program on a newer kernel.

That library gives up on the kernel's description of its types (BTF) at the first kind of type that
it does not know. We use no such type, so it is shown a copy that has older kinds in their places.
"""

import struct
import tempfile
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from flowround.linux import CLONE_NEWNS, MS_BIND, MS_RECURSIVE_PRIVATE, system_call

FILE = Path("/sys/kernel/btf/vmlinux")
HEADER = struct.Struct("=4xIII")
# By kind: the words that follow a type's first three, and those for each of its members.
EXTRA_WORDS = {1: 1, 3: 3, 14: 1, 17: 1}
MEMBER_WORDS = {4: 3, 5: 3, 6: 2, 13: 2, 15: 3, 19: 3}
# Each new kind becomes an old one of the same length, so that every type keeps its number: a
# declaration's tag a variable, a type's tag `const`, and an enum of 64 bits a union.
OLDER_KINDS = {17: 14, 18: 10, 19: 5}

Result = TypeVar("Result")


def in_older_kinds(described: bytes) -> bytes:
    header_bytes, offset, length = HEADER.unpack_from(described)
    start, at = header_bytes + offset, 0
    words = array("I", described[start : start + length])
    while at + 2 < len(words):
        kind, members = words[at + 1] >> 24 & 0x1F, words[at + 1] & 0xFFFF
        if kind in OLDER_KINDS:
            words[at + 1] = OLDER_KINDS[kind] << 24 | members
        at += 3 + EXTRA_WORDS.get(kind, 0) + MEMBER_WORDS.get(kind, 0) * members
    return described[:start] + words.tobytes() + described[start + length :]


def with_older_kinds(load: Callable[[], Result]) -> Result:
    """Calls `load` in a thread whose mounts are its own, so that nobody else sees the copy."""

    def load_apart() -> Result:
        system_call("unshare", CLONE_NEWNS)
        system_call("mount", None, b"/", None, MS_RECURSIVE_PRIVATE, None)
        system_call("mount", copy.name.encode(), bytes(FILE), None, MS_BIND, None)
        return load()

    with tempfile.NamedTemporaryFile() as copy, ThreadPoolExecutor(1) as thread:
        copy.write(in_older_kinds(FILE.read_bytes()))
        copy.flush()
        return thread.submit(load_apart).result()
