"""Gives each of a round's flows one path, so that no inner link is overloaded."""

from collections import defaultdict
from functools import partial

from flowround_controller.engine.budget import Budget
from flowround_controller.engine.flows import LiveFlow

# A flow would rather lose this much of its grant than have paths change.
TOLERATED_LOSS = 0.1
MAX_DISPLACEMENTS = 4
MAX_TRIES = 64


def links_of(flow: LiveFlow, path: int, budget: Budget) -> list[int]:
    return [budget.egress(link) for link in flow.paths[path]]


class PathChooser:
    """A flow keeps its path if it fits there. Otherwise it takes one with room, and failing that
    it displaces a flow that can move, as in colouring the edges of a graph."""

    def __init__(self, budget: Budget, wants: list[tuple[LiveFlow, int]]) -> None:
        self._budget = budget
        self._wants = {flow: amount for flow, amount in wants if flow.paths[0]}
        self._load: defaultdict[int, int] = defaultdict(int)
        self._chosen: dict[LiveFlow, int] = {}
        self._tries = 0

    def choose(self) -> dict[LiveFlow, int]:
        """A path for each flow that leaves its switch: the roomiest, if it fits nowhere."""
        largest_first = sorted(self._wants, key=self._wants.__getitem__, reverse=True)
        settled_first = sorted(largest_first, key=lambda flow: flow.open_until is None)
        for flow in settled_first:
            if self._fits(flow, flow.path):
                self._put(flow, flow.path)
        for flow in settled_first:
            self._tries = 0
            if flow not in self._chosen and not self._seat(flow, frozenset()):
                self._put(flow, max(range(len(flow.paths)), key=partial(self._room, flow)))
        return self._chosen

    def _seat(self, flow: LiveFlow, pinned: frozenset[LiveFlow]) -> bool:
        for path in range(len(flow.paths)):
            if self._fits(flow, path):
                self._put(flow, path)
                return True
        return len(pinned) < MAX_DISPLACEMENTS and any(
            self._displace(flow, path, pinned | {flow}) for path in range(len(flow.paths))
        )

    def _displace(self, flow: LiveFlow, path: int, pinned: frozenset[LiveFlow]) -> bool:
        self._tries += 1
        if self._tries > MAX_TRIES:
            return False
        before = dict(self._chosen), self._load.copy()
        links = set(flow.paths[path])
        in_the_way = [
            other
            for other, taken in self._chosen.items()
            if other not in pinned and not links.isdisjoint(other.paths[taken])
        ]
        for other in in_the_way:
            self._lift(other)
        if self._fits(flow, path):
            self._put(flow, path)
            if all(self._reseat(other, before[0][other], pinned) for other in in_the_way):
                return True
        self._chosen, self._load = before
        return False

    def _reseat(self, flow: LiveFlow, path: int, pinned: frozenset[LiveFlow]) -> bool:
        if self._fits(flow, path):
            self._put(flow, path)
            return True
        return self._seat(flow, pinned)

    def _room(self, flow: LiveFlow, path: int) -> int:
        spare = self._budget.spare
        return min(spare[link] - self._load[link] for link in links_of(flow, path, self._budget))

    def _fits(self, flow: LiveFlow, path: int) -> bool:
        links = links_of(flow, path, self._budget)
        most = min(self._wants[flow], *map(self._budget.capacity.item, links))
        return self._room(flow, path) >= most * (1 - TOLERATED_LOSS)

    def _put(self, flow: LiveFlow, path: int) -> None:
        self._chosen[flow] = path
        for link in links_of(flow, path, self._budget):
            self._load[link] += self._wants[flow]

    def _lift(self, flow: LiveFlow) -> None:
        for link in links_of(flow, self._chosen.pop(flow), self._budget):
            self._load[link] -= self._wants[flow]
