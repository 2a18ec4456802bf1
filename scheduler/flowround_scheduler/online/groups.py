"""Serves groups of flows (coflows) one after another, and the policies `sebf` and `sincronia`.

A group ends with its last flow, so it can end no sooner than its *bottleneck*: the rounds of work
that it has at its busiest resource. Groups go in an order that the policy chooses. Within a group,
the flows at its busiest resources go first, so that those resources never stand idle. Whatever a
group cannot use passes to the next.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray, largest_by
from flowround_scheduler.online.backlog import Backlog, crossings, growth_threshold, look_up
from flowround_scheduler.online.ordering_policies import OrderingPolicy
from flowround_scheduler.online.policy import FOREVER

# A trace has tens of thousands of flows waiting, so they are not sorted in every round. They are
# sorted when one arrives, when this share of them has ended, or when this share of the smallest
# bottleneck has passed.
ENDED_SHARE = 0.05
REFRESH_SHARE = 0.25
# Loads within one such step of the bottleneck count as equal, so that a near tie preempts nobody.
LOAD_STEPS = 16


@dataclass(frozen=True, eq=False)
class GroupWork:
    """What each group has left to do, in rounds.

    Attributes:
        number: Each group's number in the backlog, ascending.
        bottleneck: Each group's work at its busiest resource.
        group: With `resource` and `work`, one entry for each resource that a group uses. It
            indexes `number`.
        weight: How much each group's response counts: the largest weight of its flows.
    """

    number: IntArray
    bottleneck: FloatArray
    group: IntArray
    resource: IntArray
    work: FloatArray
    weight: FloatArray


class Lineup:
    """The flows in order of service, as they were last sorted. It lasts until the round `expires`.

    Attributes:
        group: Each flow's group, as an index into the arrays of `work`.
        order: The flows' places, the most urgent first.
        place: Where each flow of the latest backlog is in this lineup.
    """

    def __init__(self, backlog: Backlog, order_groups: Callable[[GroupWork], IntArray]) -> None:
        self._key, self._threshold = backlog.key.copy(), growth_threshold(backlog)
        self._latest, self.place = backlog, np.arange(len(backlog))
        group, work, busiest = _measure(backlog)
        position = order_groups(work).argsort()
        slack = (LOAD_STEPS * (1 - busiest / work.bottleneck[group])).astype(np.int64)
        # Flows on one diagonal share no port, so the first few of a shuffle fill all its ports.
        diagonals = len(backlog.capacity) // 2
        diagonal = (backlog.src + backlog.dst) % diagonals
        rank = (position[group] * (LOAD_STEPS + 1) + slack) * diagonals + diagonal
        self.group, self.work, self.order = group, work, rank.argsort(kind="stable")
        life = REFRESH_SHARE * work.bottleneck[np.bincount(group) > 1].min(initial=FOREVER)
        self.expires = backlog.round + max(1, int(life))

    def update(self, backlog: Backlog) -> bool:
        """Finds the waiting flows' places. Returns False if they must be sorted again."""
        if backlog is self._latest:
            return True
        if backlog.round >= self.expires or len(backlog) < (1 - ENDED_SHARE) * len(self._key):
            return False
        place, known = look_up(self._key, backlog.key)
        if not known.all() or (backlog.remaining > self._threshold[place]).any():
            return False
        self._latest, self.place = backlog, place
        return True


class GroupOrdering(OrderingPolicy):
    """Give an order of the groups, and each in turn takes all that its resources allow."""

    _lineup: Lineup | None = None

    @abstractmethod
    def order_groups(self, work: GroupWork) -> IntArray:
        """Places in `work.number`, the most urgent first."""

    def order(self, backlog: Backlog) -> IntArray:
        if not len(backlog):
            return np.zeros(0, dtype=np.int64)
        lineup = self._line_up(backlog)
        in_backlog = np.full(len(lineup.order), -1)
        in_backlog[lineup.place] = np.arange(len(backlog))
        order = in_backlog[lineup.order]
        return order[order >= 0]

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        return self._line_up(backlog).expires - backlog.round

    def _line_up(self, backlog: Backlog) -> Lineup:
        if self._lineup is None or not self._lineup.update(backlog):
            self._lineup = self._sort(backlog)
        return self._lineup

    def _sort(self, backlog: Backlog) -> Lineup:
        return Lineup(backlog, self.order_groups)


class Sebf(GroupOrdering):
    """Smallest effective bottleneck first, the order of Varys (Chowdhury, Zhong, Stoica, 2014)."""

    def order_groups(self, work: GroupWork) -> IntArray:
        return (work.bottleneck / work.weight).argsort(kind="stable")


class Sincronia(GroupOrdering):
    """The primal-dual order of Sincronia (Agarwal and others, 2018), made afresh as flows arrive.

    It is built from the back. At the resource with the most work, the group with the least weight
    for its work there goes last. The other groups there lose weight in proportion to their work,
    which moves them towards the back too. Cost: a pass over one resource's groups for each group.
    """

    def order_groups(self, work: GroupWork) -> IntArray:
        load, weight = np.bincount(work.resource, work.work).astype(np.float64), work.weight.copy()
        at_resource, of_group = _entries_by(work.resource), _entries_by(work.group)
        unplaced = np.ones(len(weight), dtype=np.bool_)
        backwards: list[int] = []
        while len(backwards) < len(weight):
            busiest = load.argmax()
            # The newest first, so that of two equals the older is served sooner.
            entries = at_resource[busiest][::-1]
            entries = entries[unplaced[work.group[entries]]]
            if not len(entries):
                # Its load is only the rounding errors of the groups that were taken off it.
                load[busiest] = -np.inf
                continue
            groups, there = work.group[entries], work.work[entries]
            density = weight[groups] / there
            last = groups.item(density.argmin())
            weight[groups] = np.maximum(weight[groups] - density.min() * there, 0)
            load[work.resource[of_group[last]]] -= work.work[of_group[last]]
            unplaced[last] = False
            backwards.append(last)
        return np.array(backwards[::-1], dtype=np.int64)


def _entries_by(owner: IntArray) -> list[IntArray]:
    """For each number from 0, the places at which `owner` has it."""
    return np.split(owner.argsort(kind="stable"), np.bincount(owner).cumsum()[:-1])


def _measure(backlog: Backlog) -> tuple[IntArray, GroupWork, FloatArray]:
    """Each flow's group, the groups' work, and the most work that its group has on its path."""
    number, group = _distinct(backlog.key if backlog.group is None else backlog.group)
    flow, resource = crossings(backlog)
    resources = len(backlog.capacity)
    pairs, entry = _distinct(group[flow] * resources + resource)
    owner, used = np.divmod(pairs, resources)
    work = np.bincount(entry, backlog.remaining[flow]) / np.maximum(backlog.capacity[used], 1)
    bottleneck, busiest = largest_by(owner, work), largest_by(flow, work[entry])
    weight = np.ones(len(number))
    if backlog.weight is not None:
        weight[:] = largest_by(group, backlog.weight)
    return group, GroupWork(number, bottleneck, owner, used, work, weight), busiest


def _distinct(values: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct values, ascending, and each value's place among them."""
    low = values.min()
    if values.max() - low > 8 * len(values) + 1000:
        return np.unique(values, return_inverse=True)
    # Counting is several times faster than the sort in `unique`.
    present = np.bincount(values - low) > 0
    return present.nonzero()[0] + low, (present.cumsum() - 1)[values - low]
