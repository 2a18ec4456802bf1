"""The rules that carry all traffic, scheduled or not. They need no controller once they are in.

Their priorities are low, so that an operator's own rules in the same tables win.
"""

from collections.abc import Iterator

from flowround_controller.engine.pipeline.rules import (
    CONTROLLER_PORT,
    Match,
    MeterName,
    Purpose,
    Rule,
    Table,
    match,
    output,
)
from flowround_controller.engine.topology import packets
from flowround_controller.engine.topology.ports import Network
from flowround_controller.engine.topology.routes import Routes
from flowround_controller.fabric.model import PortRef

GROUP_BIT = ("01:00:00:00:00:00", "01:00:00:00:00:00")
KNOWN_HOST_PRIORITY = 20
ADDRESS_CLAIMS = (
    match(eth_type=packets.ARP),
    *(
        match(eth_type=packets.IPV6, ip_proto=packets.ICMPV6, icmpv6_type=kind)
        for kind in (packets.NEIGHBOUR_SOLICITATION, packets.NEIGHBOUR_ADVERTISEMENT)
    ),
)


def base_rules(switch: str, network: Network, routes: Routes) -> Iterator[Rule]:
    """A packet that the controller should learn from is copied to it, and goes on at once."""
    copy = output(CONTROLLER_PORT)
    yield Rule(Table.SOURCE, 10, actions=copy, goto=Table.GATE)
    for claim in ADDRESS_CLAIMS:
        yield Rule(Table.SOURCE, 30, claim, copy, goto=Table.GATE)
    yield Rule(Table.GATE, 10, goto=Table.INGRESS)
    yield Rule(Table.FLOW, 10, goto=Table.INGRESS)
    yield Rule(Table.INGRESS, 10, goto=Table.FORWARD)
    yield Rule(Table.FORWARD, KNOWN_HOST_PRIORITY, match(eth_dst=packets.PROBE_MAC))
    ports = network.on(switch)
    for ref in ports:
        yield from _port_rules(ref, network, routes)
    # A switch never sends a packet back out of the port that it came in by.
    flooded = [ref for ref in ports if network.faces_hosts(ref) or ref in routes.flood_links]
    flood = output(*sorted(network.numbers[ref] for ref in flooded))
    yield Rule(Table.FORWARD, 12, match(eth_dst=GROUP_BIT), flood, MeterName(Purpose.BROADCAST))
    yield Rule(Table.FORWARD, 10, (), flood, MeterName(Purpose.UNKNOWN_HOST))


def _port_rules(ref: PortRef, network: Network, routes: Routes) -> Iterator[Rule]:
    number = network.numbers[ref]
    entering = match(in_port=number)
    if ref in network.ports:
        cap = MeterName(Purpose.INGRESS, number)
        yield Rule(Table.INGRESS, 20, entering, meter=cap, goto=Table.FORWARD)
    if network.peer(ref):
        yield Rule(Table.SOURCE, 40, entering, goto=Table.GATE)
        yield _leaving(30, match(metadata=number), number)
        if ref not in routes.flood_links:
            yield Rule(Table.FORWARD, 14, entering)
    elif not network.faces_hosts(ref):
        yield Rule(Table.SOURCE, 40, entering)


def _leaving(priority: int, matched: Match, number: int) -> Rule:
    return Rule(Table.FORWARD, priority, matched, output(number), MeterName(Purpose.EGRESS, number))


def host_rules(
    mac: str, home: PortRef, network: Network, routes: Routes
) -> Iterator[tuple[str, Rule]]:
    if home in network.down:
        return
    if home in network.numbers:
        known = match(in_port=network.numbers[home], eth_src=mac)
        yield home.switch, Rule(Table.SOURCE, KNOWN_HOST_PRIORITY, known, goto=Table.GATE)
    for switch in network.switches:
        leaving = routes.exit_toward(switch, home)
        if leaving is not None and leaving in network.numbers:
            yield (
                switch,
                _leaving(KNOWN_HOST_PRIORITY, match(eth_dst=mac), network.numbers[leaving]),
            )


def host_in(rule: Rule) -> tuple[str, int] | None:
    """The host and port that a rule left by an earlier run of the controller stands for."""
    fields = dict(rule.match)
    if rule.table == Table.SOURCE and fields.keys() == {"eth_src", "in_port"}:
        return fields["eth_src"], fields["in_port"]
    return None
