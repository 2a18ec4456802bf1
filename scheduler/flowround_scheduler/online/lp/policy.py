"""The round-by-round half of `lp`: it follows the newest ranking, and never solves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, full_rate, look_up, rounds_alone
from flowround_scheduler.online.lp.contention import Contention, find_contention
from flowround_scheduler.online.lp.costs import RUNNING_WEIGHT
from flowround_scheduler.online.lp.deadlines import rounds_left
from flowround_scheduler.online.lp.ranking import Ranking, RankingRequest
from flowround_scheduler.online.lp.wait_bound import Patience
from flowround_scheduler.online.ordering_policies import rounds_until_overtaking
from flowround_scheduler.online.policy import FOREVER

# A flow with no more rounds than this to spare cannot wait for the next ranking.
TIGHT_ROUNDS = 2
# Among many rivals one change moves little, so the LP waits until this share of them has changed.
STALE_SHARE = 0.06

NO_KEYS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class _Outlook:
    """The ranking as it applies to the waiting flows. It holds until either of them changes.

    Attributes:
        new: The flows that the ranking has not seen.
        wait: The rounds that each flow spends behind others.
        stale: Whether enough has changed that the LP should be solved again.
    """

    contention: Contention
    new: BoolArray
    wait: FloatArray
    stale: bool


class Lp:
    """Serves the LP's matching first, and gives what is left to the flows that end soonest."""

    def __init__(self, objective: str = "average") -> None:
        self._objective = objective
        self._ranking = Ranking(NO_KEYS, np.empty(0), NO_KEYS, FOREVER)
        self._patience = Patience()
        self._outlook: _Outlook | None = None
        self._contention: Contention | None = None
        self._served = NO_KEYS

    def allocate(self, backlog: Backlog) -> IntArray:
        if not len(backlog):
            return np.zeros(0, dtype=np.int64)
        alone = rounds_alone(backlog)
        order = self._ends(backlog, alone).argsort(kind="stable")
        amounts = self._patience.serve(backlog, order, alone)
        self._served = backlog.key[amounts.nonzero()[0]]
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        alone = rounds_alone(backlog)
        return min(
            max(1, self._ranking.expires - backlog.round),
            rounds_until_overtaking(self._ends(backlog, alone), amounts / full_rate(backlog)),
            self._patience.steady_rounds(backlog, amounts, alone),
            _rounds_until_tight(backlog, alone),
        )

    def plan_request(self, backlog: Backlog) -> RankingRequest | None:
        """Asks for as long as the adopted ranking is out of date for the flows that compete."""
        outlook = self._outlook_on(backlog)
        if not outlook.stale and backlog.round < self._ranking.expires:
            return None
        return RankingRequest.of(backlog, outlook.contention.rivals, self._running(backlog))

    def planner(self) -> Callable[[RankingRequest], Ranking]:
        return partial(_solve, objective=self._objective)

    def adopt(self, plan: Ranking) -> None:
        self._ranking, self._outlook = plan, None

    def planned(self, backlog: Backlog) -> BoolArray:
        outlook = self._outlook_on(backlog)
        return ~outlook.new | outlook.contention.unopposed

    def _outlook_on(self, backlog: Backlog) -> _Outlook:
        if self._contention is None or not self._contention.describes(backlog):
            self._contention = find_contention(backlog, small_first=self._objective != "max")
            self._outlook = None
        if self._outlook is None:
            self._outlook = self._survey(backlog, self._contention)
        return self._outlook

    def _survey(self, backlog: Backlog, contention: Contention) -> _Outlook:
        alone = rounds_alone(backlog)
        if self._is_shortest_first_best(contention):
            wait = RUNNING_WEIGHT * alone * (contention.rivals & ~self._running(backlog))
            self._ranking = Ranking(contention.key, wait, NO_KEYS, FOREVER)
            return _Outlook(contention, np.zeros(len(backlog), dtype=np.bool_), wait, stale=False)
        ranking = self._ranking
        place, known = look_up(ranking.key, backlog.key)
        new = ~known
        # A new flow takes the turn of a ranked one only if it is clearly shorter.
        wait = RUNNING_WEIGHT * alone
        wait[known] = ranking.wait[place[known]]
        if self._objective == "max":
            wait[new] = (alone + wait).max(initial=0)
        return _Outlook(contention, new, wait, self._is_stale(backlog, contention, new))

    def _is_shortest_first_best(self, contention: Contention) -> bool:
        """Then the LP's answer is known, and it need not be solved."""
        if self._objective == "max" or np.count_nonzero(contention.dated):
            return not np.count_nonzero(contention.rivals)
        return not contention.tangled

    def _running(self, backlog: Backlog) -> BoolArray:
        return look_up(self._served, backlog.key)[1]

    def _is_stale(self, backlog: Backlog, contention: Contention, new: BoolArray) -> bool:
        arrived = new & contention.rivals
        if np.count_nonzero(arrived & contention.dated):
            return True
        changes = np.count_nonzero(arrived)
        if contention.tangled:
            changes += np.count_nonzero(~look_up(backlog.key, self._ranking.matched)[1])
        return bool(changes > STALE_SHARE * np.count_nonzero(contention.rivals))

    def _ends(self, backlog: Backlog, alone: FloatArray) -> FloatArray:
        """When each flow should end, in rounds from now. The soonest is served first."""
        outlook = self._outlook_on(backlog)
        ends = alone + outlook.wait
        if np.count_nonzero(outlook.contention.dated):
            spare = rounds_left(backlog) - alone
            tight = (outlook.new | (outlook.wait == 0)) & (spare >= 0) & (spare <= TIGHT_ROUNDS)
            ends[tight] = (spare + outlook.new)[tight] - TIGHT_ROUNDS - 1
        return ends


def _rounds_until_tight(backlog: Backlog, alone: FloatArray) -> int:
    """A flow loses at most a round of its slack in each round."""
    spare = rounds_left(backlog) - alone
    return max(1, int(spare[spare >= 0].min(initial=FOREVER)) - TIGHT_ROUNDS)


def _solve(request: RankingRequest, objective: str) -> Ranking:
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.planner import rank_flows

    return rank_flows(request, objective)
