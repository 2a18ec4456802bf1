"""Passes a port from one flow to the next with no gap, and no more overlap than TCP's ramp."""

import math
from collections import defaultdict

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.capacity import Capacities


def lead_time_s(flow: Flow) -> float:
    """How long the flow needs to hear of a rate, and reach it."""
    shortest_s, longest_s = tuning.RAMP_LIMITS_S
    ramp_s = flow.placement.full_rate * tuning.RAMP_S_PER_RATE
    return flow.distance_s + min(max(shortest_s, ramp_s), longest_s)


class Handover:
    """Keeps a flow's new pace back until its lead time before its ports are free."""

    def __init__(self, capacities: Capacities) -> None:
        self._capacities = capacities
        self._busy_until: defaultdict[int, float] = defaultdict(float)
        self._starting: dict[Flow, float] = {}
        # At each resource, the flows that need more notice than any flow gives of its end.
        self._far: defaultdict[int, dict[Flow, None]] = defaultdict(dict)
        # And the flows that may send, each with what it had sent when it started.
        self._running: defaultdict[int, dict[Flow, float]] = defaultdict(dict)
        self._warned: dict[Flow, None] = {}

    @property
    def due_at(self) -> float:
        return min(self._starting.values(), default=math.inf)

    def note_arrival(self, flow: Flow) -> None:
        if 2 * flow.distance_s > wire.FINISH_AHEAD_S:
            for resource in flow.placement.resources:
                self._far[resource][flow] = None
                self._warned |= dict.fromkeys(self._running[resource])

    def note_departure(self, flow: Flow) -> None:
        self._starting.pop(flow, None)
        self._warned.pop(flow, None)
        for resource in flow.placement.resources:
            self._far[resource].pop(flow, None)
            self._running[resource].pop(flow, None)

    def note_last_bytes(self, flow: Flow, unsent: int, now: float) -> float:
        """Returns when they should have left the flow's host."""
        longest_s = tuning.LONGEST_DRAIN_S + flow.lead_s + flow.distance_s
        for resource in flow.placement.resources:
            rate = self._capacities.rates[resource]
            # A flow that reached full speed sooner than we allow for has left a queue.
            since_start = flow.size - self._running[resource].get(flow, flow.sent)
            queued_until = self._busy_until[resource] + since_start / rate
            sent_at = now - flow.distance_s + unsent / rate
            self._busy_until[resource] = min(max(sent_at, queued_until), now + longest_s)
        return now + max(0.0, min(unsent / flow.pace, longest_s) - flow.distance_s)

    def due(self, changed: list[Flow], now: float) -> list[Flow]:
        """Takes the flows whose pace has changed, and returns those that must hear of it now."""
        busy_until, running = self._busy_until, self._running
        for flow in changed:
            free_at = now
            for resource in flow.placement.resources:
                if flow.pace:
                    running[resource].setdefault(flow, flow.sent)
                    if busy_until[resource] > free_at:
                        free_at = busy_until[resource]
                else:
                    running[resource].pop(flow, None)
            self._starting[flow] = now if free_at == now else free_at - lead_time_s(flow)
        for flow in self._warned:
            if self._notice_s(flow) > flow.lead_s:
                self._starting.setdefault(flow, now)
        self._warned.clear()
        due = [flow for flow, at in self._starting.items() if at <= now + tuning.EARLY_S]
        for flow in due:
            del self._starting[flow]
            flow.lead_s = self._notice_s(flow) if flow.pace else 0.0
        return due

    def _notice_s(self, flow: Flow) -> float:
        """How much sooner the flow must say that it ends, for the others at its ports."""
        notice_s = 0.0
        for resource in flow.placement.resources:
            for other in self._far[resource]:
                if other is not flow and other.distance_s > notice_s:
                    notice_s = other.distance_s
        return notice_s
