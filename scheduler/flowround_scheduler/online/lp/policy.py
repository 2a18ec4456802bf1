"""Decides each round of `lp` from the newest plan, and says when a new plan is needed.

Whenever a flow comes or goes:

1. `find_rivals` picks the *rivals*, the large flows that compete for a port. No other flow
   needs an LP: a small one goes first in any good order, and one that is alone needs no order.
2. If the rivals have changed enough, they are sent to the planner as a `RankingRequest`.
3. Some time later the planner's `Ranking` comes back. It gives each flow a time to wait.

Each decision then sorts the flows by their wait plus the rounds that they still need, and fills the
ports in that order. A flow that is newer than the ranking falls into place by its size, so an old
ranking is still useful. With none at all, the shortest flow goes first.

The live controller pays for every decision, so nothing here solves, or imports a solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
from flowround_scheduler.online.lp.ranking import (
    RUNNING_BONUS,
    Ranking,
    RankingRequest,
    order_scale,
)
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


@dataclass(eq=False)
class _Order:
    """The ranking as it applies to the waiting flows. It holds until either of them changes.

    Attributes:
        key: The waiting flows.
        threshold: The remaining size above which each flow counts as changed.
        rivals: With `coupled`, what `find_rivals` gives.
        scale: Each flow's `order_scale`.
        wait: The scaled rounds that each flow spends behind others.
        new: The flows that the ranking has not seen, or None if they need no LP.
        stale: Whether the LP should be solved again, or None until somebody asks.
    """

    key: IntArray
    threshold: FloatArray
    has_deadlines: bool
    rivals: BoolArray
    coupled: bool
    scale: FloatArray
    wait: FloatArray
    new: BoolArray | None
    stale: bool | None = None

    def describes(self, backlog: Backlog) -> bool:
        """Whether this still holds: no flow has come or gone, and no size's estimate has grown."""
        if self.key.tobytes() != backlog.key.tobytes():
            return False
        return not np.count_nonzero(backlog.remaining > self.threshold)


