"""The messages between a sender and the controller, and the settings that both read.

A sender is a program with the client, or a host's agent. On the stream, a frame is a JSON array of
messages. A sender numbers its own flows, and the numbers mean nothing on any other connection. Byte
counts are running totals, and rates are payload bytes a second.

A sender takes either rates, which hold until they are changed, or byte grants, which rise round by
round. It asks for rates with the WebSocket subprotocol `RATES_PROTOCOL`.
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from flowround.errors import InputError
from flowround.ethernet import SEGMENT_BYTES
from flowround.services import Service

STREAM_PATH = "/v1/stream"
RATES_PROTOCOL = "flowround.rates"
DEFAULT_CONTROLLER = "http://127.0.0.1:8653"
MAX_FLOW_BYTES = 2**50
SOONEST_DEADLINE_S = 0.001
MAX_DEADLINE_S = 365 * 86_400
MAX_LABEL_LENGTH = 200
MAX_CGROUP_LENGTH = 400
MIN_WEIGHT, MAX_WEIGHT = 0.001, 1000
MAX_ROUND_TRIP_S = 10
MAX_ADDRESSES = 32
# How often a sender checks its flows, the shortest span over which it measures a rate, and the
# longest gap between two reports of a running flow. It reports a change at once.
REPORT_INTERVAL_S = 0.020
SHORTEST_READING_S = 0.75 * REPORT_INTERVAL_S
LONGEST_SILENCE_S = 0.1
# A port is full, and a flow keeps up with its rate, from this share of it. So measuring need not be
# exact, and holding a flow back can leave no more of a port idle than the rest.
FULL_SHARE = 0.85
# A paced socket sends in bursts of up to this size, however low its rate.
BURST_BYTES = 16 * SEGMENT_BYTES
# Any flow may send TCP's first window without asking. A flow that fits in it is small on any port.
UNSCHEDULED_BYTES = 10 * SEGMENT_BYTES
# A waiting flow sends this little this often, so that it is never silent for a second.
KEEP_ALIVE_BYTES, KEEP_ALIVE_S = 256, 0.75
# A flow says that it has finished this long before its last byte leaves, plus the time that the
# messages take. The next flow then reaches full speed with no gap.
FINISH_AHEAD_S = 0.004
# The rate of a flow that is set free, for a sender that knows only rates: 400 Gbit/s.
UNLIMITED_RATE = 50 * 10**9
# The controller speaks at least this often to an agent, and to any sender that has flows.
HEARTBEAT_S = 0.5
# An agent tells of its port's use this often while a protected or capped service is sending.
USE_INTERVAL_S = 0.2

Count = Annotated[int, Meta(ge=0, le=MAX_FLOW_BYTES)]
Size = Annotated[int, Meta(ge=1, le=MAX_FLOW_BYTES)]
PortNumber = Annotated[int, Meta(ge=1, le=65_535)]
Name = Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)]
Seconds = Annotated[float, Meta(ge=0, le=MAX_DEADLINE_S)]
Deadline = Annotated[float, Meta(gt=0, le=MAX_DEADLINE_S)]
Weight = Annotated[float, Meta(ge=MIN_WEIGHT, le=MAX_WEIGHT)]


def time_left(deadline_s: float | None, spent_s: float) -> float | None:
    """The deadline to declare now. One that has passed still makes the flow urgent."""
    return None if deadline_s is None else max(deadline_s - spent_s, SOONEST_DEADLINE_S)


def find_controllers(addresses: str | None = None) -> list[str]:
    """The `addresses` given, else FLOWROUND_CONTROLLER, else this machine's.

    Commas separate an active controller and its standbys.
    """
    listed = addresses or os.environ.get("FLOWROUND_CONTROLLER") or DEFAULT_CONTROLLER
    return [address.strip() for address in listed.split(",") if address.strip()] or [listed]


def find_token(token_file: Path | None = None) -> str | None:
    """The token in `token_file`, else FLOWROUND_TOKEN, else the file FLOWROUND_TOKEN_FILE.

    Raises `InputError` if it cannot be read, or could not go in an HTTP header.
    """
    token = "" if token_file else os.environ.get("FLOWROUND_TOKEN", "").strip()
    path = None if token else token_file or os.environ.get("FLOWROUND_TOKEN_FILE")
    try:
        token = Path(path).read_text("utf-8-sig", "replace").strip() if path else token
    except OSError as error:
        fault = f"the token file {path} cannot be read ({error.strerror})"
        raise InputError(f"{fault}: check its name and permissions") from None
    if not (token.isascii() and token.isprintable()) or (token_file and not token):
        cure = "give one line of ASCII text"
        raise InputError(f"{path or 'FLOWROUND_TOKEN'} holds no usable token: {cure}")
    return token or None


# From a sender


class Message(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Its fields' ranges are checked when it is read, and by `checked`."""


