"""What an agent and the controller say to each other, on a WebSocket at `PATH`.

A frame is a JSON array of messages, and an empty one from the controller shows that it is alive.
The agent opens with `Hello`, and the controller answers with `Steering`. An agent numbers its own
flows, and all that it has said is forgotten when the connection closes.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from ipaddress import ip_interface
from typing import Literal, NamedTuple

from flowround import wire

PATH = "/v1/agent"
MAX_ADDRESSES = 32
MAX_CLASSES = 8
# Either side gives the other up after this. It is three of the controller's heartbeats.
SILENCE_S = 1.5
MIN_WEIGHT, MAX_WEIGHT = 0.001, 1000
# Keeps a frame well under the controller's limit on a body.
FRAME_CHARACTERS = 4_000


@dataclass(frozen=True, kw_only=True)
class Hello:
    """The host's addresses, such as `10.0.0.1/24`. The controller looks for them on the fabric."""

    addresses: tuple[str, ...]
    type: Literal["hello"] = "hello"

    def __post_init__(self) -> None:
        if len(self.addresses) > MAX_ADDRESSES:
            raise ValueError(f"give at most {MAX_ADDRESSES} addresses")
        for address in self.addresses:
            ip_interface(address)


@dataclass(frozen=True, kw_only=True)
class Ends:
    """A TCP connection, as seen from the agent's host, which is `src`."""

    src: str
    dst: str
    src_port: int
    dst_port: int

    def __post_init__(self) -> None:
        if not (0 < self.src_port < 65_536 and 0 < self.dst_port < 65_536):
            raise ValueError("src_port and dst_port: give 1 to 65535")
        if max(len(self.src), len(self.dst)) > wire.MAX_LABEL_LENGTH:
            raise ValueError("src and dst: give IP addresses")


@dataclass(frozen=True, kw_only=True)
class Measured(Ends):
    """A flow that began `age_s` ago. Of the `size` bytes written, `delivered` are acknowledged."""

    size: int
    delivered: int
    age_s: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.delivered <= self.size <= wire.MAX_FLOW_BYTES and self.size):
            raise ValueError(f"give a size of 1 to {wire.MAX_FLOW_BYTES}, and deliver no more")
        if not 0 <= self.age_s <= wire.MAX_DEADLINE_S:
            raise ValueError("age_s: give seconds, up to a year")


@dataclass(frozen=True, kw_only=True)
class Sending(Measured):
    """A large flow, when it is first seen and as it goes on.

    The program of an `open_ended` flow is still writing, so `size` is only a lower bound.
    """

    id: int
    open_ended: bool = False
    type: Literal["sending"] = "sending"


@dataclass(frozen=True, kw_only=True)
class Ended(Measured):
    """A flow that took `took_s` until its last acknowledgement. A small flow has no `id`."""

    took_s: float
    id: int | None = None
    type: Literal["ended"] = "ended"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.took_s <= self.age_s:
            raise ValueError("took_s: give 0 to age_s seconds")


@dataclass(frozen=True)
class Job:
    """What `flowround exec` asks for a command's flows. `deadline_s` counts from now."""

    group: str | None = None
    deadline_s: float | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        if self.group is not None and not (
            0 < len(self.group) <= wire.MAX_LABEL_LENGTH and self.group.isprintable()
        ):
            raise ValueError(f"group: give 1 to {wire.MAX_LABEL_LENGTH} printable characters")
        if self.deadline_s is not None and not 0 < self.deadline_s <= wire.MAX_DEADLINE_S:
            raise ValueError("deadline_s: give seconds from now, up to a year")
        if self.weight is not None and not MIN_WEIGHT <= self.weight <= MAX_WEIGHT:
            raise ValueError(f"weight: give {MIN_WEIGHT} to {MAX_WEIGHT}")


@dataclass(frozen=True, kw_only=True)
class Member(Ends):
    """The connection belongs to a job, or with none no longer does.

    This holds for its flows both ways, since a restore's bytes come from another agent's host.
    """

    job: Job | None = None
    type: Literal["member"] = "member"


AgentMessage = Hello | Sending | Ended | Member


class Steering(NamedTuple):
    """All that the agent needs to know of the fabric. It is sent again when it changes.

    Attributes:
        peers: The subnets that are reached through the fabric.
        dscps: The classes, most urgent first. With none, the agent can only report.
        edges: The largest flow of each class but the last, in bytes.
        large_bytes: The controller hears of a larger flow while it runs, and of the rest after.
        address: The host's own address on the fabric, if that has been found.
        rate_bps: What the host's port takes in, or 0 if that is not known.
        watching: The agent must change nothing now.
        in_trial: `watching` will change every few seconds.
    """

    peers: Sequence[str]
    dscps: Sequence[int]
    edges: Sequence[int]
    large_bytes: int
    address: str | None = None
    rate_bps: int = 0
    watching: bool = False
    in_trial: bool = False


class Rank(NamedTuple):
    """A flow's class, as a place in `Steering.dscps`. With None it follows the flow's size."""

    id: int
    rank: int | None


Order = Steering | Rank
ORDERS: dict[str, type[Order]] = {"steering": Steering, "rank": Rank}


def orders_frame(orders: Iterable[Order]) -> str:
    return json.dumps([{"type": type(o).__name__.lower(), **o._asdict()} for o in orders])


def read_orders(frame: str | bytes) -> Iterator[Order]:
    """Passes over the types and fields that a newer controller may add."""
    for order in json.loads(frame):
        if kind := ORDERS.get(order["type"]):
            yield kind(**{name: order[name] for name in kind._fields if name in order})


def message_frames(messages: Iterable[AgentMessage]) -> Iterator[str]:
    frame = ""
    for message in messages:
        frame += "," + json.dumps(vars(message), default=vars, separators=(",", ":"))
        if len(frame) > FRAME_CHARACTERS:
            yield f"[{frame[1:]}]"
            frame = ""
    if frame:
        yield f"[{frame[1:]}]"
