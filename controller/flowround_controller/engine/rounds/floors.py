"""The least rate that each flow must get, whatever the policy thinks of it.

A flow has a floor for one of three reasons:

- It would otherwise wait much longer than a fair share would take. The scheduler's `Promise` keeps
  that account.
- It uses less than its fair share. Holding it would cost it much, and gain the others little.
- Its program has written bytes that it cannot take back. Whatever follows them on the connection,
  such as a ping, would wait for them. Or it writes through a relay, and would time out.

Floors change slowly, so they are reviewed for the whole fabric at once, away from the events.
"""

from collections.abc import Iterator

import numpy as np

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.table import FlowTable
from flowround_scheduler.online.promise import Promise


class Floors:
    def __init__(self, table: FlowTable, round_s: float) -> None:
        self._table, self._round_s = table, round_s
        self._promise = Promise(round_s)
        # The rows of flows that no review has seen, and of those among them that have ended.
        self._unseen: set[int] = set()
        self._passed: list[int] = []

    @property
    def has_work(self) -> bool:
        return bool(self._passed)

    def note_arrival(self, row: int) -> None:
        self._unseen.add(row)

    def note_departure(self, row: int, *, ended: bool) -> None:
        """A flow that came and went between two reviews would still have had its fair share."""
        if ended and row in self._unseen:
            self._passed.append(row)
        else:
            self._table.release([row])
        self._unseen.discard(row)

    def review(self, now: float) -> Iterator[tuple[Flow, float]]:
        """The flows whose floors have changed, each with its new one."""
        table, passed = self._table, None
        if self._passed:
            rows = table.oldest_first(self._passed)
            passed = table.for_promise(rows, table.state(rows), now)
        table.release(self._passed)
        self._unseen, self._passed = set(), []
        rows = table.oldest_first(list(table.flows))
        state = table.state(rows)
        backlog = table.for_promise(rows, state, now)
        promised = self._promise.review(backlog, state.expected_size > 0, passed)

        fair, demand = promised.fair / self._round_s, state.demand
        is_modest = (demand <= fair * tuning.GROWTH) & (demand < wire.FULL_SHARE * state.full_rate)
        age_s = (backlog.round - backlog.release) * self._round_s
        is_writer = (age_s >= tuning.WRITER_AFTER_S) & (np.arange(len(rows)) < tuning.MAX_WRITERS)
        flush = np.maximum(state.buffered / tuning.FLUSH_S, tuning.WRITER_RATE * is_writer)
        floor = np.minimum(np.where(is_modest, np.inf, flush), fair)
        floor = np.maximum(floor * (age_s >= tuning.FLOOR_AFTER_S), promised.floor / self._round_s)
        has_changed = abs(floor - state.floor) > tuning.SAME_RATE_WITHIN * state.floor
        for place in np.flatnonzero(has_changed):
            yield table.flows[rows.item(place)], floor.item(place)
