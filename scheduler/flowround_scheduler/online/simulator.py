"""Replays flows against a policy, which sees each flow only from its release.

A long trace takes a hundred thousand decisions on a few dozen flows each, so the run time
depends on the number of NumPy calls in a decision, and not on the length of their arrays.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from traceback import extract_tb

import numpy as np

from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.model import Instance, IntArray, Schedule
from flowround_scheduler.online import policy as protocols
from flowround_scheduler.online.backlog import Backlog, after, full_rate, load_per_resource, look_up
from flowround_scheduler.online.estimates import UNKNOWN_SIZE, SizeHistory
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER, PlanningPolicy, Policy
from flowround_scheduler.online.promise import REVIEW_S, Promise
from flowround_scheduler.online.runs import RunLog

MAX_IDLE_DECISIONS = 100_000


def simulate(
    instance: Instance,
    policy: Policy,
    *,
    promise: bool = False,
    hide_sizes: bool = False,
    plan_delay: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Schedule:
    """Run a fresh `policy` until every flow is done.

    With `promise`, the promise's floors are served first, as in the controller. With `hide_sizes`,
    the policy sees only estimates from the sizes of the flows that have ended.

    Rounds with no waiting flow cost nothing, nor do those in which a `SteadyPolicy` repeats itself.
    A `PlanningPolicy` gets each plan `plan_delay` rounds after it asked, as it would from the
    controller's solver. `progress` is called after each decision, with the number of flows done.
    """
    round_s = instance.round_s
    if promise and not round_s:
        raise InputError("The promise is in seconds, so it needs flows with sizes such as 1MB.")
    waiting = _Waiting(instance, SizeHistory() if hide_sizes else None)
    review = max(1, round(REVIEW_S / round_s)) if round_s else 1
    reviewer = _Reviewer(waiting, Promise(round_s), review) if promise and round_s else None
    referee = _Referee(policy)
    solver = _Solver(policy, plan_delay) if isinstance(policy, PlanningPolicy) else None
    log = RunLog()
    now, flows = 0, len(instance)
    while waiting.done < flows:
        backlog = waiting.backlog_from(now)
        shown = waiting.estimated(backlog)
        next_event = min(waiting.next_release, backlog.round + review if hide_sizes else FOREVER)
        floors = None
        if reviewer:
            floors, next_event = reviewer.floors(shown), min(next_event, reviewer.next_review)
            shown = shown if floors is None else after(shown, floors)
        if solver:
            next_event = min(next_event, solver.exchange_plans(shown))
        chosen = referee.decide(shown, may_idle=floors is not None)
        amounts = chosen if floors is None else chosen + floors
        served = amounts.nonzero()[0]
        sent = amounts[served]
        rounds = next_event - backlog.round
        if rounds > 1:
            rounds = min([rounds, *(backlog.remaining[served] // sent).tolist()])
        if rounds > 1:
            rounds = min(rounds, referee.steady_rounds(shown, chosen))
        log.add(backlog.key[served], backlog.round, rounds, sent)
        waiting.send(amounts * rounds if rounds > 1 else amounts)
        now = backlog.round + rounds
        if progress:
            progress(waiting.done)
    return log.finish(waiting.flow_of_key)


class _Waiting:
    """The released, unfinished flows. A flow's key is its place in the order of release.

    No array is changed once a policy has seen it, because the policy may keep it.
    """

    def __init__(self, instance: Instance, history: SizeHistory | None) -> None:
        self._history = history
        self.flow_of_key = order = np.argsort(instance.release, kind="stable")
        self._grouped = instance.group is not None
        columns = [instance.src, instance.dst + len(instance.ports)]
        columns += [instance.release, instance.deadline, instance.demand]
        columns += [] if instance.group is None else [instance.group]
        self._all = np.array([np.arange(len(order)), *(column[order] for column in columns)])
        self._demand = instance.demand[order]
        self._weight = None if instance.weight is None else instance.weight[order]
        self._releases: list[int] = [*instance.release[order].tolist(), FOREVER]
        self._no_links = np.empty((len(order), 0), dtype=np.int64)
        self._capacity = np.concatenate([instance.ingress, instance.egress])
        self._capacity.setflags(write=False)

        self._present, self._remaining = self._all[:, :0], self._demand[:0]
        self.released = self.done = 0
        self.next_release = self._releases[0]

    def backlog_from(self, now: int) -> Backlog:
        """The backlog of the first round from `now` on in which a flow waits."""
        if self.done == self.released:
            now = self.next_release
        if self.next_release <= now:
            self._admit(now)
        return self._backlog(now, self._present, self._remaining)

    def as_released(self, now: int, keys: IntArray) -> Backlog:
        """These flows, as they were at their release."""
        return self._backlog(now, self._all[:, keys], self._demand[keys])

    def estimated(self, backlog: Backlog) -> Backlog:
        """The backlog with its sizes estimated, if they are hidden. All flows share one history."""
        if self._history is None:
            return backlog
        sent = self._demand[backlog.key] - backlog.remaining
        limit = np.minimum(backlog.remaining, full_rate(backlog))
        left = [self._history.left(None, written) or UNKNOWN_SIZE for written in sent.tolist()]
        remaining = np.maximum(left, limit)
        return replace(backlog, remaining=remaining, size=sent + remaining, limit=limit)

    def _backlog(self, now: int, present: IntArray, remaining: IntArray) -> Backlog:
        present.setflags(write=False)
        remaining.setflags(write=False)
        return Backlog(
            round=now,
            key=present[0],
            src=present[1],
            dst=present[2],
            links=self._no_links[: len(remaining)],
            remaining=remaining,
            limit=remaining,
            release=present[3],
            deadline=present[4],
            capacity=self._capacity,
            room=self._capacity,
            group=present[6] if self._grouped else None,
            size=present[5],
            weight=None if self._weight is None else self._weight[present[0]],
        )

    def send(self, amounts: IntArray) -> None:
        self._remaining = remaining = self._remaining - amounts
        left = remaining.nonzero()[0]
        if len(left) < len(remaining):
            if self._history is not None:
                for size in self._demand[self._present[0, remaining == 0]].tolist():
                    self._history.record(None, size)
            self._present, self._remaining = self._present.take(left, axis=1), remaining[left]
            self.done = self.released - len(left)

    def _admit(self, now: int) -> None:
        released = bisect_right(self._releases, now, self.released, len(self._demand))
        arrivals = slice(self.released, released)
        self._present = np.concatenate((self._present, self._all[:, arrivals]), axis=1)
        self._remaining = np.concatenate((self._remaining, self._demand[arrivals]))
        self.released, self.next_release = released, self._releases[released]


class _Reviewer:
    """Reviews the promise as often as the controller does, and rounds its floors to whole bytes."""

    def __init__(self, waiting: _Waiting, promise: Promise, period: int) -> None:
        self._waiting, self._promise, self._period = waiting, promise, period
        self._released = self.next_review = 0
        self._key = self._floor = np.zeros(0, dtype=np.int64)

    def floors(self, backlog: Backlog) -> IntArray | None:
        """What the floors give each flow in this round, or None if no flow has one."""
        if backlog.round >= self.next_review:
            new = np.arange(self._released, self._waiting.released)
            # These flows came and went since the last review.
            passed = self._waiting.as_released(backlog.round, new[~look_up(backlog.key, new)[1]])
            has_size = backlog.remaining != UNKNOWN_SIZE
            floor = self._promise.review(backlog, has_size, passed).floor
            self._key, self._floor = backlog.key[floor > 0], np.ceil(floor[floor > 0]).astype(int)
            self._released, self.next_review = self._waiting.released, backlog.round + self._period
        if not len(self._key):
            return None
        place, waits = look_up(backlog.key, self._key)
        place, limit = place[waits], np.zeros(len(backlog), dtype=np.int64)
        limit[place] = np.minimum(self._floor[waits], backlog.limit[place])
        return fill(replace(backlog, limit=limit), place)


class _Solver:
    """Stands in for the controller's solver: one request at a time, answered after a delay."""

    def __init__(self, policy: PlanningPolicy, delay: int) -> None:
        self._policy, self._delay = policy, delay
        self._solve = policy.planner()
        self._plan: object = None
        self._ready = FOREVER

    def exchange_plans(self, backlog: Backlog) -> int:
        """Delivers a plan that is ready, and asks for the next. Returns when that one is due."""
        self._deliver(backlog.round)
        if self._ready == FOREVER and (request := self._policy.plan_request(backlog)) is not None:
            self._plan, self._ready = self._solve(request), backlog.round + self._delay
            self._deliver(backlog.round)
        return self._ready

    def _deliver(self, now: int) -> None:
        if self._ready <= now:
            self._policy.adopt(self._plan)
            self._ready = FOREVER


