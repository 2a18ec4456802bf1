"""Replays flows against a policy, which sees each flow only from its release."""

from collections.abc import Callable
from traceback import extract_tb

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import Instance, IntArray, Schedule
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.policy import (
    FOREVER,
    HeadroomPolicy,
    PlanningPolicy,
    Policy,
    SteadyPolicy,
)
from flowround_scheduler.online.runs import RunLog
from flowround_scheduler.online.sides import load_per_side

__all__ = ["simulate"]

MAX_IDLE_DECISIONS = 100_000


def simulate(
    instance: Instance,
    policy: Policy,
    *,
    plan_delay: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Schedule:
    """Run a fresh `policy` until every flow is done.

    Rounds with no waiting flow cost nothing, nor do those in which a `SteadyPolicy` repeats itself.
    A `PlanningPolicy` gets each plan `plan_delay` rounds after it asked, as it would from the
    controller's solver. `progress` is called with the number of flows done so far.
    """
    waiting = _Waiting(instance)
    referee = _Referee(policy)
    solver = _Solver(policy, plan_delay) if isinstance(policy, PlanningPolicy) else None
    log = RunLog(len(instance))
    now = 0
    while waiting.done < len(instance):
        backlog = waiting.backlog_from(now)
        next_event = min(waiting.next_release, solver.attend(backlog) if solver else FOREVER)
        amounts, rounds = referee.decide(backlog)
        served = np.flatnonzero(amounts)
        until_one_ends = (backlog.remaining[served] // amounts[served]).min(initial=FOREVER)
        rounds = min(rounds, next_event - backlog.round, int(until_one_ends))
        log.add(waiting.flow_of_key[backlog.key[served]], backlog.round, rounds, amounts[served])
        waiting.send(served, amounts[served] * rounds)
        now = backlog.round + rounds
        if progress:
            progress(waiting.done)
    return log.finish()


class _Waiting:
    """The released, unfinished flows. A flow's key is its place in the order of release."""

    def __init__(self, instance: Instance) -> None:
        self.flow_of_key = order = np.argsort(instance.release, kind="stable")
        self._future = {
            "key": np.arange(len(instance)),
            "src": instance.src[order],
            "dst": instance.dst[order] + len(instance.ports),
            "remaining": instance.demand[order],
            "release": instance.release[order],
            "deadline": instance.deadline[order],
        }
        self._present = {name: column[:0].copy() for name, column in self._future.items()}
        self._capacity = _read_only(np.concatenate([instance.ingress, instance.egress]))
        self._released = 0
        self.done = 0

    @property
    def next_release(self) -> int:
        release = self._future["release"]
        return int(release[self._released]) if self._released < len(release) else FOREVER

    def backlog_from(self, now: int) -> Backlog:
        """The backlog of the first round from `now` on in which a flow waits."""
        if self.done == self._released:
            now = self.next_release
        if self.next_release <= now:
            released = int(np.searchsorted(self._future["release"], now, side="right"))
            for name, column in self._future.items():
                arrivals = column[self._released : released]
                self._present[name] = np.concatenate([self._present[name], arrivals])
            self._released = released
        columns = {name: _read_only(column) for name, column in self._present.items()}
        return Backlog(
            round=now,
            links=np.empty((self._released - self.done, 0), dtype=np.int64),
            limit=columns["remaining"],
            capacity=self._capacity,
            room=self._capacity,
            **columns,
        )

    def send(self, served: IntArray, amounts: IntArray) -> None:
        # A copy, because a policy may keep the backlog that it was shown.
        self._present["remaining"] = remaining = self._present["remaining"].copy()
        remaining[served] -= amounts
        finished = int(np.count_nonzero(remaining[served] == 0))
        if finished:
            left = remaining > 0
            self._present = {name: column[left] for name, column in self._present.items()}
            self.done += finished


def _read_only(array: IntArray) -> IntArray:
    array.flags.writeable = False
    return array


class _Solver:
    """Stands in for the controller's solver: one request at a time, answered after a delay."""

    def __init__(self, policy: PlanningPolicy, delay: int) -> None:
        self._policy, self._delay = policy, delay
        self._solve = policy.planner()
        self._plan: object = None
        self._ready = FOREVER

    def attend(self, backlog: Backlog) -> int:
        """Deliver and ask for plans. Returns the round in which the next one will be ready."""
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
    """Asks the policy, and stops one that breaks the rules with a sentence for its author."""

    def __init__(self, policy: Policy) -> None:
        self._name = type(policy).__name__
        self._has_headroom = isinstance(policy, HeadroomPolicy)
        self._allocate = (
            policy.allocate_with_headroom if isinstance(policy, HeadroomPolicy) else policy.allocate
        )
        self._steady_rounds = policy.steady_rounds if isinstance(policy, SteadyPolicy) else None
        self._idle_decisions = 0

    def decide(self, backlog: Backlog) -> tuple[IntArray, int]:
        """The amounts for this round, and for how many rounds they hold."""
        culprit = f"In round {backlog.round} the policy {self._name}"
        try:
            amounts = np.asarray(self._allocate(backlog))
        except Exception as error:
            place = extract_tb(error.__traceback__)[-1]
            raise FlowroundError(
                f"{culprit} failed at {place.filename}, line {place.lineno}: {error!r}"
            ) from error
        if fault := self._fault(backlog, amounts):
            raise FlowroundError(f"{culprit} {fault}.")
        amounts = amounts.astype(np.int64, copy=False)
        rounds = self._steady_rounds(backlog, amounts) if self._steady_rounds else 1
        if amounts.any():
            self._idle_decisions = 0
            return amounts, max(1, rounds)
        self._idle_decisions += 1
        return amounts, rounds if 1 <= rounds < FOREVER else 1

    def _fault(self, backlog: Backlog, amounts: IntArray) -> str | None:
        if amounts.shape != (len(backlog),) or amounts.dtype.kind not in "iu":
            return f"did not return {len(backlog)} whole numbers, one for each waiting flow"
        if amounts.min() < 0 or (amounts > backlog.limit).any():
            return "gave a flow less than 0 or more than its limit"
        if not self._has_headroom and (load_per_side(backlog, amounts) > backlog.room).any():
            return "gave the flows of a port more than its capacity"
        if self._idle_decisions >= MAX_IDLE_DECISIONS and not amounts.any():
            return f"had served no flow for {MAX_IDLE_DECISIONS:,} rounds, though some were waiting"
        return None
