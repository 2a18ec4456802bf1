"""Gives each flow that has a rate one path, so that no inner link is overloaded."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow


class PathChooser:
    """A flow keeps its path if it fits there. Otherwise it takes one with room, and failing that
    it displaces a flow that can move, as in colouring the edges of a graph.

    `capacity` has the rates by resource, and `wants` by flow.
    """

    def __init__(self, capacity: Sequence[float], wants: Mapping[Flow, float]) -> None:
        self._capacity, self._wants = capacity, wants
        self._load: defaultdict[int, float] = defaultdict(float)
        self._chosen: dict[Flow, int] = {}
        self._tries = 0

    def choose(self) -> dict[Flow, int]:
        """A path for each flow that leaves its switch: the roomiest, if it fits nowhere."""
        largest_first = sorted(self._wants, key=self._wants.__getitem__, reverse=True)
        settled_first = sorted(largest_first, key=lambda flow: not flow.rate)
        for flow in settled_first:
            if self._fits(flow, flow.path):
                self._put(flow, flow.path)
        for flow in settled_first:
            self._tries = 0
            if flow not in self._chosen and not self._seat(flow, frozenset()):
                paths = range(len(flow.placement.paths))
                self._put(flow, max(paths, key=partial(self._room, flow)))
        return self._chosen

    def _seat(self, flow: Flow, pinned: frozenset[Flow], preferred: int = 0) -> bool:
        paths = range(len(flow.placement.paths))
        for path in (preferred, *paths):
            if self._fits(flow, path):
                self._put(flow, path)
                return True
        may_displace = len(pinned) < tuning.MAX_DISPLACEMENTS
        return may_displace and any(self._displace(flow, path, pinned | {flow}) for path in paths)

    def _displace(self, flow: Flow, path: int, pinned: frozenset[Flow]) -> bool:
        self._tries += 1
        if self._tries > tuning.MAX_TRIES:
            return False
        before = dict(self._chosen), self._load.copy()
        links = set(flow.placement.paths[path])
        in_the_way = [
            other
            for other, taken in self._chosen.items()
            if other not in pinned and not links.isdisjoint(other.placement.paths[taken])
        ]
        for other in in_the_way:
            self._lift(other)
        if self._fits(flow, path):
            self._put(flow, path)
            if all(self._seat(other, pinned, before[0][other]) for other in in_the_way):
                return True
        self._chosen, self._load = before
        return False

    def _room(self, flow: Flow, path: int) -> float:
        return min(self._capacity[link] - self._load[link] for link in flow.placement.links[path])

    def _fits(self, flow: Flow, path: int) -> bool:
        links = flow.placement.links[path]
        most = min(self._wants[flow], *(self._capacity[link] for link in links))
        return self._room(flow, path) >= most * wire.FULL_SHARE

    def _put(self, flow: Flow, path: int) -> None:
        self._chosen[flow] = path
        for link in flow.placement.links[path]:
            self._load[link] += self._wants[flow]

    def _lift(self, flow: Flow) -> None:
        for link in flow.placement.links[self._chosen.pop(flow)]:
            self._load[link] -= self._wants[flow]
