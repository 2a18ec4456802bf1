"""What the controller knows of a flow and of a sender.

There is one kind of flow. Flows differ only in where their size comes from, and in who can hold
them. Rates are payload bytes a second.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from flowround import wire
from flowround.services import Service
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import EndedFlow, Holder, Known, Outcome
from flowround_controller.engine.rounds.demand import Demand
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.topology.routes import Path
from flowround_controller.fabric.model import PortRef


class Placement(NamedTuple):
    """Where a flow is in the fabric. A *resource* is a place in `rounds/capacity.py`.

    Attributes:
        resources: The ingress, the egress, and then the bundle of links at each hop between them.
        paths: The ways that the flow may take. On one switch, the only path is empty.
        links: For each path, the resources of its single links.
        full_rate: What the flow could send if it were alone.
        cap: Its service's cap, which is then the last of its resources.
    """

    src: PortRef
    dst: PortRef
    labels: tuple[str, str]
    resources: tuple[int, ...]
    paths: tuple[Path, ...]
    links: tuple[tuple[int, ...], ...]
    full_rate: float
    cap: int | None = None


class Report(NamedTuple):
    """A flow's totals when it last reported."""

    delivered: int = 0
    granted: float = 0.0
    running_s: float = 0.0


@dataclass(slots=True)
class Audit:
    """What `policing.py` remembers of a flow, from when it has a rule.

    Attributes:
        reported_at_first: What its sender had reported before that, which the rule cannot count.
        reported_then: What it had reported by `checked_at`.
        first_count: What its counter first showed. Open vSwitch credits a new rule with the
            connection's earlier packets.
        excess: How much more than it was allowed it had sent, when that was last noted.
    """

    reported_at_first: int
    checked_at: float
    reported_then: int
    first_count: int | None = None
    excess: float = 0.0


@dataclass(eq=False, slots=True)
class Sender:
    """One connection to the API, and its flows by the ids that it gave them.

    Attributes:
        client: Its address.
        marks: Whether it marks its own sockets. Otherwise a rule must.
        hello: What it last said of its host, if it is an agent.
        host: What it was last told of its host.
        pairs_told: The pairs of hosts for which it has been sent terms.
        untimed: Its finished flows and their records, until it says when their last bytes arrived.
    """

    number: int
    client: str
    marks: bool
    hello: wire.Hello | None = None
    host: wire.Host | None = None
    flows: dict[int, "Flow"] = field(default_factory=dict)
    pairs_told: set[tuple[str, str]] = field(default_factory=set)
    untimed: dict[int, tuple["Flow", EndedFlow]] = field(default_factory=dict)


@dataclass(eq=False, slots=True, kw_only=True)
class Flow:
    """A transfer across the fabric. Its hosts are looked up by name again if one of them moves."""

    key: int
    known: Known
    src_name: str
    dst_name: str
    placement: Placement
    began_at: float
    connection: Connection | None = None
    deadline_at: float | None = None
    label: str | None = None
    group: str | None = None
    weight: float | None = None
    protocol: str = "tcp"
    # Whether its source is the server.
    accepted: bool = False
    # Those of its two ports that are known, and the cgroup of its program.
    ports: tuple[int | None, int | None] = (None, None)
    cgroup: str | None = None

    # flows/services.py finds its service, and makes `group` and `weight` of that and of its own.
    service: Service | None = None
    own_group: str | None = None
    own_weight: float | None = None

    # The bytes that it is known to have, and those that it is expected to have in the end.
    size: int
    expected_size: int | None = None
    # The most that has waited in its socket, beyond its program's reach.
    buffered: int = 0

    # Who can hold it now, and how long a change of rate takes to get there.
    holder: Holder = "nobody"
    distance_s: float = 0.0
    sender: Sender | None = None
    id: int = 0
    report: Report = field(default=Report())
    # Once free, its socket may hold bytes that no rate covers.
    was_free: bool = False
    audit: Audit | None = None
    # flows/metered.py writes these: whether it follows the flow, and only watches it for now.
    is_metered: bool = False
    is_watched: bool = False
    # rounds/rules.py puts no new hold on it before then, or TCP would never find the last one gone.
    open_until: float = 0.0

    # rounds/allocator.py writes these. `rate` is what is kept for the flow on its ports, and `pace`
    # what its holder lets it send. `used` is what it was last seen to send.
    demand: Demand = field(default=Demand())
    tried: bool = False
    floor: float = 0.0
    rate: float = 0.0
    pace: float = 0.0
    used: float = 0.0
    planned: bool = False
    lead_s: float = 0.0
    preferred_path: Path = ()
    # As of `counted_at`: the estimate of its bytes that have left, the bytes that its paces have
    # allowed, and for how long it has had any.
    counted_at: float = 0.0
    sent: float = 0.0
    granted: float = 0.0
    running_s: float = 0.0

    # flows/live.py writes these.
    rank: int = 0
    starved: bool = False
    waiting_since: float | None = None

    # The bytes that `Engine.take_progress` has handed out.
    tallied: int = 0

    def __post_init__(self) -> None:
        self.own_group, self.own_weight = self.group, self.weight

    @property
    def service_name(self) -> str | None:
        return self.service.name if self.service else None

    @property
    def is_protected(self) -> bool:
        return self.service is not None and self.service.protect

    @property
    def is_scheduled(self) -> bool:
        """A flow that the switch has held is let go just before its end, and still counts."""
        return self.holder != "nobody" or (self.is_watched and self.granted > 0)

    @property
    def has_only_its_floor(self) -> bool:
        return self.rate <= self.floor * (1 + tuning.SAME_RATE_WITHIN)

    @property
    def path(self) -> int:
        """Which of its paths the flow takes: the one last chosen, unless that is gone."""
        paths = self.placement.paths
        return paths.index(self.preferred_path) if self.preferred_path in paths else 0

    def progress(self, now: float) -> int:
        """The bytes that have left, by our estimate."""
        return min(self.size, int(self.sent + self.rate * (now - self.counted_at)))

    def remaining(self, now: float) -> int:
        """The bytes that the flow has yet to send, by our estimate."""
        sent = self.sent + self.rate * (now - self.counted_at)
        return max(0, int((self.expected_size or self.size) - sent))

    def record(self, outcome: Outcome, ended_at: float, *, estimated: bool = False) -> EndedFlow:
        return EndedFlow(
            self.key,
            self.label,
            *self.placement.labels,
            self.size,
            self.began_at,
            ended_at,
            self.deadline_at,
            outcome,
            self.known,
            self.group,
            self.weight,
            self.protocol,
            self.placement.paths[self.path],
            estimated=estimated,
            service=self.service_name,
            scheduled=self.is_scheduled,
            unsent=self.size - self.progress(ended_at) if outcome == "cancelled" else 0,
            tallied=self.tallied,
        )
