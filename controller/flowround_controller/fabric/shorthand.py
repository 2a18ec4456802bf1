"""Leaf-spine and fat-tree fabrics, expanded from a few numbers to ordinary switches and ports."""

from ipaddress import IPv4Address
from itertools import product

from flowround.units import parse_rate
from flowround_controller.fabric.model import Capacity, Port, PortRef, Switch
from flowround_controller.fabric.switches import MAX_PORTS, MAX_SWITCHES, Speeds
from flowround_controller.fabric.yaml_entries import Entry

_HOSTS_NETWORK = IPv4Address("10.0.0.0")
_DPIDS_PER_TIER = 0x1000


def read_leaf_spine(entry: Entry, speeds: Speeds) -> tuple[Switch, ...]:
    """Every leaf has its hosts on its first ports, then one link to each spine."""
    sizes = ("leaves", "spines", "hosts_per_leaf")
    fields = entry.fields("uplink", required=sizes)
    leaves, spines, hosts = (fields[name].count(1, MAX_PORTS) for name in sizes)
    if leaves + spines > MAX_SWITCHES or leaves * (hosts + 2 * spines) > MAX_PORTS:
        raise entry.error(
            f"the fabric is past the limit of {MAX_SWITCHES} switches or {MAX_PORTS:,} ports"
        )
    tiers = [_names("leaf", leaves), _names("spine", spines)]
    return _wire(entry, speeds, tiers, hosts, list(product(tiers[0], tiers[1])))


def read_fat_tree(entry: Entry, speeds: Speeds) -> tuple[Switch, ...]:
    """The three tiers of k-port switches of Al-Fares, Loukissas and Vahdat (2008)."""
    fields = entry.fields("uplink", required=("k",))
    k = fields["k"].count(2, 16)
    if k % 2:
        raise fields["k"].error(f"k: {k} must be even, since half of a switch's ports face up")
    half = k // 2
    tiers = [_names("edge", k * half), _names("agg", k * half), _names("core", half * half)]
    edges, aggregates, cores = tiers
    cables: list[tuple[str, str]] = []
    for first in range(0, k * half, half):
        cables += product(edges[first : first + half], aggregates[first : first + half])
    for place in range(half):
        cables += product(aggregates[place::half], cores[place * half : (place + 1) * half])
    return _wire(entry, speeds, tiers, half, cables)


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _wire(
    entry: Entry, speeds: Speeds, tiers: list[list[str]], hosts: int, cables: list[tuple[str, str]]
) -> tuple[Switch, ...]:
    """Each switch of the first tier gets `hosts` hosts. Each cable takes the lowest free ports."""
    capacity = uplink = speeds.needed_capacity(entry, entry.key)
    if given := entry.get("uplink"):
        uplink = Capacity(rate_bps := given.parsed(parse_rate), rate_bps)
    line_rate = speeds.line_rate_bps
    uplink_line_rate = line_rate if (line_rate or 0) >= uplink.egress_bps else None
    ports: dict[str, list[Port]] = {name: [] for tier in tiers for name in tier}
    for host, (name, number) in enumerate(product(tiers[0], range(1, hosts + 1)), start=1):
        ips = (_HOSTS_NETWORK + host,)
        ports[name].append(Port(PortRef(name, number), capacity, line_rate, f"h{host}", ips))
    for cable in cables:
        ends = [PortRef(name, len(ports[name]) + 1) for name in cable]
        for near, far in (ends, ends[::-1]):
            ports[near.switch].append(Port(near, uplink, uplink_line_rate, peer=far))
    return tuple(
        Switch(name, level * _DPIDS_PER_TIER + number, tuple(ports[name]))
        for level, tier in enumerate(tiers, start=1)
        for number, name in enumerate(tier, start=1)
    )
