"""The pipeline for a switch with one table, where a packet meets one rule and so one meter.

That meter is the flow's hold, or else the egress cap of a known host's port, or else the ingress
cap. Hosts are learned from ARP and neighbour discovery alone, and no flow is observed.
"""

from collections.abc import Iterator
from typing import Any

from flowround_controller.engine.pipeline import forwarding, rules
from flowround_controller.engine.pipeline.forwarding import ADDRESS_CLAIMS, FlowRule
from flowround_controller.engine.pipeline.rules import COPY, Action, Purpose, Rule, match
from flowround_controller.engine.topology.learning import HostKey, Hosts
from flowround_controller.engine.topology.packets import PROBE_MAC, UNTAGGED
from flowround_controller.fabric.model import PortRef

MUTED_PRIORITY = 32
ANSWER_PRIORITY = 31
CLAIM_PRIORITY = 30
PORT_PRIORITY = 12


class OneTable(forwarding.SwitchRules):
    def base(self, *, observing: bool) -> Iterator[Rule]:
        table = self.layout.first_table
        yield from self._bridge_drops(table)
        yield Rule(table, ANSWER_PRIORITY, match(eth_dst=PROBE_MAC), COPY)
        yield self._sent_on(Rule(table, forwarding.MISS_PRIORITY, (), self._queue(0)), None)
        for port in self._network.on(self.switch):
            yield from self._from_port(port, PORT_PRIORITY, {})
            for claim in ADDRESS_CLAIMS if self._network.faces_hosts(port) else ():
                yield from self._from_port(port, CLAIM_PRIORITY, claim, COPY)

    def muting(self, port: PortRef, table: int) -> Iterator[Rule]:
        for claim in ADDRESS_CLAIMS:
            yield from self._from_port(port, MUTED_PRIORITY, claim)
        for number in self._numbers(port):
            yield Rule(table, MUTED_PRIORITY + 1, match(in_port=number, eth_dst=PROBE_MAC))

    def for_host(self, key: HostKey, hosts: Hosts) -> Iterator[Rule]:
        for rule in super().for_host(key, hosts):
            yield self._tagged(rule, hosts.learned[key].port)
            # An answer to a known host must be heard, and must not be flooded.
            for claim in ADDRESS_CLAIMS if self.forwards else ():
                matched = match(**dict(rule.match), **claim)
                actions = COPY + self._queue(0) + rule.actions
                yield Rule(rule.table, ANSWER_PRIORITY, matched, actions, rule.meter)

    def for_mac(self, mac: str, hosts: Hosts) -> Iterator[Rule]:
        home = hosts.port_of_mac(mac) if HostKey(mac, UNTAGGED) in hosts.learned else None
        for rule in super().for_mac(mac, hosts):
            yield self._tagged(rule, home)

    def adopt(self, found: tuple[Rule, ...], hosts: Hosts) -> None:
        for rule in found:
            fields, port = dict(rule.match), self._host_port(rule.tag)
            if port and not rule.is_of_one_flow and fields.keys() - {"vlan_vid"} == {"eth_dst"}:
                hosts.adopt(HostKey(fields["eth_dst"], fields.get("vlan_vid", UNTAGGED)), port)

    def entering(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        for number in self._numbers(flow.src):
            for rule in self._flow(flow, leaving, self._class(flow.rank), in_port=number):
                if hold := self._hold_meter(flow, leaving):
                    hold = hold._replace(otherwise=self._meter(Purpose.EGRESS, leaving))
                    # With no gate in front of it, each hold has a lease of its own.
                    rule = rule._replace(meter=hold, timeout_s=rules.LEASE_S)
                yield rule._replace(tag=flow.tag)

    def passing(self, flow: FlowRule, leaving: PortRef) -> Iterator[Rule]:
        if (queue := self._queue(flow.rank)) or self._is_pinned(flow, leaving):
            yield from self._flow(flow, leaving, queue)

    def _flow(
        self, flow: FlowRule, leaving: PortRef, actions: tuple[Action, ...], **fields: Any
    ) -> Iterator[Rule]:
        """A rule that chooses the port must match the MAC, or it would bypass a router."""
        if self.forwards:
            if flow.dst_mac is None or leaving not in self._network.numbers:
                return
            fields["eth_dst"] = flow.dst_mac
        matched = match(**flow.connection.fields(), **fields)
        yield self._capped(Rule(self.layout.first_table, flow.priority, matched, actions), leaving)

    def _from_port(
        self, port: PortRef, priority: int, fields: dict[str, Any], copy: tuple[Action, ...] = ()
    ) -> Iterator[Rule]:
        """For packets to no known host. Those that come by a link off the tree would loop."""
        for number in self._numbers(port):
            rule = Rule(self.layout.first_table, priority, match(in_port=number, **fields))
            if not self.forwards or self._floods(port):
                cap = self._meter(Purpose.INGRESS, port)
                rule = self._sent_on(rule._replace(actions=copy + self._queue(0), meter=cap), None)
            yield rule

    def _tagged(self, rule: Rule, home: PortRef | None) -> Rule:
        """Adds the first queue, and the host's port as a tag for the controller's next run."""
        tag = self._network.numbers[home] if home and home.switch == self.switch else 0
        return rule._replace(actions=self._queue(0) + rule.actions, tag=tag)
