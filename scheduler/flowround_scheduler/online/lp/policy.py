"""Decides each round of `lp` from the newest plan, and says when a new plan is needed.

Whenever a flow comes or goes:

1. `find_rivals` picks the *rivals*, the large flows that compete for a port. No other flow
   needs an LP: a small one goes first in any good order, and one that is alone needs no order.
2. If the rivals have changed enough, they are sent to the planner as a `PlanRequest`.
3. Some time later the planner's `Ranking` comes back. It gives each flow a time to wait.

Each decision then sorts the flows by their wait plus the rounds that they still need, and fills the
ports in that order. A flow that is newer than the ranking falls into place by its size, so an old
ranking is still useful. With none at all, the shortest flow goes first.

The live controller pays for every decision, so nothing here solves, or imports a solver.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import (
    Backlog,
    full_rate,
    growth_threshold,
    look_up,
    rounds_alone,
)
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.lp.deadlines import rounds_left
from flowround_scheduler.online.lp.ranking import RUNNING_BONUS, PlanRequest, Ranking, order_scale
from flowround_scheduler.online.ordering_policies import rounds_until_overtaking
from flowround_scheduler.online.policy import FOREVER

# A flow far under the waiting flows' mean size goes first in any good order, and is often gone
# before a solve returns. Among n flows, "far" means a share of SMALL_AMONG / n, within these
# limits: in a crowd the LP gains more by matching the shorter flows too.
SMALL_AMONG = 2.7
LEAST_SMALL_SHARE, MOST_SMALL_SHARE = 0.06, 0.45
# A flow with no more rounds than this to spare cannot wait for the next ranking.
TIGHT_ROUNDS = 2
# Among many rivals one change moves little, so the LP waits until this share of them has changed.
STALE_SHARE = 0.06

NO_KEYS = np.empty(0, dtype=np.int64)
NO_RANKING = Ranking(NO_KEYS, np.empty(0), NO_KEYS, NO_KEYS, FOREVER)


def find_rivals(backlog: Backlog, *, small_first: bool) -> tuple[BoolArray, bool]:
    """The large flows that share a resource which cannot finish them all in a round.

    Also says whether any of them competes at two resources. If none does, each resource has a
    queue of its own, and the best order for its average is shortest first.
    """
    count, remaining = len(backlog), backlog.remaining.astype(np.float64)
    share = min(max(SMALL_AMONG / count, LEAST_SMALL_SHARE), MOST_SMALL_SHARE) * small_first
    if backlog.weight is None:
        large = remaining >= share * sum(remaining.tolist()) / count
    else:
        # Light flows pile up, and must not make the heavy ones seem small.
        large = remaining >= share * (remaining @ backlog.weight) / backlog.weight.sum()
    paths = np.array([backlog.src, backlog.dst, *backlog.links.T]).compress(large, axis=1)
    # `NO_LINK` becomes a resource past the last, which is never overloaded.
    resources = len(backlog.capacity)
    hops = paths.ravel() % (resources + 1) if len(paths) > 2 else paths.ravel()
    is_overloaded = np.bincount(hops, minlength=resources + 1) > 1
    load = np.bincount(hops, np.concatenate([remaining[large]] * len(paths)), resources + 1)
    is_overloaded[:-1] &= load[:-1] > backlog.capacity
    is_overloaded[-1] = False
    overloads = np.add.reduce(is_overloaded[paths], axis=0)
    large[large] = overloads
    return large, bool(np.count_nonzero(overloads > 1))


class _Order:
    """A ranking applied to the waiting flows. It lasts until they change, or a new ranking comes.

    Each flow has a wait: the scaled rounds that it spends behind others. The ranking gives it, or
    the flow's size if the ranking has not seen the flow.
    """

    def __init__(self, backlog: Backlog, objective: str, plan: Ranking, served: IntArray) -> None:
        key = backlog.key.copy()
        self._key, self._threshold = key, growth_threshold(backlog)
        self._backlog, self._alone, self.ranking = backlog, rounds_alone(backlog), plan
        self._has_deadlines = bool(np.count_nonzero(backlog.deadline < NO_DEADLINE))
        has_limits = self._has_deadlines or objective == "max"
        self.rivals, self._coupled = find_rivals(backlog, small_first=not has_limits)
        self._scale = order_scale(backlog, objective)
        # A flow preempts another only if it is clearly shorter.
        self._wait = RUNNING_BONUS * self._alone * self._scale
        self.needs_lp = bool(np.count_nonzero(self.rivals)) if has_limits else self._coupled
        if self.needs_lp:
            place, known = look_up(plan.key, key)
            self._wait[known], self._new = plan.wait[place[known]], ~known
            if objective == "max":
                self._wait[self._new] = (self._alone + self._wait).max()
        else:
            # Shortest first is the LP's answer, so there is nothing to solve.
            self._new = np.zeros(len(key), dtype=np.bool_)
            self._wait *= self.rivals & ~look_up(served, key)[1]
            self.ranking = Ranking(key, self._wait, NO_KEYS, NO_KEYS, FOREVER)

    def update(self, backlog: Backlog) -> bool:
        """Moves on to this backlog. Returns False if a flow has come or gone, or has grown."""
        if backlog is not self._backlog:
            is_same = self._key.tobytes() == backlog.key.tobytes()
            if not is_same or np.count_nonzero(backlog.remaining > self._threshold):
                return False
            self._backlog, self._alone = backlog, rounds_alone(backlog)
        return True

    def ends(self) -> FloatArray:
        """When each flow should end, in scaled rounds from now. The soonest is served first."""
        ends = self._alone * self._scale + self._wait
        if self._has_deadlines:
            # A flow that is about to miss its deadline goes before all, if the LP has not seen it
            # or has chosen it. One that the LP told to wait may have been given up.
            spare = rounds_left(self._backlog) - self._alone
            tight = (self._new | (self._wait == 0)) & (spare >= 0) & (spare <= TIGHT_ROUNDS)
            ends[tight] = (spare + self._new)[tight] - TIGHT_ROUNDS - 1
        return ends

    def steady_rounds(self, amounts: IntArray) -> int:
        """The rounds until the ranking expires, a flow overtakes, or a deadline becomes tight."""
        pace = amounts / full_rate(self._backlog) * self._scale
        rounds = self.ranking.expires - self._backlog.round
        if self._has_deadlines:
            spare = rounds_left(self._backlog) - self._alone
            rounds = min(rounds, int(spare[spare >= 0].min(initial=FOREVER)) - TIGHT_ROUNDS)
        return min(max(1, rounds), rounds_until_overtaking(self.ends(), pace))

    @cached_property
    def is_stale(self) -> bool:
        """Whether so many rivals have come, or matched flows gone, that a new solve pays."""
        backlog, arrived = self._backlog, self.rivals & self._new
        if self._has_deadlines and np.count_nonzero(backlog.deadline[arrived] < NO_DEADLINE):
            return True
        changes, crowd = np.count_nonzero(arrived), float(np.count_nonzero(self.rivals))
        if backlog.weight is not None:
            # A crowd of light flows must not hold up the plan for a heavy one.
            weight = backlog.weight[self.rivals]
            crowd = weight.sum() / weight.max()
        if self._coupled and changes <= STALE_SHARE * crowd:
            changes += np.count_nonzero(~look_up(backlog.key, self.ranking.matched)[1])
        return bool(changes > STALE_SHARE * crowd)


class Lp:
    """Serves the LP's matching first, and gives what is left to the flows that end soonest."""

    def __init__(self, objective: str = "average") -> None:
        self._objective = objective
        self._ranking, self._served = NO_RANKING, NO_KEYS
        self._order: _Order | None = None

    def allocate(self, backlog: Backlog) -> IntArray:
        if len(backlog) > 1:
            amounts = fill(backlog, self._order_of(backlog).ends().argsort(kind="stable"))
        else:
            amounts = fill(backlog, np.arange(len(backlog)))
        self._served = backlog.key[amounts.nonzero()[0]]
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        return self._order_of(backlog).steady_rounds(amounts) if len(backlog) > 1 else FOREVER

    def plan_request(self, backlog: Backlog) -> PlanRequest | None:
        """The question for the planner, for as long as the adopted ranking is out of date."""
        if len(backlog) < 2 or not (order := self._order_of(backlog)).needs_lp:
            return None
        if not order.is_stale and backlog.round < self._ranking.expires:
            return None
        return PlanRequest.of(backlog, order.rivals, look_up(self._served, backlog.key)[1])

    def planner(self) -> Callable[[PlanRequest], Ranking]:
        return partial(_solve, objective=self._objective)

    def adopt(self, plan: Ranking) -> None:
        self._ranking, self._order = plan, None

    def planned(self, backlog: Backlog) -> BoolArray:
        if len(backlog) < 2 or not self._order_of(backlog).needs_lp:
            return np.zeros(len(backlog), dtype=np.bool_)
        return look_up(self._ranking.solved, backlog.key)[1]

    def _order_of(self, backlog: Backlog) -> _Order:
        if self._order is None or not self._order.update(backlog):
            self._order = _Order(backlog, self._objective, self._ranking, self._served)
            self._ranking = self._order.ranking
        return self._order


def _solve(request: PlanRequest, objective: str) -> Ranking:
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.planner import rank_flows

    return rank_flows(request, objective)
