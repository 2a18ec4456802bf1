"""Batching, for the maximum response.

Promise, in `simulate`: a maximum response of at most twice the optimum, while no port carries more
than 2 (capacity + 2 d_max - 1) in a round. On a switch the overflow waits, and nothing is promised.
The result is Jahanjou, Rajaraman and Stalfa's (2020), and the method is reconstructed.

A guess at the optimum is raised only when a batch proves it too low. Flows gather for that many
rounds, and are then fitted into windows of that length, so at most two batches overlap.

A batch with a flow larger than a round, or too large for the LP, is instead drained in parts
before the next one starts. That takes at most twice the capacity, beside the batch before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from flowround_scheduler.matching import heaviest_matching
from flowround_scheduler.model import BoolArray, IntArray
from flowround_scheduler.online.backlog import (
    Backlog,
    full_rate,
    load_per_resource,
    look_up,
    select,
)
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER

MAX_COLUMNS = 20_000


@dataclass(frozen=True, eq=False)
class BatchRequest:
    """The flows of one batch, and the least guess to try."""

    flows: Backlog
    guess: int


@dataclass(frozen=True, eq=False)
class Timetable:
    """Each flow of a batch is sent whole in its `due` round, or in parts at `pace` a port."""

    key: IntArray
    due: IntArray
    pace: IntArray | None
    guess: int
    next_batch: int


class Batch:
    def __init__(self) -> None:
        self._key = self._due = np.empty(0, dtype=np.int64)
        self._last = Timetable(self._key, self._due, None, guess=1, next_batch=0)

    def allocate(self, backlog: Backlog) -> IntArray:
        return fill(backlog, np.argsort(self._due_rounds(backlog), kind="stable"))

    def allocate_with_headroom(self, backlog: Backlog) -> IntArray:
        amounts = np.where(self._due_rounds(backlog) <= backlog.round, backlog.limit, 0)
        draining = self._draining(backlog)
        if self._last.pace is not None and draining.any():
            flows = replace(select(backlog, draining), room=self._last.pace)
            spare = self._spare(flows, self._last.pace)
            needed = np.clip(flows.room - spare, 0, flows.room).astype(np.int64)
            seniority = np.arange(len(flows), 0, -1, dtype=np.float64)
            amounts[draining] = heaviest_matching(
                flows.src, flows.dst, flows.limit, seniority, flows.room, needed
            )
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        draining = self._draining(backlog)
        due = self._due_rounds(backlog)[~draining].min(initial=self._last.next_batch)
        rounds = int(due) - backlog.round
        if self._last.pace is not None:
            # A live fabric may have gained resources since the batch was planned.
            pace = np.pad(self._last.pace, (0, len(backlog.capacity) - len(self._last.pace)))
            spare = self._spare(select(backlog, draining), pace)
            unused = pace - load_per_resource(backlog, amounts * draining)
            rounds = min([rounds, *(spare[unused > 0] // unused[unused > 0])])
        return max(1, rounds)

    def plan_request(self, backlog: Backlog) -> BatchRequest | None:
        new = ~self.planned(backlog)
        if backlog.round < self._last.next_batch or not new.any():
            return None
        still_waiting = look_up(backlog.key, self._key)[1]
        self._key, self._due = self._key[still_waiting], self._due[still_waiting]
        # Once the earlier batches are gone, their guess need not hold back a lighter load.
        return BatchRequest(select(backlog, new), 1 if new.all() else self._last.guess)

    def planner(self) -> Callable[[BatchRequest], Timetable]:
        return plan_batch

    def adopt(self, plan: Timetable) -> None:
        self._key, first = np.unique(np.append(plan.key, self._key), return_index=True)
        self._due = np.append(plan.due, self._due)[first]
        self._last = plan

    def planned(self, backlog: Backlog) -> BoolArray:
        return look_up(self._key, backlog.key)[1]

    def _due_rounds(self, backlog: Backlog) -> IntArray:
        place, planned = look_up(self._key, backlog.key)
        due = np.full(len(backlog), FOREVER)
        due[planned] = self._due[place[planned]]
        return due

    def _spare(self, flows: Backlog, pace: IntArray) -> NDArray[np.object_]:
        """What each resource may leave unused before the next batch. It can pass 64 bits."""
        rounds = self._last.next_batch - flows.round
        work = load_per_resource(flows, flows.remaining)
        spare: NDArray[np.object_] = pace.astype(object) * rounds - work.astype(object)
        return spare

    def _draining(self, backlog: Backlog) -> BoolArray:
        return look_up(self._last.key, backlog.key)[1] & (self._last.pace is not None)


def plan_batch(request: BatchRequest) -> Timetable:
    from flowround_scheduler.offline.guaranteed.windows import fit_windows
    from flowround_scheduler.offline.problem import Problem

    flows = request.flows
    offset = flows.release - flows.release.min()
    span = int(offset.max())
    work = load_per_resource(flows, flows.remaining)
    rate = full_rate(flows)
    guess = max(
        request.guess,
        span + 1,
        int(_divide_up(work, np.maximum(flows.capacity, 1)).max()) - span,
        int(_divide_up(flows.remaining, rate).max()),
    )
    first = flows.round + offset
    whole = flows.remaining <= rate
    while whole.all() and len(flows) * guess <= MAX_COLUMNS:
        last = first + guess - 1
        batch = Problem(flows.src, flows.dst, flows.remaining, first, last, whole, flows.capacity)
        if (due := fit_windows(batch)) is not None:
            return Timetable(flows.key, due, None, guess, flows.round + guess)
        guess += 1
    pace = np.maximum(flows.capacity, _divide_up(work, guess))
    return Timetable(flows.key, first, pace, guess, flows.round + guess)


def _divide_up(amount: IntArray, by: IntArray | int) -> IntArray:
    return -(-amount // by)
