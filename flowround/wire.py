"""The messages between a sender and the controller, and the settings that both read.

On the stream, a frame is a JSON array of messages. A sender numbers its own flows, and the numbers
mean nothing on any other connection. Byte counts are running totals, so a newer message replaces
an older one.
"""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

STREAM_PATH = "/v1/stream"
DEFAULT_CONTROLLER = "http://127.0.0.1:8653"
MAX_FLOW_BYTES = 2**50
MAX_DEADLINE_S = 365 * 86_400
MAX_LABEL_LENGTH = 200
# A sender with granted bytes on their way reports this often, and the controller counts on it.
REPORT_INTERVAL_S = 0.020
# The controller speaks at least this often to a sender that has flows.
HEARTBEAT_S = 0.5


def find_controller(address: str | None = None) -> str:
    """The `address` given, else FLOWROUND_CONTROLLER, else this machine's."""
    return address or os.environ.get("FLOWROUND_CONTROLLER") or DEFAULT_CONTROLLER


def find_token(token_file: Path | str | None = None) -> str | None:
    """The token in `token_file`, else FLOWROUND_TOKEN, else the file FLOWROUND_TOKEN_FILE."""
    if token_file is None and (token := os.environ.get("FLOWROUND_TOKEN", "").strip()):
        return token
    path = token_file or os.environ.get("FLOWROUND_TOKEN_FILE")
    return Path(path).read_text(encoding="utf-8-sig").strip() or None if path else None


class Message:
    # The controller checks messages with pydantic, which reads this. A sender never imports it.
    __pydantic_config__: ClassVar[dict[str, Any]] = {"extra": "forbid", "strict": True}


@dataclass(frozen=True, kw_only=True)
class Declaration(Message):
    """A flow that wants to cross the fabric.

    `src` and `dst` are IP addresses, or hosts that the fabric file names. `size` is in payload
    bytes. `deadline_s` counts from now. A flow gets rules of its own only if it has both ports.
    """

    src: str
    dst: str
    size: int
    src_port: int | None = None
    dst_port: int | None = None
    protocol: Literal["tcp", "udp"] = "tcp"
    deadline_s: float | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        if not 0 < self.size <= MAX_FLOW_BYTES:
            raise ValueError(f"size is {self.size}: give 1 to {MAX_FLOW_BYTES} bytes")
        for name, port in (("src_port", self.src_port), ("dst_port", self.dst_port)):
            if port is not None and not 0 < port < 65_536:
                raise ValueError(f"{name} is {port}: give 1 to 65535")
        if self.deadline_s is not None and not 0 < self.deadline_s <= MAX_DEADLINE_S:
            raise ValueError(
                f"deadline_s is {self.deadline_s}: give seconds from now, up to a year"
            )
        for name, text in (("src", self.src), ("dst", self.dst), ("label", self.label or "")):
            if len(text) > MAX_LABEL_LENGTH:
                raise ValueError(f"{name} is too long: give at most {MAX_LABEL_LENGTH} characters")


@dataclass(frozen=True, kw_only=True)
class Declare(Declaration):
    id: int
    type: Literal["declare"] = "declare"


@dataclass(frozen=True, kw_only=True)
class Report(Message):
    """How many of the flow's bytes have reached the receiver."""

    delivered: int

    def __post_init__(self) -> None:
        if self.delivered < 0:
            raise ValueError(f"delivered is {self.delivered}: give 0 or more bytes")


@dataclass(frozen=True, kw_only=True)
class Progress(Report):
    id: int
    type: Literal["progress"] = "progress"


@dataclass(frozen=True, kw_only=True)
class End(Message):
    id: int
    type: Literal["finish", "cancel"]


def grant_frame(grants: Iterable[tuple[int, int]]) -> str:
    """Each flow may have sent so many bytes in all. Its first grant, even of 0, accepts it."""
    messages = [f'{{"type":"grant","id":{flow},"granted":{granted}}}' for flow, granted in grants]
    return f"[{','.join(messages)}]"


def refusal_frame(flow_id: int | None, status: int, reason: str) -> str:
    """The controller does not have, or no longer has, this flow. `status` is an HTTP status."""
    return json.dumps([{"type": "refusal", "id": flow_id, "status": status, "reason": reason}])