Checked = TypeVar("Checked", bound=Message)
Post = Callable[[Message], None]


def checked(message: Checked) -> Checked:
    """Raises `ValueError` if a field is out of its range."""
    try:
        return msgspec.convert(msgspec.structs.asdict(message), type(message))
    except msgspec.ValidationError as error:
        raise ValueError(in_words(error)) from None


def in_words(error: msgspec.DecodeError) -> str:
    """The field first, and then what is wrong with it."""
    fault, _, place = str(error)[:300].partition(" - at `$")
    field = place.rstrip("`").rpartition(".")[2] if "." in place else ""
    return f"{field}: " * bool(field) + fault[0].lower() + fault[1:]


class Declaration(Message, frozen=True, kw_only=True):
    """A flow that wants to cross the fabric.

    Attributes:
        src: An IP address, or a host that the fabric file names. So is `dst`.
        size: In payload bytes.
        src_port: A flow gets rules of its own only if it has both ports.
        deadline_s: Counts from now.
        group: Flows of one group are one job, which ends with the last of them.
        weight: How many times the flow's response counts.
        cgroup: That of the sending program, by which the fabric file may name a service.
        accepted: Whether `src` accepted the connection, and so is the server.
    """

    src: Name
    dst: Name
    size: Size
    src_port: PortNumber | None = None
    dst_port: PortNumber | None = None
    protocol: Literal["tcp", "udp"] = "tcp"
    deadline_s: Deadline | None = None
    label: Name | None = None
    group: Name | None = None
    weight: Weight | None = None
    cgroup: Annotated[str, Meta(max_length=MAX_CGROUP_LENGTH)] | None = None
    accepted: bool = False


class Request(Declaration, frozen=True, kw_only=True):
    """Asks the switch to schedule a flow whose sender knows nothing of flowround.

    A port that is not given stands for any. The traffic is expected to begin in `start_s`.
    """

    start_s: Seconds = 0.0


class Declare(Declaration, frozen=True, kw_only=True, tag="declare"):
    """A declaration on the stream.

    Attributes:
        round_trip_s: The sender's distance from the controller. A sender that gives it begins the
            flow before the answer comes, and goes on as plain TCP after any refusal.
        age_s: How long ago the flow began.
        delivered: What it has sent since then.
        open_ended: Its program is still writing, so `size` is only what has been written.
    """

    id: int
    round_trip_s: Annotated[float, Meta(ge=0, le=MAX_ROUND_TRIP_S)] | None = None
    age_s: Seconds = 0.0
    delivered: Count = 0
    open_ended: bool = False


class Report(Message, frozen=True, kw_only=True):
    """How many of the flow's bytes have left its sender."""

    delivered: Count


class Progress(Report, frozen=True, kw_only=True, tag="progress"):
    """What a flow has done with its rate.

    Attributes:
        rate: At which bytes have lately arrived. Without it, the controller works out both this
            and `kept_up` from `delivered`.
        kept_up: That was about all that the flow was allowed.
        congested: The flow has more to send, and the network holds it back.
    """

    id: int
    rate: Count | None = None
    kept_up: bool = False
    congested: bool = False


class Grow(Message, frozen=True, kw_only=True, tag="grow"):
    """A flow has turned out larger. `size` and `open_ended` replace those of its `Declare`."""

    id: int
    size: Size
    open_ended: bool = False


class Finish(Message, frozen=True, kw_only=True, tag="finish"):
    """The flow needs no more rates. `unsent` has yet to leave. If `timed`, a `Timed` follows."""

    id: int
    unsent: Count = 0
    timed: bool = False


class Cancel(Finish, frozen=True, kw_only=True, tag="cancel"):
    """The flow was given up."""


class Timed(Message, frozen=True, kw_only=True, tag="timed"):
    """A finished flow began `age_s` ago, and its last byte was acknowledged after `took_s`.

    That is None if the sender could not tell. `size` has all its bytes, since it began.
    """

    id: int
    size: Size
    age_s: Seconds
    took_s: Seconds | None = None


class Sent(Declaration, frozen=True, kw_only=True, tag="sent"):
    """A flow that went without asking.

    Attributes:
        age_s: How long ago it began.
        took_s: How long it took to write, or if it is `timed`, to be acknowledged.
        flows: More than 1 makes this a sum of so many flows, and `size` their total.
    """

    age_s: Seconds = 0.0
    took_s: Seconds = 0.0
    cancelled: bool = False
    timed: bool = False
    flows: Size = 1


