"""Which flows must be allocated together.

Flows that share a resource or a group, directly or through other flows, are one *component*. An
event changes the rates in one component only, so its cost does not depend on the whole fabric.
"""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from flowround_controller.engine.flows.model import Flow
from flowround_scheduler.model import IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.policy import Policy


@dataclass(eq=False, slots=True)
class Component:
    """It may outlast the flow that tied its parts together, which does no harm.

    Attributes:
        rows: Each flow's row in the table, oldest flow first.
        ties: How many of the flows have each resource or group.
        policy: Its own instance of the policy, which keeps state about these flows.
        decided: The last backlog and its amounts, until the policy is asked how long they hold.
        holds_until: The round in which the policy must be asked again.
        rested_at: The soonest time for the next allocation.
    """

    rows: dict[Flow, int] = field(default_factory=dict)
    ties: dict[Hashable, int] = field(default_factory=dict)
    policy: Policy | None = None
    decided: tuple[Backlog, IntArray] | None = None
    holds_until: int = 0
    rested_at: float = 0.0


class Components:
    """`by_tie` finds the component that has a resource or a group."""

    def __init__(self) -> None:
        self.all: dict[Component, None] = {}
        self.by_tie: dict[Hashable, Component] = {}
        # Emptied components are used again, since a policy can be slow to make.
        self._spare: list[Component] = []

    def of(self, flow: Flow) -> Component:
        return self.by_tie[flow.placement.resources[0]]

    def join(self, flow: Flow, row: int) -> Component:
        ties = _ties_of(flow)
        met = {self.by_tie[tie]: None for tie in ties if tie in self.by_tie}
        if met:
            component = max(met, key=lambda each: len(each.rows))
            del met[component]
        else:
            component = self._spare.pop() if self._spare else Component()
            self.all[component] = None
        is_newest = not component.rows or next(reversed(component.rows)).key < flow.key
        for other in met:
            component.rows |= other.rows
            component.ties |= other.ties
            self.by_tie |= dict.fromkeys(other.ties, component)
            self._retire(other)
        for tie in ties:
            component.ties[tie], self.by_tie[tie] = component.ties.get(tie, 0) + 1, component
        component.rows[flow] = row
        if met or not is_newest:
            component.rows = dict(sorted(component.rows.items(), key=lambda item: item[0].key))
        return component

    def leave(self, flow: Flow) -> Component:
        component = self.of(flow)
        del component.rows[flow]
        for tie in _ties_of(flow):
            component.ties[tie] -= 1
            if not component.ties[tie]:
                del component.ties[tie], self.by_tie[tie]
        if not component.rows:
            self._retire(component)
        return component

    def forget_policies(self) -> None:
        for component in (*self.all, *self._spare):
            component.policy = component.decided = None

    def _retire(self, component: Component) -> None:
        del self.all[component]
        component.rows, component.ties, component.decided, component.rested_at = {}, {}, None, 0.0
        self._spare.append(component)


def _ties_of(flow: Flow) -> Iterable[Hashable]:
    placement = flow.placement
    if flow.group is None and not placement.links[0]:
        return placement.resources
    return {*placement.resources, *itertools.chain(*placement.links), flow.group} - {None}
