"""What a sender and a receiver say to each other over TCP.

Each end opens with a greeting that names its version. Frames follow: a kind, a length and a body.
The sender says HELLO, and the receiver answers WELCOME, which may ask for PROOF of a token.

A file is an OFFER, any number of DATA and HOLE frames, and then a CHECKSUM or a WITHDRAW. Each gets
one verdict. A refusal may come at any time, and the sender then withdraws the file. An ENQUIRY is
an offer whose sender waits to hear if the file is needed. docs/transfers.md has the whole exchange.
"""

import hashlib
import json
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, TypeAlias

import msgspec
import xxhash

MAGIC = b"flowround-files"
VERSION = 2
GREETING = MAGIC + bytes([VERSION])
DEFAULT_PORT = 8654
HEADER = struct.Struct("!BI")
MAX_BODY_BYTES = 2**20
HOLE = struct.Struct("!I")
# Both ends put a hole's zeros through the checksum, so this bounds the work of one frame.
MAX_HOLE_BYTES = 2**22
MAX_DEPTH = 256
# A flow may wait long for a grant, so its sender sends a keep-alive this often.
ALIVE_EVERY_S = 1.0
TOO_OLD = "its flowround is too old: upgrade it"
# What the JSON of a broken peer can raise.
MALFORMED = (ValueError, TypeError, KeyError, RecursionError)
READ_BYTES = 2**18
ZEROS = memoryview(bytes(READ_BYTES))

Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
Hash: TypeAlias = "hashlib._Hash | xxhash.xxh3_128"
# The checksums that two ends can agree on.
XXH3, SHA256 = "xxh3", "sha256"
CHECKS: dict[str, Callable[[], Hash]] = {XXH3: xxhash.xxh3_128, SHA256: hashlib.sha256}


class Kind(IntEnum):
    """What a frame is. The numbers are on the wire, so they never change."""

    OFFER = 1
    DATA = 2
    CHECKSUM = 3
    WITHDRAW = 4
    ALIVE = HELLO = 5
    STORED = 6
    REFUSED = 7
    WELCOME = 8
    PROOF = 9
    CONTINUE = 10
    ENQUIRY = 11
    COMPARE = 12
    ALREADY_THERE = 13
    HOLE = 14


class ProtocolError(ConnectionError):
    """The other end broke the protocol, so the connection is of no more use."""


class FileError(Exception):
    """One file cannot be sent or stored. The connection can go on to the next."""


@contextmanager
def blaming_the_file(fault: str) -> Iterator[None]:
    """Turns a disk's `OSError` into a `FileError`, so it is not taken for a lost connection."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{fault} ({error.strerror})") from error


@dataclass(frozen=True)
class Offer:
    """Describes a file or an empty folder to the receiver, before any of its content.

    `parts` is the path below the receiver's folder, and `modes` the permissions of each part.
    `hole_bytes` of the `size` will come as holes, and need no room on the disk.
    """

    parts: tuple[str, ...]
    modes: tuple[Int64, ...]
    size: Int64 = 0
    mtime_ns: Int64 = 0
    is_folder: bool = False
    hole_bytes: int = 0

    @property
    def name(self) -> str:
        return "/".join(self.parts)

    def encode(self) -> bytes:
        return json.dumps(vars(self), separators=(",", ":")).encode()

    @classmethod
    def decode(cls, body: bytes) -> "Offer":
        """Reads an offer. Unknown keys are ignored, so that a later sender may add some."""
        try:
            # msgspec's own JSON cannot hold the stray bytes of a name that is not UTF-8.
            offer = msgspec.convert(json.loads(body), cls)
        except MALFORMED:
            raise ProtocolError("it sent an offer that cannot be read") from None
        if not (len(offer.parts) == len(offer.modes) > 0 and offer.size >= offer.hole_bytes >= 0):
            raise ProtocolError("it sent an offer that makes no sense")
        return offer


def welcome(check: str, challenge: bytes = b"") -> bytes:
    """The receiver's choice of checksum. With a `challenge`, it wants proof of the token."""
    return json.dumps({"check": check, "challenge": challenge.hex(), "holes": True}).encode()


def read_welcome(body: bytes) -> tuple[str, bytes]:
    """The check and the challenge of a WELCOME."""
    with suppress(*MALFORMED):
        fields = json.loads(body)
        if "holes" not in fields:
            raise ProtocolError(TOO_OLD)
        if fields["check"] in CHECKS:
            return fields["check"], bytes.fromhex(fields["challenge"])
    raise ProtocolError("it sent a welcome that cannot be read")


def opening(checks: list[str]) -> bytes:
    """A sender's first bytes, with the checks that it can make, best first."""
    hello = json.dumps({"version": VERSION, "checks": checks}).encode()
    return GREETING + frame(Kind.HELLO, hello)


def agreed_check(hello: bytes) -> str:
    """The check to use with a sender that said this HELLO."""
    try:
        return next((check for check in json.loads(hello)["checks"] if check in CHECKS), SHA256)
    except MALFORMED:
        raise ProtocolError(TOO_OLD) from None


def frame(kind: Kind, body: bytes = b"") -> bytes:
    return HEADER.pack(kind, len(body)) + body


def read_header(header: bytes | memoryview) -> tuple[int, int]:
    """A frame's kind, and the length of its body."""
    kind, length = HEADER.unpack(header)
    if length > MAX_BODY_BYTES:
        raise ProtocolError(f"it sent a frame of {length:,} bytes, past the protocol's limit")
    return kind, length


def read_hole(body: memoryview) -> int:
    """The length of the hole that a HOLE frame stands for."""
    if len(body) != HOLE.size or (length := int(HOLE.unpack(body)[0])) > MAX_HOLE_BYTES:
        raise ProtocolError("it sent a hole that makes no sense")
    return length


def add_zeros(checksum: Hash, count: int) -> None:
    """Adds a hole to a checksum as zeros, so that a sparse copy and a full one have the same."""
    for done in range(0, count, len(ZEROS)):
        checksum.update(ZEROS[: count - done])


def read_version(greeting: bytes, expected: str) -> int:
    """Raises if the greeting is not from `flowround <expected>`, or is from a later version."""
    if not greeting.startswith(MAGIC):
        raise ProtocolError(f"it is not `flowround {expected}`")
    if greeting[-1] > VERSION:
        raise ProtocolError(
            f"it speaks version {greeting[-1]} of the transfer protocol: upgrade flowround here"
        )
    return greeting[-1]
