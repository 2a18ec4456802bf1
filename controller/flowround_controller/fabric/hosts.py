"""Joins flows to a fabric: which port a label means, and what that port carries."""

import re
from collections import defaultdict

from flowround.addresses import ip_or_none
from flowround_controller.fabric.model import Capacity, Fabric, Port
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import Instance
from flowround_scheduler.textfile import quoted, suggestion
from flowround_scheduler.workloads import FlowTable, Hosts


def hosts_of(fabric: Fabric) -> Hosts:
    """The fabric's host ports, for the workload generators."""
    ports = fabric.host_ports
    if len(ports) < 2:
        raise InputError("the fabric lists fewer than 2 ports to hosts: add them under `ports`")
    return Hosts(
        [port.label for port in ports],
        [port.capacity.ingress_bps for port in ports],
        [port.capacity.egress_bps for port in ports],
        real_units=True,
    )


def place_flows(flows: FlowTable, fabric: Fabric) -> FlowTable:
    """The flows with each end named by its port's `label`.

    An end may be a host, an address, SWITCH:PORT, or a port that only one switch has. A switch
    that lists no ports takes any other label as a port of its own.
    """
    ports = fabric.host_ports
    takes_any = _open_capacity(fabric) is not None
    if flows.by_position and len(flows.ports) <= len(ports):
        return flows.renamed({node: ports[int(node)].label for node in flows.ports})
    if flows.by_position and not takes_any:
        raise InputError(
            f"the flows use {len(flows.ports)} nodes and the fabric has {len(ports)} hosts: "
            "use a larger fabric"
        )
    known = _ports_by_name(ports)
    names = {}
    for label in flows.ports:
        found = known.get(label) or known.get(_canonical(label), [])
        if len(found) > 1:
            raise InputError(
                f"{quoted(label)} could be {found[0].ref} or {found[1].ref}: "
                "name the host, or write SWITCH:PORT"
            )
        if not found and not takes_any and not _unlisted_capacity(fabric, label):
            cure = suggestion(label, [port.label for port in ports])
            raise InputError(
                f"{quoted(label)} is not a host, address or port of the fabric: {cure}"
            )
        names[label] = found[0].label if found else label
    return flows.renamed(names)


def instance_on(flows: FlowTable, fabric: Fabric, round_s: float | None = None) -> Instance:
    """The flows on the fabric's host ports, taken as one switch.

    In the paper's units, a demand of 1 is what the fabric's slowest port carries in a round.
    """
    placed = place_flows(flows, fabric)
    listed = {port.label: port.capacity for port in fabric.host_ports}
    default = _open_capacity(fabric)
    capacities = [
        found
        for label in placed.ports
        if (found := listed.get(label) or _unlisted_capacity(fabric, label) or default)
    ]
    every = [*listed.values(), *capacities]
    unit = 1 if flows.real_units else min(min(c.ingress_bps, c.egress_bps) for c in every)
    return placed.to_instance(
        [capacity.ingress_bps // unit for capacity in capacities],
        round_s or fabric.round_s,
        egress=[capacity.egress_bps // unit for capacity in capacities],
    )


def _unlisted_capacity(fabric: Fabric, label: str) -> Capacity | None:
    """That of a port which a recording calls SWITCH:NAME, and the file covers but does not list."""
    if (outside := fabric.outside) and label == outside.label:
        return outside.capacity
    for switch in fabric.switches:
        if switch.patterns and label.startswith(f"{switch.name}:"):
            return switch.capacity_by_pattern(label.removeprefix(f"{switch.name}:"))
    return None


def _open_capacity(fabric: Fabric) -> Capacity | None:
    """The capacity of a port that the file does not list, if there is just one such capacity."""
    defaults = {switch.default_capacity for switch in fabric.switches} - {None}
    defaults |= {
        each.capacity for s in fabric.switches for each in s.patterns if each.pattern == "*"
    }
    return defaults.pop() if len(defaults) == 1 else None


def _ports_by_name(ports: tuple[Port, ...]) -> dict[str, list[Port]]:
    """A host's name wins over an address, and an address over a port's number."""
    by_key = defaultdict(list)
    for port in ports:
        by_key[port.ref.key].append(port)
    addresses = {
        str(name): [port] for port in ports for name in (port.ref, *port.ips, port.mac) if name
    }
    return by_key | addresses | {port.host: [port] for port in ports if port.host}


def _canonical(label: str) -> str:
    if number := re.fullmatch(r"0*([0-9]+)(\.0+)?", label):
        return number[1]
    return str(ip_or_none(label) or label.lower())
