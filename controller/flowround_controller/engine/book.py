"""The live flows, with their numbers kept in one array so that a backlog is a single gather."""

import math

import numpy as np

from flowround.wire import REPORT_INTERVAL_S
from flowround_controller.engine.budget import SEGMENT_BYTES, Budget
from flowround_controller.engine.clock import RoundClock
from flowround_controller.engine.flows import LiveFlow, Standing
from flowround_scheduler.model import NO_DEADLINE
from flowround_scheduler.online.backlog import NO_LINK, Backlog

MAX_STAGES = 4
KEY, SRC, DST, REMAINING, LIMIT, RELEASE, DEADLINE, STAGES = range(8)
# A report is an interval old when the next replaces it. The rest is for the path and its queues.
REPORT_LAG_S = 2.5 * REPORT_INTERVAL_S
# A receiver may sit on its acknowledgement of the last segments.
DELAYED_ACK_BYTES = 4 * SEGMENT_BYTES


class FlowBook:
    def __init__(self, clock: RoundClock, budget: Budget) -> None:
        self.flows: dict[int, LiveFlow] = {}
        self.leftovers_only: dict[int, LiveFlow] = {}
        self.has_stages = False
        self._clock = clock
        self._budget = budget
        self._columns = np.zeros((STAGES + MAX_STAGES, 64), dtype=np.int64)
        self._free = list(range(64))

    def add(self, flow: LiveFlow) -> None:
        if not self._free:
            size = self._columns.shape[1]
            self._columns = np.hstack([self._columns, np.zeros_like(self._columns)])
            self._free = list(range(size, 2 * size))
        flow.slot = self._free.pop()
        self.flows[flow.key] = flow
        self._columns[KEY, flow.slot] = flow.key
        self._columns[RELEASE, flow.slot] = self._clock.round

    def remove(self, flow: LiveFlow) -> None:
        if self.flows.pop(flow.key, None) is not None:
            self.leftovers_only.pop(flow.key, None)
            self._columns[REMAINING, flow.slot] = 0
            self._free.append(flow.slot)

    def place(self, flow: LiveFlow) -> None:
        """Takes up the flow's sides and deadline."""
        column = self._columns[:, flow.slot]
        column[SRC], column[DST], *stages = flow.sides
        column[STAGES:] = stages + [NO_LINK] * (MAX_STAGES - len(stages))
        due_at = flow.deadline_at
        column[DEADLINE] = NO_DEADLINE if due_at is None else self._clock.last_round_by(due_at)
        self.update(flow)

    def update(self, flow: LiveFlow) -> None:
        """Takes up the flow's counts and standing."""
        self._columns[REMAINING, flow.slot] = flow.remaining
        if flow.leftovers_only:
            self.leftovers_only[flow.key] = flow
            self._columns[LIMIT, flow.slot] = 0
        else:
            self.leftovers_only.pop(flow.key, None)
            self._columns[LIMIT, flow.slot] = self.claim(flow)

    def claim(self, flow: LiveFlow) -> int:
        """What the policy may set aside for the flow.

        A flow that moves briskly and is still behind has met a queue. Handing its turn to the next
        flow would keep that queue full, and reward a sender that filled it by ignoring its grants.
        """
        brisk = self._clock.ends_at - self._clock.round_s < flow.keeping_up_until
        if brisk and flow.patience_s > 0 and flow.standing is Standing.GOOD:
            return flow.remaining
        return self.limit(flow)

    def limit(self, flow: LiveFlow) -> int:
        """Grants run only a window ahead of the reports, so a stalled flow soon frees its ports."""
        if flow.sender is None:
            return flow.pace
        if flow.standing is Standing.OVERRUNNING:
            return 0
        rounds = 2 + REPORT_LAG_S / self._clock.round_s
        window = math.ceil(flow.round_bytes * rounds) + DELAYED_ACK_BYTES
        return max(0, min(flow.size, flow.delivered + window) - flow.granted)

    def backlog(self) -> Backlog:
        slots = np.flatnonzero(self._columns[REMAINING])
        columns = self._columns.take(slots[np.argsort(self._columns[KEY, slots])], axis=1)
        return Backlog(
            round=self._clock.round,
            key=columns[KEY],
            src=columns[SRC],
            dst=columns[DST],
            links=columns[STAGES : None if self.has_stages else STAGES].T,
            remaining=columns[REMAINING],
            limit=columns[LIMIT],
            release=columns[RELEASE],
            deadline=columns[DEADLINE],
            capacity=self._budget.capacity,
            room=self._budget.room,
        )
