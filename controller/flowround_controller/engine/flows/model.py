"""A flow while the controller has it, and the one table of its states.

Each field that changes has one owner, the module named beside it. Other modules only read it.
Rates are payload bytes a second.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from flowround_controller.engine.flows.policing import Audit, Verdict
from flowround_controller.engine.flows.progress import ByteWindow, RateTracker
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.topology.routes import Path
from flowround_controller.fabric.model import PortRef


class State(Enum):
    WAITING = auto()
    SENDING = auto()
    # It had a turn and did not use it. It gets no other until its sender is ready again.
    STALLED = auto()
    # The switch counted more than it was granted. It gets no turn, and the penalty lane.
    PENALISED = auto()
    ENDED = auto()


class Change(Enum):
    TURN_BEGINS = auto()
    TURN_ENDS = auto()
    STALLS = auto()
    IS_READY = auto()
    OVERRUNS = auto()
    IS_PARDONED = auto()
    ENDS = auto()


# A change that a state does not list leaves the flow as it is.
TRANSITIONS: dict[State, dict[Change, State]] = {
    State.WAITING: {
        Change.TURN_BEGINS: State.SENDING,
        Change.STALLS: State.STALLED,
        Change.OVERRUNS: State.PENALISED,
        Change.ENDS: State.ENDED,
    },
    State.SENDING: {
        Change.TURN_ENDS: State.WAITING,
        Change.STALLS: State.STALLED,
        Change.OVERRUNS: State.PENALISED,
        Change.ENDS: State.ENDED,
    },
    State.STALLED: {
        Change.IS_READY: State.WAITING,
        Change.OVERRUNS: State.PENALISED,
        Change.ENDS: State.ENDED,
    },
    State.PENALISED: {Change.IS_PARDONED: State.WAITING, Change.ENDS: State.ENDED},
    State.ENDED: {},
}


class Placement(NamedTuple):
    """Where a flow is in the fabric. A *resource* is a place in `rounds/capacity.py`.

    Attributes:
        resources: The ingress, the egress, and then the bundle of links at each hop between them.
        ack_resources: What the flow's acknowledgements load, on their way back.
        paths: The ways that the flow may take. On one switch, the only path is empty.
        links: For each path, the resources of its single links.
        full_rate: What the flow could send if it were alone.
    """

    src: PortRef
    dst: PortRef
    labels: tuple[str, str]
    resources: tuple[int, ...]
    ack_resources: tuple[int, ...]
    paths: tuple[Path, ...]
    links: tuple[tuple[int, ...], ...]
    full_rate: float


@dataclass(eq=False, slots=True, kw_only=True)
class Flow:
    """`src_name` and `dst_name` are what the hosts are looked up by, should one of them move."""

    key: int
    src_name: str
    dst_name: str
    connection: Connection | None
    began_at: float
    size: int
    deadline_at: float | None = None
    label: str | None = None
    group: str | None = None

    state: State = State.WAITING  # `change`, below
    placement: Placement  # flows/table.py
    preferred_path: Path = ()  # rounds/grants.py
    rank: int = 0  # rounds/rule_timing.py

    def change(self, change: Change) -> bool:
        """Returns whether the state changed."""
        before = self.state
        self.state = TRANSITIONS[before].get(change, before)
        return self.state is not before

    @property
    def path(self) -> int:
        """Which of its paths the flow takes: the one last chosen, unless that is gone."""
        paths = self.placement.paths
        return paths.index(self.preferred_path) if self.preferred_path in paths else 0

    @property
    def remaining(self) -> int:
        """What the policy is told that the flow has left. At 0 the flow needs no turn."""
        raise NotImplementedError

    @property
    def usable_rate(self) -> float:
        """The most that the flow looks able to send."""
        raise NotImplementedError

    @property
    def leftovers_only(self) -> bool:
        """Whether the flow gets only what no other flow wants."""
        return False


@dataclass(eq=False, slots=True)
class Sender:
    """One connection to the API, and its flows by the ids that it gave them.

    `client` is its address. One that `takes_rates` paces itself, and the others take byte grants.
    The remaining fields belong to flows/declared.py.
    """

    number: int
    client: str
    takes_rates: bool
    flows: dict[int, "DeclaredFlow"] = field(default_factory=dict)
    # The pairs of hosts for which it has been sent terms.
    pairs_told: set[tuple[str, str]] = field(default_factory=set)
    # The flows that have had a turn since it last showed any progress, and since when.
    unanswered: set[int] = field(default_factory=set)
    unanswered_since: float = 0.0
    stalled_until: float | None = None


@dataclass(eq=False, slots=True, kw_only=True)
class DeclaredFlow(Flow):
    """A flow whose sender gave its size, and waits for its turn."""

    sender: Sender
    id: int
    progress: ByteWindow | RateTracker  # flows/progress.py
    audit: Audit = field(default_factory=Audit)  # flows/policing.py

    @property
    def remaining(self) -> int:
        return self.progress.remaining

    @property
    def usable_rate(self) -> float:
        if self.state in (State.STALLED, State.PENALISED):
            return 0.0
        return self.progress.usable_rate(self.placement.full_rate)

    @property
    def leftovers_only(self) -> bool:
        return self.sender.stalled_until is not None or self.audit.verdict is Verdict.DOUBTED


@dataclass(eq=False, slots=True, kw_only=True)
class ObservedFlow(Flow):
    """A flow of an unmodified program. Its `size` is what it has sent so far.

    `size`, the `estimate` of what is left and the `offered_rate` belong to flows/observed.py.
    """

    estimate: int = 0
    offered_rate: float = 0.0

    @property
    def remaining(self) -> int:
        return self.estimate

    @property
    def usable_rate(self) -> float:
        return self.offered_rate
