"""Turns a policy's amounts, and the arrivals between rounds, into grants and open rules."""

from dataclasses import dataclass

import numpy as np

from flowround_controller.engine.book import FlowBook
from flowround_controller.engine.budget import ACK_SHARE, IPV6_SHARE, SEGMENT_BYTES, Budget
from flowround_controller.engine.clock import RoundClock
from flowround_controller.engine.flows import PATIENCE_S, LiveFlow
from flowround_controller.engine.paths import PathChooser, links_of
from flowround_controller.engine.steering import Steering
from flowround_scheduler.model import BoolArray, IntArray
from flowround_scheduler.online.backlog import Backlog

# A flow of at most this share of a round goes at once, even through a busy port.
SMALL_SHARE = 0.75
# A grant under this share of a round fits in the lane, so it opens no rule.
LANE_GRANT_SHARE = 0.05
MAX_LEFTOVER_FLOWS = 64
PATIENCE_REGAINED = 0.1


@dataclass
class Totals:
    granted_bytes: int = 0
    planned_bytes: int = 0


class Granting:
    """`matching` is this round's amounts. `news` are the flows whose senders must be told."""

    def __init__(
        self, clock: RoundClock, budget: Budget, book: FlowBook, steering: Steering
    ) -> None:
        self.matching: dict[LiveFlow, int] = {}
        self.news: dict[int, LiveFlow] = {}
        self.totals = Totals()
        self._crumbs_dropped: set[int] = set()
        self._clock, self._budget, self._book, self._steering = clock, budget, book, steering

    def serve_round(
        self, backlog: Backlog, amounts: IntArray, planned: BoolArray, now: float
    ) -> None:
        self._crumbs_dropped.clear()
        rows = np.flatnonzero(amounts)
        flows = [self._book.flows[key] for key in backlog.key[rows].tolist()]
        wants = list(zip(flows, amounts[rows].tolist(), strict=True))
        if self._book.has_stages:
            for flow, path in PathChooser(self._budget, wants).choose().items():
                self._move(flow, path)
        for (flow, amount), in_plan in zip(wants, planned[rows].tolist(), strict=True):
            served = self._serve(flow, amount, now)
            self.totals.planned_bytes += served * in_plan
        self._serve_leftovers(now)
        self._open_successors(backlog, [flow for flow in flows if not flow.remaining], now)

    def serve_arrival(self, flow: LiveFlow, now: float) -> None:
        """A new flow has what is left of the round. A small one may borrow from the next."""
        budget, left = self._budget, self._clock.share_left(now)
        self.news[flow.key] = flow
        small = flow.size <= flow.round_bytes * SMALL_SHARE and not flow.leftovers_only
        if small and budget.can_borrow(self._sides(flow), flow.size, left):
            budget.borrow(self._sides(flow), flow.size, left)
            self._steering.hold_open(flow, now, write=False)
            self._grant(flow, flow.size, now)
            return
        if len(flow.paths) > 1:
            flow.path = max(
                range(len(flow.paths)),
                key=lambda path: budget.spare_on(links_of(flow, path, budget)),
            )
        usable = min(budget.usable(side, left) for side in self._sides(flow))
        self._serve(flow, min(usable, self._book.limit(flow)), now)
        self._steering.write(flow)

    def _sides(self, flow: LiveFlow) -> tuple[int, ...]:
        if not flow.paths[0]:
            return flow.sides
        return (*flow.sides, *links_of(flow, flow.path, self._budget))

    def _move(self, flow: LiveFlow, path: int) -> None:
        if path != flow.path:
            flow.path = path
            self._steering.write(flow)

    def _serve(self, flow: LiveFlow, amount: int, now: float) -> int:
        sides = self._sides(flow)
        amount = min(amount, self._budget.spare_on(sides))
        if amount <= 0 or (amount < SEGMENT_BYTES and self._drops_crumb(flow, amount, sides)):
            return 0
        self._budget.spend(sides, amount)
        if flow.sender is None:
            holds_round = amount >= min(flow.pace, flow.round_bytes) / 2
        else:
            holds_round = amount >= flow.round_bytes * LANE_GRANT_SHARE
            amount = self._within_window(flow, amount)
        if holds_round:
            self._steering.hold_open(flow, now)
        if amount:
            self._grant(flow, amount, now)
        return amount

    def _drops_crumb(self, flow: LiveFlow, amount: int, sides: tuple[int, ...]) -> bool:
        """The last scrap of a busy port costs more in headers and messages than it carries.

        Only one is dropped at a side, since a policy that shares a port may give nothing larger.
        """
        busy = self._budget.spare_on(sides) < flow.round_bytes // 4
        if not busy or amount == flow.remaining or not self._crumbs_dropped.isdisjoint(sides):
            return False
        self._crumbs_dropped.update(sides)
        return True

    def _within_window(self, flow: LiveFlow, amount: int) -> int:
        """What is set aside but not granted lets the port's queue drain."""
        limit, round_s = self._book.limit(flow), self._clock.round_s
        if limit < amount:
            flow.patience_s -= round_s
            self._book.update(flow)
            return limit
        if 2 * amount > flow.round_bytes:
            flow.patience_s = min(PATIENCE_S, flow.patience_s + round_s * PATIENCE_REGAINED)
        return amount

    def _grant(self, flow: LiveFlow, amount: int, now: float) -> None:
        self.matching[flow] = self.matching.get(flow, 0) + amount
        self.totals.granted_bytes += amount
        self._budget.owe(flow.ack_sides, int(amount * ACK_SHARE))
        if flow.connection is not None and ":" in flow.connection.src_ip:
            self._budget.owe(flow.sides, int(amount * IPV6_SHARE))
        sender = flow.sender
        if sender is None:
            return
        flow.granted += amount
        flow.busy_until = now + self._clock.round_s * amount / flow.round_bytes
        self._book.update(flow)
        self.news[flow.key] = flow
        if not sender.unanswered:
            sender.unanswered_since = now
        sender.unanswered.add(flow.key)

    def _serve_leftovers(self, now: float) -> None:
        """Flows that cannot be trusted with a turn take turns at what nobody else wants."""
        waiting = self._book.leftovers_only
        for _ in range(min(len(waiting), MAX_LEFTOVER_FLOWS)):
            flow = waiting.pop(next(iter(waiting)))
            waiting[flow.key] = flow
            if limit := self._book.limit(flow):
                self._serve(flow, limit, now)

    def _open_successors(self, backlog: Backlog, finishing: list[LiveFlow], now: float) -> None:
        """Where a flow ends in this round, the likeliest next one gets its rule a round early."""
        for flow in finishing:
            if flow.size < flow.round_bytes:
                continue
            src, dst = flow.sides[:2]
            rivals = (backlog.src == src) | (backlog.dst == dst)
            rows = np.flatnonzero(rivals & (backlog.limit > 0) & (backlog.key != flow.key))
            if len(rows):
                successor = self._book.flows[
                    backlog.key.item(rows[backlog.remaining[rows].argmin()])
                ]
                if successor.sender is not None:
                    self._steering.hold_open(successor, now)
