"""The full pipeline: a table each for learning, the gate, flows, ingress caps and forwarding."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import product
from typing import Any

from flowround_controller.engine.pipeline.features import Table
from flowround_controller.engine.pipeline.forwarding import (
    ADDRESS_CLAIMS,
    HOST_PRIORITY,
    MISS_PRIORITY,
    FlowRule,
    SwitchRules,
)
from flowround_controller.engine.pipeline.rules import (
    COPY,
    LEASE_S,
    Action,
    Purpose,
    Rule,
    match,
)
from flowround_controller.engine.topology.learning import HostKey, Hosts, Place
from flowround_controller.engine.topology.packets import (
    IPV4,
    IPV6,
    PROBE_MAC,
    PROTOCOL_NUMBERS,
    UNTAGGED,
    ip_fields,
)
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

UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")

# A known host's packet from a new one of these addresses shows a router, or a host's new address.
ROUTABLE_SOURCES: tuple[dict[str, Any], ...] = (
    {"eth_type": IPV4},
    {"eth_type": IPV6, "ipv6_src": ("2000::", "e000::")},
    {"eth_type": IPV6, "ipv6_src": ("fc00::", "fe00::")},
)


class MultiTable(SwitchRules):
    def base(self) -> Iterator[Rule]:
        network, forward = self._network, self._table(Table.FORWARD)
        yield from self._bridge_drops(self._table(Table.SOURCE))
        yield self._source(MISS_PRIORITY, {}, COPY)
        yield from (self._source(CLAIM_PRIORITY, claim, COPY) for claim in ADDRESS_CLAIMS)
        yield from (self._source(NEW_SOURCE_PRIORITY, ip, COPY) for ip in ROUTABLE_SOURCES)
        # Small flows have no rule of their own, and go first.
        for table in (Table.GATE, Table.FLOW):
            yield self._to_ingress(table, MISS_PRIORITY, {}, self._queue(0))
        yield Rule(self._table(Table.INGRESS), MISS_PRIORITY, goto=forward)
        yield Rule(forward, HOST_PRIORITY, match(eth_dst=PROBE_MAC))
        yield self._sent_on(Rule(forward, MISS_PRIORITY), None)
        for port in self._ports():
            cap = self._meter(Purpose.INGRESS, port)
            for number in network.members[port] if cap else ():
                entering = match(in_port=number)
                yield Rule(
                    self._table(Table.INGRESS), PORT_PRIORITY, entering, (), cap, goto=forward
                )
            if not network.faces_hosts(port):
                yield from self._link_rules(port)
        if not self.forwards and (uplink := network.uplink(self.switch)):
            yield from self._uplink_rules(uplink)

    def watching(self) -> Iterator[Rule]:
        """A packet with no rule of its own goes on in the first class, with a copy for us."""
        if self._fabric.observe is None:
            return
        first_class = self._class(0 if self._fabric.steers_observed else None)
        for fields in _watched(self._fabric.observe):
            yield self._to_ingress(Table.FLOW, WATCH_PRIORITY, fields, first_class + COPY)
        for port in self._ports():
            if not self._network.faces_hosts(port):
                yield from self.muting(port, self.layout.flow_table)

    def gate(self) -> Iterator[Rule]:
        """When a controller dies, this one rule lapses, and no flow is held back any more."""
        table = self._table(Table.GATE)
        yield Rule(table, PORT_PRIORITY, goto=self.layout.flow_table, timeout_s=LEASE_S)

    def muting(self, port: PortRef, table: int) -> Iterator[Rule]:
        for number in self._network.members.get(port, ()):
            entering = {"in_port": number}
            if table == self.layout.flow_table:
                yield self._to_ingress(Table.FLOW, NO_COPY_PRIORITY, entering, self._queue(0))
            else:
                yield self._source(NO_COPY_PRIORITY, entering)

    def for_host(self, key: HostKey, hosts: Hosts) -> Iterator[Rule]:
        yield from self._toward_host(self._table(Table.FORWARD), key, hosts)
        if (host := hosts.learned.get(key)) is None:
            return
        for port, vlan in (Place(host.port, key.vlan), *host.echoes):
            for number in self._numbers(port) if port.switch == self.switch else ():
                sender = {"in_port": number, "eth_src": key.mac, "vlan_vid": vlan}
                if port != host.port:
                    yield self._source(ECHO_PRIORITY, sender)
                    continue
                follows = host.sources is not None
                yield self._source(HOST_PRIORITY if follows else KNOWN_SOURCE_PRIORITY, sender)
                for ip, nearness in (host.sources or {}).items():
                    rule = self._source(KNOWN_SOURCE_PRIORITY, sender | ip_fields(src=ip))
                    yield rule._replace(tag=nearness)

    def for_mac(self, mac: str, hosts: Hosts) -> Iterator[Rule]:
        return self._toward_mac(self._table(Table.FORWARD), mac, hosts)

    def adopt(self, rules: tuple[Rule, ...], hosts: Hosts) -> None:
        for rule in sorted(rules, key=lambda rule: rule.priority):
            fields = dict(rule.match)
            port = self._host_port(fields.get("in_port", 0))
            if rule.table != self._table(Table.SOURCE) or "eth_src" not in fields or not port:
                continue
            key = HostKey(fields["eth_src"], fields.get("vlan_vid", UNTAGGED))
            if rule.priority == ECHO_PRIORITY:
                hosts.note_echo(key, Place(port, key.vlan))
            elif (host := hosts.adopt(key, port)).port != port:
                continue
            elif ip := fields.get("ipv4_src") or fields.get("ipv6_src"):
                hosts.note_source(key, ip, rule.tag)
            elif rule.priority == KNOWN_SOURCE_PRIORITY:
                host.sources = None
                hosts.changed.add(key)

    def entering(self, flow: FlowRule, leaving: PortRef, mac: str | None) -> Iterator[Rule]:
        meter = self._hold_meter(flow, leaving)
        for number in self._numbers(flow.src):
            fields = flow.connection.fields() | {"in_port": number}
            rule = self._to_ingress(Table.FLOW, flow.priority, fields, self._class(flow.rank))
            rule = rule._replace(meter=meter, tag=flow.tag)
            if mac and self._is_pinned(flow, leaving):
                yield self._pinned(rule, leaving, mac)
                rule = rule._replace(priority=flow.priority - 1)
            yield rule

    def passing(self, flow: FlowRule, leaving: PortRef, mac: str | None) -> Iterator[Rule]:
        fields = flow.connection.fields()
        rule = self._to_ingress(Table.FLOW, flow.priority, fields, self._queue(flow.rank))
        if mac and self._is_pinned(flow, leaving):
            yield self._pinned(rule, leaving, mac)
        elif rule.actions:
            yield rule

    def returning(self, flow: FlowRule, port: PortRef) -> Iterator[Rule]:
        for number in self._numbers(port):
            fields = flow.connection.fields() | {"in_port": number}
            yield self._to_ingress(Table.FLOW, flow.priority - 1, fields, self._class(flow.rank))

    def _table(self, table: Table) -> int:
        return self.layout.first_table + table

    def _source(
        self, priority: int, fields: dict[str, Any], actions: tuple[Action, ...] = ()
    ) -> Rule:
        table = self._table(Table.SOURCE)
        return Rule(table, priority, match(**fields), actions, goto=self._table(Table.GATE))

    def _to_ingress(
        self, table: Table, priority: int, fields: dict[str, Any], actions: tuple[Action, ...]
    ) -> Rule:
        goto = self._table(Table.INGRESS)
        return Rule(self._table(table), priority, match(**fields), actions, goto=goto)

    def _pinned(self, rule: Rule, leaving: PortRef, mac: str) -> Rule:
        """The path leads to one host. Packets on their way to a router must not follow it."""
        matched = match(**dict(rule.match), eth_dst=mac)
        return rule._replace(match=matched, leave_by=self._network.numbers[leaving])

    def _uplink_rules(self, uplink: PortRef) -> Iterator[Rule]:
        """A packet for none of this bridge's hosts leaves by its uplink, unless it came by that."""
        forward = self._table(Table.FORWARD)
        yield self._capped(Rule(forward, UPLINK_PRIORITY, match(eth_dst=UNICAST)), uplink)
        for number in self._numbers(uplink):
            yield self._sent_on(Rule(forward, UPLINK_PRIORITY + 1, match(in_port=number)), None)

    def _link_rules(self, port: PortRef) -> Iterator[Rule]:
        """What comes from another switch has been seen there."""
        yield from self.muting(port, self._table(Table.SOURCE))
        if self.forwards and self._network.peer(port):
            number, forward = self._network.numbers[port], self._table(Table.FORWARD)
            yield self._capped(Rule(forward, PIN_PRIORITY, match(metadata=number)), port)
            if not self._floods(port):
                yield Rule(forward, OFF_TREE_PRIORITY, match(in_port=number))


def _watched(observe: Observe) -> Iterator[dict[str, Any]]:
    subnets = observe.subnets or (IPv4Network("0.0.0.0/0"), IPv6Network("::/0"))
    addresses = [fields for subnet in subnets for fields in _either_end(subnet)]
    for protocol, address in product(observe.protocols, addresses):
        fields = address | {"ip_proto": PROTOCOL_NUMBERS[protocol]}
        if not observe.ports:
            yield fields
        for port, end in product(observe.ports, ("src", "dst")):
            yield fields | {f"{protocol}_{end}": port}


def _either_end(subnet: IPv4Network | IPv6Network) -> list[dict[str, Any]]:
    family = {"eth_type": IPV4 if subnet.version == 4 else IPV6}
    if not subnet.prefixlen:
        return [family]
    address = str(subnet.network_address)
    value = address if subnet.num_addresses == 1 else (address, str(subnet.netmask))
    return [family | {f"ipv{subnet.version}_{end}": value} for end in ("src", "dst")]
