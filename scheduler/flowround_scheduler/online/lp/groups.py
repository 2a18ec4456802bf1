"""`lp` for the objective `group`: an LP orders the groups, and each round follows that order.

Each resource serves the groups in one common order, and a group ends when its last resource is
done with it. The LP relaxes that order to a share x[g, h] for "g goes before h":

    minimise  the sum of weight[g] end[g]
    end[g] >= work[g, r] + the sum over h of work[h, r] x[h, g]    for each resource r that g uses
    x[g, h] + x[h, g] = 1

Groups are sorted by their ends. Each is then moved to its best place, until none has a better one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, look_up
from flowround_scheduler.online.groups import GroupOrdering, GroupWork, Lineup
from flowround_scheduler.online.lp.deadlines import keepable_deadlines
from flowround_scheduler.online.lp.policy import NO_KEYS, STALE_SHARE, Lp
from flowround_scheduler.online.lp.ranking import PlanRequest, Ranking

# The LP has a column for each pair of groups, so it orders only those with the least to do.
MAX_GROUPS = 24
# A wide group gets rows only for the few resources at which it is likeliest to end last.
ROWS_PER_GUESS = 2
# A move must save this share of the total, so that rounding errors cannot make moves circle.
LEAST_GAIN = 1e-6


@dataclass(frozen=True, eq=False)
class GroupRequest:
    """The question for the planner: in what order should these competing groups be served?

    `work` has a row for each group and a column for each resource. `last_key` is the key of the
    newest waiting flow.
    """

    number: IntArray
    work: FloatArray
    weight: FloatArray
    last_key: int


@dataclass(frozen=True, eq=False)
class GroupRanking:
    """The planner's answer: groups in order of service. It has seen the flows up to `last_key`."""

    number: IntArray
    last_key: int


class GroupLp(GroupOrdering):
    """Keeps the LP's order, and slots other groups in by their bottlenecks.

    While no two flows share a group, the aim is the flows' own average, which `Lp` serves better.
    """

    def __init__(self) -> None:
        self._ungrouped = Lp()
        self._ranking = GroupRanking(NO_KEYS, last_key=-1)
        self._to_plan = NO_KEYS

    def order_groups(self, work: GroupWork) -> IntArray:
        """Smallest bottleneck first, but no ranked group passes one that the LP put before it."""
        place, waiting = look_up(work.number, self._ranking.number)
        ranked = place[waiting]
        size, tie = work.bottleneck / work.weight, np.zeros(len(work.number))
        size[ranked], tie[ranked] = np.maximum.accumulate(size[ranked]), np.arange(-len(ranked), 0)
        return np.lexsort((tie, size))

    def allocate(self, backlog: Backlog) -> IntArray:
        if not _has_jobs(backlog):
            return self._ungrouped.allocate(backlog)
        return super().allocate(backlog)

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        if not _has_jobs(backlog):
            return self._ungrouped.steady_rounds(backlog, amounts)
        return super().steady_rounds(backlog, amounts)

    def plan_request(self, backlog: Backlog) -> GroupRequest | PlanRequest | None:
        """The question for the planner, once groups that compete have gained flows.

        A flow that ends does not spoil the order, so it needs no new plan.
        """
        if not _has_jobs(backlog):
            return self._ungrouped.plan_request(backlog)
        work = self._line_up(backlog).work
        if not len(rivals := self._to_plan):
            return None
        size = work.bottleneck / work.weight
        front = np.sort(rivals[size[rivals].argsort(kind="stable")[:MAX_GROUPS]])
        row, chosen = look_up(front, work.group)
        table = np.zeros((len(front), len(backlog.capacity)))
        table[row[chosen], work.resource[chosen]] = work.work[chosen]
        table = table[:, table.any(axis=0)]
        return GroupRequest(work.number[front], table, work.weight[front], backlog.key.item(-1))

    def planner(self) -> Callable[[GroupRequest | PlanRequest], GroupRanking | Ranking]:
        return _solve

    def adopt(self, plan: GroupRanking | Ranking) -> None:
        if isinstance(plan, Ranking):
            self._ungrouped.adopt(plan)
        else:
            self._ranking, self._lineup = plan, None

    def planned(self, backlog: Backlog) -> BoolArray:
        if not _has_jobs(backlog):
            return self._ungrouped.planned(backlog)
        lineup = self._line_up(backlog)
        solved = np.isin(lineup.work.number, self._ranking.number)[lineup.group[lineup.place]]
        return solved & (backlog.key <= self._ranking.last_key)

    def _sort(self, backlog: Backlog) -> Lineup:
        """Puts the flows with keepable deadlines first, and notes the groups to plan, if any."""
        lineup = super()._sort(backlog)
        rivals = _rivals(lineup.work)
        has_new_flows = np.bincount(lineup.group, backlog.key > self._ranking.last_key) > 0
        is_stale = has_new_flows[rivals].sum() > STALE_SHARE * len(rivals)
        self._to_plan = rivals if is_stale else NO_KEYS
        kept = keepable_deadlines(backlog)
        if kept.any():
            due = np.where(kept, backlog.deadline, NO_DEADLINE)[lineup.order]
            lineup.order = lineup.order[due.argsort(kind="stable")]
        return lineup


