"""The policy and its plans. Whatever goes wrong with either, a round is still decided."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from flowround_controller.engine.rounds.components import Component
from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, after
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import PlanningPolicy, SteadyPolicy
from flowround_scheduler.online.registry import make_policy

log = logging.getLogger(__name__)

CHEAP_POLICY = "srpt"


class Planning:
    """Asks each component's policy for amounts, and carries its questions to the one solver."""

    def __init__(self, name: str, objective: str) -> None:
        self.name, self.objective = name, objective
        self.failures = 0
        self.planned_at: float | None = None
        self._sample = make_policy(name, objective)
        self._is_steady = isinstance(self._sample, SteadyPolicy)
        self.plans = isinstance(self._sample, PlanningPolicy)
        self._cheap = make_policy(CHEAP_POLICY)
        # The newest backlog of each component that may need a plan, and the one being solved.
        self._unasked: dict[Component, Backlog] = {}
        self._solving: Component | None = None

    def planner(self) -> tuple[Callable[[Any], Any], Any] | None:
        """The policy's solver, and a made-up question that loads the solver's libraries before a
        flow is waiting. None if the policy needs no solver."""
        if not isinstance(self._sample, PlanningPolicy):
            return None
        key, zeros, sizes = np.arange(2), np.zeros(2, dtype=np.int64), np.array([50, 70])
        room, no_links = np.full(3, 10), np.zeros((2, 0), dtype=np.int64)
        rehearsal = Backlog(
            1, key, zeros, zeros + 1, no_links, sizes, sizes, zeros, zeros + NO_DEADLINE, room, room
        )
        return self._sample.planner(), self._sample.plan_request(rehearsal)

    def allocate(
        self, component: Component, backlog: Backlog, floors: FloatArray
    ) -> tuple[IntArray, BoolArray]:
        """Each flow's amount, with its floor served first, and whether a plan placed the flow."""
        if not np.count_nonzero(floors):
            return self._ask_policy(component, backlog)
        # If the floors do not all fit, the smallest go first.
        least = np.minimum(np.ceil(floors).astype(np.int64), backlog.limit)
        places = least.nonzero()[0]
        first = fill(replace(backlog, limit=least), places[least[places].argsort(kind="stable")])
        amounts, planned = self._ask_policy(component, after(backlog, first))
        return first + amounts, planned

    def _ask_policy(self, component: Component, backlog: Backlog) -> tuple[IntArray, BoolArray]:
        planned = np.zeros(len(backlog), dtype=np.bool_)
        component.decided, component.holds_until = None, backlog.round + 1
        try:
            if component.policy is None:
                component.policy = make_policy(self.name, self.objective)
            amounts = np.minimum(component.policy.allocate(backlog), backlog.limit)
            if self.plans:
                planned = cast(PlanningPolicy, component.policy).planned(backlog)
                self._unasked[component] = backlog
        except Exception:
            self._failed()
            return self._cheap.allocate(backlog), planned
        component.decided = (backlog, amounts) if self._is_steady else None
        return amounts, planned

    def has_run_out(self, component: Component, round_number: int, slices: int) -> bool:
        """Whether the last decision no longer holds in this round.

        The policy is asked only now, since most decisions are replaced within their own round.
        """
        if component.decided is not None:
            (backlog, amounts), component.decided = component.decided, None
            try:
                rounds = cast(SteadyPolicy, component.policy).steady_rounds(
                    backlog, amounts * slices
                )
                component.holds_until = backlog.round + max(1, int(rounds))
            except Exception:
                self._failed()
        return component.holds_until <= round_number

    @property
    def may_ask(self) -> bool:
        return bool(self._unasked)

    def request(self) -> Any | None:
        """A question for the solver, from the component that has waited longest with one."""
        while self._unasked:
            component = next(iter(self._unasked))
            backlog = self._unasked.pop(component)
            try:
                if len(component.rows) > 1:
                    question = cast(PlanningPolicy, component.policy).plan_request(backlog)
                    if question is not None:
                        self._solving = component
                        return question
            except Exception:
                self._failed()
        return None

    def adopt(self, plan: Any, asked_at: float) -> Component | None:
        """Takes the answer to the last question. Returns the component that it is for."""
        component, self._solving = self._solving, None
        if component is not None:
            cast(PlanningPolicy, component.policy).adopt(plan)
            self.planned_at = asked_at
        return component

    def _failed(self) -> None:
        self.failures += 1
        if self.failures == 1:
            log.exception("The policy %s failed, so %s stands in for it.", self.name, CHEAP_POLICY)
