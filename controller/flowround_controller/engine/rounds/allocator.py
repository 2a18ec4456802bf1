"""Gives each flow its rate. Nothing else changes one.

The algorithm
-------------

1. *Each flow has a demand:* the rate that it looks able to use (`demand.py`). A new flow demands
   its whole port. Where flow after flow turns out to be slow, the untried ones demand half as much
   each time, so that many are tried at once.
2. *Floors are served first* (`floors.py`), so that no flow is starved.
3. *The policy allocates the rest* in its own order, until the ports are full. It is
   work-conserving: a flow is held back only while better ones fill a port that they share.
4. *A rate becomes a pace.* A flow whose demand was met may send at its full rate, so that it can
   show that it has become faster. Any other is paced at what it got.
5. *A port passes on early.* A flow says that it has finished a little before its last bytes leave.
   The next flow is told to start just as long before then as it needs to reach full speed.

A component (`components.py`) is allocated again when a flow joins or leaves it, when a demand or a
floor changes, when a plan comes, and when the policy says that its last answer has run out. A
flow's progress follows from its rate and the time, so only flows whose rate changes are touched.

The allocator never asks who holds a flow. It hands out the flows whose pace has changed.
"""

import math

import numpy as np

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_controller.engine.rounds.components import Component, Components
from flowround_controller.engine.rounds.demand import Demand, Reading, next_demand
from flowround_controller.engine.rounds.floors import Floors
from flowround_controller.engine.rounds.handover import Handover
from flowround_controller.engine.rounds.path_choice import PathChooser
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.rounds.table import FlowTable, State
from flowround_controller.engine.rounds.usage import Usage
from flowround_scheduler.model import FloatArray, IntArray