def make_lp(objective: str = "average") -> Lp | GroupLp:
    """The policy that the name `lp` stands for."""
    return GroupLp() if objective == "group" else Lp(objective)


def _has_jobs(backlog: Backlog) -> bool:
    """Whether two of the flows share a group. Among many, the first 64 nearly always tell."""
    parts = () if backlog.group is None else (backlog.group[:64], backlog.group)
    return any(len(set(part.tolist())) < len(part) for part in parts)


def _rivals(work: GroupWork) -> IntArray:
    """The groups that need a round or more, and share a resource with another that does."""
    large = (work.bottleneck >= 1)[work.group]
    is_shared = np.bincount(work.resource, large) > 1
    return np.bincount(work.group, large & is_shared[work.resource]).nonzero()[0]


def _solve(request: GroupRequest | PlanRequest) -> GroupRanking | Ranking:
    if isinstance(request, PlanRequest):
        return Lp().planner()(request)
    return GroupRanking(request.number[best_order(request.work, request.weight)], request.last_key)


def best_order(work: FloatArray, weight: FloatArray) -> IntArray:
    """An order of the rows of `work`: the LP's, improved by moving one group at a time."""
    work = work / work.max()
    order, moved = relaxed_ends(work, weight).argsort(kind="stable"), True
    while moved:
        moved = False
        for group in order.tolist():
            rest = order[order != group]
            totals = _totals_by_place(work[rest], weight[rest], work[group], weight[group])
            if totals.min() < (1 - LEAST_GAIN) * totals[order == group].item():
                order, moved = np.insert(rest, totals.argmin(), group), True
    return order


def relaxed_ends(work: FloatArray, weight: FloatArray) -> FloatArray:
    """The ends in an optimal vertex of the LP. No order has a lower weighted sum."""
    # Imported here, so that only the process that solves holds them in its memory.
    from scipy import sparse

    from flowround_scheduler.simplex import minimise

    # The columns are the ends, then x[earlier, later] for each pair. Its opposite is 1 - x.
    groups = len(work)
    earlier, later = np.triu_indices(groups, 1)
    group, resource = _likely_last(work)
    ahead = work[:, resource][earlier] * (later[:, None] == group)
    behind = work[:, resource][later] * (earlier[:, None] == group)
    end_rows = np.hstack([np.eye(groups)[group], (behind - ahead).T])
    pair_rows = np.eye(len(later), groups + len(later), k=groups)
    vertex = minimise(
        np.append(weight, np.zeros(len(later))),
        sparse.csr_matrix(np.vstack([end_rows, pair_rows])),
        np.append(work[group, resource] + behind.sum(axis=0), np.zeros(len(later))),
        np.append(np.full(len(group), np.inf), np.ones(len(later))),
    )
    return vertex.values[:groups]


def _likely_last(work: FloatArray) -> tuple[IntArray, ...]:
    """The pairs of a group and a resource that get a row: its busiest in three likely orders."""
    by_size = work.max(axis=1).argsort(kind="stable")
    queued = work[by_size].cumsum(axis=0)[by_size.argsort()]
    used, chosen = work > 0, np.zeros(work.shape, dtype=np.bool_)
    for load in (work, queued, work.sum(axis=0)):
        busiest = (-load * used).argsort(axis=1)[:, :ROWS_PER_GUESS]
        np.put_along_axis(chosen, busiest, True, axis=1)
    return (chosen & used).nonzero()


def _totals_by_place(
    others: FloatArray, weights: FloatArray, own: FloatArray, own_weight: float
) -> FloatArray:
    """The weighted sum of all the ends, for each place at which one group could join the others."""
    queued = np.vstack([np.zeros_like(own), others.cumsum(axis=0)])
    ends_ahead = weights * (queued[1:] * (others > 0)).max(axis=1)
    ends_behind = weights * ((queued[1:] + own) * (others > 0)).max(axis=1)
    own_end = own_weight * (queued + own)[:, own > 0].max(axis=1)
    saved = np.append(0, (ends_behind - ends_ahead).cumsum())
    totals: FloatArray = own_end + ends_behind.sum() - saved
    return totals
