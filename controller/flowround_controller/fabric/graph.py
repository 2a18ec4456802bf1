"""The fabric as a graph of switches, and whether it acts as one non-blocking switch.

A fabric is non-blocking if any traffic that its host ports can carry can also be spread over its
shortest paths without overloading a link. That is hard to decide in general, so each answer
rests on a proof, and a fabric with neither proof is undecided. "Yes" is proved by one fixed routing
that no such traffic can overload. "No" is proved by one such traffic that overloads every routing.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from flowround.units import format_rate
from flowround_controller.fabric.model import Fabric, PortRef
from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray

if TYPE_CHECKING:
    from flowround_scheduler.simplex import Vertex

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
    sends: Counter[str] = Counter()
    takes: Counter[str] = Counter()
    for port in fabric.host_ports:
        sends[port.ref.switch] += port.capacity.ingress_bps
        takes[port.ref.switch] += port.capacity.egress_bps
    unlisted = {switch.name for switch in fabric.switches if switch.takes_unlisted_ports}
    if len(sends.keys() | unlisted) < 2:
        return Blocking(True)
    verdict = _judge(_Routing(fabric, sends, takes)) if len(sends) > 1 else Blocking(True)
    # Ports that the file does not list may add any amount of traffic.
    return Blocking(None) if unlisted and verdict.non_blocking else verdict


class _Routing:
    """Splits traffic at each switch over the next hops, by what each can carry onwards.

    Switches with hosts are `ends`. `sends` and `takes` are what the hosts of each can carry.
    """

    def __init__(self, fabric: Fabric, sends: Counter[str], takes: Counter[str]) -> None:
        graph, links = switch_graph(fabric), links_of(fabric)
        index = {name: place for place, name in enumerate(graph)}
        self.links = links
        self.tail = np.array([index[link.src.switch] for link in links])
        self.head = np.array([index[link.dst.switch] for link in links])
        self.capacity = np.array([link.capacity_bps for link in links], dtype=float)
        self.ends = np.array([index[name] for name in sends])
        self.sends = np.array(list(sends.values()), dtype=float)
        self.takes = np.array(list(takes.values()), dtype=float)
        # Towards end t: split[t, link] leaves the link's tail by it, and reach[t, switch, s] of
        # the traffic from end s passes the switch.
        self.split = np.zeros((len(sends), len(links)))
        self.reach = np.zeros((len(sends), len(index), len(sends)))
        for end, name in enumerate(sends):
            hops = nx.single_source_shortest_path_length(graph, name)
            self._route(end, np.array([hops.get(switch, -1) for switch in graph]))

    def shares_on(self, link: int) -> FloatArray:
        """The share of the traffic from end s to end t that crosses the link, at [s, t]."""
        return (self.reach[:, self.tail[link], :] * self.split[:, link, None]).T

    def load_bounds(self) -> list[float]:
        """For each link, a share of its capacity that no traffic loads it past."""
        most_bps: dict[tuple[int, bytes], float] = {}
        bounds = []
        for tail, split, capacity in zip(self.tail, self.split.T, self.capacity, strict=True):
            # The uplinks of a switch are mostly alike, and are worked out once.
            if (key := (tail, split.tobytes())) not in most_bps:
                towards = np.flatnonzero(split)
                shares = self.reach[towards, tail, :] * split[towards, None]
                most_bps[key] = min(
                    self.sends @ shares.max(axis=0, initial=0),
                    self.takes[towards] @ shares.max(axis=1),
                )
            bounds.append(float(most_bps[key] / capacity))
        return bounds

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
    bounds = routing.load_bounds()
    proved = True
    for tried, link in enumerate(sorted(range(len(bounds)), key=lambda link: -bounds[link])):
        known = max(1, worst.oversubscription) + _TOLERANCE
        if bounds[link] <= known or tried == _MAX_SUSPECTS:
            proved &= bounds[link] <= known
            break
        shares = routing.shares_on(link)
        traffic = _heaviest_traffic(shares, routing.sends, routing.takes)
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


def _heaviest_traffic(weight: FloatArray, sends: FloatArray, takes: FloatArray) -> FloatArray:
    """The rates from each row to each column, within `sends` and `takes`, of greatest weight."""
    traffic, scale = np.zeros_like(weight), sends.max()
    if pairs := np.argwhere(weight > 0).tolist():
        entries = [
            (1.0, row, column)
            for column, (src, dst) in enumerate(pairs)
            for row in (src, len(sends) + dst)
        ]
        limits = [(0.0, most / scale) for most in (*sends, *takes)]
        traffic[weight > 0] = _minimise(-weight[weight > 0], entries, limits).values * scale
    return traffic


def _bottleneck_for(routing: _Routing, traffic: FloatArray) -> Bottleneck:
    """The least factor on all capacities that lets the traffic through, and the links that set it.

    Those links have a price in the dual, so every best routing fills them.
    """
    # Column 0 is the factor, and each of the others is what one pair sends over one link.
    scale, columns = routing.capacity.max(), 1
    entries = [(-most_bps / scale, link, 0) for link, most_bps in enumerate(routing.capacity)]
    limits = [(-np.inf, 0.0)] * len(routing.links)
    for src, dst in np.argwhere(traffic > 0):
        shortest = np.flatnonzero(routing.reach[dst, routing.tail, src] * routing.split[dst])
        source, balance_row = routing.ends[src], {}
        for switch in dict.fromkeys([source, *routing.tail[shortest]]):
            balance_row[switch] = len(limits)
            limits.append((traffic[src, dst] / scale,) * 2 if switch == source else (0.0, 0.0))
        for link in shortest.tolist():
            entries += [(1.0, link, columns), (1.0, balance_row[routing.tail[link]], columns)]
            if (head := routing.head[link]) in balance_row:
                entries.append((-1.0, balance_row[head], columns))
            columns += 1
    best = _minimise(np.append(1.0, np.zeros(columns - 1)), entries, limits)
    binding = np.flatnonzero(np.abs(best.duals[: len(routing.links)]) > 1e-9)
    return Bottleneck(tuple(routing.links[link] for link in binding), float(best.values[0]))


def _minimise(
    cost: FloatArray, entries: list[tuple[float, int, int]], limits: list[tuple[float, float]]
) -> "Vertex":
    """Each of the `entries` is a coefficient, with its row and its column."""
    # Most fabrics are decided without an LP, and need not wait for the solver to load.
    from scipy import sparse

    from flowround_scheduler.simplex import SolverError, minimise

    values, rows, columns = zip(*entries, strict=True)
    matrix = sparse.csr_matrix((values, (rows, columns)), shape=(len(limits), len(cost)))
    lower, upper = np.array(limits).T
    try:
        return minimise(cost, matrix, lower, upper, settings="")
    except SolverError:
        raise FlowroundError(
            "the fabric's capacities are too far apart to check it for bottlenecks"
        ) from None
