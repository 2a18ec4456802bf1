"""Leaf-spine and fat-tree fabrics, expanded from a few numbers to ordinary switches and ports."""

from ipaddress import IPv4Address
from itertools import product

from flowround.units import parse_rate
from flowround_controller.fabric.model import Capacity, Port, PortRef, Switch
from flowround_controller.fabric.switches import MAX_PORTS, MAX_SWITCHES, Speeds
from flowround_controller.fabric.yaml_entries import Entry

_FIRST_ADDRESS = IPv4Address("10.0.0.1")
_DPIDS_PER_TIER = 0x1000


class _Wiring:
    """Plugs each cable into the lowest free port of its switch."""

    def __init__(self, entry: Entry, speeds: Speeds, uplink: Entry | None) -> None:
        self._capacity = speeds.needed_capacity(entry, entry.key)
        self._line_rate_bps = speeds.line_rate_bps
        self._uplink = self._capacity
        if uplink:
            self._uplink = Capacity(rate_bps := uplink.parsed(parse_rate), rate_bps)
        self._ports: dict[str, list[Port]] = {}
        self._dpids: dict[str, int] = {}
        self._hosts = 0

    def add_tier(self, level: int, prefix: str, switches: int) -> list[str]:
        names = [f"{prefix}{number}" for number in range(1, switches + 1)]
        for number, name in enumerate(names, start=1):
            self._ports[name] = []
            self._dpids[name] = level * _DPIDS_PER_TIER + number
        return names

    def add_hosts(self, switches: list[str], each: int) -> None:
        for switch, _ in product(switches, range(each)):
            address = _FIRST_ADDRESS + self._hosts
            self._hosts += 1
            ref, host = self._free_port(switch), f"h{self._hosts}"
            port = Port(ref, self._capacity, self._line_rate_bps, host, (address,))
            self._ports[switch].append(port)

    def link_all(self, lower: list[str], upper: list[str]) -> None:
        fast_enough = (self._line_rate_bps or 0) >= self._uplink.egress_bps
        line_rate_bps = self._line_rate_bps if fast_enough else None
        for pair in product(lower, upper):
            ends = [self._free_port(switch) for switch in pair]
            for near, far in (ends, ends[::-1]):
                self._ports[near.switch].append(Port(near, self._uplink, line_rate_bps, peer=far))

    def switches(self) -> tuple[Switch, ...]:
        return tuple(
            Switch(name, dpid, tuple(self._ports[name])) for name, dpid in self._dpids.items()
        )

    def _free_port(self, switch: str) -> PortRef:
        return PortRef(switch, len(self._ports[switch]) + 1)


def read_leaf_spine(entry: Entry, speeds: Speeds) -> tuple[Switch, ...]:
    """Every leaf has its hosts on its first ports, then one link to each spine."""
    sizes = ("leaves", "spines", "hosts_per_leaf")
    fields = entry.fields("uplink", required=sizes)
    leaves, spines, hosts = (fields[name].count(1, MAX_PORTS) for name in sizes)
    if leaves + spines > MAX_SWITCHES or leaves * (hosts + 2 * spines) > MAX_PORTS:
        raise entry.error(
            f"the fabric is past the limit of {MAX_SWITCHES} switches or {MAX_PORTS:,} ports"
        )
    wiring = _Wiring(entry, speeds, fields.get("uplink"))
    lower = wiring.add_tier(1, "leaf", leaves)
    wiring.add_hosts(lower, hosts)
    wiring.link_all(lower, wiring.add_tier(2, "spine", spines))
    return wiring.switches()


def read_fat_tree(entry: Entry, speeds: Speeds) -> tuple[Switch, ...]:
    """The three tiers of k-port switches of Al-Fares, Loukissas and Vahdat (2008)."""
    fields = entry.fields("uplink", required=("k",))
    k = fields["k"].count(2, 16)
    if k % 2:
        raise fields["k"].error(f"k: {k} must be even, since half of a switch's ports face up")
    half = k // 2
    wiring = _Wiring(entry, speeds, fields.get("uplink"))
    edges = wiring.add_tier(1, "edge", k * half)
    aggregates = wiring.add_tier(2, "agg", k * half)
    cores = wiring.add_tier(3, "core", half * half)
    wiring.add_hosts(edges, half)
    for first in range(0, k * half, half):
        wiring.link_all(edges[first : first + half], aggregates[first : first + half])
    for place in range(half):
        wiring.link_all(aggregates[place::half], cores[place * half : (place + 1) * half])
    return wiring.switches()
