"""A fabric as the controller, the lab and the planner understand it: checked, in base units."""

from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import Path
from typing import Literal

from flowround.addresses import Address
from flowround.services import Service
from flowround.shaping import without_network_control
from flowround_controller.fabric.matching import fits_pattern

DEFAULT_ROUND_S = 0.010
# The bridge's own port, written `LOCAL` in the file.
LOCAL_PORT = 0xFFFFFFFE
LAST_TABLE = 254
EVERYWHERE = (IPv4Network("0.0.0.0/0"), IPv6Network("::/0"))

# To watch is to measure and change nothing. A trial does each of the other two in turn.
Mode = Literal["schedule", "watch", "trial"]
MODES: tuple[Mode, ...] = ("schedule", "watch", "trial")

PipelineName = Literal["multi-table", "one-table", "grants"]
# How many of a switch's tables each pipeline takes, from the most capable pipeline to the least.
TABLES_USED: dict[PipelineName, int] = {"multi-table": 5, "one-table": 1, "grants": 0}


@dataclass(frozen=True)
class Capacity:
    """Ethernet frame rates. Ingress is into the switch. A guessed rate is never capped."""

    ingress_bps: int
    egress_bps: int
    ingress_guessed: bool = False
    egress_guessed: bool = False

    @property
    def reversed(self) -> "Capacity":
        """As the other end of a link sees it."""
        return Capacity(
            self.egress_bps, self.ingress_bps, self.egress_guessed, self.ingress_guessed
        )


@dataclass(frozen=True)
class PortRef:
    """A port of a switch. `port` is its key in the file: a number, or an interface's name."""

    switch: str
    port: int | str

    @property
    def key(self) -> str:
        """The port as the file spells it."""
        return "LOCAL" if self.port == LOCAL_PORT else str(self.port)

    def __str__(self) -> str:
        return f"{self.switch}:{self.key}"


@dataclass(frozen=True)
class Port:
    """A port to a host or, with `peer`, to another switch. Both ends of a link have a `peer`.

    A bond is one port with `members`. A router's port has the subnets `beyond` it.
    """

    ref: PortRef
    capacity: Capacity
    line_rate_bps: int | None = None
    host: str | None = None
    ips: tuple[IPv4Address | IPv6Address, ...] = ()
    mac: str | None = None
    peer: PortRef | None = None
    members: tuple[int | str, ...] = ()
    beyond: tuple[IPv4Network | IPv6Network, ...] = ()

    @property
    def label(self) -> str:
        """What flow files and reports call this port."""
        return self.host or str(self.ref)


@dataclass(frozen=True)
class PortPattern:
    """The capacity of each unlisted port whose name fits a shell pattern, such as `vnet*`."""

    pattern: str
    capacity: Capacity


@dataclass(frozen=True)
class Switch:
    """A switch that lists no ports gives `default_capacity` to every port that it reports.

    Of its `patterns`, the first that fits a port counts. Without `openflow` it is an *ordinary*
    switch: flows are planned across it, but it never connects, and its `dpid` means nothing.
    A host that its agent brings to it has `joining_capacity`, if the file gives one.
    """

    name: str
    dpid: int
    ports: tuple[Port, ...] = ()
    default_capacity: Capacity | None = None
    patterns: tuple[PortPattern, ...] = ()
    openflow: bool = True
    joining_capacity: Capacity | None = None

    @property
    def takes_unlisted_ports(self) -> bool:
        return bool(self.default_capacity or self.patterns)

    def capacity_by_pattern(self, name: str) -> Capacity | None:
        return next((p.capacity for p in self.patterns if fits_pattern(p.pattern, name)), None)


@dataclass(frozen=True)
class Tls:
    """With `client_ca`, the other end must show a certificate signed by it."""

    cert: Path
    key: Path
    client_ca: Path | None = None


@dataclass(frozen=True)
class Listener:
    """`allow` are the subnets from which switches may connect without a certificate."""

    host: str
    port: int
    tls: Tls | None = None
    allow: tuple[IPv4Network | IPv6Network, ...] = ()

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


@dataclass(frozen=True)
class Priority:
    """The priority queues of the ports. `classes` are DSCP values or queue ids, most urgent first.

    Small flows take the first class, and larger ones the later classes by their size.
    """

    kind: Literal["dscp", "queues"]
    classes: tuple[int, ...]

    def of_rank(self, rank: int) -> int:
        """Rank 0 is the most urgent. Ranks past the last class share it."""
        return self.classes[min(rank, len(self.classes) - 1)]


