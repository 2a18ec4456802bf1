"""Replays flows as the controller would schedule them, beside those that it cannot steer.

`simulate` gives a policy every flow, at fixed starts. Here a flow that waited in its program's
queue starts when an earlier one ends in the replay, and the flows that cannot be scheduled go on as
ideal TCP, with max-min fair shares. Time is continuous, as it is in the controller.

On a port that also carries other traffic, the policy allocates the joint share of its own flows.
A *cautious* replay holds nobody back there, since no scheduled flow is seen to fill that port.
It also gives the jobs of services the stricter promise for flows of unknown size, as the controller
does while it has no estimate for them, or one that keeps changing.
"""

import math
from collections import Counter
from dataclasses import replace
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online import Backlog, PlanningPolicy, Policy, after
from flowround_scheduler.online.backlog import NO_LINK
from flowround_scheduler.online.estimates import SizeHistory
from flowround_scheduler.online.fair import water_fill
from flowround_scheduler.online.promise import REVIEW_S, Promise

# Less than this share of a rate or a size is a rounding error.
EPSILON = 1e-9
# A policy gives whole bytes for a round, so a round must carry this many at the slowest port.
LEAST_ROUND_BYTES = 1_000


class Traffic(NamedTuple):
    """Sizes are bytes, and rates bytes a second. `job`, `awaited` and `gap_s` are of `find_jobs`.

    Attributes:
        limit: The most that each flow can send, for reasons of its own, or infinity.
        steered: The flows whose rates the policy sets.
        grouped: The flows whose job the policy is told.
        service: For the flows of a service with `jobs: true`, its number. Otherwise -1.
        path: A row for each flow, of the resources that it crosses, padded with `NO_LINK`.
        capacity: Of each resource.
    """

    start_s: FloatArray
    size: FloatArray
    limit: FloatArray
    weight: FloatArray
    steered: BoolArray
    grouped: BoolArray
    service: IntArray
    job: IntArray
    awaited: IntArray
    gap_s: FloatArray
    path: IntArray
    capacity: FloatArray


class Replayed(NamedTuple):
    """`contended_s` is how long each resource was full, with two flows or more on it."""

    start_s: FloatArray
    end_s: FloatArray
    contended_s: FloatArray


def replay(traffic: Traffic, policy: Policy | None = None, *, cautious: bool = False) -> Replayed:
    """With no policy, every flow goes as ideal TCP."""
    start_s, left, resources = traffic.start_s.copy(), traffic.size.copy(), len(traffic.capacity)
    result = Replayed(start_s, np.zeros(len(left)), np.zeros(resources))
    controller = None if policy is None else _Controller(traffic, policy, cautious, start_s, left)
    arrivals = [(start_s[flow], flow) for flow in np.flatnonzero(traffic.awaited == 0)]
    heapify(arrivals)
    queued = {(traffic.job[n], traffic.awaited[n]): n for n in np.flatnonzero(traffic.awaited)}
    ended: Counter[int] = Counter()
    active, now = np.zeros(0, dtype=np.int64), 0.0
    while arrivals or len(active):
        now = now if len(active) else arrivals[0][0]
        while arrivals and arrivals[0][0] <= now:
            active = np.append(active, flow := heappop(arrivals)[1])
            start_s[flow] = now
            if controller:
                controller.admit(int(flow))
        rate, room = _rates(traffic, active, controller, now, cautious)
        review_at = controller.review_at if controller else math.inf
        next_s = min(arrivals[0][0], review_at) if arrivals else review_at
        step_s = min(next_s - now, (left[active] / np.maximum(rate, EPSILON)).min())
        sharers = np.bincount(traffic.path[active].ravel() + 1, minlength=resources + 1)[1:]
        result.contended_s[(sharers > 1) & (room <= traffic.capacity * EPSILON)] += step_s
        now = next_s if step_s == next_s - now else now + step_s
        left[active] -= rate * step_s
        is_done = left[active] <= traffic.size[active] * EPSILON
        for flow in active[is_done]:
            result.end_s[flow], job = now, traffic.job[flow]
            ended[job] += 1
            if (follower := queued.get((job, ended[job]))) is not None:
                heappush(arrivals, (now + traffic.gap_s[follower], follower))
        active = active[~is_done]
    return result


def _rates(
    traffic: Traffic, active: IntArray, controller: "_Controller | None", now: float, cautious: bool
) -> tuple[FloatArray, FloatArray]:
    """Each active flow's rate, and the room that they leave."""
    path, limit, capacity = traffic.path[active], traffic.limit[active], traffic.capacity
    flow, hop = np.nonzero(path != NO_LINK)
    resource, steered = path[flow, hop], traffic.steered[active]
    if controller is None:
        return water_fill(flow, resource, limit, capacity)
    if steered.all():
        return controller.allocate(active, capacity, now), capacity

    def room_beside(rate: FloatArray) -> FloatArray:
        return np.maximum(capacity - np.bincount(resource, rate[flow], len(capacity)), 0)

    if cautious:
        greedy = ~steered & (limit == np.inf)
        is_crowded = np.bincount(resource, greedy[flow], len(capacity)) > 0
        steered &= np.bincount(flow, is_crowded[resource]) == 0
    rate = water_fill(flow, resource, limit, capacity)[0] * ~steered
    rate[steered] = controller.allocate(active[steered], room_beside(rate), now)
    wanted = np.where(steered, 0, limit - rate).clip(0)
    more, room = water_fill(flow, resource, wanted, room_beside(rate))
    return rate + more, room


