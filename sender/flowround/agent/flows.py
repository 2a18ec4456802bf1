"""Tells the controller of the kernel's flows, and turns its rates into the kernel's orders."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from flowround import wire
from flowround.agent.kernel import ABANDONED, NO_DSCP, Order, Program, Reading
from flowround.client.gauge import Counters, Gauge

MS = 1_000_000
# These are as in gate.bpf.c.
LEAST_IDLE_NS, MOST_IDLE_NS, ANSWER_NS = 20 * MS, 200 * MS, 20 * MS
# A program may still be writing this long after its last write, or after it was woken to write.
WRITING_NS, WAKING_NS = 2 * MS, 10 * MS
# A flow's end is reported no sooner, so that the controller first hears what others know of it: the
# other host's agent may name its job, and its own program may have declared it.
SETTLING_NS = 200 * MS
# TCP sends something at least every two minutes, so a flow that is silent for longer is gone.
GONE_NS = 150_000 * MS
LEAST_RETRY_NS = 250 * MS
# A held socket is found before it gets a rate, so that it then starts at once. That may take this
# share of a core, of which a second's worth can be saved up.
FINDING_SHARE = 0.04
# Linux's pacer forgets the time by which its timer fires late. Above this rate that costs a tenth.
LOSSY_PACING_RATE, PACING_ALLOWANCE = 2e9 / 8, 1.15
# A larger buffer helps only if the flow fits in it. Otherwise it only raises the rate that the flow
# needs while it waits. So a service gets none once this many large flows in a row have not fitted.
RECENT_FLOWS = 8
FREE = Order(is_free=True)

# Gives the fields that name a flow in a declaration.
Describe = Callable[[Reading], dict[str, Any]]


def is_open_ended(flow: Reading, now_ns: int) -> bool:
    """Whether the program seems to have more to write.

    One that waits for room has. So has one that writes as the socket drains, as ssh does. Both keep
    their backlog up, so they have finished once half of it has gone unreplaced. One that has had no
    backlog for a while sends a stream, which needs no rate.
    """
    if flow.closed:
        return False
    if flow.blocked_ns == flow.seen_ns and flow.acked < flow.size:
        return True
    if flow.was_blocked and now_ns - flow.blocked_ns < WAKING_NS:
        return True
    if not flow.is_large and now_ns - flow.large_ns > LEAST_IDLE_NS:
        return False
    if now_ns - flow.wrote_ns < (LEAST_IDLE_NS if flow.is_capped else WRITING_NS):
        return True
    refills = flow.was_blocked or 4 * flow.unsent_at_write < 3 * flow.size
    return refills and 2 * (flow.size - flow.sent) > flow.unsent_at_write


def has_ended(flow: Reading, now_ns: int) -> bool:
    """Whether a flow is over. If idle, that takes twice the pause that separates two flows."""
    if flow.ending or now_ns - flow.seen_ns > GONE_NS:
        return True
    idle_ns = min(max((flow.acked_ns - flow.began_ns) // 8, LEAST_IDLE_NS), MOST_IDLE_NS)
    return flow.acked >= flow.size and now_ns - flow.acked_ns > 2 * idle_ns


@dataclass(slots=True)
class Declared:
    """A flow that the controller has been told of.

    Attributes:
        size: The size that the controller last heard. The same holds for `open_ended`.
        notice: The controller's latest rate, or None before its answer.
        has_finished: `Finish` has been sent, and `Timed` is still to come.
        retry_ns: If it was refused, when it may be declared again.
    """

    id: int
    key: bytes
    size: int
    open_ended: bool
    declared_ns: int
    notice: wire.Rate | None = None
    order: Order | None = None
    has_finished: bool = False
    has_outgrown: bool = False
    retry_ns: int = 0
    reported_ns: int = 0
    gauge: Gauge = field(default_factory=Gauge)


class Flows:
    """The flows that the present controller has been told of.

    Attributes:
        declared: By their keys in the kernel.
        round_trip_s: The distance to the controller.
        has_declared: Is set at each declaration.
    """

    def __init__(self, program: Program, post: wire.Post, describe: Describe) -> None:
        self._program, self._post, self._describe = program, post, describe
        self.declared: dict[bytes, Declared] = {}
        self.round_trip_s = self._may_find_at = 0.0
        self.has_declared = asyncio.Event()
        self._to_review: set[bytes] = set()
        self._by_id: dict[int, Declared] = {}
        self._ids = count(1)
        # For each service, how many flows have outgrown the largest buffer since one fitted.
        self._outgrown: dict[int, int] = {}

    def review(self, key: bytes) -> None:
        """Declares a large flow, or reports on it, or ends it, as its state requires."""
        # The time is read first, so that no flow looks idle because this process was held up.
        now_ns = time.monotonic_ns()
        if (flow := self._program.read(key)) is None:
            return
        known = self.declared.get(key)
        if has_ended(flow, now_ns):
            if known:
                self._end(known, flow, now_ns)
        elif known and not (known.has_finished or known.retry_ns):
            self._follow(known, flow, now_ns)
        elif flow.is_large and (
            not known or (now_ns > known.retry_ns if known.retry_ns else flow.size > known.size)
        ):
            self._declare(key, known, flow, now_ns)
        elif known and known.order:
            self._wake(key, known.order, flow)

    def sweep(self, key: bytes, flow: Reading, now_ns: int) -> None:
        """Checks any flow. One that has ended without being declared is reported now."""
        if key in self.declared:
            return
        if not has_ended(flow, now_ns):
            if flow.is_large:
                self.review(key)
        elif now_ns - flow.seen_ns > SETTLING_NS:
            self._report_unasked(self._program.read(key, remove=True) or flow, now_ns)

    def take_rate(self, notice: wire.Rate) -> None:
        known = self._by_id.get(notice.id)
        if known and not known.has_finished and (flow := self._program.read(known.key)):
            known.notice = notice
            rate = wire.UNLIMITED_RATE if notice.free else notice.rate
            known.gauge.follow(rate, _counters(flow), time.monotonic())
            self._give(known, self._order_for(notice), flow)
            self._finish_if_due(known, flow, time.monotonic_ns())

    def take_refusal(self, flow_id: int | None) -> None:
        """The flow goes as plain TCP. It asks again when twice as old, which costs it little."""
        known = self._by_id.get(flow_id or 0)
        if known and (flow := self._program.read(known.key)):
            now_ns = time.monotonic_ns()
            known.retry_ns = now_ns + max(LEAST_RETRY_NS, now_ns - flow.began_ns)
            known.has_finished = False
            self._give(known, FREE, flow)

    def set_all_free(self) -> None:
        """Lets all flows go as plain TCP. They are declared anew to the next controller."""
        for known in self.declared.values():
            self._program.give(known.key, FREE)
            # Finding them all would take longer than their keep-alives do.
            if self._program.has_found(known.key) and (flow := self._program.read(known.key)):
                self._wake(known.key, FREE, flow)
        self.declared, self._by_id, self._to_review = {}, {}, set()

    def _declare(self, key: bytes, before: Declared | None, flow: Reading, now_ns: int) -> None:
        """A flow that goes on after it had finished keeps its id, and so stays one flow."""
        flow_id = before.id if before and before.has_finished else next(self._ids)
        if before:
            del self._by_id[before.id]
        known = Declared(flow_id, key, flow.size, is_open_ended(flow, now_ns), now_ns)
        self.declared[key] = self._by_id[flow_id] = known
        self.has_declared.set()
        self._post(
            wire.Declare(
                id=flow_id,
                size=flow.size,
                open_ended=known.open_ended,
                delivered=flow.sent,
                age_s=_age_s(flow, now_ns),
                round_trip_s=round(self.round_trip_s, 5),
                **self._describe(flow),
            )
        )
        if known.open_ended and not flow.was_blocked:
            self._review_soon(key)

    def _follow(self, known: Declared, flow: Reading, now_ns: int) -> None:
        if self._finish_if_due(known, flow, now_ns):
            return
        report, open_ended = self._progress(known, flow, now_ns), is_open_ended(flow, now_ns)
        has_grown = flow.size > known.size * (1 if report or not open_ended else 1.25)
        if has_grown or open_ended != known.open_ended:
            self._grow(known, flow, open_ended=open_ended)
        if report:
            self._post(report)
        is_young = now_ns - known.declared_ns < ANSWER_NS
        if open_ended and is_young and not flow.was_blocked:
            self._review_soon(known.key)
        if known.notice is None:
            if not is_young:
                port_rate = self._program.shared.port_rate
                self._give(known, Order(port_rate, port_rate), flow)
        elif known.order:
            self._wake(known.key, known.order, flow)
            self._find_ahead(known.key, known.order, flow)

    def _review_soon(self, key: bytes) -> None:
        """Reviews a flow again in a moment, since its program may have just written its last."""
        if not self._to_review:
            asyncio.get_running_loop().call_later(WRITING_NS / 1e9, self._review_again)
        self._to_review.add(key)

    def _review_again(self) -> None:
        keys, self._to_review = self._to_review, set()
        for key in keys:
            self.review(key)

    def _progress(self, known: Declared, flow: Reading, now_ns: int) -> wire.Progress | None:
        if known.notice is None or not known.gauge.is_watching:
            return None
        rate, counters = known.notice.rate, _counters(flow)
        fields = known.gauge.read(counters._replace(unsent=0), bool(counters.unsent), now_ns / 1e9)
        if fields is None:
            return None
        if rate and flow.was_refused:
            # A thin rate is sent in bursts, and this flow has used up its last.
            if now_ns - known.reported_ns < wire.LONGEST_SILENCE_S * 1e9:
                return None
            fields = {"rate": rate, "kept_up": True}
        elif flow.receiver_limits and flow.acked >= flow.sent:
            fields["congested"] = False
        known.reported_ns = now_ns
        return wire.Progress(id=known.id, delivered=flow.sent, **fields)

    def _grow(self, known: Declared, flow: Reading, *, open_ended: bool) -> None:
        known.size, known.open_ended = flow.size, open_ended
        largest = self._program.shared.largest_buffer_bytes
        if not known.has_outgrown and flow.size > largest > 0:
            known.has_outgrown = True
            self._count_outgrown(flow.service, self._outgrown.get(flow.service, RECENT_FLOWS) + 1)
        self._post(wire.Grow(id=known.id, size=flow.size, open_ended=open_ended))

    def _count_outgrown(self, service: int, in_a_row: int) -> None:
        self._outgrown[service] = in_a_row
        self._program.set_outgrowing(service, outgrows=in_a_row >= RECENT_FLOWS)

    def _finish_if_due(self, known: Declared, flow: Reading, now_ns: int) -> bool:
        unsent, order = flow.size - flow.sent, known.order or Order()
        if unsent > order.finish_bytes:
            return False
        if is_open_ended(flow, now_ns):
            if now_ns - max(flow.wrote_ns, flow.blocked_ns) < LEAST_IDLE_NS:
                self._review_soon(known.key)
            return False
        self._finish(known, flow)
        if order.rate < order.full_rate:
            self._give(known, order._replace(rate=order.full_rate), flow)
        return True

    def _finish(self, known: Declared, flow: Reading) -> None:
        if flow.size > known.size:
            self._grow(known, flow, open_ended=False)
        known.has_finished = True
        self._post(wire.Finish(id=known.id, unsent=flow.size - flow.sent, timed=True))

    def _end(self, known: Declared, flow: Reading, now_ns: int) -> None:
        del self.declared[known.key], self._by_id[known.id]
        self._program.read(known.key, remove=True)
        is_whole = flow.acked >= flow.size
        if is_whole and flow.size <= self._program.shared.largest_buffer_bytes:
            self._count_outgrown(flow.service, 0)
        if known.retry_ns:
            self._report_unasked(flow, now_ns)
        elif is_whole or known.has_finished:
            if not known.has_finished:
                self._finish(known, flow)
            took_s = _age_s(flow, flow.acked_ns) if is_whole else None
            age_s = _age_s(flow, max(now_ns, flow.acked_ns))
            self._post(wire.Timed(id=known.id, size=flow.size, age_s=age_s, took_s=took_s))
        else:
            self._grow(known, flow, open_ended=False)
            self._post(wire.Cancel(id=known.id))

    def _report_unasked(self, flow: Reading, now_ns: int) -> None:
        if flow.size and flow.ending != ABANDONED:
            is_whole = flow.acked >= flow.size or bool(flow.summed)
            sent = wire.Sent(
                size=flow.size,
                age_s=_age_s(flow, now_ns),
                took_s=_age_s(flow, flow.acked_ns if is_whole else flow.seen_ns),
                cancelled=not is_whole,
                timed=is_whole,
                flows=flow.summed or 1,
                **self._describe(flow),
            )
            self._post(sent)

    def _order_for(self, notice: wire.Rate) -> Order:
        if notice.free:
            return FREE
        ahead_s = wire.FINISH_AHEAD_S + self.round_trip_s / 2 + notice.lead_s
        rate = notice.rate * (PACING_ALLOWANCE if notice.rate > LOSSY_PACING_RATE else 1)
        dscp = NO_DSCP if notice.dscp is None else notice.dscp
        full_rate = notice.full_rate or self._program.shared.port_rate
        return Order(int(rate), full_rate, int(notice.rate * ahead_s), dscp)

    def _give(self, known: Declared, order: Order, flow: Reading) -> None:
        known.order = order
        self._program.give(known.key, order)
        # The socket may have been refused since it was read.
        self._wake(known.key, order, self._program.read(known.key) or flow)

    def _wake(self, key: bytes, order: Order, flow: Reading) -> None:
        """Wakes a held socket. Each review repeats this, so a flow on a thin rate gets its share.

        Until the socket of such a flow has been found, only its keep-alive wakes it.
        """
        is_worth_it = self._program.has_found(key) or not order.is_thin
        if flow.was_refused and (order.rate or order.is_free) and is_worth_it:
            self._program.wake(key, flow.namespace)

    def _find_ahead(self, key: bytes, order: Order, flow: Reading) -> None:
        now = time.monotonic()
        if order.is_thin and not self._program.has_found(key) and now >= self._may_find_at:
            self._program.wake(key, flow.namespace)
            spent_s = time.monotonic() - now
            self._may_find_at = max(self._may_find_at, now - 1) + spent_s / FINDING_SHARE


def _counters(flow: Reading) -> Counters:
    arrived = min(flow.acked + flow.sacked_bytes, flow.sent)
    return Counters(flow.sent, arrived, flow.size - flow.sent)


def _age_s(flow: Reading, at_ns: int) -> float:
    return min(max(0, at_ns - flow.began_ns) // 1000 / 1e6, wire.MAX_DEADLINE_S)
