"""`lp` for the objective `group`: an LP orders the groups, and each round follows that order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, look_up
from flowround_scheduler.online.groups import GroupOrdering, GroupWork, Lineup
from flowround_scheduler.online.lp.deadlines import keepable_deadlines
from flowround_scheduler.online.lp.policy import NO_KEYS, STALE_SHARE, Lp
from flowround_scheduler.online.lp.ranking import Ranking, RankingRequest
from flowround_scheduler.online.lp.wait_bound import Patience

# The LP has a column for each pair of groups, so it orders only those with the least to do.
MAX_GROUPS = 24


@dataclass(frozen=True, eq=False)
class GroupRequest:
    """The groups that compete: their numbers, and their work with one column a resource.

    `last_key` is the key of the newest waiting flow.
    """

    number: IntArray
    work: FloatArray
    last_key: int


@dataclass(frozen=True, eq=False)
class GroupRanking:
    """The numbers of some groups, in order of service. It has seen the flows up to `last_key`."""

    number: IntArray
    last_key: int


class GroupLp(GroupOrdering):
    """Keeps the LP's order, and slots other groups in by their bottlenecks.

    While no flow names a group, the aim is the flows' own average, which `Lp` serves better.
    """

    def __init__(self) -> None:
        super().__init__()
        self._ungrouped = Lp()
        self._ranking = GroupRanking(NO_KEYS, last_key=-1)
        self._patience = Patience()
        self._rivals = np.zeros(0, dtype=np.bool_)
        self._stale = False

    def order_groups(self, work: GroupWork) -> IntArray:
        place, waiting = look_up(work.number, self._ranking.number)
        ranked = place[waiting]
        size, tie = work.bottleneck.copy(), np.zeros(len(work.number))
        size[ranked], tie[ranked] = np.maximum.accumulate(size[ranked]), np.arange(-len(ranked), 0)
        return np.lexsort((tie, size))

    def allocate(self, backlog: Backlog) -> IntArray:
        if backlog.group is None or not len(backlog):
            return self._ungrouped.allocate(backlog)
        return self._patience.serve(backlog, self.order(backlog), self._bottlenecks(backlog))

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        if backlog.group is None:
            return self._ungrouped.steady_rounds(backlog, amounts)
        until_turn = self._patience.steady_rounds(backlog, amounts, self._bottlenecks(backlog))
        return min(super().steady_rounds(backlog, amounts), until_turn)

    def plan_request(self, backlog: Backlog) -> GroupRequest | RankingRequest | None:
        """Asks when groups that compete have gained flows. A departure leaves the order good."""
        if backlog.group is None or not len(backlog):
            return self._ungrouped.plan_request(backlog)
        work = self._line_up(backlog)[0].work
        if not self._stale:
            return None
        rivals = self._rivals.nonzero()[0]
        front = np.sort(rivals[work.bottleneck[rivals].argsort(kind="stable")[:MAX_GROUPS]])
        row, chosen = look_up(front, work.group)
        table = np.zeros((len(front), len(backlog.capacity)))
        table[row[chosen], work.resource[chosen]] = work.work[chosen]
        return GroupRequest(work.number[front], table[:, table.any(axis=0)], backlog.key.item(-1))

    def planner(self) -> Callable[[GroupRequest | RankingRequest], GroupRanking | Ranking]:
        return _solve

    def adopt(self, plan: GroupRanking | Ranking) -> None:
        if isinstance(plan, Ranking):
            self._ungrouped.adopt(plan)
        else:
            self._ranking, self._lineup = plan, None

    def planned(self, backlog: Backlog) -> BoolArray:
        if backlog.group is None or not len(backlog):
            return self._ungrouped.planned(backlog)
        lineup, place = self._line_up(backlog)
        return (backlog.key <= self._ranking.last_key) | ~self._rivals[lineup.group[place]]

    def _sort(self, backlog: Backlog) -> Lineup:
        lineup = super()._sort(backlog)
        self._rivals = _rivals(lineup.work)
        grown = np.zeros_like(self._rivals)
        grown[lineup.group[backlog.key > self._ranking.last_key]] = True
        self._stale = bool((grown & self._rivals).sum() > STALE_SHARE * self._rivals.sum())
        kept = keepable_deadlines(backlog)
        if not kept.any():
            return lineup
        due = np.where(kept, backlog.deadline, NO_DEADLINE)[lineup.order]
        return replace(lineup, order=lineup.order[due.argsort(kind="stable")])

    def _bottlenecks(self, backlog: Backlog) -> FloatArray:
        """For the bound on waiting, a flow is as large as its group."""
        lineup, place = self._line_up(backlog)
        return lineup.work.bottleneck[lineup.group[place]]


def make_lp(objective: str = "average") -> Lp | GroupLp:
    return GroupLp() if objective == "group" else Lp(objective)


def _rivals(work: GroupWork) -> BoolArray:
    """The groups that need a round or more, and share a resource with another that does."""
    large = (work.bottleneck >= 1)[work.group]
    contested = np.bincount(work.resource, large) > 1
    return np.bincount(work.group, large & contested[work.resource]) > 0


def _solve(request: GroupRequest | RankingRequest) -> GroupRanking | Ranking:
    if isinstance(request, RankingRequest):
        return Lp().planner()(request)
    # Imported here, so that only the process that solves holds OR-Tools in its memory.
    from flowround_scheduler.online.lp.group_order import best_order

    return GroupRanking(request.number[best_order(request.work)], request.last_key)
