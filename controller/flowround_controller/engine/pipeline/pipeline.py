"""The switches as the engine sees them: their events come in, and their rules go out."""

from collections.abc import Iterable
from typing import NamedTuple

from flowround_controller.engine.pipeline import forwarding
from flowround_controller.engine.pipeline.flow_rules import FlowRule, rules_of_flow, watching_rules
from flowround_controller.engine.pipeline.meters import meters_of
from flowround_controller.engine.pipeline.rules import Meter, MeterName, Purpose, Rule, Table
from flowround_controller.engine.pipeline.wanted import SwitchUpdate, WantedState
from flowround_controller.engine.topology.hosts import Hosts
from flowround_controller.engine.topology.packets import Connection, Frame, read_frame
from flowround_controller.engine.topology.ports import Network, ReportedPort, Reports
from flowround_controller.engine.topology.routes import Routes
from flowround_controller.fabric.model import Fabric, PortRef


class RuleCount(NamedTuple):
    tag: int
    packets: int
    frame_bytes: int


class PortsReported(NamedTuple):
    switch: str
    ports: dict[int, ReportedPort]


class RulesFound(NamedTuple):
    """The rules that an earlier run of the controller left in a switch."""

    switch: str
    rules: tuple[Rule, ...]


class PacketIn(NamedTuple):
    switch: str
    port: int
    table: int
    data: bytes


class RulesCounted(NamedTuple):
    counts: tuple[RuleCount, ...]


SwitchEvent = PortsReported | RulesFound | PacketIn | RulesCounted


class SeenPacket(NamedTuple):
    """A packet of a connection that is observed, and has no rule yet."""

    src: PortRef
    dst: PortRef
    connection: Connection
    payload_bytes: int


class News(NamedTuple):
    """What a switch's event means for the flows."""

    ports_changed: bool = False
    hosts_moved: bool = False
    packet: SeenPacket | None = None
    counts: tuple[RuleCount, ...] | None = None


class Pipeline:
    def __init__(self, fabric: Fabric) -> None:
        self.hosts = Hosts()
        self._wanted = WantedState()
        self._reports: Reports = {}
        self.configure(fabric)

    def configure(self, fabric: Fabric) -> None:
        self.fabric = fabric
        names = {switch.name for switch in fabric.switches}
        self._reports = {name: ports for name, ports in self._reports.items() if name in names}
        self.network = network = Network(fabric, self._reports)
        self.routes = Routes(network)
        macs = self.hosts.macs()
        self.hosts.follow(network)
        self._wanted.put(
            "base",
            [
                (switch, rule)
                for switch in network.switches
                for rule in forwarding.base_rules(switch, network, self.routes)
            ],
        )
        self._wanted.put("watching", watching_rules(fabric, network))
        self._write_host_rules(macs | self.hosts.macs())
        limit = fabric.limits.packet_ins_per_s
        for name, wanted in self._wanted.switches.items():
            wanted.meters = meters_of(name, network, fabric.round_s)
            wanted.packet_in_limit = Meter(limit, max(1, limit // 10), per_packet=True)
            wanted.changed = None

    def handle(self, event: SwitchEvent, now: float) -> News:
        match event:
            case PortsReported(switch, ports) if self._reports.get(switch) != ports:
                self._reports[switch] = ports
                self.configure(self.fabric)
                return News(ports_changed=True)
            case RulesFound(switch, rules):
                self._adopt_hosts(switch, rules)
            case PacketIn():
                return self._packet_in(event)
            case RulesCounted(counts):
                return News(counts=counts)
        return News()

    def port_of(self, name: str) -> PortRef | None:
        """The port of the host with this IP address, or with this name in the fabric file."""
        return self.hosts.port_of(name)

    def lane_meter(self, port: PortRef) -> tuple[float, float]:
        """The bytes a second that the port's lane lets through, and the depth of its bucket."""
        name = MeterName(Purpose.LANE, self.network.numbers.get(port, 0))
        meter = self._wanted.switches[port.switch].meters.get(name)
        return (meter.rate * 125, meter.burst * 125) if meter else (0, 0)

    def put_flow_rule(self, flow: FlowRule) -> bool:
        """Returns False, and changes nothing, if a switch has its limit of rules."""
        rules = rules_of_flow(flow, self.fabric, self.network, self.routes)
        limit = self.fabric.limits.rules_per_switch
        if not self._wanted.owns(flow.connection) and any(
            self._wanted.switches[switch].flow_rules >= limit for switch, _ in rules
        ):
            return False
        self._wanted.put(flow.connection, rules)
        return True

    def remove_flow_rule(self, connection: Connection) -> None:
        self._wanted.put(connection, ())

    def stand_down(self) -> None:
        """Takes out the rules that need a controller."""
        self._wanted.put("watching", ())

    def take_updates(self) -> tuple[SwitchUpdate, ...]:
        return tuple(
            wanted.take_update(name)
            for name, wanted in self._wanted.switches.items()
            if wanted.changed is None or wanted.changed
        )

    def _packet_in(self, packet: PacketIn) -> News:
        network = self.network
        port, frame = network.at(packet.switch, packet.port), read_frame(packet.data)
        if port is None or frame is None or not network.faces_hosts(port):
            return News()
        if packet.table == Table.SOURCE:
            return News(hosts_moved=self._learn(port, frame))
        dst = self.hosts.port_of_mac(frame.dst_mac)
        if self.fabric.observe and frame.connection and dst and {port, dst} <= network.ports.keys():
            return News(packet=SeenPacket(port, dst, frame.connection, frame.payload_bytes))
        return News()

    def _adopt_hosts(self, switch: str, rules: Iterable[Rule]) -> None:
        """Takes over the hosts that an earlier run learned, so their traffic does not stop."""
        for mac, number in filter(None, map(forwarding.host_in, rules)):
            port = self.network.at(switch, number)
            if port and self.network.faces_hosts(port) and not self.hosts.port_of_mac(mac):
                self._write_host_rules(self.hosts.learn(mac, port))

    def _learn(self, port: PortRef, frame: Frame) -> bool:
        """Returns whether a host that was known elsewhere has moved here."""
        before = self.hosts.port_of(frame.src_ip or "") or self.hosts.port_of_mac(frame.src_mac)
        self._write_host_rules(self.hosts.learn(frame.src_mac, port))
        if frame.src_ip:
            self.hosts.learn_address(frame.src_ip, frame.src_mac)
        return before not in (None, port)

    def _write_host_rules(self, macs: Iterable[str]) -> None:
        for mac in macs:
            home = self.hosts.port_of_mac(mac)
            rules = forwarding.host_rules(mac, home, self.network, self.routes) if home else ()
            self._wanted.put(("host", mac), rules)
