"""The fabric as a graph of switches, and whether it acts as one non-blocking switch.

A fabric is non-blocking if any traffic that its host ports can carry can also be spread over its
shortest paths without overloading a link. That is hard to decide in general, so each answer
rests on a proof, and a fabric with neither proof is undecided. "Yes" is proved by one fixed routing
that no such traffic can overload. "No" is proved by one such traffic that overloads every routing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np

from flowround.units import format_rate
from flowround_controller.fabric.model import Capacity, Fabric, PortRef
from flowround_controller.fabric.traffic import heaviest_traffic, least_overload
from flowround_scheduler.model import FloatArray

__all__ = ["Blocking", "Bottleneck", "Link", "find_blocking", "links_of", "switch_graph"]

_TOLERANCE = 1e-6
# Each link that might be overloaded costs two LPs, so a very large fabric is left undecided.
_MAX_SUSPECTS = 64


@dataclass(frozen=True)
class Link:
    """One direction of a cable between two switches."""

    src: PortRef
    dst: PortRef
    capacity_bps: int

    def __str__(self) -> str:
        return f"{self.src} -> {self.dst}"


@dataclass(frozen=True)
class Bottleneck:
    """Hosts can send `oversubscription` times what `links` carry, with no way round them."""

    links: tuple[Link, ...]
    oversubscription: float

    @property
    def capacity_bps(self) -> int:
        return sum(link.capacity_bps for link in self.links)

    @property
    def demand_bps(self) -> int:
        return round(self.capacity_bps * self.oversubscription)


@dataclass(frozen=True)
class Blocking:
    """`non_blocking` is None if neither answer could be proved.

    `islands` are the groups of switches with hosts, if there are several with no link between.
    """

    non_blocking: bool | None
    bottleneck: Bottleneck | None = None
    islands: tuple[tuple[str, ...], ...] = ()

    def __str__(self) -> str:
        if self.islands:
            return describe_islands(self.islands)
        if cut := self.bottleneck:
            named = ", ".join(map(str, cut.links[:8]))
            more = f" and {len(cut.links) - 8} more" if len(cut.links) > 8 else ""
            return (
                f"The fabric is oversubscribed {cut.oversubscription:.3g} to 1: hosts can send "
                f"{format_rate(cut.demand_bps)} across a cut that carries "
                f"{format_rate(cut.capacity_bps)} ({named}{more})."
            )
        if self.non_blocking:
            return "The fabric is non-blocking: only the hosts' ports limit the traffic."
        return "The fabric could not be proved non-blocking, though no bottleneck was found."


def links_of(fabric: Fabric) -> list[Link]:
    """Both directions of every cable, each as fast as the slower of its ends."""
    ingress = {port.ref: port.capacity.ingress_bps for port in fabric.ports}
    return [
        Link(port.ref, port.peer, min(port.capacity.egress_bps, ingress[port.peer]))
        for port in fabric.ports
        if port.peer
    ]


def switch_graph(fabric: Fabric) -> "nx.Graph":
    """A node for each switch's name, and an edge between switches that a cable joins."""
    graph = nx.Graph()
    graph.add_nodes_from(switch.name for switch in fabric.switches)
    graph.add_edges_from((link.src.switch, link.dst.switch) for link in links_of(fabric))
    return graph


def find_islands(fabric: Fabric) -> tuple[tuple[str, ...], ...]:
    """The groups of switches with hosts, if there are several with no link between them."""
    graph = switch_graph(fabric)
    with_hosts = {port.ref.switch for port in fabric.host_ports}
    with_hosts |= {switch.name for switch in fabric.switches if switch.takes_unlisted_ports}
    parts = [part for part in nx.connected_components(graph) if part & with_hosts]
    islands = tuple(tuple(name for name in graph if name in part) for part in parts)
    return islands if len(islands) > 1 else ()


def describe_islands(islands: tuple[tuple[str, ...], ...]) -> str:
    return (
        f"The fabric is in {len(islands)} separate parts: no link leads from {islands[0][0]} to "
        f"{islands[1][0]}, so flows between them are planned as if nothing limited the way. "
        "Join them with `peer`, through a switch with `openflow: false` if need be."
    )


def find_blocking(fabric: Fabric) -> Blocking:
    if islands := find_islands(fabric):
        return Blocking(False, islands=islands)
    graph, hosts = switch_graph(fabric), _host_capacity(fabric)
    unlisted = {switch.name for switch in fabric.switches if switch.takes_unlisted_ports}
    with_hosts = hosts.keys() | unlisted
    if len(with_hosts) < 2:
        return Blocking(True)
    verdict = _judge(_Routing(graph, links_of(fabric), hosts)) if len(hosts) > 1 else Blocking(True)
    # Ports that the file does not list may add any amount of traffic.
    return Blocking(None) if unlisted and verdict.non_blocking else verdict


def _host_capacity(fabric: Fabric) -> dict[str, Capacity]:
    totals: dict[str, Capacity] = {}
    for port in fabric.host_ports:
        total = totals.get(port.ref.switch, Capacity(0, 0))
        totals[port.ref.switch] = Capacity(
            total.ingress_bps + port.capacity.ingress_bps,
            total.egress_bps + port.capacity.egress_bps,
        )
    return totals


