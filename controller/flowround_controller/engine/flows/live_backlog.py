"""The live flows: where each is in the fabric, and the backlog that they make for a policy.

Their numbers are kept in one array, so that a backlog is a single gather.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from flowround_controller.engine.effects import (
    EndedFlow,
    Outcome,
    RefusedError,
    UnknownHostError,
)
from flowround_controller.engine.flows.model import Change, Flow, ObservedFlow, Placement, State
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import PortRef
from flowround_scheduler.model import NO_DEADLINE
from flowround_scheduler.online.backlog import NO_LINK, Backlog

KEY, SRC, DST, REMAINING, USABLE, RELEASE, DEADLINE, GROUP, BUNDLES = range(9)
# On a longer route, each link still counts when paths are chosen.
MAX_BUNDLES = 4
MAX_PLACEMENTS = 65_536


class LiveFlows:
    """`ended` collects until the engine hands it out. `changed` says that turns may be wrong."""

    def __init__(self, pipeline: Pipeline, capacities: Capacities, clock: RoundClock) -> None:
        self.keys: Iterator[int] = itertools.count(1)
        self.by_key: dict[int, Flow] = {}
        self.by_connection: dict[Connection, Flow] = {}
        self.groups: dict[str, dict[int, Flow]] = {}
        self.leftovers_only: dict[int, Flow] = {}
        self.ended: list[EndedFlow] = []
        self.changed = False
        self._pipeline, self._capacities, self._clock = pipeline, capacities, clock
        self._placements: dict[tuple[PortRef, PortRef], Placement] = {}
        self._columns = np.zeros((BUNDLES + MAX_BUNDLES, 64), dtype=np.int64)
        self._slots: dict[int, int] = {}
        self._free = list(range(64))

    def locate(self, src_name: str, dst_name: str) -> Placement:
        return self.place(self._port_of(src_name), self._port_of(dst_name))

    def place(self, src: PortRef, dst: PortRef) -> Placement:
        if (placement := self._placements.get((src, dst))) is None:
            if len(self._placements) >= MAX_PLACEMENTS:
                self._placements.clear()
            placement = self._placements[src, dst] = self._route(src, dst)
        return placement

    def add(self, flow: Flow) -> None:
        if not self._free:
            size = self._columns.shape[1]
            self._columns = np.hstack([self._columns, np.zeros_like(self._columns)])
            self._free = list(range(size, 2 * size))
        self._slots[flow.key] = slot = self._free.pop()
        self.by_key[flow.key] = flow
        if flow.connection is not None:
            self.by_connection[flow.connection] = flow
        # A group's number is the key of its first flow, so no flow outside it has that number.
        group = flow.key
        if flow.group is not None:
            members = self.groups.setdefault(flow.group, {})
            if members:
                group = self._columns.item(GROUP, self._slots[next(iter(members))])
            members[flow.key] = flow
        column = self._columns[:, slot]
        column[KEY], column[RELEASE], column[GROUP] = flow.key, self._clock.round, group
        self._write_placement(flow)

    def update(self, flow: Flow) -> None:
        """Takes up the flow's progress and conduct."""
        if (slot := self._slots.get(flow.key)) is None:
            return
        self._columns[REMAINING, slot] = flow.remaining
        if flow.leftovers_only:
            self.leftovers_only.setdefault(flow.key, flow)
            self._columns[USABLE, slot] = 0
        else:
            self.leftovers_only.pop(flow.key, None)
            self._columns[USABLE, slot] = math.ceil(flow.usable_rate * self._capacities.slice_s)

    def change(self, flow: Flow, change: Change) -> bool:
        """Changes the flow's state from outside its turns, and returns whether that was news."""
        if not flow.change(change):
            return False
        self.changed = True
        self.update(flow)
        return True

    def end(
        self, flow: Flow, outcome: Outcome, ended_at: float, *, keeps_its_turn: bool = False
    ) -> None:
        """While a flow `keeps_its_turn` for its last bytes, no other turn need change."""
        if not flow.change(Change.ENDS):
            return
        self.changed |= not keeps_its_turn
        slot = self._slots.pop(flow.key)
        self._free.append(slot)
        del self.by_key[flow.key]
        self.leftovers_only.pop(flow.key, None)
        if flow.connection is not None:
            del self.by_connection[flow.connection]
        if flow.group is not None:
            del self.groups[flow.group][flow.key]
            if not self.groups[flow.group]:
                del self.groups[flow.group]
        self.record(flow, outcome, ended_at)

    def record(self, flow: Flow, outcome: Outcome, ended_at: float) -> None:
        if flow.size:
            self.ended.append(
                EndedFlow(
                    flow.key,
                    flow.label,
                    *flow.placement.labels,
                    flow.size,
                    flow.began_at,
                    ended_at,
                    flow.deadline_at,
                    outcome,
                    isinstance(flow, ObservedFlow),
                    flow.group,
                )
            )

    def relocate(self, *, ports_changed: bool) -> tuple[list[Flow], list[Flow]]:
        """Follows a change of ports, links or hosts. Returns the flows that have a new placement,
        and those with a port that is gone, which the caller must end."""
        if ports_changed:
            self._placements.clear()
        port_of, ports = self._pipeline.port_of, self._pipeline.network.ports
        moved, stranded = [], []
        for flow in self.by_key.values():
            src = port_of(flow.src_name) or flow.placement.src
            dst = port_of(flow.dst_name) or flow.placement.dst
            if src not in ports or dst not in ports:
                stranded.append(flow)
            elif (placement := self.place(src, dst)) is not flow.placement:
                flow.placement = placement
                self._write_placement(flow)
                moved.append(flow)
        return moved, stranded

    def backlog(self, taken: dict[int, float]) -> Backlog:
        """The flows that want a turn.

        The backlog's room is one thin slice of a round, less the rates that are `taken` already.
        What a policy gives out of it is therefore a rate: who sends at this moment, and not who
        sends at some time in the round.
        """
        # Keys ascend, so the flows were added in their order.
        columns = self._columns.take(list(self._slots.values()), axis=1)
        if np.count_nonzero(columns[REMAINING]) < len(self._slots):
            columns = columns.compress(columns[REMAINING] > 0, axis=1)
        capacity, slices = self._capacities.per_round, self._capacities.slices
        room = capacity // slices
        for resource, rate in taken.items():
            left = 1 - rate / self._capacities.rates[resource]
            room[resource] = max(0, int(room.item(resource) * left))
        limit = columns[USABLE]
        return Backlog(
            round=self._clock.round,
            key=columns[KEY],
            src=columns[SRC],
            dst=columns[DST],
            links=columns[BUNDLES : None if self._pipeline.network.has_links else BUNDLES].T,
            remaining=np.maximum(columns[REMAINING], limit),
            limit=limit,
            release=columns[RELEASE],
            deadline=columns[DEADLINE],
            capacity=capacity,
            room=room,
            group=columns[GROUP] if self.groups else None,
        )

    def _port_of(self, name: str) -> PortRef:
        port = self._pipeline.port_of(name)
        if port is None:
            raise UnknownHostError(name)
        if port not in self._pipeline.network.ports:
            cure = "list that port in the fabric file"
            raise RefusedError(404, f"{name} is on {port}, which has no capacity: {cure}")
        return port

    def _route(self, src: PortRef, dst: PortRef) -> Placement:
        capacities, route = self._capacities, self._pipeline.routes.route(src.switch, dst)
        paths = route.paths or ((),)
        bundles = map(capacities.bundle, route.stages[:MAX_BUNDLES])
        resources = (capacities.ingress(src), capacities.egress(dst), *bundles)
        return Placement(
            src,
            dst,
            (self._pipeline.network.label(src), self._pipeline.network.label(dst)),
            resources,
            (capacities.ingress(dst), capacities.egress(src)),
            paths,
            tuple(tuple(map(capacities.egress, path)) for path in paths),
            min(capacities.rates[resource] for resource in resources),
        )

    def _write_placement(self, flow: Flow) -> None:
        assert flow.state is not State.ENDED
        column = self._columns[:, self._slots[flow.key]]
        column[SRC], column[DST], *bundles = flow.placement.resources
        column[BUNDLES:] = bundles + [NO_LINK] * (MAX_BUNDLES - len(bundles))
        due_at = flow.deadline_at
        column[DEADLINE] = NO_DEADLINE if due_at is None else self._clock.last_round_by(due_at)
        self.changed = True
        self.update(flow)
