"""The switches as the engine sees them: events come in, and what they should hold goes out."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.features import Features, choose_layout
from flowround_controller.engine.pipeline.forwarding import FlowRule, SwitchRules
from flowround_controller.engine.pipeline.meters import packet_in_meter
from flowround_controller.engine.pipeline.multi_table import MultiTable
from flowround_controller.engine.pipeline.one_table import OneTable
from flowround_controller.engine.pipeline.packet_in_sharing import WINDOW_S, Muting, Source
from flowround_controller.engine.pipeline.rules import Rule
from flowround_controller.engine.pipeline.wanted import Probe, Setup, SwitchUpdate, WantedState
from flowround_controller.engine.topology.learning import Hosts, Place
from flowround_controller.engine.topology.packets import Connection, Frame
from flowround_controller.engine.topology.ports import Network, ReportedPort, Reports
from flowround_controller.engine.topology.routes import Routes
from flowround_controller.fabric.model import Fabric, PipelineName, PortRef

PIPELINES: dict[PipelineName, type[SwitchRules]] = {
    "multi-table": MultiTable,
    "one-table": OneTable,
    "grants": SwitchRules,
}
MAX_PROBED_VLANS = 64
REMEMBERED_PROBES = 1_024
MAX_RETURNS = 4


class PortsReported(NamedTuple):
    switch: str
    ports: dict[int, ReportedPort]


class SwitchRead(NamedTuple):
    """What a switch can do, and the rules that an earlier run of the controller left in it.

    The answer is always a complete update.
    """

    switch: str
    features: Features
    rules: tuple[Rule, ...]


class PacketIn(NamedTuple):
    switch: str
    port: int
    table: int
    frame: Frame


class RulesCounted(NamedTuple):
    """The flows' counters. For a while after a packet-in it comes even if empty, to end mutes."""

    counts: tuple[RuleCount, ...]


class HostSought(NamedTuple):
    ip: str


SwitchEvent = PortsReported | SwitchRead | PacketIn | RulesCounted | HostSought


class SeenPacket(NamedTuple):
    """A packet of a connection that is observed, and has no rule yet.

    If its port `was_muted` a moment ago, earlier packets may have gone unseen.
    """

    src: PortRef
    dst: PortRef
    connection: Connection
    payload_bytes: int
    sequence: int | None = None
    acknowledged: int | None = None
    was_muted: bool = False


class News(NamedTuple):
    """What a switch's event means for the flows."""

    ports_changed: bool = False
    hosts_moved: bool = False
    packet: SeenPacket | None = None
    counts: tuple[RuleCount, ...] | None = None


