"""Where the hosts are, learned from their packets, and which of them are routers.

A host is a MAC address in one VLAN. What packets show wins over what the fabric file says.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Set
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import Generic, NamedTuple, TypeVar

from flowround_controller.engine.topology.packets import PROBE_MAC, UNTAGGED, Frame
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import PortRef

MAX_HOSTS = 4_096
MAX_ADDRESSES = 16_384
# Each source address of a host costs a rule, so past these numbers only ARP and neighbour
# discovery teach more of them.
ADDRESS_RULES_PER_HOST = 8
HOSTS_WITH_ADDRESS_RULES_PER_PORT = 256
# An address's nearness is the TTL of its packets, or this if a host claims it as its own.
CLAIMED = 256
# Systems start a TTL at 64, 128 or 255. A packet with a little less has come through a router.
ROUTED = frozenset((*range(33, 64), *range(97, 128), *range(225, 255)))
# One such packet may be a traceroute. A router passes them on from several addresses.
LEAST_ROUTED_SOURCES = 2
# A host that is heard on a second port this soon after its own has not moved. Where echoes are
# to be expected, on a bond or where one was heard before, the longer time applies.
ECHO_DELAY_S = 0.02
FLAP_S = 1.0
MAX_ECHOES = 4

Key = TypeVar("Key", bound=Hashable)


class HostKey(NamedTuple):
    mac: str
    vlan: int


class Place(NamedTuple):
    port: PortRef
    vlan: int


@dataclass(slots=True)
class Host:
    """A host on `port`, where the controller last heard it at `heard_at`.

    Attributes:
        sources: The source addresses that it has used, each with its nearness. None once they are
            too many to follow.
        echoes: Other places where its frames also turn up, such as the idle member of a bond, to
            which the next switch floods them back.
        came_from: The place that it last left, at `moved_at`.
    """

    port: PortRef
    heard_at: float
    sources: dict[str, int] | None
    echoes: list[Place] = field(default_factory=list)
    came_from: Place | None = None
    moved_at: float = -math.inf


class Address(NamedTuple):
    host: HostKey
    nearness: int


class FairShare(Generic[Key]):
    """Room for `limit` entries. When it is full, the port with the most gives up its oldest."""

    def __init__(self, limit: int) -> None:
        self.by_port: defaultdict[PortRef, dict[Key, None]] = defaultdict(dict)
        self._limit = limit
        self._port_of: dict[Key, PortRef] = {}

    def add(self, key: Key, port: PortRef) -> Key | None:
        """Returns the entry that had to go."""
        self.remove(key)
        self._port_of[key] = port
        self.by_port[port][key] = None
        if len(self._port_of) <= self._limit:
            return None
        oldest = next(iter(max(self.by_port.values(), key=len)))
        self.remove(oldest)
        return oldest

    def remove(self, key: Key) -> None:
        if (port := self._port_of.pop(key, None)) is not None:
            del self.by_port[port][key]


class Hosts:
    """`changed` collects the hosts whose rules must be written again. The pipeline empties it."""

    def __init__(self) -> None:
        self.learned: dict[HostKey, Host] = {}
        self.changed: set[HostKey] = set()
        self.listed_macs: dict[str, PortRef] = {}
        self._by_mac: dict[str, dict[int, Host]] = {}
        self._addresses: dict[str, Address] = {}
        # For each IP version, the router, and the addresses that each host seems to route for.
        self.routers: dict[int, HostKey] = {}
        self._routed: dict[int, dict[HostKey, set[str]]] = {4: {}, 6: {}}
        self._host_room: FairShare[HostKey] = FairShare(MAX_HOSTS)
        self._address_room: FairShare[str] = FairShare(MAX_ADDRESSES)
        self._listed_names: dict[str, PortRef] = {}
        self._gateways: list[tuple[IPv4Network | IPv6Network, PortRef]] = []
        self._down: set[PortRef] = set()
        self._bonds: set[PortRef] = set()

    def follow(self, network: Network) -> None:
        """Takes up the file's hosts. A host whose link is down is kept for when it returns."""
        ports = network.ports.values()
        self.listed_macs = {port.mac: port.ref for port in ports if port.mac}
        self._listed_names = {str(ip): port.ref for port in ports for ip in port.ips}
        self._listed_names |= {port.label: port.ref for port in ports if port.peer is None}
        self._gateways = [(subnet, port.ref) for port in ports for subnet in port.beyond]
        self._gateways.sort(key=lambda gateway: -gateway[0].prefixlen)
        self._down, self._bonds = network.down, {port.ref for port in ports if port.members}
        for key, host in list(self.learned.items()):
            host.echoes = [echo for echo in host.echoes if network.faces_hosts(echo.port)]
            if not network.faces_hosts(host.port):
                self._forget(key)

    def port_of(self, name: str) -> PortRef | None:
        """The port of the host with this IP address or name, or of the gateway to the address."""
        address = self._addresses.get(name)
        host = self.learned.get(address.host) if address else None
        if address and host and (address.nearness not in ROUTED or name not in self._listed_names):
            return host.port
        return self._listed_names.get(name) or self._gateway_to(name)

    def port_of_mac(self, mac: str, vlan: int = UNTAGGED) -> PortRef | None:
        """A switch may add or remove a tag unseen, so the host in another VLAN is next best."""
        if hosts := self._by_mac.get(mac):
            return (hosts.get(vlan) or hosts.get(UNTAGGED) or next(iter(hosts.values()))).port
        return self.listed_macs.get(mac)

    def mac_of(self, ip: str, port: PortRef) -> str | None:
        """Where packets for this address go to, if that is a host on this port."""
        address = self._addresses.get(ip)
        key = address.host if address else self.routers.get(_version(ip))
        host = self.learned.get(key) if key else None
        return key.mac if key and host and host.port == port else None

    def has_seen(self, ip: str) -> bool:
        return ip in self._addresses and self._addresses[ip].host in self.learned

    def router_ports(self) -> set[PortRef]:
        learned = (self.learned[key].port for key in self.routers.values())
        return {*learned, *(port for _, port in self._gateways)}

    def heard_on(self, ports: Set[PortRef]) -> Iterator[HostKey]:
        """The hosts that are on these ports, or whose frames echo there."""
        for key, host in self.learned.items():
            if host.port in ports or any(echo.port in ports for echo in host.echoes):
                yield key

    def vlans_on(self, port: PortRef) -> set[int]:
        return {UNTAGGED, *(key.vlan for key in self._host_room.by_port[port])}

    def hear(self, port: PortRef, frame: Frame, now: float, *, may_echo: bool) -> Host | None:
        """Learns from a frame. Returns its sender, if that has just moved here.

        `may_echo` says that the switch forwards by its own logic, which adds and removes tags and
        discards echoes where we cannot see it.
        """
        if int(frame.src_mac[:2], 16) & 1 or frame.src_mac == PROBE_MAC:
            return None
        key, here = HostKey(frame.src_mac, frame.vlan), Place(port, frame.vlan)
        known = self._before_retagging(key, port) if may_echo else key
        host = self.learned.get(known) or self._add(key, port)
        moved = host.port != port
        if moved:
            may_echo &= host.port not in self._down
            is_expected = port in self._bonds or here in host.echoes
            is_close = now - host.heard_at < (FLAP_S if is_expected else ECHO_DELAY_S)
            # An answer to our probe is never forwarded, so it cannot be an echo.
            if may_echo and is_close and frame.dst_mac != PROBE_MAC:
                self.note_echo(known, here)
                return None
            left = Place(host.port, known.vlan)
            if may_echo and here == host.came_from and now - host.moved_at < FLAP_S:
                self.note_echo(known, left)
            host = self._move(known, key, port)
            host.came_from, host.moved_at = left, now
        host.heard_at = now
        if frame.src_ip:
            nearness = CLAIMED if frame.hop_limit is None else frame.hop_limit
            self.note_source(key, frame.src_ip, nearness)
        return host if moved else None

    def adopt(self, key: HostKey, port: PortRef) -> Host:
        """A host that an earlier run of the controller learned, unless this run knows better."""
        return self.learned.get(key) or self._add(key, port)

    def note_source(self, key: HostKey, ip: str, nearness: int) -> None:
        """A router that hangs on the fabric sends a host's packets again, so the nearest wins."""
        host, known = self.learned[key], self._addresses.get(ip)
        if not known or known.host not in self.learned or nearness >= known.nearness:
            self._addresses[ip] = Address(key, nearness)
            if (oldest := self._address_room.add(ip, host.port)) is not None:
                del self._addresses[oldest]
        # A host that passes on its containers' packets under its own address leads nowhere else.
        was_its_own = known is not None and known.host == key and known.nearness not in ROUTED
        self._note_routing(key, ip, is_routed=nearness in ROUTED and not was_its_own)
        if host.sources is not None and ip not in host.sources and not ip.startswith("fe80:"):
            host.sources[ip] = nearness
            if len(host.sources) > ADDRESS_RULES_PER_HOST:
                host.sources = None
            self.changed.add(key)

    def note_echo(self, key: HostKey, place: Place) -> None:
        key = self._before_retagging(key, place.port)
        if (host := self.learned.get(key)) and place not in host.echoes:
            host.echoes = [*host.echoes, place][-MAX_ECHOES:]
            self.changed.add(key)

    def _note_routing(self, key: HostKey, ip: str, *, is_routed: bool) -> None:
        """The router is the host that routes for the most addresses, so a wrong guess passes."""
        version = _version(ip)
        routed, router = self._routed[version], self.routers.get(version)
        if is_routed:
            sources = routed.setdefault(key, set())
            if len(sources) < ADDRESS_RULES_PER_HOST:
                sources.add(ip)
            if len(sources) > (len(routed[router]) if router else LEAST_ROUTED_SOURCES - 1):
                self.routers[version] = key
        elif ip in routed.get(key, ()):
            routed[key].remove(ip)
            if key == router:
                self._choose_router(version)

    def _choose_router(self, version: int) -> None:
        routed = self._routed[version]
        best = max(routed, key=lambda key: len(routed[key]), default=None)
        if best and len(routed[best]) >= LEAST_ROUTED_SOURCES:
            self.routers[version] = best
        else:
            del self.routers[version]

    def _before_retagging(self, key: HostKey, port: PortRef) -> HostKey:
        """A MAC that is untagged on one port and tagged on another is taken for one host."""
        vlans = self._by_mac.get(key.mac)
        if not vlans or key.vlan in vlans:
            return key
        other = UNTAGGED if key.vlan != UNTAGGED else next(iter(vlans))
        return HostKey(key.mac, other) if other in vlans and vlans[other].port != port else key

    def _move(self, known: HostKey, key: HostKey, port: PortRef) -> Host:
        host = before = self.learned[known]
        if known != key:
            self._forget(known)
            host = self._add(key, port)
            for ip, nearness in (before.sources or {}).items():
                self.note_source(key, ip, nearness)
        host.port, host.echoes = port, [echo for echo in before.echoes if echo.port != port]
        self._host_room.add(key, port)
        self.changed.add(key)
        return host

    def _add(self, key: HostKey, port: PortRef) -> Host:
        crowded = len(self._host_room.by_port[port]) >= HOSTS_WITH_ADDRESS_RULES_PER_PORT
        host = self.learned[key] = Host(port, -math.inf, None if crowded else {})
        self._by_mac.setdefault(key.mac, {})[key.vlan] = host
        self.changed.add(key)
        if (oldest := self._host_room.add(key, port)) is not None:
            self._forget(oldest)
        return host

    def _forget(self, key: HostKey) -> None:
        del self.learned[key], self._by_mac[key.mac][key.vlan]
        if not self._by_mac[key.mac]:
            del self._by_mac[key.mac]
        self._host_room.remove(key)
        for version, routed in self._routed.items():
            routed.pop(key, None)
            if self.routers.get(version) == key:
                self._choose_router(version)
        self.changed.add(key)

    def _gateway_to(self, name: str) -> PortRef | None:
        if not self._gateways and not self.routers:
            return None
        try:
            address = ip_address(name)
        except ValueError:
            return None
        if address.is_loopback or address.is_link_local or address.is_multicast:
            return None
        listed = next((port for subnet, port in self._gateways if address in subnet), None)
        router = self.routers.get(address.version)
        return listed or (self.learned[router].port if router else None)


def _version(ip: str) -> int:
    return 6 if ":" in ip else 4
