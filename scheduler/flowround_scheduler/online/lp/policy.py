"""The round-by-round half of `lp`: it follows the newest plan, and never solves."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.keys import look_up
from flowround_scheduler.online.lp.deadlines import rounds_left
from flowround_scheduler.online.lp.patience import Patience
from flowround_scheduler.online.lp.plan import Plan, Request
from flowround_scheduler.online.ordering import rounds_until_overtaking
from flowround_scheduler.online.policy import FOREVER
from flowround_scheduler.online.sides import full_rate, load_per_side, rounds_alone

# A flow with no more rounds than this to spare cannot wait for the next plan.
TIGHT_ROUNDS = 2


class Lp:
    """Serves the LP's matching first, and gives what is left to the flows that end soonest."""

    def __init__(self, objective: str = "average") -> None:
        self._objective = objective
        self._plan = Plan(np.empty(0, dtype=np.int64), np.empty(0), FOREVER)
        self._patience = Patience()

    def allocate(self, backlog: Backlog) -> IntArray:
        if not len(backlog):
            return np.zeros(0, dtype=np.int64)
        alone = rounds_alone(backlog)
        order = np.argsort(self._ends(backlog, alone), kind="stable")
        return self._patience.serve(backlog, order, alone)

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        if not self.planned(backlog).all():
            return 1
        alone = rounds_alone(backlog)
        return min(
            max(1, self._plan.expires - backlog.round),
            rounds_until_overtaking(self._ends(backlog, alone), amounts / full_rate(backlog)),
            self._patience.steady_rounds(backlog, amounts, alone),
        )

    def plan_request(self, backlog: Backlog) -> Request | None:
        """Asks until a plan is adopted that knows the present flows and has not expired."""
        if not len(backlog):
            return None
        new = ~self.planned(backlog)
        one_left = len(backlog) - np.count_nonzero(new) < len(self._plan.key)
        if one_left or backlog.round >= self._plan.expires or _need_a_plan(backlog, new):
            matched = self._plan.key[self._plan.wait == 0]
            return Request(deepcopy(backlog), running=look_up(matched, backlog.key)[1])
        return None

    def planner(self) -> Callable[[Request], Plan]:
        return partial(_solve, objective=self._objective)

    def adopt(self, plan: Plan) -> None:
        self._plan = plan

    def planned(self, backlog: Backlog) -> BoolArray:
        return look_up(self._plan.key, backlog.key)[1]

    def _ends(self, backlog: Backlog, alone: FloatArray) -> FloatArray:
        """When each flow should end, in rounds from now. The soonest is served first."""
        place, planned = look_up(self._plan.key, backlog.key)
        wait = np.where(planned, self._plan.wait[place], 0.0) if len(self._plan.key) else 0.0
        ends = alone + wait
        if self._objective == "max":
            ends[~planned] = ends.max() + 1
        if backlog.deadline.min() < NO_DEADLINE:
            spare = rounds_left(backlog) - alone
            tight = (wait == 0) & (spare >= 0) & (spare <= TIGHT_ROUNDS)
            ends[tight] = (spare + ~planned)[tight] - TIGHT_ROUNDS - 1
        return ends


def _need_a_plan(backlog: Backlog, new: BoolArray) -> bool:
    """Not the slivers that have just come and will be gone in a round, before any plan is back."""
    if not new.any():
        return False
    if backlog.release[new.argmax()] < backlog.round:
        return True
    load = load_per_side(backlog, backlog.remaining * new)
    return bool((2 * load > backlog.capacity).any())


def _solve(request: Request, objective: str) -> Plan:
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.planner import make_plan

    return make_plan(request, objective)