class Allocator:
    """The owner tells it of each event, and calls `allocate` afterwards and again at `due_at`.

    `running` has the flows that have a rate. Of all the `granted_bytes`, `planned_bytes` went to
    flows that the LP placed. `this_round` has each flow's bytes, while rounds are traced.
    """

    def __init__(self, planning: Planning, capacities: Capacities, clock: RoundClock) -> None:
        self.planning = planning
        self.granted_bytes = self.planned_bytes = 0.0
        self.this_round: dict[Flow, float] | None = None
        self.running: dict[Flow, None] = {}
        self._capacities, self._clock = capacities, clock
        self._table = FlowTable(capacities, clock)
        self._floors = Floors(self._table, clock.round_s)
        self._components, self._handover = Components(), Handover(capacities)
        # The components to allocate again, and since when a flow has come or gone there.
        self._stale: dict[Component, float] = {}
        self._changed: dict[Flow, None] = {}
        self.usage = Usage(capacities)
        # For each resource, how many flows in a row have proved slow there.
        self._slow_in_a_row: dict[int, int] = {}

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._table.rows

    def is_alone(self, flow: Flow) -> bool:
        """Whether no other flow wants any of its ports."""
        ties = self._components.of(flow).ties
        return all(ties[resource] == 1 for resource in flow.placement.resources)

    @property
    def is_busy(self) -> bool:
        return bool(self._table.rows) or self._floors.has_work

    @property
    def due_at(self) -> float:
        """When a pace must next change, if no event and no new round comes first."""
        return min((self._handover.due_at, *(component.rested_at for component in self._stale)))

    def has_time_for(self, flow: Flow) -> bool:
        """False if the backlog at its ports is so long that the flow would end between two
        allocations. It then does better as plain TCP, and the backlog stops growing."""
        components = map(self._components.by_tie.get, flow.placement.resources)
        rest_s = tuning.REST_S_PER_FLOW * max(len(each.rows) if each else 0 for each in components)
        return rest_s <= max(tuning.SMALL_FLOW_S, flow.size / flow.placement.full_rate)

    # Events

    def add(self, flow: Flow, now: float) -> None:
        flow.counted_at, flow.used = now, 0.0
        row = self._table.add(flow)
        self._changed[flow] = None
        self._note_change(self._components.join(flow, row), now)
        self._floors.note_arrival(row)
        self._handover.note_arrival(flow)
        self.usage.note_burst(flow, min(flow.size, wire.UNSCHEDULED_BYTES), now)

    def remove(self, flow: Flow, now: float, *, ended: bool = True) -> None:
        """The flow needs no more rates. One that has not `ended` may be added again."""
        if flow in self:
            self.count(flow, now)
            self.usage.note_rate(flow, 0.0)
            flow.rate = flow.pace = flow.floor = 0.0
            self._note_change(self._components.leave(flow), now)
            self._floors.note_departure(self._table.remove(flow), ended=ended)
            self._handover.note_departure(flow)
            self.running.pop(flow, None)
            self._changed.pop(flow, None)
            for resource in flow.placement.resources if self._slow_in_a_row else ():
                if resource not in self._components.by_tie:
                    self._slow_in_a_row.pop(resource, None)

    def finish(self, flow: Flow, unsent: int, now: float) -> float:
        """The flow keeps its ports for its `unsent` bytes. Returns when they should have left."""
        through_at = self._handover.note_last_bytes(flow, unsent, now) if flow.rate else now
        self.remove(flow, now)
        return through_at

    def update(self, flow: Flow, *, matters: bool) -> None:
        """The owner has changed the flow's sizes or progress, and it `matters` to the order."""
        if flow in self:
            self._table.write(flow)
            if matters:
                self._note_change(self._components.of(flow))

    def resize(self, flow: Flow, before: int | None, after: int | None) -> None:
        """An estimate of what the flow has left has changed. Only a large change matters."""
        is_close = before and after and 1 / tuning.GROWTH < after / before < tuning.GROWTH
        self.update(flow, matters=before != after and not is_close)

    def measure(self, flow: Flow, reading: Reading, now: float) -> None:
        """Step 1: takes a report of how fast the flow goes."""
        self.usage.note_rate(flow, reading.rate)
        if not reading.allowed:
            return  # What leaks through a thin hold says nothing of demand.
        resources, slow = flow.placement.resources, self._slow_in_a_row
        port_is_full = self.usage.any_is_full(flow, now)
        before, patient = flow.demand.share, slow.keys().isdisjoint(resources)
        full_rate = flow.placement.full_rate
        flow.demand = next_demand(
            flow.demand, reading, full_rate, port_is_full=port_is_full, patient=patient
        )
        for resource in resources:
            if port_is_full and not flow.demand.wasted_s:
                slow.pop(resource, None)
            elif 2 * flow.demand.share < before:
                slow[resource] = slow.get(resource, 0) + 1
        least_change = tuning.SAME_RATE_WITHIN * max(before, 1 - wire.FULL_SHARE)
        self.update(flow, matters=abs(flow.demand.share - before) >= least_change)

    def adopt(self, plan: object, asked_at: float) -> None:
        if (component := self.planning.adopt(plan, asked_at)) is not None:
            self._note_change(component)

    def follow_capacities(self) -> None:
        for component in self._components.all:
            self._note_change(component)

    def start_afresh(self, planning: Planning) -> None:
        """Takes another policy, or rounds of another length. It must have no flows."""
        self.planning, self._floors = planning, Floors(self._table, self._clock.round_s)
        self._components.forget_policies()

    # Time

    def count(self, flow: Flow, now: float) -> None:
        """Brings the flow's totals up to `now`. Its row needs no change, since it agrees."""
        span_s, flow.counted_at = now - flow.counted_at, now
        if flow.pace:
            amount = flow.rate * span_s
            flow.sent += amount
            flow.granted += flow.pace * span_s
            flow.running_s += span_s
            self.granted_bytes += amount
            self.planned_bytes += amount if flow.planned else 0.0
            if self.this_round is not None:
                self.this_round[flow] = self.this_round.get(flow, 0.0) + amount

    def begin_round(self) -> None:
        round_number, slices = self._clock.round, self._capacities.slices
        for component in self._components.all:
            if component not in self._stale and self.planning.has_run_out(
                component, round_number, slices
            ):
                self._note_change(component)

    def review(self, now: float) -> None:
        """Finds the flows that have fallen silent, and step 2."""
        for flow in self.running:
            silent_s = flow.running_s + now - flow.counted_at - flow.report.running_s
            if flow.demand.share and silent_s > tuning.SILENT_S + 2 * flow.distance_s:
                self.count(flow, now)
                flow.sent = flow.report.delivered
                self.measure(flow, Reading(0.0, silent_s, flow.placement.full_rate), now)
        for flow, floor in self._floors.review(now):
            flow.floor = floor
            self.update(flow, matters=True)

    def allocate(self, now: float) -> list[Flow]:
        """Allocates each component in which something has changed. Returns the flows whose holders
        must now be told their pace."""
        for component in [each for each in self._stale if each.rested_at <= now + tuning.EARLY_S]:
            lag_s = now - self._stale.pop(component)
            if component.rows:
                self._allocate(component, lag_s, now)
                component.rested_at = now + tuning.REST_S_PER_FLOW * len(component.rows)
        changed, self._changed = self._changed, {}
        if self._stale:
            # A new flow has no answer before its component has been allocated.
            self._changed = {f: None for f in changed if self._components.of(f) in self._stale}
        return self._handover.due([flow for flow in changed if flow not in self._changed], now)

    def _note_change(self, component: Component, since: float = math.inf) -> None:
        self._stale[component] = min(since, self._stale.get(component, since))

    def _allocate(self, component: Component, lag_s: float, now: float) -> None:
        """Steps 3 and 4."""
        table, slice_s = self._table, self._capacities.slice_s
        rows = np.fromiter(component.rows.values(), np.int64, len(component.rows))
        state = table.state(rows)
        demand = self._demands(rows, state, lag_s)
        backlog = table.for_policy(rows, state, demand, now)
        amounts, planned = self.planning.allocate(component, backlog, state.floor * slice_s)
        rates = amounts / slice_s
        if self._capacities.has_links:
            self._choose_paths(rows, rates)
        is_met = rates >= (1 - tuning.SAME_RATE_WITHIN) * demand
        paces = np.where(is_met, state.full_rate, rates)
        touched = (rates != state.rate) | (paces > state.pace) | (planned != state.planned)
        touched |= ~is_met & (state.pace == state.full_rate)
        for place in touched.nonzero()[0].tolist():
            flow = table.flows[rows.item(place)]
            self.count(flow, now)
            flow.rate, flow.planned = rates.item(place), planned.item(place)
            if flow.rate and not flow.tried:
                flow.tried = True
                flow.demand = Demand(demand.item(place) / flow.placement.full_rate)
            self._set_pace(flow, paces.item(place), now)
            table.write(flow)

    def _demands(self, rows: IntArray, state: State, lag_s: float) -> FloatArray:
        """Step 1, for the flows that have not been tried."""
        demand, slow = state.demand, self._slow_in_a_row
        if slow and max(slow.values()) > 1:
            in_a_row = np.ones(len(self._capacities.rates))
            in_a_row[list(slow)] = list(slow.values())
            halvings = in_a_row[self._table.ports(rows)].max(axis=1) - 1
            demand = demand / 2 ** np.minimum(halvings * (1 - state.tried), tuning.MAX_HALVINGS)
        if lag_s > tuning.EARLY_S:
            # A flow that is shorter than our own delay would leave its ports idle for the rest.
            enough = np.minimum(demand, state.expected_size / lag_s)
            demand = np.where(state.expected_size * (1 - state.tried), enough, demand)
        return demand

    def _choose_paths(self, rows: IntArray, rates: FloatArray) -> None:
        """Gives each flow that has a rate one path, and cuts the rate to what fits there."""
        places = {self._table.flows[rows.item(place)]: place for place in rates.nonzero()[0]}
        wants = {flow: rates.item(at) for flow, at in places.items() if flow.placement.paths[0]}
        room = dict(enumerate(self._capacities.rates))
        for flow, path in PathChooser(self._capacities.rates, wants).choose().items():
            links = flow.placement.links[path]
            rates[places[flow]] = rate = min(wants[flow], *(room[link] for link in links))
            for link in links:
                room[link] -= rate
            if path != flow.path:
                flow.preferred_path, self._changed[flow] = flow.placement.paths[path], None

    def _set_pace(self, flow: Flow, pace: float, now: float) -> None:
        if self._capacities.shares:
            pace = min(pace, *(self._capacities.rates[each] for each in flow.placement.resources))
        if not math.isclose(pace, flow.pace, rel_tol=tuning.SAME_RATE_WITHIN):
            flow.pace, self._changed[flow] = pace, None
            if pace < flow.used:
                self.usage.note_slowdown(flow, now)
        if pace:
            self.running[flow] = None
        else:
            self.running.pop(flow, None)
