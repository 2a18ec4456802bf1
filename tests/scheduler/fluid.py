"""A fluid switch in continuous time, with senders that behave as live ones do.

Each port carries 1 in a second, so a flow's size is its time alone. `fair_sharing` shares no code
with the scheduler.
"""

import heapq
from dataclasses import dataclass, replace
from itertools import count
from math import inf

import numpy as np

from flowround_scheduler.online import after, make_policy
from flowround_scheduler.online.estimates import UNKNOWN_SIZE
from flowround_scheduler.online.promise import REVIEW_S, Promise
from tests.scheduler.backlogs import backlog_of

PORTS, ROUND_S, CAPACITY = 16, 0.001, 10**6


@dataclass(eq=False)
class Flow:
    src: int
    dst: int
    size: float
    start: float = 0.0
    job: int | None = None
    weight: float = 1.0
    demand: float = 1.0
    has_size: bool = True
    # Its sender starts another like it when it ends, up to this time, after each pause in turn.
    again_until: float = 0.0
    pauses: tuple = (0.0,)
    # That one has this size, if one is given, and the two sizes then take turns.
    other_size: float | None = None
    key: int = 0
    sent: float = 0.0
    end: float = inf
    progress: tuple = ()


def run(flows, rates_of):
    """Copies of the flows, and of those that followed them, with their ends and progress."""
    tie, now, waiting, begun = count(), 0.0, [], []
    coming = sorted((flow.start, next(tie), flow) for flow in flows)
    while waiting or coming:
        while coming and coming[0][0] <= now:
            flow = heapq.heappop(coming)[2]
            begun.append(replace(flow, key=len(begun), sent=0.0, progress=[(now, 0.0)]))
            waiting.append(begun[-1])
        rates, until = rates_of(waiting, now) if waiting else ([], inf)
        pairs = list(zip(waiting, rates, strict=True))
        ends = [now + (flow.size - flow.sent) / rate for flow, rate in pairs if rate > 0]
        until = min(until, coming[0][0] if coming else inf, *ends)
        for flow, rate in pairs:
            flow.sent += rate * (until - now)
            if not flow.has_size:
                flow.progress.append((until, flow.sent))
            if flow.sent > flow.size - 1e-8:
                flow.end = until
                waiting.remove(flow)
                if until < flow.again_until:
                    pause, *later = flow.pauses
                    again = replace(flow, start=until + pause, end=inf, pauses=(*later, pause))
                    again.size, again.other_size = flow.other_size or flow.size, flow.size
                    heapq.heappush(coming, (again.start, next(tie), again))
        now = until
    return begun


def fair_sharing(waiting, now):
    """Raises all rates together, by weight, and stops each flow that meets a limit."""
    rate, rising = dict.fromkeys(waiting, 0.0), list(waiting)
    room = dict.fromkeys(range(2 * PORTS), 1.0)
    while rising:
        weight = {}
        for flow in rising:
            for port in flow.src, PORTS + flow.dst:
                weight[port] = weight.get(port, 0) + flow.weight
        step = min(room[port] / weight[port] for port in weight)
        step = min(step, *((flow.demand - rate[flow]) / flow.weight for flow in rising))
        for port in weight:
            room[port] -= step * weight[port]
        for flow in rising:
            rate[flow] += step * flow.weight
        rising = [
            flow
            for flow in rising
            if min(flow.demand - rate[flow], room[flow.src], room[PORTS + flow.dst]) > 1e-9
        ]
    return rate.values(), inf


class Scheduler:
    """Serves the floors and then the policy. A sender sends only the share `heeds` of its floor,
    and none of it for the first `late_s`."""

    def __init__(self, policy="lp", promise=True, heeds=1.0, late_s=0.0):
        self.policy = make_policy(policy, "group")
        self.promise = Promise(ROUND_S) if promise else None
        self.heeds, self.late_s = heeds, late_s
        self.floor, self.since, self.unseen, self.review_at = {}, {}, set(), 0.0
        self.floors_given = self.flows_reviewed = 0

    def __call__(self, waiting, now):
        backlog = _backlog(waiting, now)
        if self.promise is None:
            return self.policy.allocate(backlog) / CAPACITY, now + REVIEW_S
        self.unseen.update(flow for flow in waiting if flow not in self.floor)
        if now >= self.review_at:
            self._review(waiting, backlog, now)
        floor = np.array([self.floor.get(flow, 0) for flow in waiting], np.int64)
        started = np.array([now - self.since.get(flow, now) >= self.late_s for flow in waiting])
        rest = self.policy.allocate(after(backlog, floor * started))
        return (self.heeds * floor * started + rest) / CAPACITY, self.review_at

    def _review(self, waiting, backlog, now):
        passed = sorted(self.unseen - set(waiting), key=lambda flow: flow.key)
        has_size = np.array([flow.has_size for flow in waiting])
        floors = self.promise.review(backlog, has_size, _backlog(passed, now, ended=True))
        assert (floors.floor <= backlog.limit * (1 + 1e-9)).all()
        assert after(backlog, floors.floor.astype(np.int64)).room.min() >= 0
        self.floor = dict(zip(waiting, floors.floor, strict=True))
        self.since = {flow: self.since.get(flow, now) for flow in waiting if self.floor[flow]}
        self.unseen, self.review_at = set(), now + REVIEW_S
        self.floors_given += len(self.since)
        self.flows_reviewed += len(waiting)


def _backlog(flows, now, ended=False):
    def in_bytes(seconds):
        return max(1, round(seconds / ROUND_S * CAPACITY))

    left = [in_bytes(f.size - f.sent) if f.has_size or ended else UNKNOWN_SIZE for f in flows]
    has_jobs = any(flow.job is not None for flow in flows)
    jobs = [10**6 + flow.key if flow.job is None else flow.job for flow in flows]
    backlog = backlog_of(
        [(flow.src, PORTS + flow.dst, own) for flow, own in zip(flows, left, strict=True)],
        now=round(now / ROUND_S),
        capacity=[CAPACITY] * (2 * PORTS),
        key=[flow.key for flow in flows],
        limit=[flow.demand * CAPACITY for flow in flows],
        release=[round(flow.start / ROUND_S) for flow in flows],
        size=[in_bytes(flow.sent) + own for flow, own in zip(flows, left, strict=True)],
        **({"group": jobs} if has_jobs else {}),
    )
    weight = np.array([flow.weight for flow in flows])
    return replace(backlog, weight=weight) if (weight != 1).any() else backlog


def times(flows):
    """How long each job took, and each flow that has a size and is in no job."""
    spans = {}
    for flow in flows:
        if flow.has_size:
            name = -1 - flow.key if flow.job is None else flow.job
            first, last = spans.get(name, (inf, 0))
            spans[name] = min(first, flow.start), max(last, flow.end)
    return np.array([last - first for first, last in spans.values()])


def as_they_came(flows):
    """The same arrivals, at times that no longer depend on when other flows end."""
    return [replace(flow, again_until=0.0) for flow in flows]


def longest_lag(flow, twin):
    """The most time by which a flow of unknown size was behind its fair twin."""
    when, sent = np.array(flow.progress).T
    fair_when, fair_sent = np.array(twin.progress).T
    return (when - np.interp(sent, fair_sent, fair_when)).max()
