"""A fabric with its blanks filled in: every name, number and address that an emulation needs."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from itertools import count

import networkx as nx

from flowround_controller.fabric.matching import is_mac
from flowround_controller.fabric.model import LOCAL_PORT, Fabric, Port, PortRef, Switch
from flowround_scheduler.errors import InputError

MANAGEMENT_NETWORK = IPv4Network("172.31.0.0/16")
MANAGEMENT_IP = MANAGEMENT_NETWORK[1]
HOSTS_ON_A_BARE_SWITCH = 4
MOST_PORTS = 512
HIGHEST_PORT_NUMBER = 65_279
# A name that an interface can have, and that neither the lab nor Open vSwitch uses itself.
USABLE_NAME = re.compile(r"(?!(lo|ovs-netdev|fr-.*)$)[A-Za-z0-9][A-Za-z0-9_.-]{0,14}")


@dataclass(frozen=True)
class LabPort:
    """A switch port: `interface` is its name and `number` its OpenFlow number on `bridge`.

    `spec` is what the fabric file says of it.
    """

    index: int
    spec: Port
    bridge: str
    number: int
    interface: str

    def end(self, side: int) -> dict[str, object]:
        """The arguments of Mininet's `addLink` that make this port side 1 or 2 of a link."""
        return {f"port{side}": self.number, f"intfName{side}": self.interface}

    @property
    def switch(self) -> str:
        return self.spec.ref.switch

    @property
    def ingress_bps(self) -> int:
        return self.spec.line_rate_bps or self.spec.capacity.ingress_bps

    @property
    def egress_bps(self) -> int:
        return self.spec.line_rate_bps or self.spec.capacity.egress_bps


@dataclass(frozen=True)
class Station:
    """A host, and the port that it is plugged into."""

    name: str
    port: LabPort
    ip: IPv4Address
    other_ips: tuple[IPv4Address | IPv6Address, ...]
    mac: str


@dataclass(frozen=True)
class Layout:
    """`bridges` gives each switch's name in Open vSwitch: its own, if an interface can have it.

    A switch without OpenFlow is a Linux bridge instead, and is in `linux_bridges`.
    """

    fabric: Fabric
    bridges: dict[str, str]
    ports: list[LabPort]
    stations: list[Station]
    trunks: list[tuple[LabPort, LabPort]]
    linux_bridges: dict[str, str]

    @property
    def openflow_ports(self) -> list[LabPort]:
        return [port for port in self.ports if port.switch in self.bridges]

    @property
    def slowest_bps(self) -> int:
        """The rate of the slowest wire, in either direction."""
        return min((min(port.ingress_bps, port.egress_bps) for port in self.ports), default=0)

    def sending_bps(self, port: LabPort) -> int:
        """The rate of the wire out of a port. A link is as slow as the slower of its ends."""
        peers = (far.ingress_bps for far in self.ports if far.spec.ref == port.spec.peer)
        return min([port.egress_bps, *peers])

    @property
    def named_fabric(self) -> Fabric:
        """The hosts' ports as the lab makes them, each with its host's name and addresses."""
        ports = [
            replace(s.port.spec, host=s.name, ips=(s.ip, *s.other_ips), mac=s.mac)
            for s in self.stations
        ]
        switches = tuple(
            Switch(s.name, s.dpid, tuple(port for port in ports if port.ref.switch == s.name))
            for s in self.fabric.switches
        )
        return replace(self.fabric, switches=switches)