@dataclass(frozen=True)
class Observe:
    """Which traffic of unmodified programs is observed, and how it is given priority.

    Empty `ports` or `subnets` match everything. A port or subnet may be at either end of a flow.
    `classes` are DSCP values or queue ids, most urgent first: a flow sinks through them as it
    sends. With none, flows are only measured.
    """

    protocols: tuple[Literal["tcp", "udp"], ...] = ("tcp", "udp")
    ports: tuple[int, ...] = ()
    subnets: tuple[IPv4Network | IPv6Network, ...] = ()
    priority: Literal["dscp", "queues"] = "dscp"
    classes: tuple[int, ...] = (34, 18, 8)


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 16_384
    requests_per_s: int = 5_000
    flows_per_client: int = 4_000
    flows: int = 20_000
    rules_per_switch: int = 4_000
    packet_ins_per_s: int = 1_000


@dataclass(frozen=True)
class Forwarding:
    """Who moves a packet once it is metered and marked. `table` is another application's."""

    kind: Literal["normal", "own", "table"]
    table: int | None = None


@dataclass(frozen=True)
class Election:
    """The URLs of the etcd servers through which several controllers choose the active one.

    Fabrics that share those servers each need a `name` of their own.
    """

    etcd: tuple[str, ...]
    name: str = "flowround"


@dataclass(frozen=True)
class Trial:
    """How long each period of a trial lasts. Without a `seed`, each run draws its own order."""

    period_s: float = 60.0
    seed: int | None = None


@dataclass(frozen=True)
class Fabric:
    """Where `forwarding` or `pipeline` is None, each switch gets the best that it can do."""

    switches: tuple[Switch, ...]
    round_s: float = DEFAULT_ROUND_S
    objective: Literal["average", "max", "group"] = "group"
    policy: str = "lp"
    openflow: Listener = Listener("127.0.0.1", 6653)
    api: Listener = Listener("127.0.0.1", 8653)
    token_file: Path | None = None
    observe: Observe | None = None
    limits: Limits = field(default_factory=Limits)
    priority: Priority | None = None
    forwarding: Forwarding | None = None
    first_table: int = 0
    pipeline: PipelineName | None = None
    election: Election | None = None
    mode: Mode = "schedule"
    trial: Trial = Trial()
    services: tuple[Service, ...] = ()
    # The rest is not from the file.
    file: Path | None = field(default=None, compare=False)
    has_own_token: bool = False
    has_own_certificate: bool = field(default=False, compare=False)
    # In a trial's watching periods, this is the fabric of its other periods.
    when_scheduling: "Fabric | None" = None
    # The fabric as its file has it, before the flags of `run` override any of it.
    as_written: "Fabric | None" = field(default=None, compare=False)

    @property
    def takes_hosts(self) -> bool:
        """Whether agents may add their hosts. Only on one ordinary switch is it clear where."""
        return len(self.switches) == 1 and not self.switches[0].openflow

    @property
    def steers_observed(self) -> bool:
        return self.observe is not None and bool(self.observe.classes)

    @cached_property
    def classes(self) -> Priority | None:
        """The classes in force: those of `priority`, or else those that `observe` names."""
        if self.priority is None and self.observe is not None and self.steers_observed:
            return Priority(self.observe.priority, self.observe.classes)
        if self.priority is not None and self.priority.kind == "dscp":
            return Priority("dscp", without_network_control(self.priority.classes))
        return self.priority

    @property
    def ports(self) -> tuple[Port, ...]:
        return tuple(port for switch in self.switches for port in switch.ports)

    @property
    def has_links(self) -> bool:
        return any(port.peer for port in self.ports)

    @property
    def openflow_switches(self) -> tuple[Switch, ...]:
        """Those that connect to the controller."""
        return tuple(switch for switch in self.switches if switch.openflow)

    @property
    def is_openflow_mesh(self) -> bool:
        """Whether all switches are ours and links join them, so that loops are ours to prevent."""
        return self.has_links and all(switch.openflow for switch in self.switches)

    @property
    def outside(self) -> Port | None:
        """A port that stands for all the unlisted ones of the fabric's only ordinary switch.

        A flow to a machine out there still crosses its server's uplink, and must be planned on it.
        The port is as fast as all the links together, so it never limits anything by itself.
        """
        ordinary = [switch for switch in self.switches if not switch.openflow]
        links = [port for switch in ordinary for port in switch.ports if port.peer]
        if len(ordinary) != 1 or not links:
            return None
        capacity = Capacity(
            sum(link.capacity.egress_bps for link in links),
            sum(link.capacity.ingress_bps for link in links),
        )
        return Port(PortRef(ordinary[0].name, "*"), capacity, beyond=EVERYWHERE)

    @property
    def host_ports(self) -> tuple[Port, ...]:
        return tuple(port for port in self.ports if port.peer is None)
