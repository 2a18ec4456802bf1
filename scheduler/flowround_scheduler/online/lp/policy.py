"""Decides each round of `lp` from the newest plan, and says when a new plan is needed.

Whenever a flow comes or goes:

1. `find_contention` picks the *rivals*, the large flows that compete for a port. No other flow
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
    crossings,
    full_rate,
    growth_ceiling,
    look_up,
    rounds_alone,
    whole_size,
)
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.lp.deadlines import rounds_left
from flowround_scheduler.online.ordering_policies import per_weight, rounds_until_overtaking
from flowround_scheduler.online.policy import FOREVER

# A flow far under the waiting flows' mean size goes first in any good order, and is often gone
# before a solve returns. Among n flows, "far" means a share of SMALL_AMONG / n, within these
# limits: in a crowd the LP gains more by matching the shorter flows too.
SMALL_AMONG = 2.7
LEAST_SMALL_SHARE, MOST_SMALL_SHARE = 0.06, 0.45
# A flow that is being served counts for this much more, so that a near tie changes nothing.
# A change of turn costs rule changes and may reorder packets.
RUNNING_BONUS = 0.1
# A flow with no more rounds than this to spare cannot wait for the next ranking.
TIGHT_ROUNDS = 2
# Among many rivals one change moves little, so the LP waits until this share of them has changed.
STALE_SHARE = 0.06

NO_KEYS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class RankingRequest:
    """The question for the planner: in what order should these rivals be served?

    Their columns are one `table`, since each array is slow to pickle. `seen` holds the keys of all
    the waiting flows, those that need no LP included.
    """

    round: int
    table: IntArray
    capacity: IntArray
    seen: IntArray
    weight: FloatArray | None

    @classmethod
    def of(cls, backlog: Backlog, rivals: BoolArray, running: BoolArray) -> "RankingRequest":
        """Packs the `rivals` for the planner. `running` marks the flows that are being served."""
        rows = [running, backlog.key, backlog.src, backlog.dst, backlog.remaining]
        rows += [backlog.release, backlog.deadline, whole_size(backlog), *backlog.links.T]
        table = np.array(rows).compress(rivals, axis=1)
        weight = None if backlog.weight is None else backlog.weight[rivals]
        return cls(backlog.round, table, backlog.capacity.copy(), backlog.key.copy(), weight)

    @property
    def running(self) -> BoolArray:
        running: BoolArray = self.table[0] > 0
        return running

    @property
    def rivals(self) -> Backlog:
        """The rivals as a backlog. Limits and room are full, since a ranking outlives a round."""
        key, src, dst, remaining, release, deadline, size = self.table[1:8]
        return Backlog(
            round=self.round,
            key=key,
            src=src,
            dst=dst,
            links=self.table[8:].T,
            remaining=remaining,
            limit=remaining,
            release=release,
            deadline=deadline,
            capacity=self.capacity,
            room=self.capacity,
            size=size,
            weight=self.weight,
        )


@dataclass(frozen=True, eq=False)
class Ranking:
    """The planner's answer: how long each flow should wait for others.

    Unlike a plain order, this stays useful as flows shrink and new ones arrive. Waits are in rounds
    times the flow's `order_scale`.

    Attributes:
        key: The flows, ascending.
        wait: The rounds that each flow spends behind others. It is 0 for the flows that are to
            be served now, and large enough for the rest that they follow those.
        matched: The keys of the flows that the LP chose to serve now.
        expires: The round from which the LP means to serve another matching.
    """

    key: IntArray
    wait: FloatArray
    matched: IntArray
    expires: int


@dataclass(frozen=True, eq=False)
class Contention:
    """Which of the waiting flows compete for a port. It is kept until they change.

    Attributes:
        key: The waiting flows.
        ceiling: The remaining size above which each flow counts as changed.
        has_deadline: The flows that have deadlines.
        rivals: The large flows that share a resource which cannot finish them all in a round.
        uncontested: The flows that nothing holds up, unless it is a small flow that passes them.
        coupled: Whether a rival competes at two resources. If none does, each resource has a
            queue of its own, and the best order for its average is shortest first.
    """

    key: IntArray
    ceiling: FloatArray
    has_deadline: BoolArray
    rivals: BoolArray
    uncontested: BoolArray
    coupled: bool

    def describes(self, backlog: Backlog) -> bool:
        """Whether this still holds: no flow has come or gone, and no size's estimate has grown."""
        if self.key.tobytes() != backlog.key.tobytes():
            return False
        return not np.count_nonzero(backlog.remaining > self.ceiling)


