"""The rules of single flows, and those that show the controller the flows to observe."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import product
from typing import Any, NamedTuple

from flowround_controller.engine.pipeline.rules import (
    CONTROLLER_PORT,
    Action,
    MeterName,
    Purpose,
    Rule,
    Table,
    match,
    output,
)
from flowround_controller.engine.topology.packets import IPV4, IPV6, PROTOCOL_NUMBERS, Connection
from flowround_controller.engine.topology.ports import Network
from flowround_controller.engine.topology.routes import Path, Routes
from flowround_controller.fabric.model import Fabric, Observe, PortRef

FLOW_PRIORITY = 40


class FlowRule(NamedTuple):
    """What the switches should do with one flow's packets.

    Attributes:
        tag: What the flow's counter is known by.
        lane: The meter that holds the flow back, or None while it passes freely.
        rank: Its priority class, where 0 is the most urgent.
    """

    connection: Connection
    tag: int
    src: PortRef
    dst: PortRef
    path: Path
    lane: Purpose | None
    rank: int


def class_action(fabric: Fabric, rank: int) -> tuple[Action, ...]:
    classes = fabric.classes
    if classes is None:
        return ()
    return (Action("dscp" if classes.kind == "dscp" else "queue", classes.of_rank(rank)),)


def rules_of_flow(
    flow: FlowRule, fabric: Fabric, network: Network, routes: Routes
) -> list[tuple[str, Rule]]:
    """The first switch meters, marks and counts. Later ones need a rule only to pin the path, or
    to choose a queue."""

    def pin(hop: PortRef) -> int | None:
        """The port to leave by, unless ordinary traffic leaves by it too."""
        if hop in (flow.dst, routes.exit_toward(hop.switch, flow.dst)):
            return None
        return network.numbers.get(hop)

    actions = class_action(fabric, flow.rank)
    first, *later = *flow.path, flow.dst
    number = network.numbers.get(first)
    lane = None if flow.lane is None or number is None else MeterName(flow.lane, number)
    matched = flow.connection.match()
    rule = Rule(
        Table.FLOW, FLOW_PRIORITY, matched, actions, lane, pin(first), Table.INGRESS, 0, flow.tag
    )
    rules = [(first.switch, rule)]
    for hop in later:
        if pin(hop) is not None or any(action.kind == "queue" for action in actions):
            rules.append((hop.switch, rule._replace(meter=None, leave_by=pin(hop), tag=0)))
    return rules


def watching_rules(fabric: Fabric, network: Network) -> Iterator[tuple[str, Rule]]:
    """A packet with no rule of its own goes on in the first class, with a copy for us."""
    if fabric.observe is None:
        return
    urgent = class_action(fabric, 0)
    for switch, fields in product(network.switches, list(_watched(fabric.observe))):
        actions = (*urgent, *output(CONTROLLER_PORT))
        yield switch, Rule(Table.FLOW, 20, match(**fields), actions, goto=Table.INGRESS)
    # Past the first switch a packet keeps its mark, and has been seen already.
    queued = tuple(action for action in urgent if action.kind == "queue")
    for ref, number in network.numbers.items():
        if network.peer(ref):
            yield (
                ref.switch,
                Rule(Table.FLOW, 30, match(in_port=number), queued, goto=Table.INGRESS),
            )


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