class _Routing:
    """Splits traffic at each switch over the next hops, by what each can carry onwards.

    Switches with hosts are `ends`. `sends` and `takes` are what the hosts of each can carry.
    """

    def __init__(self, graph: "nx.Graph", links: list[Link], hosts: dict[str, Capacity]) -> None:
        index = {name: place for place, name in enumerate(graph)}
        self.links = links
        self.tail = np.array([index[link.src.switch] for link in links])
        self.head = np.array([index[link.dst.switch] for link in links])
        self.capacity = np.array([link.capacity_bps for link in links], dtype=float)
        self.ends = np.array([index[name] for name in hosts])
        self.sends = np.array([total.ingress_bps for total in hosts.values()], dtype=float)
        self.takes = np.array([total.egress_bps for total in hosts.values()], dtype=float)
        # Towards end t: split[t, link] leaves the link's tail by it, and reach[t, switch, s] of
        # the traffic from end s passes the switch.
        self.split = np.zeros((len(hosts), len(links)))
        self.reach = np.zeros((len(hosts), len(index), len(hosts)))
        for end, name in enumerate(hosts):
            hops = nx.single_source_shortest_path_length(graph, name)
            self._route(end, np.array([hops.get(switch, -1) for switch in graph]))

    def shares_on(self, link: int) -> FloatArray:
        """The share of the traffic from end s to end t that crosses the link, at [s, t]."""
        return (self.reach[:, self.tail[link], :] * self.split[:, link, None]).T

    def path_links(self, src: int, dst: int) -> list[tuple[int, int, int]]:
        """The links on shortest paths between two ends, each with its tail and its head."""
        used = np.flatnonzero(self.reach[dst, self.tail, src] * self.split[dst])
        return [(int(link), int(self.tail[link]), int(self.head[link])) for link in used]

    def load_ceilings(self) -> list[float]:
        """For each link, a share of its capacity that no traffic loads it past."""
        most_bps: dict[tuple[int, bytes], float] = {}
        ceilings = []
        for tail, split, capacity in zip(self.tail, self.split.T, self.capacity, strict=True):
            # The uplinks of a switch are mostly alike, and are worked out once.
            if (key := (tail, split.tobytes())) not in most_bps:
                towards = np.flatnonzero(split)
                shares = self.reach[towards, tail, :] * split[towards, None]
                most_bps[key] = min(
                    self.sends @ shares.max(axis=0, initial=0),
                    self.takes[towards] @ shares.max(axis=1),
                )
            ceilings.append(float(most_bps[key] / capacity))
        return ceilings

    def _route(self, end: int, hops: FloatArray) -> None:
        nearer = np.flatnonzero(hops[self.tail] == hops[self.head] + 1)
        steps = [nearer[hops[self.head[nearer]] == far] for far in range(int(hops.max()))]
        onward = np.where(hops == 0, np.inf, 0.0)
        for step in steps:
            width = np.minimum(self.capacity[step], onward[self.head[step]])
            np.add.at(onward, self.tail[step], width)
            self.split[end, step] = width / onward[self.tail[step]]
        reach = self.reach[end]
        reach[self.ends, np.arange(len(self.ends))] = 1
        for step in reversed(steps):
            np.add.at(reach, self.head[step], reach[self.tail[step]] * self.split[end, step, None])


def _judge(routing: _Routing) -> Blocking:
    """Tries the links that the fixed routing may overload, worst first, for a true bottleneck."""
    worst = max(_cuts_round_one_switch(routing), key=lambda cut: cut.oversubscription)
    ceilings = routing.load_ceilings()
    proved = True
    for tried, link in enumerate(sorted(range(len(ceilings)), key=lambda link: -ceilings[link])):
        known = max(1, worst.oversubscription) + _TOLERANCE
        if ceilings[link] <= known or tried == _MAX_SUSPECTS:
            proved &= ceilings[link] <= known
            break
        shares = routing.shares_on(link)
        traffic = heaviest_traffic(shares, routing.sends, routing.takes)
        if (traffic * shares).sum() > known * routing.capacity[link]:
            proved = False
            cut = _bottleneck_for(routing, traffic)
            worst = cut if cut.oversubscription > known else worst
    if worst.oversubscription > 1 + _TOLERANCE:
        return Blocking(False, worst)
    return Blocking(True if proved else None)


def _cuts_round_one_switch(routing: _Routing) -> Iterator[Bottleneck]:
    """The links out of and into each switch with hosts: the cuts that are simplest to mend."""
    for link_ends, own, others in (
        (routing.tail, routing.sends, routing.takes),
        (routing.head, routing.takes, routing.sends),
    ):
        for end, switch in enumerate(routing.ends):
            cut = np.flatnonzero(link_ends == switch)
            demand_bps = min(own[end], others.sum() - others[end])
            links = tuple(routing.links[link] for link in cut)
            yield Bottleneck(links, float(demand_bps / routing.capacity[cut].sum()))


def _bottleneck_for(routing: _Routing, traffic: FloatArray) -> Bottleneck:
    demands = [
        (float(traffic[src, dst]), int(routing.ends[src]), routing.path_links(src, dst))
        for src, dst in np.argwhere(traffic > 0).tolist()
    ]
    overload, binding = least_overload(demands, routing.capacity)
    return Bottleneck(tuple(routing.links[link] for link in binding), overload)