def find_contention(backlog: Backlog, *, small_first: bool) -> Contention:
    """Picks the rivals. With `small_first`, no small flow is one, unless deadlines are at stake."""
    count, remaining = len(backlog), backlog.remaining.astype(np.float64)
    small_share = min(max(SMALL_AMONG / max(count, 1), LEAST_SMALL_SHARE), MOST_SMALL_SHARE)
    has_deadline = backlog.deadline < NO_DEADLINE
    if not small_first or np.count_nonzero(has_deadline):
        small_share = 0
    if backlog.weight is None or not count:
        large = remaining >= small_share * remaining.sum() / max(count, 1)
    else:
        # Light flows pile up, and must not make the heavy ones seem small.
        large = remaining >= small_share * (remaining @ backlog.weight) / backlog.weight.sum()
    flow, resource = crossings(backlog)
    resources = len(backlog.capacity)
    queue = np.bincount(resource, large[flow], resources)
    load = np.bincount(resource, (remaining * large)[flow], resources)
    contested = (queue > 1) & (load > backlog.capacity)
    contests = np.bincount(flow, contested[resource], count) * large
    rivals = contests > 0
    shares = np.bincount(flow, np.bincount(resource)[resource] > 1, count) > 0
    uncontested = (large ^ rivals) | ~shares
    coupled = bool(np.count_nonzero(contests > 1))
    return Contention(
        backlog.key.copy(), growth_ceiling(backlog), has_deadline, rivals, uncontested, coupled
    )


@dataclass(frozen=True, eq=False)
class _AppliedRanking:
    """The ranking as it applies to the waiting flows. It holds until either of them changes.

    Attributes:
        new: The flows that the ranking has not seen.
        scale: Each flow's `order_scale`.
        wait: The scaled rounds that each flow spends behind others.
        stale: Whether enough has changed that the LP should be solved again.
    """

    contention: Contention
    new: BoolArray
    scale: FloatArray
    wait: FloatArray
    stale: bool