class _Referee:
    """Asks the policy, and if it breaks a rule, stops the run with an error that says which."""

    def __init__(self, policy: Policy) -> None:
        self._name = type(policy).__name__
        self._allocate, self._has_headroom = policy.allocate, False
        if isinstance(policy, protocols.HeadroomPolicy):
            self._allocate, self._has_headroom = policy.allocate_with_headroom, True
        self._steady = policy if isinstance(policy, protocols.SteadyPolicy) else None
        self._idle_decisions = 0

    def decide(self, backlog: Backlog, *, may_idle: bool) -> IntArray:
        """The amounts for this round."""
        try:
            amounts = np.asarray(self._allocate(backlog))
        except Exception as error:
            place = extract_tb(error.__traceback__)[-1]
            fault = f"failed at {place.filename}, line {place.lineno}: {error!r}"
            raise self._stop(backlog, fault) from error
        if amounts.shape != backlog.key.shape or amounts.dtype.kind not in "iu":
            fault = f"did not return {len(backlog)} whole numbers, one for each waiting flow."
            raise self._stop(backlog, fault)
        amounts = amounts.astype(np.int64, copy=False)
        # Read as unsigned, a negative amount is above every limit.
        if np.count_nonzero(amounts.view(np.uint64) > backlog.limit.view(np.uint64)):
            raise self._stop(backlog, "gave a flow less than 0 or more than its limit.")
        load = load_per_resource(backlog, amounts)
        if np.count_nonzero(load > backlog.room) and not self._has_headroom:
            raise self._stop(backlog, "gave the flows of a port more than its capacity.")
        self._idle_decisions = 0 if may_idle or np.count_nonzero(load) else self._idle_decisions + 1
        if self._idle_decisions > MAX_IDLE_DECISIONS:
            fault = f"had served no flow for {MAX_IDLE_DECISIONS:,} rounds, though some waited."
            raise self._stop(backlog, fault)
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        """How many rounds the last decision lasts. One that serves no flow never lasts forever."""
        rounds = 1 if self._steady is None else int(self._steady.steady_rounds(backlog, amounts))
        return 1 if self._idle_decisions and rounds >= FOREVER else max(1, rounds)

    def _stop(self, backlog: Backlog, fault: str) -> FlowroundError:
        return FlowroundError(f"In round {backlog.round} the policy {self._name} {fault}")
