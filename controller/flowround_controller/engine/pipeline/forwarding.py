"""What the pipelines share: how a packet is metered, marked and then forwarded.

Our priorities are low, so that an operator's own rules in the same tables win. No rule waits for
the controller: a packet that it should learn from is copied to it, and goes on at once.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from flowround_controller.engine.pipeline import rules
from flowround_controller.engine.pipeline.features import Layout
from flowround_controller.engine.pipeline.meters import Hold, caps_of, meter_for
from flowround_controller.engine.pipeline.rules import Action, MeterName, Purpose, Rule, match
from flowround_controller.engine.topology import packets
from flowround_controller.engine.topology.learning import HostKey, Hosts
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.topology.routes import Path, Routes
from flowround_controller.fabric.model import Fabric, PortRef

DROP_PRIORITY = 34
HOST_IN_VLAN_PRIORITY = 22
HOST_PRIORITY = 20
MISS_PRIORITY = 10

# The packets in which a host says what its address is.
ADDRESS_CLAIMS: tuple[dict[str, Any], ...] = (
    {"eth_type": packets.ARP},
    *(
        {"eth_type": packets.IPV6, "ip_proto": packets.ICMPV6, "icmpv6_type": kind}
        for kind in (packets.NEIGHBOUR_SOLICITATION, packets.NEIGHBOUR_ADVERTISEMENT)
    ),
)
# What a bridge keeps to one link. These are the addresses that Open vSwitch keeps, too.
LINK_LOCAL = (
    ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0"),  # IEEE 802.1: STP, pause, LACP, 802.1X, LLDP
    ("01:00:0c:cc:cc:cc", "ff:ff:ff:ff:ff:fe"),  # Cisco: CDP, VTP, PVST+
    ("01:00:0c:cc:cc:c0", "ff:ff:ff:ff:ff:f8"),  # Cisco: CFM
    "01:00:0c:cd:cd:cd",  # Cisco: UplinkFast
    "01:00:0c:00:00:00",  # Cisco: ISL
    "00:e0:2b:00:00:00",  # Extreme: EDP
    ("00:e0:2b:00:00:04", "ff:ff:ff:ff:ff:fd"),  # Extreme: EAPS
)


class FlowRule(NamedTuple):
    """What the switches should do with one flow's packets.

    Attributes:
        tag: The low half of its rules' cookie, by which their counters are found.
        hold: What its own meter lets through, or None while it passes freely. Each new hold
            starts with a full bucket.
        rank: Its priority class, where 0 is the most urgent. With None, the flow is only counted.
        dst_mac: Where its packets go, if that is known. The pipeline fills it in.
    """

    connection: Connection
    tag: int
    src: PortRef
    dst: PortRef
    path: Path
    hold: Hold | None
    rank: int | None
    dst_mac: str | None = None

    @property
    def priority(self) -> int:
        """A rule that names more ports wins. Each level leaves the next priority free."""
        return rules.FLOW_PRIORITY - 2 * (self.connection.src_port, self.connection.dst_port).count(
            0
        )


class SwitchRules:
    """The rules of one switch. This class writes none, which is the pipeline `grants`."""

    def __init__(
        self, switch: str, layout: Layout, fabric: Fabric, routes: Routes, max_burst_kbit: int
    ) -> None:
        self.switch, self.layout, self._max_burst_kbit = switch, layout, max_burst_kbit
        self.forwards = layout.forwarding.kind == "own"
        self._fabric, self._network, self._routes = fabric, routes.network, routes

    @cached_property
    def caps(self) -> dict[MeterName, rules.Meter]:
        is_capped = self.layout.has_rules and self._fabric.mode != "watch"
        return caps_of(self.switch, self._network, self._max_burst_kbit) if is_capped else {}

    def base(self, *, observing: bool) -> Iterator[Rule]:
        """The rules without which the switch does not forward, or observe if it is to."""
        return iter(())

    def gate(self) -> Iterator[Rule]:
        """The rules that let packets reach the flows' rules, and the rules that observe."""
        return iter(())

    def muting(self, port: PortRef, table: int) -> Iterator[Rule]:
        """The rules that stop a table's copies of what a port sends."""
        return iter(())

    def for_host(self, key: HostKey, hosts: Hosts) -> Iterator[Rule]:
        """The rules for a learned host in its VLAN."""
        host = hosts.learned.get(key)
        leaving = self._exit_toward(host.port if host else None)
        if leaving and (self.forwards or key.vlan != packets.UNTAGGED):
            matched = match(eth_dst=key.mac, vlan_vid=key.vlan)
            rule = Rule(self.layout.forward_table, HOST_IN_VLAN_PRIORITY, matched)
            yield self._capped(rule, leaving)

    def for_mac(self, mac: str, hosts: Hosts) -> Iterator[Rule]:
        """The rules for a MAC address in any other VLAN.

        A switch's own logic may add or remove a tag, so its egress caps go by the MAC alone.
        Ours keeps VLANs apart, unless the file names the MAC.
        """
        leaving = self._exit_toward(hosts.port_of_mac(mac))
        if leaving and (not self.forwards or mac in hosts.listed_macs):
            rule = Rule(self.layout.forward_table, HOST_PRIORITY, match(eth_dst=mac))
            yield self._capped(rule, leaving)

    def adopt(self, found: tuple[Rule, ...], hosts: Hosts) -> None:
        """Learns the hosts for which an earlier run of the controller left rules."""

    def entering(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        """The rules that meter, mark and count a flow. They match the port by which it enters, so
        a flow that comes by again, from a router say, is policed only once."""
        return iter(())

    def passing(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        """The rules for a flow at a later switch of its path."""
        return iter(())

    def returning(self, flow: FlowRule, port: PortRef) -> Iterator[Rule]:
        """The rules for a flow that comes back into the fabric by this port."""
        return iter(())

    def _class(self, rank: int | None) -> tuple[Action, ...]:
        """With no rank, a packet is treated like one that has no rule: it keeps its own mark."""
        if rank is None:
            return self._queue(0)
        classes = self._fabric.classes
        if classes is None:
            return ()
        return (Action("dscp" if classes.kind == "dscp" else "queue", classes.of_rank(rank)),)

    def _queue(self, rank: int | None) -> tuple[Action, ...]:
        """A DSCP mark stays with a packet, but each switch chooses a queue anew."""
        return tuple(action for action in self._class(rank) if action.kind == "queue")

    def _meter(self, purpose: Purpose, port: PortRef) -> MeterName | None:
        name = MeterName(purpose, self._network.numbers.get(port, 0))
        return name if name in self.caps else None

    def _hold_meter(self, flow: FlowRule, leaving: PortRef) -> rules.HoldMeter | None:
        if flow.hold is None or self._fabric.mode == "watch":
            return None
        meter = meter_for(flow.hold, self._max_burst_kbit)
        return rules.HoldMeter(flow.tag, meter, self._network.numbers.get(leaving, 0))

    def _numbers(self, port: PortRef) -> tuple[int, ...]:
        """The port numbers by which its packets enter. Our own forwarding uses one of a bond's."""
        numbers = self._network.members.get(port, ())
        return (self._network.active[port],) if numbers and self.forwards else numbers

    def _host_port(self, number: int) -> PortRef | None:
        port = self._network.at(self.switch, number)
        return port if port and self._network.faces_hosts(port) else None

    def _exit_toward(self, home: PortRef | None) -> PortRef | None:
        """Where a host's packets leave this switch, if we know. Otherwise they are flooded."""
        if home is None or home in self._network.down or not self.layout.has_rules:
            return None
        if not self.forwards and home.switch != self.switch:
            return None
        leaving = self._routes.exit_toward(self.switch, home)
        return leaving if leaving in self._network.numbers else None

    def _is_pinned(self, flow: FlowRule, leaving: PortRef) -> bool:
        """Whether the flow's path leaves that of ordinary traffic here."""
        usual = self._routes.exit_toward(self.switch, flow.dst)
        return self.forwards and leaving != usual and leaving in self._network.numbers

    def _sent_on(self, rule: Rule, leaving: PortRef | None) -> Rule:
        """Adds the action that forwards the packet. With no port known, it is flooded."""
        forwarding, network = self.layout.forwarding, self._network
        if forwarding.kind == "table":
            return rule._replace(goto=forwarding.table)
        if forwarding.kind == "normal":
            ports = [rules.NORMAL_PORT]
        elif leaving is not None:
            ports = [network.active[leaving]]
        else:
            # A switch never sends a packet back out of the port that it came in by.
            ports = sorted(network.active[p] for p in network.on(self.switch) if self._floods(p))
        return rule._replace(actions=rule.actions + rules.output(*ports))

    def _capped(self, rule: Rule, leaving: PortRef) -> Rule:
        return self._sent_on(rule._replace(meter=self._meter(Purpose.EGRESS, leaving)), leaving)

    def _floods(self, port: PortRef) -> bool:
        return self._network.faces_hosts(port) or port in self._routes.flood_links

    def _bridge_drops(self, table: int) -> Iterator[Rule]:
        """What our own forwarding must not take in: link-local frames, and all that could loop."""
        if not self.forwards:
            return
        for address in LINK_LOCAL:
            yield Rule(table, DROP_PRIORITY, match(eth_dst=address))
        network = self._network
        for port in network.on(self.switch):
            in_use = self._numbers(port) if network.faces_hosts(port) or network.peer(port) else ()
            for number in network.members[port]:
                if number not in in_use:
                    yield Rule(table, DROP_PRIORITY, match(in_port=number))