class Lp:
    """Serves the LP's matching first, and gives what is left to the flows that end soonest."""

    def __init__(self, objective: str = "average") -> None:
        self._objective = objective
        self._ranking = Ranking(NO_KEYS, np.empty(0), NO_KEYS, FOREVER)
        self._applied: _AppliedRanking | None = None
        self._contention: Contention | None = None
        self._last_backlog: Backlog | None = None
        self._served = NO_KEYS

    def allocate(self, backlog: Backlog) -> IntArray:
        """Sorts the flows by when they should end, and fills the ports in that order."""
        if not len(backlog):
            return np.zeros(0, dtype=np.int64)
        alone = rounds_alone(backlog)
        order = self._ends(backlog, alone).argsort(kind="stable")
        amounts = fill(backlog, order)
        self._served = backlog.key[amounts.nonzero()[0]]
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        """The rounds until the order could change, which the simulator may skip."""
        alone = rounds_alone(backlog)
        pace = amounts / full_rate(backlog) * self._applied_to(backlog).scale
        return min(
            max(1, self._ranking.expires - backlog.round),
            rounds_until_overtaking(self._ends(backlog, alone), pace),
            _rounds_until_tight(backlog, alone),
        )

    def plan_request(self, backlog: Backlog) -> RankingRequest | None:
        """The question for the planner, for as long as the adopted ranking is out of date."""
        applied = self._applied_to(backlog)
        if not applied.stale and backlog.round < self._ranking.expires:
            return None
        return RankingRequest.of(backlog, applied.contention.rivals, self._running(backlog))

    def planner(self) -> Callable[[RankingRequest], Ranking]:
        return partial(_solve, objective=self._objective)

    def adopt(self, plan: Ranking) -> None:
        self._ranking, self._applied = plan, None

    def planned(self, backlog: Backlog) -> BoolArray:
        """The flows whose turns the LP has decided, or which need no LP."""
        applied = self._applied_to(backlog)
        return ~applied.new | applied.contention.uncontested

    def _applied_to(self, backlog: Backlog) -> _AppliedRanking:
        # One decision asks several times about the same backlog.
        if backlog is self._last_backlog and self._applied is not None:
            return self._applied
        self._last_backlog = backlog
        if self._contention is None or not self._contention.describes(backlog):
            self._contention = find_contention(backlog, small_first=self._objective != "max")
            self._applied = None
        if self._applied is None:
            self._applied = self._apply(backlog, self._contention)
        return self._applied

    def _apply(self, backlog: Backlog, contention: Contention) -> _AppliedRanking:
        """Gives each waiting flow its wait: from the ranking, or by its size if it is newer."""
        scale = order_scale(backlog, self._objective)
        alone = rounds_alone(backlog) * scale
        if self._is_shortest_first_best(contention):
            wait = RUNNING_BONUS * alone * (contention.rivals & ~self._running(backlog))
            self._ranking = Ranking(contention.key, wait, NO_KEYS, FOREVER)
            return _AppliedRanking(
                contention, np.zeros(len(backlog), dtype=np.bool_), scale, wait, stale=False
            )
        ranking = self._ranking
        place, known = look_up(ranking.key, backlog.key)
        new = ~known
        # A new flow takes the turn of a ranked one only if it is clearly shorter.
        wait = RUNNING_BONUS * alone
        wait[known] = ranking.wait[place[known]]
        if self._objective == "max":
            wait[new] = (alone + wait).max(initial=0)
        return _AppliedRanking(
            contention, new, scale, wait, self._is_stale(backlog, contention, new)
        )

    def _is_shortest_first_best(self, contention: Contention) -> bool:
        """Whether the LP's answer is known without solving it."""
        if self._objective == "max" or np.count_nonzero(contention.has_deadline):
            return not np.count_nonzero(contention.rivals)
        return not contention.coupled

    def _running(self, backlog: Backlog) -> BoolArray:
        return look_up(self._served, backlog.key)[1]

    def _is_stale(self, backlog: Backlog, contention: Contention, new: BoolArray) -> bool:
        """Whether so many rivals have come, or matched flows gone, that a new solve pays."""
        arrived = new & contention.rivals
        if np.count_nonzero(arrived & contention.has_deadline):
            return True
        changes = np.count_nonzero(arrived)
        if contention.coupled:
            changes += np.count_nonzero(~look_up(backlog.key, self._ranking.matched)[1])
        crowd = float(np.count_nonzero(contention.rivals))
        if backlog.weight is not None and crowd:
            # A crowd of light flows must not hold up the plan for a heavy one.
            weight = backlog.weight[contention.rivals]
            crowd = weight.sum() / weight.max()
        return bool(changes > STALE_SHARE * crowd)

    def _ends(self, backlog: Backlog, alone: FloatArray) -> FloatArray:
        """When each flow should end, in scaled rounds from now. The soonest is served first."""
        applied = self._applied_to(backlog)
        ends = alone * applied.scale + applied.wait
        if np.count_nonzero(applied.contention.has_deadline):
            # A flow that is about to miss its deadline goes before all, if the LP has not seen it
            # or has chosen it. One that the LP told to wait may have been given up.
            spare = rounds_left(backlog) - alone
            tight = (applied.new | (applied.wait == 0)) & (spare >= 0) & (spare <= TIGHT_ROUNDS)
            ends[tight] = (spare + applied.new)[tight] - TIGHT_ROUNDS - 1
        return ends


def order_scale(backlog: Backlog, objective: str) -> FloatArray:
    """What each flow's rounds are multiplied by when flows are compared. Less goes sooner.

    It falls with the flow's weight, by Smith's rule. It rises with the root of its whole size: when
    a large flow near its end meets a small one, either order gives about the same total response,
    but a delay slows the small flow far more. Neither matters for the maximum response.
    """
    if objective == "max":
        return np.ones(len(backlog))
    whole_rounds = whole_size(backlog) / np.maximum(backlog.capacity, 1)[backlog.src]
    # The weight enters twice, so that flows which have sent nothing yet are in Smith's order.
    scale: FloatArray = np.sqrt(per_weight(backlog, np.maximum(whole_rounds, 1)))
    return per_weight(backlog, scale)


def _rounds_until_tight(backlog: Backlog, alone: FloatArray) -> int:
    """How soon a deadline could become tight. A flow loses at most a round of slack a round."""
    spare = rounds_left(backlog) - alone
    return max(1, int(spare[spare >= 0].min(initial=FOREVER)) - TIGHT_ROUNDS)


def _solve(request: RankingRequest, objective: str) -> Ranking:
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.planner import rank_flows

    return rank_flows(request, objective)
