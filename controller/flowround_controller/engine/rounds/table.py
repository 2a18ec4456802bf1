"""The allocated flows' numbers as arrays, so that a backlog of any size takes a single gather."""

import math
from typing import NamedTuple

import numpy as np

from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_scheduler.model import NO_DEADLINE, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog
from flowround_scheduler.online.estimates import UNKNOWN_SIZE

KEY, RELEASE, DEADLINE, GROUP, SRC, DST, INNER = range(7)


class State(NamedTuple):
    """The fields of `Flow` for some of the flows. A flow with no expected size has 0."""

    expected_size: FloatArray
    sent: FloatArray
    counted_at: FloatArray
    rate: FloatArray
    pace: FloatArray
    demand: FloatArray
    floor: FloatArray
    full_rate: FloatArray
    tried: FloatArray
    planned: FloatArray
    weight: FloatArray
    buffered: FloatArray


class FlowTable:
    """`rows` has each flow's row, and `flows` each row's flow."""

    def __init__(self, capacities: Capacities, clock: RoundClock) -> None:
        self.rows: dict[Flow, int] = {}
        self.flows: dict[int, Flow] = {}
        self._capacities, self._clock = capacities, clock
        self._fixed = np.zeros((0, INNER + tuning.MAX_INNER_RESOURCES), dtype=np.int64)
        self._state = np.zeros((0, len(State._fields)))
        self._free: list[int] = []
        self._columns = INNER
        # Each group's number and its count of flows.
        self._groups: dict[str, tuple[int, int]] = {}

    def add(self, flow: Flow) -> int:
        if not self._free:
            size = len(self._state)
            self._fixed = np.resize(self._fixed, (2 * size + 64, self._fixed.shape[1]))
            self._state = np.resize(self._state, (2 * size + 64, self._state.shape[1]))
            self._free = list(range(size, len(self._state)))
        self.rows[flow] = row = self._free.pop()
        self.flows[row], round_s, resources = flow, self._clock.round_s, flow.placement.resources
        deadline = NO_DEADLINE
        if flow.deadline_at is not None:
            deadline = math.floor(flow.deadline_at / round_s) - 1
        # A group's number is the key of its first flow, so no flow outside it has that number.
        group = flow.key
        if flow.group is not None:
            group, count = self._groups.get(flow.group, (flow.key, 0))
            self._groups[flow.group] = group, count + 1
        self._columns = max(self._columns, SRC + len(resources))
        unused = (NO_LINK,) * (2 + tuning.MAX_INNER_RESOURCES - len(resources))
        release = int(flow.began_at / round_s)
        self._fixed[row] = flow.key, release, deadline, group, *resources, *unused
        self.write(flow)
        return row

    def write(self, flow: Flow) -> None:
        full_rate = flow.placement.full_rate
        self._state[self.rows[flow]] = (
            flow.expected_size or 0,
            flow.sent,
            flow.counted_at,
            flow.rate,
            flow.pace,
            # With the least that is above 0, an idle flow still learns whether it may send.
            max(1.0, flow.demand.share * full_rate),
            flow.floor,
            full_rate,
            flow.tried,
            flow.planned,
            flow.weight or 1.0,
            flow.buffered,
        )

    def remove(self, flow: Flow) -> int:
        """Returns the flow's row, which can still be read until it is given to `release`."""
        if flow.group is not None:
            group, count = self._groups.pop(flow.group)
            if count > 1:
                self._groups[flow.group] = group, count - 1
        del self.flows[row := self.rows.pop(flow)]
        return row

    def release(self, rows: list[int]) -> None:
        self._free += rows

    def oldest_first(self, rows: list[int]) -> IntArray:
        places = np.array(rows, dtype=np.int64)
        ordered: IntArray = places[self._fixed[places, KEY].argsort()]
        return ordered

    def ports(self, rows: IntArray) -> IntArray:
        """Each flow's ingress and egress."""
        return self._fixed[rows, SRC:INNER]

    def state(self, rows: IntArray) -> State:
        return State(*self._state.take(rows, axis=0).T)

    def for_policy(self, rows: IntArray, state: State, demand: FloatArray, now: float) -> Backlog:
        """The backlog's room is one thin slice of a round. What a policy gives out of it is
        therefore a rate: who sends at this moment, and not who sends at some time in the round.

        Flows of unknown size all look alike, so a policy serves them in their order of arrival.
        """
        size, sent = state.expected_size, state.sent + state.rate * (now - state.counted_at)
        if np.count_nonzero(size) < len(size):
            size, sent = np.where(size, size, self._unknown_sizes(rows)), sent * (size > 0)
        limit = np.ceil(demand * self._capacities.slice_s).astype(np.int64)
        # Only its sender knows when a flow is done, so it always has a slice left.
        remaining = np.maximum((size - sent).astype(np.int64), limit)
        return self._backlog(rows, state, remaining, sent, limit, self._capacities.per_slice)

    def _unknown_sizes(self, rows: IntArray) -> FloatArray | int:
        """A policy adds up a group's flows, so they share one size. An older group's is less."""
        if not self._groups:
            return UNKNOWN_SIZE
        groups = self._fixed[rows, GROUP]
        _, place, flows = np.unique(groups, return_inverse=True, return_counts=True)
        sizes: FloatArray = UNKNOWN_SIZE * (1 + place) / flows[place]
        return sizes

    def for_promise(self, rows: IntArray, state: State, now: float) -> Backlog:
        size, sent = state.expected_size, state.sent + state.rate * (now - state.counted_at)
        sent = np.where(size, np.minimum(sent, size - 1), sent)
        remaining = np.maximum(size - sent, 1).astype(np.int64)
        limit = np.ceil(state.demand * self._clock.round_s).astype(np.int64)
        return self._backlog(rows, state, remaining, sent, limit, self._capacities.per_round)

    def _backlog(
        self,
        rows: IntArray,
        state: State,
        remaining: IntArray,
        sent: FloatArray,
        limit: IntArray,
        room: IntArray,
    ) -> Backlog:
        fixed = self._fixed.take(rows, axis=0).T
        return Backlog(
            round=self._clock.round,
            key=fixed[KEY],
            src=fixed[SRC],
            dst=fixed[DST],
            links=fixed[INNER : self._columns].T,
            remaining=remaining,
            limit=limit,
            release=fixed[RELEASE],
            deadline=fixed[DEADLINE],
            capacity=self._capacities.per_round,
            room=room,
            group=fixed[GROUP] if self._groups else None,
            size=remaining + sent.astype(np.int64),
            weight=state.weight if np.count_nonzero(state.weight != 1) else None,
        )