class Hello(Message, frozen=True, kw_only=True, tag="hello"):
    """The sender is the agent of this host. It says so first, and again about once a second.

    Attributes:
        addresses: The host's own, such as `10.0.0.1/24`.
        on_card: How many of those, from the first, are on the card that leads to the fabric.
        rate_bps: The speed of that card, or 0 if that is not known.
        holds: Whether its kernel can hold a socket. If not, its flows are only watched.
    """

    addresses: Annotated[tuple[Name, ...], Meta(max_length=MAX_ADDRESSES)]
    name: Name = ""
    rate_bps: Count = 0
    holds: bool = True
    on_card: Size = 1


class Use(Message, frozen=True, kw_only=True, tag="use"):
    """The bytes that the card of an agent's host has carried in the last `span_s`.

    `services` has what each service has sent and received of them.
    """

    span_s: Annotated[float, Meta(ge=0.001, le=MAX_DEADLINE_S)]
    sent: Count
    received: Count
    services: dict[Name, tuple[Count, Count]] = {}


class Member(Message, frozen=True, kw_only=True, tag="member"):
    """A TCP connection of the agent's host belongs to a job, or with no terms no longer does.

    This holds for its flows both ways, since a restore's bytes come from another agent's host.
    """

    src: Name
    dst: Name
    src_port: PortNumber
    dst_port: PortNumber
    group: Name | None = None
    deadline_s: Deadline | None = None
    weight: Weight | None = None


SenderMessage = Declare | Progress | Grow | Finish | Cancel | Timed | Sent | Hello | Use | Member


# From the controller


class Grant(Struct, frozen=True, tag="grant"):
    """The flow may have sent so many bytes in all. Its first grant, even of 0, accepts it."""

    id: int
    granted: int


class Rate(Struct, frozen=True, tag="rate"):
    """The flow may send so many bytes a second, marked with `dscp`. Its first rate accepts it.

    The sender should say that it has finished `lead_s` sooner, for the next flow's sender is that
    far away. A `free` flow is only watched, and its socket is left as it is. An agent is also told
    the flow's `full_rate`, which is what it could send alone, so that it never bursts above that.
    """

    id: int
    rate: int
    dscp: int | None = None
    lead_s: float = 0.0
    free: bool = False
    full_rate: int = 0


class Terms(Struct, frozen=True, tag="terms"):
    """What a sender may do without an answer.

    Attributes:
        small_bytes: Flows of up to this size go without asking.
        marks: Pairs of a size and the DSCP for flows of up to that size, ascending.
        src: With `dst`, the hosts that these terms are for. Terms without them hold for any pair,
            and replace all earlier terms.
        rate: A larger flow may begin at this rate while it asks.
        free: The controller only watches, so new flows begin free.
        timed: The controller wants to know when the last byte of each flow was acknowledged.
    """

    small_bytes: int
    marks: tuple[tuple[int, int], ...] = ()
    src: str | None = None
    dst: str | None = None
    rate: int = 0
    free: bool = False
    timed: bool = False


class Host(Struct, frozen=True, tag="host"):
    """The answer to `Hello`: where the agent's host is. It is sent again when it changes.

    Attributes:
        peers: The subnets that are reached through the fabric.
        terms: Those of a flow that only the host's own port limits.
        dscps: The fabric's classes, most urgent first, also while it only watches in a trial.
        address: The host's own address on the fabric, if that has been found.
        rate_bps: What the host's port takes in, or 0 if that is not known.
        in_trial: `terms.free` will change every now and then.
        is_joining: The host is not on the fabric, and will be as soon as its port's speed is known.
    """

    peers: tuple[str, ...]
    terms: Terms
    dscps: tuple[int, ...] = ()
    address: str | None = None
    rate_bps: int = 0
    in_trial: bool = False
    services: tuple[Service, ...] = ()
    is_joining: bool = False


class Refusal(Struct, frozen=True, tag="refusal"):
    """The controller does not have, or no longer has, this flow. `status` is an HTTP status."""

    id: int | None
    status: int
    reason: str


Notice = Grant | Rate | Terms | Host | Refusal
_NOTICES = {kind.__struct_config__.tag: kind for kind in get_args(Notice)}


def read_notices(frame: bytes) -> Iterator[Notice]:
    """Passes over the types and fields that a newer controller may add."""
    for notice in msgspec.json.decode(frame):
        if kind := _NOTICES.get(notice["type"]):
            yield msgspec.convert(notice, kind)
