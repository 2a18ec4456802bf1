"""The policy and its plans. Whatever goes wrong with either, a round is still decided."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.policy import PlanningPolicy, SteadyPolicy
from flowround_scheduler.online.registry import make_policy

log = logging.getLogger(__name__)

CHEAP_POLICY = "srpt"


class Planning:
    def __init__(self, name: str, objective: str) -> None:
        self.name, self.objective = name, objective
        self.failures = 0
        self.planned_at: float | None = None
        self._unasked: Backlog | None = None
        self._policy = make_policy(name, objective)
        self._is_steady = isinstance(self._policy, SteadyPolicy)
        self._has_deadlines = False
        self._cheap = make_policy(CHEAP_POLICY)
        self._planning = self._policy if isinstance(self._policy, PlanningPolicy) else None

    @property
    def decides_every_round(self) -> bool:
        """Otherwise the policy repeats itself for a while, unless the flows change."""
        return self._has_deadlines or not self._is_steady

    def planner(self) -> Callable[[Any], Any] | None:
        return self._planning.planner() if self._planning else None

    def rehearsal(self) -> Any | None:
        """A made-up question. Solving it loads the solver's libraries before a flow is waiting."""
        understudy = make_policy(self.name, self.objective)
        if not isinstance(understudy, PlanningPolicy):
            return None
        key, zeros, sizes = np.arange(2), np.zeros(2, dtype=np.int64), np.array([50, 70])
        capacity = np.full(3, 10)
        no_links = np.zeros((2, 0), dtype=np.int64)
        deadline = zeros + NO_DEADLINE
        return understudy.plan_request(
            Backlog(
                1,
                key,
                zeros,
                zeros + 1,
                no_links,
                sizes,
                sizes,
                zeros,
                deadline,
                capacity,
                capacity,
            )
        )

    def allocate(self, backlog: Backlog) -> tuple[IntArray, BoolArray]:
        """Each flow's amount, and whether the flow was in a plan."""
        unplanned = np.zeros(len(backlog), dtype=np.bool_)
        if not len(backlog):
            self._unasked = None
            return backlog.limit, unplanned
        self._has_deadlines = bool(np.count_nonzero(backlog.deadline < NO_DEADLINE))
        try:
            amounts = np.minimum(self._policy.allocate(backlog), backlog.limit)
            if self._planning is None:
                return amounts, unplanned
            planned = self._planning.planned(backlog)
        except Exception:
            self._failed()
            amounts, planned = self._cheap.allocate(backlog), unplanned
        self._unasked = backlog
        return amounts, planned

    @property
    def may_ask(self) -> bool:
        return self._unasked is not None

    def request(self) -> Any | None:
        """A question for the solver about the newest backlog, if the policy has one."""
        backlog, self._unasked = self._unasked, None
        if backlog is None or self._planning is None:
            return None
        try:
            return self._planning.plan_request(backlog)
        except Exception:
            self._failed()
            return None

    def adopt(self, plan: Any, asked_at: float) -> None:
        if self._planning:
            self._planning.adopt(plan)
            self.planned_at = asked_at

    def _failed(self) -> None:
        self.failures += 1
        if self.failures == 1:
            log.exception("The policy %s failed, so %s stands in for it.", self.name, CHEAP_POLICY)