def lay_out(fabric: Fabric) -> Layout:
    bridges = {
        switch.name: switch.name if USABLE_NAME.fullmatch(switch.name) else f"fr-switch{index}"
        for index, switch in enumerate(fabric.switches)
    }
    ports: list[LabPort] = []
    for switch in fabric.switches:
        ports += lab_ports_of(switch, bridges[switch.name], first_index=len(ports) + 1)
    if len(ports) > MOST_PORTS:
        raise InputError(
            f"the fabric has {len(ports)} ports and the lab emulates at most {MOST_PORTS}: "
            "use `flowround simulate` for one this large"
        )
    refuse_repeats([*bridges.values(), *(port.interface for port in ports)])
    at = {port.spec.ref: port for port in ports}
    ends = [(port, at[port.spec.peer]) for port in ports if port.spec.peer]
    trunks = [(near, far) for near, far in ends if near.index < far.index]
    stations = list(stations_at([port for port in ports if not port.spec.peer], set(bridges)))
    refuse_repeats([*bridges, *(station.name for station in stations)])
    linux_bridges = {s.name: bridges.pop(s.name) for s in fabric.switches if not s.openflow}
    cabling = nx.MultiGraph((near.bridge, far.bridge) for near, far in trunks)
    if linux_bridges and trunks and not nx.is_forest(cabling):
        raise InputError(
            "the lab's switches run no spanning tree, so a fabric with an ordinary switch must "
            "have no loop: remove a link"
        )
    return Layout(fabric, bridges, ports, stations, trunks, linux_bridges)


def refuse_repeats(names: list[str]) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(
                f"the lab runs on one machine, so it cannot give the name {name!r} to {uses} "
                "switches, ports or hosts: rename them, or give the ports by number"
            )


def lab_ports_of(switch: Switch, bridge: str, first_index: int) -> Iterator[LabPort]:
    # LOCAL is the switch's own machine, which the lab has no host for.
    specs = [port for port in switch.ports if port.ref.port != LOCAL_PORT]
    capacity = switch.default_capacity or next((p.capacity for p in switch.patterns), None)
    if not switch.ports and capacity is not None:
        specs = [Port(PortRef(switch.name, n + 1), capacity) for n in range(HOSTS_ON_A_BARE_SWITCH)]
    taken = {spec.ref.port for spec in specs}
    free_numbers = (number for number in count(1) if number not in taken)
    for index, spec in enumerate(specs, first_index):
        key, name = spec.ref.port, f"fr-port{index}"
        if isinstance(key, int):
            if key > HIGHEST_PORT_NUMBER:
                raise InputError(
                    f"Open vSwitch numbers ports up to {HIGHEST_PORT_NUMBER}: "
                    f"give port {key} of {switch.name!r} a lower number"
                )
            if USABLE_NAME.fullmatch(f"{bridge}-eth{key}"):
                name = f"{bridge}-eth{key}"
            yield LabPort(index, spec, bridge, key, name)
        elif is_mac(key) or USABLE_NAME.fullmatch(key):
            yield LabPort(index, spec, bridge, next(free_numbers), name if is_mac(key) else key)
        else:
            raise InputError(
                f"the lab cannot make an interface named {key!r}: give that port of "
                f"{switch.name!r} by number, or by a name of at most 15 letters and digits"
            )


def stations_at(ports: list[LabPort], switch_names: set[str]) -> Iterator[Station]:
    specs = [port.spec for port in ports]
    taken: set[object] = {*switch_names}
    taken.update(given for spec in specs for given in (spec.host, spec.mac, *spec.ips))
    names = (f"h{n}" for n in count(1) if f"h{n}" not in taken)
    ips = (ip for ip in IPv4Network("10.0.0.0/8").hosts() if ip not in taken)
    every_mac = (f"02:00:00:00:{n >> 8:02x}:{n & 255:02x}" for n in count(1))
    macs = (mac for mac in every_mac if mac not in taken)
    for port in ports:
        spec = port.spec
        given = [ip for ip in spec.ips if isinstance(ip, IPv4Address)]
        if any(ip in MANAGEMENT_NETWORK for ip in given):
            raise InputError(
                f"port {str(spec.ref)!r} has an address in {MANAGEMENT_NETWORK}, which the lab "
                "keeps for its management network: give it another"
            )
        ip = given[0] if given else next(ips)
        others = tuple(other for other in spec.ips if other != ip)
        yield Station(spec.host or next(names), port, ip, others, spec.mac or next(macs))