class _Controller:
    """Stands in for the controller. It reads `start` and `left`, which `replay` keeps updating."""

    def __init__(
        self, traffic: Traffic, policy: Policy, cautious: bool, start: FloatArray, left: FloatArray
    ) -> None:
        self._traffic, self._policy, self._start_s, self._left = traffic, policy, start, left
        self._has_size = (traffic.service < 0) | (not cautious)
        self._solve = policy.planner() if isinstance(policy, PlanningPolicy) else None
        self._full_rate = np.append(traffic.capacity, np.inf)[traffic.path].min(axis=1)
        # Rounds and reviews follow the flows' length, so that the work does not grow with it.
        alone_s = float((traffic.size / self._full_rate).mean())
        self._round_s = max(min(alone_s / 40, 0.01), LEAST_ROUND_BYTES / traffic.capacity.min())
        self._review_s, self.review_at = max(REVIEW_S, alone_s / 2), 0.0
        self._promise, self._floor = Promise(self._round_s), np.zeros(len(left))
        self._key, self._admitted = np.zeros(len(left), dtype=np.int64), 0
        self._unreviewed: list[int] = []
        own_groups = traffic.job.max() + 1 + np.arange(len(left))
        self._group = np.where(traffic.grouped, traffic.job, own_groups)

        # The controller is taken to have run for long enough to know its services' jobs.
        self._history, self._members = SizeHistory(), dict[int, IntArray]()
        for job in np.unique(traffic.job[traffic.service >= 0]).tolist():
            self._members[job] = members = np.flatnonzero(traffic.job == job)
            self._history.record(traffic.service[members[0]], int(traffic.size[members].sum()))

    def admit(self, flow: int) -> None:
        self._admitted += 1
        self._key[flow] = self._admitted
        if self._traffic.steered[flow]:
            self._unreviewed.append(flow)

    def allocate(self, flows: IntArray, room: FloatArray, now: float) -> FloatArray:
        """The rates of these flows, which are in the order in which they came."""
        if is_due := now >= self.review_at:
            self.review_at = now + self._review_s
        if not len(flows):
            return np.zeros(0)
        backlog, policy = self._backlog(flows, room, now), self._policy
        if is_due:
            gone = np.array([n for n in self._unreviewed if self._left[n] < 1], dtype=np.int64)
            passed = self._backlog(gone, room, now) if len(gone) else None
            floors = self._promise.review(backlog, self._has_size[flows], passed)
            self._floor[:], self._unreviewed = 0, []
            self._floor[flows] = floors.floor
        if self._solve:
            assert isinstance(policy, PlanningPolicy)
            if (request := policy.plan_request(backlog)) is not None:
                policy.adopt(self._solve(request))
        floor = np.minimum(self._floor[flows].astype(np.int64), backlog.limit)
        if floor.any():
            backlog = after(backlog, floor)
            backlog = replace(backlog, room=backlog.room.clip(0))
        rates: FloatArray = (floor + policy.allocate(backlog)) / self._round_s
        return rates

    def _estimated_rest(self, flows: IntArray) -> FloatArray:
        """The bytes that each job is expected to add, split evenly among its active flows."""
        traffic, parts = self._traffic, np.zeros(len(flows))
        for job in self._members.keys() & set(traffic.job[flows].tolist()):
            members, is_shown = self._members[job], traffic.job[flows] == job
            sent = int((traffic.size[members] - self._left[members]).sum())
            left = self._history.left(traffic.service[members[0]], sent) or 0
            parts[is_shown] = max(0, left - self._left[flows[is_shown]].sum()) / is_shown.sum()
        return parts

    def _backlog(self, flows: IntArray, room: FloatArray, now: float) -> Backlog:
        def whole(amounts: FloatArray) -> IntArray:
            return np.ceil(amounts).astype(np.int64)

        traffic, round_s, path = self._traffic, self._round_s, self._traffic.path[flows]
        # A flow in its last round still sends at its full rate, and ends within the round.
        unseen = self._estimated_rest(flows)
        remaining = whole(np.maximum(self._left[flows] + unseen, self._full_rate[flows] * round_s))
        capacity = whole(room * round_s).clip(1)
        return Backlog(
            round=int(now / round_s),
            key=self._key[flows],
            src=path[:, 0],
            dst=path[:, 1],
            links=path[:, 2:],
            remaining=remaining,
            limit=whole(np.minimum(remaining, traffic.limit[flows] * round_s)),
            release=(self._start_s[flows] / round_s).astype(np.int64),
            deadline=np.full(len(flows), NO_DEADLINE),
            capacity=capacity,
            room=capacity,
            group=self._group[flows] if traffic.grouped.any() else None,
            size=np.maximum(whole(traffic.size[flows] + unseen), remaining),
            weight=traffic.weight[flows] if np.ptp(traffic.weight) else None,
        )
