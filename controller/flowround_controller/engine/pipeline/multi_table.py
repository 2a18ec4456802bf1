"""The full pipeline: a table each for learning, the gate, flows, ingress caps and forwarding."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import product
from typing import Any

from flowround_controller.engine.pipeline import forwarding, rules
from flowround_controller.engine.pipeline.features import Table
from flowround_controller.engine.pipeline.forwarding import MISS_PRIORITY, FlowRule
from flowround_controller.engine.pipeline.rules import COPY, Action, Purpose, Rule, match
from flowround_controller.engine.topology import packets
from flowround_controller.engine.topology.learning import HostKey, Hosts, Place
from flowround_controller.fabric.model import Observe, PortRef

# In the source table, from the most specific. Rules that copy alternate with those that do not.
NO_COPY_PRIORITY = 33
CLAIM_PRIORITY = 30
ECHO_PRIORITY = 26
KNOWN_SOURCE_PRIORITY = 24
NEW_SOURCE_PRIORITY = 22
# In the flow table.
WATCH_PRIORITY = 20
# In the other tables.
PORT_PRIORITY = 20
PIN_PRIORITY = 30
OFF_TREE_PRIORITY = 14
UPLINK_PRIORITY = 12

NEXT_TABLE = {
    Table.SOURCE: Table.GATE,
    Table.GATE: Table.INGRESS,
    Table.FLOW: Table.INGRESS,
    Table.INGRESS: Table.FORWARD,
}
UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")

# A known host's packet from a new one of these addresses shows a router, or a host's new address.
ROUTABLE_SOURCES: tuple[dict[str, Any], ...] = (
    {"eth_type": packets.IPV4},
    {"eth_type": packets.IPV6, "ipv6_src": ("2000::", "e000::")},
    {"eth_type": packets.IPV6, "ipv6_src": ("fc00::", "fe00::")},
)


class MultiTable(forwarding.SwitchRules):
    def base(self, *, observing: bool) -> Iterator[Rule]:
        network = self._network
        yield from self._bridge_drops(self.layout.first_table)
        yield self._rule(Table.SOURCE, MISS_PRIORITY, *COPY)
        for claim in forwarding.ADDRESS_CLAIMS:
            yield self._rule(Table.SOURCE, CLAIM_PRIORITY, *COPY, **claim)
        for source in ROUTABLE_SOURCES:
            yield self._rule(Table.SOURCE, NEW_SOURCE_PRIORITY, *COPY, **source)
        # Small flows have no rule of their own, and go first.
        for table in (Table.GATE, Table.FLOW):
            yield self._rule(table, MISS_PRIORITY, *self._queue(0))
        yield self._rule(Table.INGRESS, MISS_PRIORITY)
        yield self._rule(Table.FORWARD, forwarding.HOST_PRIORITY, eth_dst=packets.PROBE_MAC)
        yield self._sent_on(self._rule(Table.FORWARD, MISS_PRIORITY), None)
        for port in network.on(self.switch):
            cap = self._meter(Purpose.INGRESS, port)
            for number in network.members[port] if cap else ():
                yield self._rule(Table.INGRESS, PORT_PRIORITY, in_port=number)._replace(meter=cap)
            if not network.faces_hosts(port):
                yield from self._link_rules(port)
        if not self.forwards and (uplink := network.uplink(self.switch)):
            yield from self._uplink_rules(uplink)
        if observing and self._fabric.observe:
            yield from self._watching(self._fabric.observe)

    def gate(self) -> Iterator[Rule]:
        """When a controller dies, this one rule lapses, and no flow is held back any more."""
        table = self.layout.first_table + Table.GATE
        yield Rule(table, PORT_PRIORITY, goto=self.layout.flow_table, timeout_s=rules.LEASE_S)

    def muting(self, port: PortRef, table: int) -> Iterator[Rule]:
        for number in self._network.members.get(port, ()):
            if table == self.layout.flow_table:
                yield self._rule(Table.FLOW, NO_COPY_PRIORITY, *self._queue(0), in_port=number)
            else:
                yield self._rule(Table.SOURCE, NO_COPY_PRIORITY, in_port=number)

    def for_host(self, key: HostKey, hosts: Hosts) -> Iterator[Rule]:
        yield from super().for_host(key, hosts)
        if (host := hosts.learned.get(key)) is None:
            return
        for port, vlan in (Place(host.port, key.vlan), *host.echoes):
            for number in self._numbers(port) if port.switch == self.switch else ():
                sender: dict[str, Any] = {"in_port": number, "eth_src": key.mac, "vlan_vid": vlan}
                if port != host.port:
                    yield self._rule(Table.SOURCE, ECHO_PRIORITY, **sender)
                elif host.sources is None:
                    yield self._rule(Table.SOURCE, KNOWN_SOURCE_PRIORITY, **sender)
                else:
                    yield self._rule(Table.SOURCE, forwarding.HOST_PRIORITY, **sender)
                    for ip, nearness in host.sources.items():
                        fields = sender | packets.ip_fields(src=ip)
                        rule = self._rule(Table.SOURCE, KNOWN_SOURCE_PRIORITY, **fields)
                        yield rule._replace(tag=nearness)

    def adopt(self, found: tuple[Rule, ...], hosts: Hosts) -> None:
        for rule in sorted(found, key=lambda rule: rule.priority):
            fields = dict(rule.match)
            port = self._host_port(fields.get("in_port", 0))
            if rule.table != self.layout.first_table or "eth_src" not in fields or not port:
                continue
            key = HostKey(fields["eth_src"], fields.get("vlan_vid", packets.UNTAGGED))
            if rule.priority == ECHO_PRIORITY:
                hosts.note_echo(key, Place(port, key.vlan))
            elif (host := hosts.adopt(key, port)).port != port:
                continue
            elif ip := fields.get("ipv4_src") or fields.get("ipv6_src"):
                hosts.note_source(key, ip, rule.tag)
            elif rule.priority == KNOWN_SOURCE_PRIORITY:
                host.sources = None
                hosts.changed.add(key)

    def entering(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        meter, actions = self._hold_meter(flow, leaving), self._class(flow.rank)
        for number in self._numbers(flow.src):
            fields = flow.connection.fields() | {"in_port": number}
            rule = self._rule(Table.FLOW, flow.priority, *actions, **fields)
            rule = rule._replace(meter=meter, tag=flow.tag)
            if flow.dst_mac and self._is_pinned(flow, leaving):
                yield self._pinned(rule, leaving, flow.dst_mac)
                rule = rule._replace(priority=flow.priority - 1)
            yield rule

    def passing(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        fields = flow.connection.fields()
        rule = self._rule(Table.FLOW, flow.priority, *self._queue(flow.rank), **fields)
        if flow.dst_mac and self._is_pinned(flow, leaving):
            yield self._pinned(rule, leaving, flow.dst_mac)
        elif rule.actions:
            yield rule

    def returning(self, flow: FlowRule, port: PortRef) -> Iterator[Rule]:
        for number in self._numbers(port):
            fields = flow.connection.fields() | {"in_port": number}
            yield self._rule(Table.FLOW, flow.priority - 1, *self._class(flow.rank), **fields)

    def _rule(self, table: Table, priority: int, *actions: Action, **fields: Any) -> Rule:
        """A rule that matches these fields, and sends the packet on to the next table, if any."""
        first = self.layout.first_table
        goto = first + NEXT_TABLE[table] if table in NEXT_TABLE else None
        return Rule(first + table, priority, match(**fields), actions, goto=goto)

    def _pinned(self, rule: Rule, leaving: PortRef, mac: str) -> Rule:
        """The path leads to one host. Packets on their way to a router must not follow it."""
        matched = match(**dict(rule.match), eth_dst=mac)
        return rule._replace(match=matched, leave_by=self._network.numbers[leaving])

    def _watching(self, observe: Observe) -> Iterator[Rule]:
        """A packet with no rule of its own goes on in the first class, with a copy for us."""
        first_class = self._class(0 if self._fabric.steers_observed else None)
        for fields in _watched(observe):
            yield self._rule(Table.FLOW, WATCH_PRIORITY, *first_class, *COPY, **fields)
        for port in self._network.on(self.switch):
            if not self._network.faces_hosts(port):
                yield from self.muting(port, self.layout.flow_table)

    def _uplink_rules(self, uplink: PortRef) -> Iterator[Rule]:
        """A packet for none of this bridge's hosts leaves by its uplink, unless it came by that."""
        yield self._capped(self._rule(Table.FORWARD, UPLINK_PRIORITY, eth_dst=UNICAST), uplink)
        for number in self._numbers(uplink):
            rule = self._rule(Table.FORWARD, UPLINK_PRIORITY + 1, in_port=number)
            yield self._sent_on(rule, None)

    def _link_rules(self, port: PortRef) -> Iterator[Rule]:
        """Packets from another switch are not copied, since that switch has copied them."""
        yield from self.muting(port, self.layout.first_table)
        if self.forwards and self._network.peer(port):
            number = self._network.numbers[port]
            yield self._capped(self._rule(Table.FORWARD, PIN_PRIORITY, metadata=number), port)
            if not self._floods(port):
                yield self._rule(Table.FORWARD, OFF_TREE_PRIORITY, in_port=number)


def _watched(observe: Observe) -> Iterator[dict[str, Any]]:
    subnets = observe.subnets or (IPv4Network("0.0.0.0/0"), IPv6Network("::/0"))
    addresses = [fields for subnet in subnets for fields in _either_end(subnet)]
    for protocol, address in product(observe.protocols, addresses):
        fields = address | {"ip_proto": packets.PROTOCOL_NUMBERS[protocol]}
        if not observe.ports:
            yield fields
        for port, end in product(observe.ports, ("src", "dst")):
            yield fields | {f"{protocol}_{end}": port}


def _either_end(subnet: IPv4Network | IPv6Network) -> list[dict[str, Any]]:
    family = {"eth_type": packets.IPV4 if subnet.version == 4 else packets.IPV6}
    if not subnet.prefixlen:
        return [family]
    address = str(subnet.network_address)
    value = address if subnet.num_addresses == 1 else (address, str(subnet.netmask))
    return [family | {f"ipv{subnet.version}_{end}": value} for end in ("src", "dst")]