class Pipeline:
    network: Network
    routes: Routes

    def __init__(self, fabric: Fabric) -> None:
        self.hosts = Hosts()
        self._reports: Reports = {}
        self._features: dict[str, Features] = {}
        self._flows: dict[Connection, FlowRule] = {}
        # The other ports by which each flow has been seen to enter.
        self._returns: dict[Connection, set[PortRef]] = {}
        self._probed: deque[str] = deque(maxlen=REMEMBERED_PROBES)
        self._is_running = True
        self.fabric = fabric
        self._start_afresh()

    def configure(self, fabric: Fabric) -> None:
        """Changes to another fabric. The switches are sent only the difference."""
        before, self.fabric = self.fabric, fabric
        if _without_ports(before) == _without_ports(fabric):
            self._follow_ports(Network(fabric, self._reports))
        else:
            self._start_afresh()

    def handle(self, event: SwitchEvent, now: float) -> News:
        match event:
            case PacketIn():
                return self._packet_in(event, now)
            case RulesCounted(counts):
                for switch, muting in self._muting.items():
                    if muting.expire(now):
                        self._write_muting(switch)
                return News(counts=counts)
            case PortsReported(switch, ports) if self._reports.get(switch) != ports:
                self._reports[switch] = ports
                if (network := Network(self.fabric, self._reports)) != self.network:
                    self._follow_ports(network)
                    return News(ports_changed=True)
            case SwitchRead(switch, features, rules) if switch in self._switches:
                self._take_over(switch, features, rules)
                return News(hosts_moved=True)
            case HostSought(ip):
                self._probe(ip, self._everywhere())
        return News()

    def port_of(self, name: str) -> PortRef | None:
        """The port of the host with this IP address or name, or of the gateway to the address."""
        return self.hosts.port_of(name)

    def has_rules_at(self, port: PortRef) -> bool:
        return self._switches[port.switch].layout.has_rules

    def put_flow_rule(self, flow: FlowRule) -> bool:
        """Returns False, and changes nothing, if a switch has its limit of rules."""
        known = self._flows.get(flow.connection)
        if known and known._replace(dst_mac=None) == flow:
            return True
        flow = flow._replace(dst_mac=self._mac_of(flow))
        rules = list(self._rules_of(flow))
        if known is None:
            limit = self.fabric.limits.rules_per_switch
            if any(self._wanted.switches[switch].flow_rules >= limit for switch, _ in rules):
                return False
            self._look_for(flow.connection.src_ip)
            self._look_for(flow.connection.dst_ip)
        self._flows[flow.connection] = flow
        self._wanted.put(flow.connection, rules)
        return True

    def remove_flow_rule(self, connection: Connection) -> None:
        self._flows.pop(connection, None)
        self._returns.pop(connection, None)
        self._wanted.put(connection, ())

    def stand_down(self) -> None:
        """Takes out the rules that need a controller."""
        self._is_running = False
        self._start_afresh()

    def take_updates(self) -> tuple[SwitchUpdate, ...]:
        updates = []
        for name, wanted in self._wanted.switches.items():
            if name in self._switches and wanted.has_update:
                is_open = wanted.flow_rules or (self._is_running and self.fabric.observe)
                self._put("gate", name, self._switches[name].gate() if is_open else ())
                updates.append(wanted.take_update(name))
        return tuple(updates)

    def _follow_ports(self, network: Network) -> None:
        """Writes the rules of the ports that have changed, and of their hosts and flows."""
        before, hosts = self.network, self.hosts
        changed = {
            ref
            for ref in {*before.ports, *before.numbers, *network.ports, *network.numbers}
            if _facts_of(ref, before) != _facts_of(ref, network)
        }
        if any(before.peer(ref) or network.peer(ref) for ref in changed):
            self._start_afresh()  # A link is on the paths of any number of flows.
            return
        macs, routers, places = hosts.listed_macs, hosts.router_ports(), self.routes.places
        self.network, self.routes = network, Routes(network)
        if network.has_links:
            changed.update(ref for ref, _ in places.items() ^ self.routes.places.items())
        hosts.changed.update(hosts.heard_on(changed))
        hosts.follow(network)
        self._switches = {name: self._rules_for(name) for name in network.switches}
        # A listed port that its switch lacks changes no rule, but a new setup gets it reported.
        for name in {ref.switch for ref in (*changed, *before.absent, *network.absent)}:
            self._set_up(name)
            self._write_muting(name)
        listed = (*macs.items(), *hosts.listed_macs.items())
        self._write_hosts(mac for mac, ref in listed if ref in changed)
        self._follow_hosts(routers, changed)
        self._write_flows(
            flow
            for connection, flow in self._flows.items()
            if not changed.isdisjoint((flow.src, flow.dst, *self._returns.get(connection, ())))
        )

    def _start_afresh(self) -> None:
        """Works out all that is wanted, for a change that may touch any rule."""
        fabric = self.fabric
        names = {switch.name for switch in fabric.switches}
        self._reports = {name: ports for name, ports in self._reports.items() if name in names}
        self.network = Network(fabric, self._reports)
        self.routes = Routes(self.network)
        self.hosts.follow(self.network)
        self._wanted = WantedState()
        self._muting: defaultdict[str, Muting] = defaultdict(Muting)
        self._switches = {name: self._rules_for(name) for name in self.network.switches}
        for name in self._switches:
            self._set_up(name)
        self.hosts.changed.update(self.hosts.learned)
        self._write_hosts(self.hosts.listed_macs)
        self._write_flows(self._flows.values())

    def _rules_for(self, name: str) -> SwitchRules:
        features = self._features.get(name, Features())
        layout = choose_layout(self.fabric, features)
        if name in self.network.ordinary:
            layout = layout._replace(pipeline="grants")
        kind = PIPELINES[layout.pipeline]
        return kind(name, layout, self.fabric, self.routes, features.max_burst_kbit)

    def _set_up(self, name: str) -> None:
        """Writes the switch's meters, and the rules that belong to no host and no flow."""
        switch = self._switches[name]
        base = list(switch.base(observing=self._is_running))
        self._put("base", name, base)
        keys = frozenset(rule.key for rule in base)
        limit = packet_in_meter(self.fabric.limits.packet_ins_per_s) if base else None
        self._wanted.switches[name].setup = Setup(switch.layout, keys, switch.caps, limit)

    def _take_over(self, switch: str, features: Features, rules: tuple[Rule, ...]) -> None:
        """Adopts the hosts that an earlier run learned, so that their traffic goes on as it did."""
        before, self._features[switch] = self._features.get(switch, Features()), features
        same_layout = choose_layout(self.fabric, features) == self._switches[switch].layout
        if not same_layout or features.max_burst_kbit != before.max_burst_kbit:
            self._start_afresh()
        self._switches[switch].adopt(rules, self.hosts)
        self._write_hosts()
        self._wanted.switches[switch].changed = None

    def _packet_in(self, packet: PacketIn, now: float) -> News:
        port, frame = self.network.at(packet.switch, packet.port), packet.frame
        if port is None:
            return News()
        layout = self._switches[packet.switch].layout
        if packet.table not in (layout.first_table, layout.flow_table):
            return News()
        limit = self.fabric.limits.packet_ins_per_s
        muting, source = self._muting[packet.switch], Source(port, packet.table)
        if muting.count(source, limit, now):
            self._write_muting(packet.switch)
        if not self.network.faces_hosts(port):
            return News()
        if packet.table == layout.first_table:
            return News(hosts_moved=self._learn(port, frame, now))
        was_muted = now < muting.latest[source].until + WINDOW_S
        return News(packet=self._observe(port, frame, was_muted))

    def _learn(self, port: PortRef, frame: Frame, now: float) -> bool:
        """Returns whether a host or an address is not where it was thought to be."""
        hosts, ip = self.hosts, frame.src_ip or ""
        place, mac, routers = hosts.port_of(ip), hosts.mac_of(ip, port), dict(hosts.routers)
        router_ports = hosts.router_ports()
        may_echo = not self._switches[port.switch].forwards
        moved = hosts.hear(port, frame, now, may_echo=may_echo)
        left, sources = (moved.came_from, moved.sources) if moved else (None, None)
        if may_echo and moved and left and sources and left not in moved.echoes:
            # If it answers at its old port, this frame was an echo.
            self._probe(max(sources, key=sources.__getitem__), [left])
        if hosts.changed or hosts.routers != routers or hosts.mac_of(ip, port) != mac:
            self._follow_hosts(router_ports)
        self._write_hosts()
        return moved is not None or place not in (None, hosts.port_of(ip))

    def _observe(self, port: PortRef, frame: Frame, was_muted: bool) -> SeenPacket | None:
        if self.fabric.observe is None or frame.connection is None:
            return None
        if not (frame.connection.src_port and frame.connection.dst_port):
            return None  # A rule for port 0 would match every port.
        if (flow := self._flows.get(frame.connection)) and port != flow.src:
            returns = self._returns.setdefault(flow.connection, set())
            if port not in returns and len(returns) < MAX_RETURNS:
                returns.add(port)
                self._write_flows([flow])
            return None
        dst = self.hosts.port_of_mac(frame.dst_mac, frame.vlan)
        if dst is None and (named := self.port_of(frame.connection.dst_ip)):
            # We hear no host on an ordinary switch, so we know those by their IP addresses alone.
            dst = named if named.switch in self.network.ordinary else None
        if dst is None or not {port, dst} <= self.network.ports.keys():
            return None
        numbers = frame.sequence, frame.acknowledged
        return SeenPacket(port, dst, frame.connection, frame.payload_bytes, *numbers, was_muted)

    def _rules_of(self, flow: FlowRule) -> Iterator[tuple[str, Rule]]:
        first, *later = hops = *flow.path, flow.dst
        if first.switch != flow.src.switch or any(h.switch not in self._switches for h in hops):
            return  # No link leads there.
        for rule in self._switches[first.switch].entering(flow, first):
            yield first.switch, rule
        for hop in later:
            for rule in self._switches[hop.switch].passing(flow, hop):
                yield hop.switch, rule
        returns = self._returns.get(flow.connection, set())
        if (classes := self.fabric.classes) and classes.kind == "queues":
            returns = returns | self.hosts.router_ports()
        for port in returns - {flow.src, flow.dst}:
            if port in self.network.numbers:
                for rule in self._switches[port.switch].returning(flow, port):
                    yield port.switch, rule

    def _write_flows(self, flows: Iterable[FlowRule]) -> None:
        for flow in flows:
            flow = self._flows[flow.connection] = flow._replace(dst_mac=self._mac_of(flow))
            self._wanted.put(flow.connection, self._rules_of(flow))

    def _mac_of(self, flow: FlowRule) -> str | None:
        return self.hosts.mac_of(flow.connection.dst_ip, flow.dst)

    def _follow_hosts(
        self, router_ports: set[PortRef], changed: Set[PortRef] = frozenset()
    ) -> None:
        """Writes the flows that now lead to another MAC, or may come back by another router.

        `router_ports` are those from before the change, and `changed` are ports that differ now.
        """
        classes, now = self.fabric.classes, self.hosts.router_ports()
        every_flow = classes and classes.kind == "queues" and (now != router_ports or now & changed)
        flows = self._flows.values()
        self._write_flows(f for f in flows if every_flow or self._mac_of(f) != f.dst_mac)

    def _write_hosts(self, macs: Iterable[str] = ()) -> None:
        hosts, switches = self.hosts, self._switches.items()
        changed, hosts.changed = hosts.changed, set()
        for key in changed:
            rules = [(name, rule) for name, s in switches for rule in s.for_host(key, hosts)]
            self._wanted.put(key, rules)
        for mac in {*macs, *(key.mac for key in changed)}:
            rules = [(name, rule) for name, s in switches for rule in s.for_mac(mac, hosts)]
            self._wanted.put(mac, rules)

    def _write_muting(self, switch: str) -> None:
        muted, rules = self._muting[switch].muted, self._switches[switch]
        sources = (source for source in muted if self.network.faces_hosts(source.port))
        self._put("muting", switch, [rule for source in sources for rule in rules.muting(*source)])

    def _put(self, owner: Hashable, switch: str, rules: Iterable[Rule]) -> None:
        self._wanted.put((owner, switch), ((switch, rule) for rule in rules))

    def _look_for(self, ip: str) -> None:
        """Probes once for an address that no packet has shown, whatever the file says of it."""
        if not self.hosts.has_seen(ip) and ip not in self._probed:
            self._probed.append(ip)
            self._probe(ip, self._everywhere())

    def _everywhere(self) -> Iterator[Place]:
        for port in filter(self.network.faces_hosts, self.network.numbers):
            for vlan in sorted(self.hosts.vlans_on(port))[:MAX_PROBED_VLANS]:
                yield Place(port, vlan)

    def _probe(self, ip: str, places: Iterable[Place]) -> None:
        numbers: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
        for port, vlan in places:
            if port in self.network.active and port not in self.network.down:
                numbers[port.switch, vlan].append(self.network.active[port])
        for (switch, vlan), out in numbers.items():
            if self._switches[switch].layout.has_rules:
                self._wanted.switches[switch].probes.append(Probe(ip, vlan, tuple(out)))


def _without_ports(fabric: Fabric) -> Fabric:
    switches = tuple(replace(switch, ports=()) for switch in fabric.switches)
    return replace(fabric, switches=switches)


def _facts_of(ref: PortRef, network: Network) -> tuple[object, ...]:
    """All that a rule can depend on of one port."""
    known = (network.ports, network.members, network.active)
    return ref in network.down, *(facts.get(ref) for facts in known)
