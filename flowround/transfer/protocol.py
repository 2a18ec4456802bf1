"""What a sender and a receiver say to each other over TCP.

Each side opens with a greeting that names its version. Frames follow: a kind, a length and a body.
A file is an OFFER, any number of DATA, and then a CHECKSUM or a WITHDRAW. Each OFFER gets one
verdict, STORED or REFUSED. The sender does not wait for it: a refusal may come at any time, and the
sender then withdraws the file. An empty folder travels like an empty file.
"""

import json
import struct
from dataclasses import dataclass
from enum import IntEnum

MAGIC = b"flowround-files"
VERSION = 1
GREETING = MAGIC + bytes([VERSION])
DEFAULT_PORT = 8654
HEADER = struct.Struct("!BI")
MAX_BODY_BYTES = 2**20
CHECKSUM_BYTES = 32
MAX_DEPTH = 256
# A flow may wait long for its round. Its sender shows this often that it is still there.
ALIVE_EVERY_S = 1.0


class Kind(IntEnum):
    OFFER = 1
    DATA = 2
    CHECKSUM = 3
    WITHDRAW = 4
    ALIVE = 5
    STORED = 6
    REFUSED = 7


class ProtocolError(ConnectionError):
    """The other side broke the protocol, so the connection is of no more use."""


@dataclass(frozen=True)
class Offer:
    """`parts` is the path below the receiver's folder, and `modes` the permissions of each part."""

    parts: tuple[str, ...]
    modes: tuple[int, ...]
    size: int = 0
    mtime_ns: int = 0
    is_folder: bool = False

    @property
    def name(self) -> str:
        return "/".join(self.parts)

    def encode(self) -> bytes:
        return json.dumps(vars(self), separators=(",", ":")).encode()

    @classmethod
    def decode(cls, body: bytes) -> "Offer":
        """Ignores keys that it does not know, so that a later sender may add some."""
        try:
            fields = json.loads(body)
            parts, modes = tuple(fields["parts"]), tuple(fields["modes"])
            offer = cls(parts, modes, fields["size"], fields["mtime_ns"], fields["is_folder"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ProtocolError("it sent an offer that cannot be read") from None
        numbers = (*modes, offer.size, offer.mtime_ns)
        if not (
            all(isinstance(part, str) for part in parts)
            and all(isinstance(number, int) and abs(number) < 2**63 for number in numbers)
            and len(parts) == len(modes) > 0
            and offer.size >= 0
        ):
            raise ProtocolError("it sent an offer that makes no sense")
        return offer


def frame(kind: Kind, body: bytes = b"") -> bytes:
    return HEADER.pack(kind, len(body)) + body


def read_header(header: bytes) -> tuple[int, int]:
    """A frame's kind, and the length of its body."""
    kind, length = HEADER.unpack(header)
    if length > MAX_BODY_BYTES:
        raise ProtocolError(f"it sent a frame of {length:,} bytes, past the protocol's limit")
    return kind, length


def check_greeting(greeting: bytes, expected: str) -> None:
    if not greeting.startswith(MAGIC):
        raise ProtocolError(f"it is not `flowround {expected}`")
    if greeting != GREETING:
        raise ProtocolError(
            f"it speaks version {greeting[-1]} of the transfer protocol, and this side version "
            f"{VERSION}: upgrade the older flowround"
        )