class Lp:
    """Serves the LP's matching first, and gives what is left to the flows that end soonest."""

    def __init__(self, objective: str = "average") -> None:
        self._objective = objective
        self._ranking = NO_RANKING
        self._order: _Order | None = None
        # One decision asks several times about the same backlog.
        self._last: tuple[Backlog, _Order, FloatArray] | None = None
        self._served = NO_KEYS

    def allocate(self, backlog: Backlog) -> IntArray:
        """Sorts the flows by when they should end, and fills the ports in that order."""
        if len(backlog) > 1:
            amounts = fill(backlog, self._ends(backlog).argsort(kind="stable"))
        else:
            amounts = fill(backlog, np.arange(len(backlog)))
        self._served = backlog.key[amounts.nonzero()[0]]
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        """The rounds until the order could change, which the simulator may skip."""
        if len(backlog) < 2:
            return FOREVER
        order, alone = self._applied_to(backlog)
        pace = amounts / full_rate(backlog) * order.scale
        return min(
            max(1, self._ranking.expires - backlog.round),
            rounds_until_overtaking(self._ends(backlog), pace),
            _rounds_until_tight(backlog, alone) if order.has_deadlines else FOREVER,
        )

    def plan_request(self, backlog: Backlog) -> RankingRequest | None:
        """The question for the planner, for as long as the adopted ranking is out of date."""
        if len(backlog) < 2 or (order := self._applied_to(backlog)[0]).new is None:
            return None
        if order.stale is None:
            order.stale = self._is_stale(backlog, order, order.new & order.rivals)
        if not order.stale and backlog.round < self._ranking.expires:
            return None
        return RankingRequest.of(backlog, order.rivals, self._running(backlog))

    def planner(self) -> Callable[[RankingRequest], Ranking]:
        return partial(_solve, objective=self._objective)

    def adopt(self, plan: Ranking) -> None:
        self._ranking, self._order, self._last = plan, None, None

    def planned(self, backlog: Backlog) -> BoolArray:
        """The flows whose place in the order came from a solved LP."""
        if len(backlog) < 2 or self._applied_to(backlog)[0].new is None:
            return np.zeros(len(backlog), dtype=np.bool_)
        return look_up(self._ranking.solved, backlog.key)[1]

    def _applied_to(self, backlog: Backlog) -> tuple[_Order, FloatArray]:
        """The order for these flows, and the rounds that each of them needs alone."""
        if self._last is None or self._last[0] is not backlog:
            alone = rounds_alone(backlog)
            if self._order is None or not self._order.describes(backlog):
                self._order = self._apply(backlog, alone)
            self._last = backlog, self._order, alone
        return self._last[1:]

    def _apply(self, backlog: Backlog, alone: FloatArray) -> _Order:
        """Gives each waiting flow its wait: from the ranking, or by its size if it is newer."""
        has_deadlines = bool(np.count_nonzero(backlog.deadline < NO_DEADLINE))
        has_limits = has_deadlines or self._objective == "max"
        rivals, coupled = find_rivals(backlog, small_first=not has_limits)
        key, scale = backlog.key.copy(), order_scale(backlog, self._objective)
        # A flow preempts another only if it is clearly shorter.
        wait, new = RUNNING_BONUS * alone * scale, None
        if np.count_nonzero(rivals) if has_limits else coupled:
            place, known = look_up(self._ranking.key, key)
            wait[known], new = self._ranking.wait[place[known]], ~known
            if self._objective == "max":
                wait[new] = (alone + wait).max()
        else:
            # Shortest first is the LP's answer, so there is nothing to solve.
            wait *= rivals > self._running(backlog)
            self._ranking = Ranking(key, wait, NO_KEYS, NO_KEYS, FOREVER)
        threshold = growth_threshold(backlog)
        return _Order(key, threshold, has_deadlines, rivals, coupled, scale, wait, new)

    def _running(self, backlog: Backlog) -> BoolArray:
        return look_up(self._served, backlog.key)[1]

    def _is_stale(self, backlog: Backlog, order: _Order, arrived: BoolArray) -> bool:
        """Whether so many rivals have come, or matched flows gone, that a new solve pays."""
        if order.has_deadlines and np.count_nonzero(backlog.deadline[arrived] < NO_DEADLINE):
            return True
        changes, crowd = np.count_nonzero(arrived), float(np.count_nonzero(order.rivals))
        if backlog.weight is not None:
            # A crowd of light flows must not hold up the plan for a heavy one.
            weight = backlog.weight[order.rivals]
            crowd = weight.sum() / weight.max()
        if order.coupled and changes <= STALE_SHARE * crowd:
            changes += np.count_nonzero(~look_up(backlog.key, self._ranking.matched)[1])
        return bool(changes > STALE_SHARE * crowd)

    def _ends(self, backlog: Backlog) -> FloatArray:
        """When each flow should end, in scaled rounds from now. The soonest is served first."""
        order, alone = self._applied_to(backlog)
        ends = alone * order.scale + order.wait
        if order.has_deadlines:
            # A flow that is about to miss its deadline goes before all, if the LP has not seen it
            # or has chosen it. One that the LP told to wait may have been given up.
            spare, new = rounds_left(backlog) - alone, False if order.new is None else order.new
            tight = (new | (order.wait == 0)) & (spare >= 0) & (spare <= TIGHT_ROUNDS)
            ends[tight] = (spare + new)[tight] - TIGHT_ROUNDS - 1
        return ends


def _rounds_until_tight(backlog: Backlog, alone: FloatArray) -> int:
    """How soon a deadline could become tight. A flow loses at most a round of slack a round."""
    spare = rounds_left(backlog) - alone
    return max(1, int(spare[spare >= 0].min(initial=FOREVER)) - TIGHT_ROUNDS)


def _solve(request: RankingRequest, objective: str) -> Ranking:
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.planner import rank_flows

    return rank_flows(request, objective)
