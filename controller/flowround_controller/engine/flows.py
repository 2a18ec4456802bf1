"""A flow while the controller has it, and the record that is left when it ends."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from flowround_controller.engine.packets import Connection
from flowround_controller.engine.routes import Path
from flowround_controller.fabric.model import PortRef
from flowround_controller.switch.rules import Match

# How long a flow that moves, but is behind its grants, keeps its turn. See `FlowBook.claim`.
PATIENCE_S = 0.5


class RefusedError(Exception):
    """A request that the controller will not carry out. `status` is an HTTP status."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class UnknownHostError(RefusedError):
    def __init__(self, name: str) -> None:
        cure = "check the address, or give the host's `ip` in the fabric file"
        super().__init__(404, f"no host {name!r} was found on the fabric: {cure}")
        self.name = name


class Standing(Enum):
    GOOD = "good"
    # The switch counted far less than the sender reported. The flow gets only what is left over.
    DOUBTED = "doubted"
    # The switch counted more than was granted. The flow gets no grants, and the penalty lane.
    OVERRUNNING = "overrunning"


@dataclass(eq=False, slots=True)
class Sender:
    """One connection's flows, by the ids that it gave them. `client` is its address.

    `unanswered` are the flows granted bytes since the sender last showed any progress.
    """

    client: str
    flows: dict[int, "LiveFlow"] = field(default_factory=dict)
    unanswered: set[int] = field(default_factory=set)
    unanswered_since: float = 0.0
    stalled_until: float | None = None


@dataclass(eq=False, slots=True)
class Audit:
    """The flow's counts when the switch's counter was last read, and its running balance."""

    read_at: float
    counted: int
    granted: int
    delivered: int
    credit: float
    unseen: float = 0.0
    offences: int = 0
    overran_at: float = 0.0


@dataclass(eq=False, slots=True)
class LiveFlow:
    """`src_name` and `dst_name` are what the hosts are looked up by, should one of them move.

    An observed flow has no `sender`. Its `size` is what it has sent so far, `estimate` is a guess
    at what is left, and `pace` is the most that it looks able to use of a round.
    """

    key: int
    src_name: str
    dst_name: str
    src: PortRef
    dst: PortRef
    connection: Connection | None
    size: int
    began_at: float
    deadline_at: float | None = None
    label: str | None = None
    sender: Sender | None = None
    id: int = 0

    granted: int = 0
    delivered: int = 0
    reported_at: float = 0.0
    keeping_up_until: float = 0.0
    patience_s: float = PATIENCE_S
    busy_until: float = 0.0
    standing: Standing = Standing.GOOD
    audit: Audit | None = None
    ended: bool = False

    estimate: int = 0
    pace: int = 0

    # Places in the budget. `sides` starts with the two ports, then has the stages between them.
    sides: tuple[int, ...] = ()
    ack_sides: tuple[int, ...] = ()
    paths: tuple[Path, ...] = ((),)
    path: int = 0
    round_bytes: int = 0
    slot: int = -1

    match: Match = ()
    open_until: float | None = None

    @property
    def remaining(self) -> int:
        return self.size - self.granted if self.sender else max(self.estimate, self.pace)

    @property
    def leftovers_only(self) -> bool:
        stalled = self.sender is not None and self.sender.stalled_until is not None
        return stalled or self.standing is Standing.DOUBTED


class EndedFlow(NamedTuple):
    """`outcome` is "finished" or "cancelled". The times are on the engine's clock."""

    key: int
    label: str | None
    src: str
    dst: str
    size: int
    began_at: float
    ended_at: float
    deadline_at: float | None
    outcome: str
    observed: bool

    @property
    def missed_deadline(self) -> bool:
        return self.deadline_at is not None and self.ended_at > self.deadline_at
