"""Shortest paths over the live links, and the tree that floods follow."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import networkx as nx

from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import PortRef

MAX_PATHS = 64

# The ports by which a packet leaves one switch for the next.
Path = tuple[PortRef, ...]


class Route(NamedTuple):
    """The ways from a switch to a port. The first path is the one that ordinary traffic takes.

    `stages` has, for each hop, the links that the paths may use there. All traffic of the route
    crosses each stage, so a stage's total capacity bounds it.
    """

    paths: tuple[Path, ...]
    stages: tuple[frozenset[PortRef], ...]


class Routes:
    def __init__(self, network: Network) -> None:
        self.network, self._graph = network, nx.Graph()
        self._graph.add_nodes_from(network.switches)
        self._exits: defaultdict[str, list[PortRef]] = defaultdict(list)
        self._far_switch: dict[PortRef, str] = {}
        for near in network.ports:
            if (far := network.peer(near)) and network.down.isdisjoint((near, far)):
                self._graph.add_edge(near.switch, far.switch, ends=(near, far))
                self._exits[near.switch].append(near)
                self._far_switch[near] = far.switch
        self.flood_links: set[PortRef] = {
            end for *_, link in nx.minimum_spanning_edges(self._graph) for end in link["ends"]
        }
        seen: Counter[str] = Counter()
        # A host port's place among those of its switch decides which link usually leads to it.
        self.places: dict[PortRef, int] = {}
        for ref in filter(network.faces_hosts, network.ports):
            self.places[ref] = seen[ref.switch]
            seen[ref.switch] += 1
        self._hops_to = cache(partial(nx.single_source_shortest_path_length, self._graph))
        self._routes: dict[tuple[str, PortRef], Route] = {}

    def exit_toward(self, switch: str, dst: PortRef) -> PortRef | None:
        """The port by which ordinary traffic for `dst` leaves the switch, if there is a way."""
        return dst if switch == dst.switch else next(iter(self._choices(switch, dst)), None)

    def route(self, switch: str, dst: PortRef) -> Route:
        if (switch, dst) not in self._routes:
            paths = tuple(islice(self._paths(switch, dst), MAX_PATHS))
            self._routes[switch, dst] = Route(paths, tuple(self._stages(switch, dst)))
        return self._routes[switch, dst]

    def _choices(self, switch: str, dst: PortRef) -> list[PortRef]:
        """The ports that lead one hop closer, the usual one first."""
        hops = self._hops_to(dst.switch)
        if switch not in hops:
            return []
        closer = [ref for ref in self._exits[switch] if hops[self._far_switch[ref]] < hops[switch]]
        if not closer:
            return []
        # Neighbouring hosts are reached over different links. Odd tiers go by the host's switch
        # instead, or a fat tree would make the same choice twice and leave cores unused.
        spread = self.places.get(dst, 0)
        if hops[switch] % 2:
            spread = list(self._graph).index(dst.switch)
        first = spread % len(closer)
        return closer[first:] + closer[:first]

    def _paths(self, switch: str, dst: PortRef) -> Iterator[Path]:
        if switch == dst.switch:
            yield ()
        for link in self._choices(switch, dst):
            for rest in self._paths(self._far_switch[link], dst):
                yield (link, *rest)

    def _stages(self, switch: str, dst: PortRef) -> Iterator[frozenset[PortRef]]:
        tier = {switch}
        while links := frozenset(link for near in tier for link in self._choices(near, dst)):
            yield links
            tier = {self._far_switch[link] for link in links}
